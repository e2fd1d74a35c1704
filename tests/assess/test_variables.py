"""Areas, polygons, pictures and the report of a result with other classes and with dates."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize

import xcd
from tests.events import SEVERITY, TIMES, event_layers, event_result
from tests.helpers import CRS, TRANSFORM, change_map, image, noisy, run
from xcd.assess import panels, tracing
from xcd.engine.window import regular_chunks
from xcd.io.colours import class_colours


@pytest.fixture(scope="module")
def result():
    return event_result()


@pytest.fixture(scope="module")
def pixels(result):
    """The valid pixels as a table, which pandas can group independently."""
    table = result.drop_vars("spatial_ref").to_dataframe().reset_index()
    table = table[table["change"] != 255]
    return table.assign(zone=np.where(table["x"] < 500_200, "west", "east"))


ZONES = geopandas.GeoDataFrame(
    {"name": ["west", "east"]},
    geometry=[shapely.box(500_000, 4_190_000, 500_200, 4_200_000), shapely.box(500_200, 4_190_000, 501_000, 4_200_000)],
    crs=CRS,
)


def test_areas_of_every_class_variable(result, pixels):
    areas = result.cd.area()
    assert list(areas.index) == ["unchanged", "changed", *SEVERITY]
    assert list(areas["variable"]) == ["change"] * 2 + ["severity"] * 4
    assert areas["pixels"].tolist() == [*np.bincount(pixels["change"]), *np.bincount(pixels["severity"])]
    np.testing.assert_allclose(areas.groupby("variable")["percent"].sum(), 100)
    pd.testing.assert_frame_equal(result.cd.area(variable="severity"), result["severity"].cd.area())

    zoned = result.cd.area(ZONES)
    assert list(zoned.index.get_level_values("zone")) == ["west"] * 6 + ["east"] * 6
    assert zoned["pixels"]["east", "high"] == len(pixels.query("zone == 'east' and severity == 3"))


def test_classes_of_one_name_stay_apart(result):
    twice = result.assign(other=change_map(np.ones((40, 50)))["change"])
    assert twice.cd.area()["pixels"]["other_changed"] == 2000


@pytest.mark.parametrize(
    ("period", "pandas_period", "labels"),
    [
        ("day", "D", ["2023-12-30", "2024-01-11", "2024-01-23", "2024-03-05"]),
        ("month", "M", ["2023-12", "2024-01", "2024-02", "2024-03"]),
        ("quarter", "Q", ["2023-Q4", "2024-Q1"]),
        ("year", "Y", ["2023", "2024"]),
    ],
)
def test_areas_by_period(period, pandas_period, labels, result, pixels):
    expected = pixels["date"].dt.to_period(pandas_period).value_counts().sort_index()
    areas = result.cd.area(by=period)
    assert list(areas.index) == labels
    occurring = areas[areas["pixels"] > 0]
    assert occurring["pixels"].tolist() == expected.tolist()
    np.testing.assert_allclose(occurring["hectares"], expected / 100)
    np.testing.assert_allclose(occurring["percent"], 100 * expected / len(pixels))


def test_areas_by_zone_month_and_class(result, pixels):
    areas = result.cd.area(ZONES, by="month", variable="severity")
    assert areas.index.names == ["zone", "month", "class"]
    west = pixels[pixels["zone"] == "west"]
    expected = ((west["date"].dt.month == 1) & (west["severity"] == 2)).sum()
    assert areas["pixels"]["west", "2024-01", "moderate"] == expected
    assert areas["percent"]["west", "2024-01", "moderate"] == pytest.approx(100 * expected / len(west))


def test_changes_without_a_date_and_dates_without_a_change(result):
    undated = result.assign(date=result["date"].where(result["x"] > 500_100))
    assert undated.cd.area(by="year")["pixels"]["undated"] == (result["change"][:, :10] == 1).sum()
    layers = event_layers()
    layers[:2] = 0
    layers[2] = np.nan
    quiet = event_result(layers)
    assert quiet.cd.area(by="month").empty
    assert quiet.cd.area(ZONES, by="month", variable="severity").empty
    assert quiet.cd.to_polygons(by="month").empty


def test_what_cannot_be_grouped_or_chosen(result):
    with pytest.raises(xcd.InputError, match="monitor"):
        result.drop_vars("date").cd.area(by="month")
    with pytest.raises(xcd.InputError, match="day, month"):
        result.cd.area(by="week")
    with pytest.raises(xcd.InputError, match="change, severity"):
        result.cd.to_polygons(variable="water")


@pytest.mark.parametrize("side", [7, 1024])
def test_polygons_carry_classes_and_dates(side, result, monkeypatch):
    monkeypatch.setattr(tracing, "regular_chunks", lambda shape: regular_chunks(shape, side))
    polygons = result.cd.to_polygons()
    ids = rasterize(zip(polygons.geometry, polygons["id"]), (40, 50), transform=TRANSFORM)
    values = result.compute()
    for region in polygons.itertuples():
        dates = pd.Series(values["date"].values[ids == region.id])
        counts = np.bincount(values["severity"].values[ids == region.id], minlength=4)
        assert (region.first_date, region.date, region.last_date) == (dates.min(), dates.mode()[0], dates.max())
        assert region.severity == SEVERITY[counts.argmax()]
        assert region.severity_high_hectares == pytest.approx(counts[3] / 100)


def test_polygons_of_another_variable_and_by_period(result, tile):
    polygons = result.cd.to_polygons(variable="severity")
    burnt = rasterize(zip(polygons.geometry, polygons["class"]), (40, 50), transform=TRANSFORM)
    np.testing.assert_array_equal(burnt, result["severity"].where(result["severity"] != 255, 0))
    assert set(polygons["name"]) == set(SEVERITY[1:])

    tile(16)
    daily = result.cd.to_polygons(by="day")
    assert (daily["first_date"] == daily["last_date"]).all()
    assert daily.groupby("date")["pixels"].sum().tolist() == result.cd.area(by="day")["pixels"].tolist()


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson"])
def test_dates_and_classes_reach_vector_files(name, result, tmp_path):
    result.cd.to_polygons(tmp_path / name)
    stored = geopandas.read_file(tmp_path / name).sort_values("id")
    expected = result.cd.to_polygons()
    assert pd.to_datetime(stored["date"]).tolist() == expected["date"].dt.floor("D").tolist()
    assert stored["severity"].tolist() == expected["severity"].tolist()


def test_a_panel_for_each_variable(result):
    figure = result.cd.plot()
    _, severity, dates = figure.axes
    assert [text.get_text() for text in severity.get_legend().texts] == [*SEVERITY, "no data"]
    drawn = severity.images[0].get_array()[result["severity"].values == 3]
    np.testing.assert_allclose(np.unique(drawn, axis=0) * 255, [class_colours(SEVERITY)[3]])

    for time, end in ((TIMES[0], 0.0), (TIMES[-1], 1.0)):
        drawn = dates.images[0].get_array()[result["date"].values == time]
        np.testing.assert_allclose(np.unique(drawn, axis=0), [panels.DATE_COLOURS(end)[:3]])
    labels = [label.get_text() for label in dates.child_axes[0].get_yticklabels()]
    assert (labels[0], labels[-1]) == ("2023-12-30", "2024-03-05")
    assert [axes.get_title() for axes in result.cd.plot(variable="date").axes] == ["Date of change"]


def test_more_severe_is_darker():
    colours = class_colours(("unburnt", "low", "moderate-low", "moderate_high", "high"))
    assert np.all(np.diff(np.dot(colours, [0.3, 0.6, 0.1])) < 0)


@pytest.mark.parametrize(
    ("labels", "common", "shown"),
    [
        (["B1", "B2", "B3", "B4", "B5"], ["blue", "green", "red", "nir", "swir16"], "B3, B2, B1"),
        (["B02", "B03", "B04", "B08"], None, "B04, B03, B02"),
        (["green", "nir", "swir16"], None, "swir16, nir, green"),
    ],
)
def test_true_colour_by_common_name(labels, common, shown):
    scene = image(noisy((len(labels), 20, 20))).assign_coords(band=labels)
    if common:
        scene = scene.assign_coords(common_name=("band", common))
        assert scene.cd.plot(bands="nir").axes[0].get_title() == "Image (B4)"
    assert scene.cd.plot().axes[0].get_title() == f"Image ({shown})"


def test_the_report_shows_classes_and_months(result, pixels, tmp_path):
    result.cd.report(tmp_path / "a.html")
    page = "".join((tmp_path / "a.html").read_text().split())
    assert f"<th>high</th><td>{(pixels['severity'] == 3).sum()}</td>" in page
    assert f"<th>2024-03</th><td>{(pixels['date'] == TIMES[3]).sum()}</td>" in page


def test_from_the_command(result, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result.cd.to_raster("burn.tif")
    for flags, options in (([], {}), (["--by", "month"], {"by": "month"})):
        rows = json.loads(run(capsys, "area", "burn.tif", "--json", *flags)[1])
        assert [row["pixels"] for row in rows] == result.cd.area(**options)["pixels"].tolist()
    assert run(capsys, "polygons", "burn.tif", "-o", "a.gpkg", "--variable", "severity", "--by", "year")[0] == 0
    assert len(geopandas.read_file("a.gpkg")) == len(result.cd.to_polygons(variable="severity", by="year"))
    assert run(capsys, "plot", "burn.tif", "-o", "a.png", "--variable", "date")[0] == 0


def test_why_there_are_no_hectares():
    classes = np.ones((20, 20))
    with pytest.warns(xcd.InputWarning, match="no CRS"):
        assert change_map(classes).drop_vars("spatial_ref").cd.area()["hectares"].isna().all()
    with pytest.warns(xcd.InputWarning, match="off the globe"):
        assert np.isnan(change_map(classes, crs=4326).cd.area()["hectares"]["changed"])


def test_areas_beside_the_edge_of_the_globe():
    """The knots between which areas are interpolated may lie in space."""
    view = "+proj=ortho +lat_0=0 +lon_0=0 +R=100000"
    x, y = np.meshgrid(*[np.arange(-101_750, 102_000, 500)] * 2)
    cap = change_map(
        np.where(np.hypot(x, y) < 95_000, 1, 255), crs=view, transform=Affine(500, 0, -102_000, 0, -500, 102_000)
    )
    exact = 2 * np.pi * 1e10 * (1 - np.sqrt(1 - 0.95**2)) / 1e4
    assert cap.cd.area()["hectares"]["changed"] == pytest.approx(exact, rel=0.05)
