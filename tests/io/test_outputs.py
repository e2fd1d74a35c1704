"""Rasters, stores, pictures and the report."""

import inspect
import pydoc

import numpy as np
import pytest
import rasterio
import xarray as xr

import xcd
from tests.helpers import CRS, TRANSFORM, change_map, image, noisy, ragged
from xcd.io import resumable

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated", "ignore::xcd.InputWarning")


@pytest.fixture
def result():
    return ragged(image(noisy((2, 1, 600, 700), holes=True))).cd.detect("cva", threshold=40)


@pytest.mark.parametrize("cog", [False, True])
def test_geotiff(cog, result, tmp_path):
    result.cd.to_raster(tmp_path / "a.tif", cog=cog)
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(1), result.change)
        assert (file.crs, file.transform, file.nodata, file.block_shapes) == (CRS, TRANSFORM, 255, [(256, 256)])
        assert (file.compression.name, file.tags()["method"], file.tags()["threshold"]) == ("deflate", "cva", "40.0")
        assert file.colormap(1)[0] != file.colormap(1)[1]
        assert (file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT"), file.overviews(1)) == (
            ("COG", [2, 4]) if cog else (None, [])
        )
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_other_layers_and_stacks(result, tmp_path):
    stack = image(noisy((2, 2, 30, 30)))
    segmented = stack.cd.segment([5, 20])
    for name, source, options, expected in [
        ("magnitude", result, {"variable": "magnitude"}, result.magnitude.values[None]),
        ("stack", stack, {}, stack.values.reshape(4, 30, 30)),
        ("segments", segmented, {}, segmented.segments),
    ]:
        source.cd.to_raster(tmp_path / f"{name}.tif", **options)
        with rasterio.open(tmp_path / f"{name}.tif") as file:
            np.testing.assert_array_equal(file.read(), expected)


@pytest.mark.parametrize("name", ["a.tif", "plain.zarr", "a.nc", "ours.zarr"])
def test_results_open_again(name, result, tmp_path):
    even = result.chunk(256)
    {
        "a.tif": result.cd.to_raster,
        "plain.zarr": even.to_zarr,
        "a.nc": lambda path: result.to_netcdf(path, engine="h5netcdf"),
        "ours.zarr": result.cd.to_zarr,
    }[name](tmp_path / name)
    back = xcd.open_result(tmp_path / name)
    np.testing.assert_array_equal(back.change, result.change)
    assert (back.rio.crs, back.rio.transform(), back.change.rio.nodata, back.attrs["method"]) == (
        CRS,
        TRANSFORM,
        255,
        "cva",
    )
    if name != "a.tif":
        plain = xr.open_dataset(tmp_path / name, decode_coords="all")
        assert (plain.rio.crs, plain.change.rio.encoded_nodata) == (CRS, 255)
        assert plain.cd.score(result).kappa == 1


def test_a_failed_run_leaves_the_old_output(result, tmp_path):
    def failing(block, block_id=None):
        if block_id == (2, 2):
            raise RuntimeError("broken")
        return block

    (tmp_path / "a.tif").write_bytes(b"old")
    with pytest.raises(xcd.InputError, match="--overwrite"):
        result.cd.to_raster(tmp_path / "a.tif")
    broken = result.change.copy(data=result.change.data.map_blocks(failing, dtype=np.uint8))
    with pytest.raises(RuntimeError, match="broken"):
        broken.cd.to_raster(tmp_path / "a.tif", overwrite=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_zarr_resumes_the_same_job_only(tmp_path, monkeypatch):
    def job(seed=0, threshold=2):
        return xcd.simulate_pair((1100, 2100), seed=seed)[0].cd.detect("log-ratio", threshold=threshold)

    stream_windows = resumable.stream_windows
    asked = []

    def stopping(label, fields, places, *rest):
        asked.append(len(places))
        stream_windows(label, fields, places[:4], *rest)
        if len(places) > 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(resumable, "stream_windows", stopping)
    with pytest.raises(KeyboardInterrupt):
        job().cd.to_zarr(tmp_path / "a.zarr")
    assert not (tmp_path / "a.zarr").exists()
    for other, message in ((job(seed=1), "other inputs"), (job(threshold=3), "other options")):
        with pytest.raises(xcd.InputError, match=message):
            other.cd.to_zarr(tmp_path / "a.zarr")
    job().cd.to_zarr(tmp_path / "a.zarr")
    assert (asked, [path.name for path in tmp_path.iterdir()]) == ([6, 2], ["a.zarr"])
    np.testing.assert_array_equal(xcd.open_result(tmp_path / "a.zarr").magnitude, job().magnitude)


def test_a_single_changed_pixel_survives_reduction():
    classes = np.zeros((3000, 2000), np.uint8)
    classes[1501, 999] = 1
    drawn = change_map(classes).cd.plot().axes[0].images[0].get_array()
    assert drawn.shape == (750, 500, 3)
    assert np.argwhere((drawn != drawn[0, 0]).any(axis=2)).tolist() == [[375, 249]]


def test_every_kind_of_picture(optical, tmp_path):
    pair, truth = optical
    result = pair.cd.detect()
    figure = result.cd.plot(pair, reference=truth, path=tmp_path / "a.png")
    assert [axes.get_title().split(" (")[0] for axes in figure.axes] == [
        "Before",
        "After",
        "Change",
        "Against the reference",
    ]
    assert figure.axes[0].get_xlim() == (500_000, 501_700)
    with pytest.raises(xcd.InputError, match="path="):
        result.cd.plot("b.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert result.cd.plot(kind="histogram").axes[0].lines[0].get_xdata()[0] == result.attrs["threshold"]
    assert pair.cd.segment(300).cd.plot().axes[1].get_legend().texts[0].get_text() == "segment outline"
    assert len(pair.cd.select_features(3, labels=truth, samples=50).cd.plot(kind="importance").axes[0].patches) == 3


def test_the_report_is_self_contained_and_keeps_text_as_text(sar, tmp_path):
    pair, truth = sar
    result = pair.assign_attrs(before="<img src=x>.tif", warnings="<script>1</script>").cd.detect()
    result.cd.report(tmp_path / "a.html", pair, reference=truth)
    page = (tmp_path / "a.html").read_text()
    assert page.count("<img ") == page.count('src="data:image/png') == 2
    assert "<script>1" not in page
    for expected in (
        "&lt;script&gt;",
        f"{result.change.sum() / 100:,.1f} hectares",
        f"{result.cd.score(truth).kappa:.4f}",
    ):
        assert expected in page


def test_help_and_completion(sar):
    names = [name for name in dir(sar[0].cd) if not name.startswith("_")]
    assert {"detect", "glcm", "to_polygons"} <= set(names)
    for method in (getattr(sar[0].cd, name) for name in names):
        assert method.__doc__.splitlines()[0] in pydoc.render_doc(method)
        assert not {"image", "result"} & set(inspect.signature(method).parameters)


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("compress", ["zstd", "none"])
def test_other_compressions(compress, cog, result, tmp_path):
    result.cd.to_raster(tmp_path / "a.tif", variable="magnitude", compress=compress, cog=cog)
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(1), result.magnitude)
        assert file.profile.get("compress", "none") == compress
    with pytest.raises(xcd.InputError, match="deflate"):
        result.cd.to_raster(tmp_path / "b.tif", compress="jpeg")
