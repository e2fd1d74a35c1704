"""xcd beside its peers: the same real pixels, one thread each, after compilation. A missing peer is skipped."""

import importlib
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import dask
import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from threadpoolctl import threadpool_limits

import xcd
from benchmarks.common import FULL, SCRATCH, chosen, fastest, heading, measured, row
from benchmarks.patchwise import patch_by_patch
from benchmarks.scenes import scene

ONE_THREAD = {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1", "OMP_NUM_THREADS": "1", "OTB_LOGGER_LEVEL": "CRITICAL"}
CREATION = "?&gdal:co:TILED=YES&gdal:co:COMPRESS=DEFLATE&gdal:co:ZLEVEL=1&gdal:co:INTERLEAVE=BAND"
STEPS = np.arange(1, 21)
DIRECTIONS = (0, 45, 90, 135)
OUTPUT = SCRATCH / "peer.tif"


def mirrored(name: str, shape: tuple[int, int] = (1024, 1024)) -> np.ndarray:
    """A real pair, continued by its mirror images."""
    values = scene(name)[0].image.values.astype(np.uint8)
    return np.pad(values, [(0, 0), (0, 0), *((0, a - b) for a, b in zip(shape, values.shape[2:]))], "symmetric")


def array(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, dims=("time", "band", "y", "x")[-values.ndim :])


def stored(name: str, values: np.ndarray) -> Path:
    SCRATCH.mkdir(exist_ok=True)
    profile = dict(zip(("count", "height", "width"), values.shape), dtype=values.dtype, crs="EPSG:32650", tiled=True)
    with rasterio.open(
        SCRATCH / name, "w", transform=Affine(10, 0, 5e5, 0, -10, 4e6), photometric="minisblack", **profile
    ) as file:
        file.write(values)
    return SCRATCH / name


@cache
def plane() -> np.ndarray:
    return mirrored("nanjing")[0, 3]


def report(work: str, peer: str, ours: float, theirs: float) -> None:
    row(work, peer, ours, theirs, f"{theirs / ours:.2f}")


def compare(work: str, ours: float, peer: str, needs: str, theirs: Callable[[Any], float]) -> None:
    """Time a peer and print its row. ``needs`` is a module or a program; ``theirs`` is given it, and returns seconds.

    ``work`` says what xcd computed, and ``peer`` says where the peer's work differs.
    """
    try:
        installed = shutil.which(needs) or importlib.import_module(needs)
    except ImportError:
        row(work, peer, ours, "skipped: not installed", "")
    else:
        report(work, peer, ours, theirs(installed))


def program(*command: Any) -> Callable[[str], float]:
    return lambda path: measured([path, *command], **ONE_THREAD)[0]


def in_grass(source: Path, *commands: str) -> tuple[float, str]:
    """The seconds that the commands take once a project is open and the file is linked, and what they print."""
    timed = f"start=$(date +%s.%N); {' && '.join(commands)}; echo $start $(date +%s.%N)"
    script = f"r.external -o input={source} output=image --q; g.region raster=$(g.list raster | head -1); {timed}"
    with tempfile.TemporaryDirectory() as folder:
        command = ["grass", "-c", str(source), f"{folder}/project", "--exec", "bash", "-ec", script]
        *printed, start, end = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(end) - float(start), " ".join(printed)


def nl_means() -> None:
    work = "non-local means, one float32 band in memory, 3 x 3 patch, 9 x 9 search"
    ours = fastest(lambda: array(np.float32(plane())).cd.nl_means(smoothing=5), 9)

    def opencv(cv2: Any) -> float:
        cv2.setNumThreads(1)
        return fastest(lambda: cv2.fastNlMeansDenoising(plane(), None, 5, 3, 9))

    def scikit_image(restoration: Any) -> float:
        return fastest(lambda: restoration.denoise_nl_means(np.float32(plane()), 3, 4, 5))

    compare(work, ours, "OpenCV, on 8 bits", "cv2", opencv)
    compare(work, ours, "scikit-image", "skimage.restoration", scikit_image)
    source = stored("plane.tif", plane()[None])
    otb = program("-in", source, "-out", OUTPUT, "-patchradius", 1, "-searchradius", 4, "-thresh", 5)
    compare(work, ours, "Orfeo ToolBox, with its start and its files", "otbcli_FastNLMeans", otb)


def glcm() -> None:
    settings = {"window": 7, "levels": 32, "value_range": (0, 256)}
    work = "GLCM, one band, 7 x 7, 32 levels, 8 measures"

    def spatial(module: Any) -> float:
        metrics = sorted(module.glcm.VALID_METRICS)
        module.glcm_texture(array(np.float32(plane()[:32, :32])), metrics, 7, 32, angle=0)
        return fastest(lambda: module.glcm_texture(array(np.float32(plane())), metrics, 7, 32, angle=0), 1)

    ours = fastest(lambda: array(plane()).cd.glcm(**settings), 5)
    compare(f"{work}, one direction, in memory", ours, "xarray-spatial, its own set of measures", "xrspatial", spatial)
    source = stored("plane.tif", plane()[None])
    window = ("-parameters.xrad", 3, "-parameters.yrad", 3, "-parameters.xoff", 1, "-parameters.yoff", 0)
    texture = "r.texture input=image output=out size=7 method=asm,contrast,corr,var,idm,sa,entr,dv --q"

    def to_file(compress: str, **options: Any) -> float:
        def write() -> None:
            image = xcd.open_pair(source, source).isel(time=0)
            image.cd.glcm(**settings, **options).cd.to_raster(OUTPUT, compress=compress, overwrite=True)

        return fastest(write, 5)

    def grass(compressor: str) -> Callable[[str], float]:
        grey = stored("grey.tif", plane()[None] // 8)
        return lambda _: in_grass(grey, f"GRASS_COMPRESSOR={compressor} {texture}")[0]

    for compress, creation, compressor in (("none", "", "NONE"), ("deflate", CREATION, "ZLIB")):
        files = f"file to file, compression {compress}"
        otb = program("-in", source, "-out", f"{OUTPUT}{creation}", *window, "-parameters.nbbin", 32)
        ours = to_file(compress)
        peer = "Orfeo ToolBox, 8 measures, with its start"
        compare(f"{work}, one direction, {files}", ours, peer, "otbcli_HaralickTextureExtraction", otb)
        ours = to_file(compress, directions=DIRECTIONS, average=True)
        compare(f"{work}, four directions, {files}", ours, "GRASS r.texture, 8 measures", "grass", grass(compressor))


def morphology() -> None:
    ranges = {"area": 100 * STEPS, "diagonal": 5 * STEPS, "inertia": 0.2 + 0.04 * STEPS, "std": 0.25 * STEPS}

    def profiles(higra: Any) -> None:
        graph = higra.get_4_adjacency_graph(plane().shape)
        places = np.indices(plane().shape).reshape(2, -1).T.copy()
        for build in (higra.component_tree_max_tree, higra.component_tree_min_tree):
            tree, level = build(graph, plane())
            low = higra.accumulate_sequential(tree, places, higra.Accumulators.min)
            high = higra.accumulate_sequential(tree, places, higra.Accumulators.max)
            _, variance = higra.attribute_gaussian_region_weights_model(tree, np.float64(plane()))
            attributes = {
                "area": higra.attribute_area(tree),
                "diagonal": np.hypot(*(high - low + 1).T),
                "inertia": higra.attribute_moment_of_inertia(tree),
                "std": np.sqrt(np.abs(variance)),
            }
            layers = []
            for name, thresholds in ranges.items():
                layers += [higra.reconstruct_leaf_data(tree, level, attributes[name] < cut) for cut in thresholds]
            assert len(layers) == 80

    def opening(module: Any) -> float:
        return fastest(lambda: module.reconstruction(module.erosion(plane(), module.disk(3)), plane()))

    ours = fastest(lambda: array(plane()).cd.attribute_profiles(**ranges), 4)
    work = "160 profile layers of one band, in memory"
    compare(work, ours, "Higra", "higra", lambda higra: fastest(lambda: profiles(higra), 2))
    ours = fastest(lambda: array(plane()).cd.morphology(radius=3, operations="opening"), 9)
    compare("opening by reconstruction of one band, in memory", ours, "scikit-image", "skimage.morphology", opening)


def segmentation() -> None:
    values = mirrored("nanjing")[0]
    source = stored("bands.tif", values)
    ours = fastest(lambda: array(values).cd.segment(12), 2)
    work = f"segmentation of six bands in memory, {len(np.unique(array(values).cd.segment(12).segments)):,} segments"
    if shutil.which("grass"):
        steps = (
            "i.group group=g input=$(g.list raster sep=,) --q",
            "i.segment group=g output=s threshold=0.03 minsize=10 memory=4000 --q",
        )
        seconds, count = in_grass(source, *steps, "r.stats s --q | wc -l")
        report(work, f"GRASS i.segment, with its files, {int(count.split()[-1]):,} segments", ours, seconds)
    else:
        row(work, "GRASS i.segment", ours, "skipped: not installed", "")
    otb = program("-in", source, "-ranger", 6, "-minsize", 10, "-mode", "raster", "-mode.raster.out", OUTPUT, "uint32")
    compare(work, ours, "Orfeo ToolBox, mean shift, with its start and its files", "otbcli_LargeScaleMeanShift", otb)


def forests() -> None:
    from xcd.engine.field import ArraySource
    from xcd.methods import gcforest
    from xcd.opening.image import as_cube
    from xcd.stats.windows import read_whole

    pair = as_cube(array(mirrored("farmland_d")))
    state, scanners, cascade = gcforest.fit_with_forests(pair, gcforest.Options())
    assert state.forest is not None
    steps = read_whole(state.scale.apply(pair).field)
    answers = []
    ours = fastest(lambda: answers.append(read_whole(state.forest.probability(ArraySource(steps)))), 2)
    theirs = fastest(lambda: answers.append(patch_by_patch(steps, state.forest.grains, scanners, cascade)), 1)
    np.testing.assert_allclose(answers[0], answers[-1], atol=1e-6)
    report("gcForest prediction, in memory", "scikit-learn, the same forests patch by patch", ours, theirs)


def full_scene() -> None:
    dates = [stored(f"full-{n}.tif", date[:4].astype(np.uint16)) for n, date in enumerate(mirrored("nanjing", FULL))]
    array(mirrored("nanjing")).cd.mad(iterations=1)
    ours = fastest(lambda: xcd.open_pair(*dates).cd.mad(iterations=1).cd.to_raster(OUTPUT, overwrite=True), 1)
    otb = program("-in1", dates[0], "-in2", dates[1], "-out", f"{OUTPUT}{CREATION}")
    work = "MAD of four bands, full scene, file to file, statistics from a sample"
    compare(work, ours, "Orfeo ToolBox, statistics from every pixel", "otbcli_MultivariateAlterationDetector", otb)

    dates = [stored(f"full-{n}.tif", np.float32(date)) for n, date in enumerate(mirrored("farmland_d", FULL))]
    ours = fastest(lambda: xcd.open_pair(*dates).cd.detect("log-ratio").cd.to_raster(OUTPUT, overwrite=True), 5)
    with rasterio.open(OUTPUT) as file:
        change = file.read()
        profile = file.profile

    def files_alone() -> None:
        for path in dates:
            with rasterio.open(path) as file:
                file.read()
        with rasterio.open(OUTPUT, "w", **profile, zlevel=1) as file:
            file.write(change)

    report(
        "log-ratio and threshold, full scene, file to file", "reading and writing alone", ours, fastest(files_alone, 5)
    )


if __name__ == "__main__":
    heading("Seconds on one thread", "work", "peer", "xcd", "peer's", "times as fast")
    with dask.config.set({"scheduler": "synchronous", "xcd.progress": False}), threadpool_limits(1):
        chosen({part.__name__: part for part in (nl_means, glcm, morphology, segmentation, forests, full_scene)})
