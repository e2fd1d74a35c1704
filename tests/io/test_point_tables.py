"""Labels in tables of points, as people type them and spreadsheets save them."""

import contextlib
import logging
import os

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
from rasterio.crs import CRS as RasterCRS

import xcd
from tests.helpers import CRS, TRANSFORM, change_map
from xcd.engine.window import regular_chunks
from xcd.io.labels import open_labels
from xcd.io.points import parse_coordinate
from xcd.raster.grid import Grid
from xcd.stats.windows import read_whole

GRID = Grid((40, 50), TRANSFORM, RasterCRS.from_string(CRS))
ROWS = np.array([3, 12, 25, 39])
COLS = np.array([0, 47, 20, 8])
CLASSES = [0, 1, 1, 0]
EXPECTED = set(zip(ROWS, COLS, CLASSES))
X = 500_005 + 10 * COLS
Y = 4_199_995 - 10 * ROWS
LON, LAT = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(X, Y)
MAP = pd.DataFrame({"x": X, "y": Y, "class": CLASSES})
DEGREES = pd.DataFrame({"Lat": LAT, "Lon": LON, "Label": CLASSES})


def labelled_pixels(labels, grid=GRID):
    classes = read_whole(open_labels(labels, grid, regular_chunks(grid.shape)).field)
    return {(row, col, classes[row, col]) for row, col in np.argwhere(classes != 255)}


def sexagesimal(degrees, hemisphere):
    return [f"{int(d)}°{int(d * 60 % 60)}'{d * 3600 % 60:.3f}\"{hemisphere}" for d in degrees]


def csv(table, **settings):
    return table.to_csv(index=False, **settings).encode()


SAVED_AS = {
    "map coordinates": csv(MAP),
    "degrees": csv(DEGREES),
    "decimal commas": csv(DEGREES.astype(float), sep=";", decimal=","),
    "quoted decimal commas": csv(DEGREES, decimal=","),
    "degrees called x and y": csv(MAP.assign(x=LON, y=LAT)),
    "grouped by commas": csv(MAP.assign(x=[f"{x:,}" for x in X], y=[f"{y:,}" for y in Y])),
    "grouped by points": csv(MAP.assign(x=[f"{x:,}".replace(",", ".") for x in X]), sep=";"),
    "units in the headings": csv(MAP.rename(columns={"x": "Easting (m)", "y": "Northing [m]"})),
    "minutes and seconds": csv(DEGREES.assign(Lat=sexagesimal(LAT, "N"), Lon=sexagesimal(LON, "E"))),
    "rows and columns": csv(pd.DataFrame({"row": ROWS, "col": COLS, "class": CLASSES})),
    "x and y of another CRS": csv(DEGREES.assign(x=X + 30, y=Y + 1e6)),
    "rounded degrees beside x and y": csv(MAP.assign(longitude=LON.round(2), latitude=LAT.round(2))),
    "UTF-16 with tabs": MAP.to_csv(sep="\t").encode("utf-16"),
    "a title, blank rows and a total": b"sep=;\nVisit 2\n\n" + csv(MAP, sep=";") + b";;\nTotal;4;\n",
    "words": csv(MAP.assign(**{"class": ["No change", "yes", " Changed", "FALSE"]})),
    "full-width letters": csv(MAP.assign(**{"class": ["ｎｏ", "yes", "yes", "no"]})).replace(b"5", "５".encode()),
    "two encodings": csv(MAP.assign(**{"class": ["no", "brûlé", "#", "no"]})).replace(b"#", "brûlé".encode("cp1252")),
    "words and numbers": csv(MAP.assign(**{"class": ["no", 1, "yes", 0]})),
    "points that were not judged": csv(MAP) + b"500105,4199905,N/A\n500115,4199905,?\n",
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_points_as_spreadsheets_save_them(way, tmp_path):
    (tmp_path / "points.csv").write_bytes(SAVED_AS[way])
    assert labelled_pixels(tmp_path / "points.csv") == EXPECTED


@pytest.mark.parametrize(
    ("cell", "value"),
    [("−70.25", -70.25), ("70.25° W", -70.25), ("S 33°30'", -33.5), ("4 199 995.5", 4199995.5), ("5E+05", 5e5)],
)
def test_spellings_of_a_coordinate(cell, value):
    assert parse_coordinate(cell, ".") == value


def test_several_sources_share_one_coding(tmp_path):
    MAP[MAP["class"] == 0].to_csv(tmp_path / "first.csv")
    changed = geopandas.GeoDataFrame({"class": [1, 1]}, geometry=geopandas.points_from_xy(X[1:3], Y[1:3]), crs=CRS)
    assert labelled_pixels([tmp_path / "first.csv", changed]) == EXPECTED


@pytest.mark.parametrize("suffix", ["csv", "gpkg"])
def test_a_filled_in_sample_gives_its_reference_and_not_the_maps_class(suffix, tmp_path):
    path = tmp_path / f"points.{suffix}"
    points = change_map(np.tri(40, 50), ("unchanged", "burnt")).cd.sample_points(3, path=path)
    with pytest.raises(xcd.InputError, match="fill the column 'reference'"):
        labelled_pixels(path)
    points["reference"] = ["0", "burnt", "1", "unchanged", "255", ""]
    points.to_file(path) if suffix == "gpkg" else points.drop(columns="geometry").to_csv(path)
    assert labelled_pixels(path) == set(zip(points["row"], points["col"], [0, 1, 1, 0]))


def test_examples_of_change_only():
    changed = {(row, col, 1) for row, col in zip(ROWS, COLS)}
    assert labelled_pixels(MAP.assign(**{"class": "landslide"})) == changed
    with pytest.warns(xcd.InputWarning, match="examples of change"):
        assert labelled_pixels(MAP[["x", "y"]]) == changed
    kinds = xcd.Labels(MAP.assign(**{"class": ["fire", "flood"] * 2}), unchanged="none")
    assert labelled_pixels(kinds) == set(zip(ROWS, COLS, [1, 2, 1, 2]))
    with pytest.raises(xcd.InputError, match="no column of classes"):
        change_map(np.tri(40, 50)).cd.score(MAP[["x", "y"]])


def test_points_outside_are_counted(caplog):
    far = pd.DataFrame({"x": [499_000, 500_505], "y": 4_199_900, "class": 1})
    with caplog.at_level(logging.INFO, "xcd"):
        assert labelled_pixels(pd.concat([MAP, far])) == EXPECTED
    assert "2 of the 6 points" in caplog.text


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (MAP.assign(x=Y, y=X), "swapped"),
        (DEGREES.assign(Lat=LON, Lon=LAT), "swapped"),
        (MAP.assign(x=LAT, y=LON), "swapped"),
        (geopandas.GeoDataFrame(MAP[["class"]], geometry=geopandas.points_from_xy(LAT, LON), crs=4326), "swapped"),
        (MAP.assign(x=X - 1e5), "No point of .* lies on the image"),
        (MAP.assign(x=["500005", "", "500205", "500085"]), "Point 2 has '' as its x"),
        (MAP.assign(**{"class": [0, 1, "maybe", 0]}), "mix numbers and words"),
        (MAP.rename(columns={"x": "where"}), "no columns x and y"),
    ],
)
def test_points_that_cannot_be_used(labels, message):
    with pytest.raises(xcd.InputError, match=message):
        labelled_pixels(labels)


def test_degrees_need_a_crs():
    with pytest.raises(xcd.InputError, match="no CRS"):
        labelled_pixels(DEGREES, Grid((40, 50)))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (DEGREES.round(3), "3 decimals, which is 11 pixels"),
        (pd.concat([MAP, MAP[:1].assign(**{"class": 1})]), "contradictory: 1 pixels"),
        (pd.concat([MAP, MAP[:1].assign(x=Y[0], y=X[0])]), "Point 5 .* swapped"),
    ],
)
def test_points_that_are_doubtful(labels, message):
    with pytest.warns(xcd.InputWarning, match=message):
        labelled_pixels(labels)


SPLINTERS = [
    *(b",", b";", b"\t", b'"', b"\n", b"\r", b"\0", b"\xff", b"\xff\xfe", b" ", b"-", b".", b"'", b"E9", b"9" * 400),
    *(b"nan", b"inf", b"1e999", b"x", b"y", b"class", b"reference", b"map_class", b"map_name", b"row,col", b"lat,lon"),
    *(b"suggested", b"255", b"-1", "°".encode(), "٣".encode(), "²".encode()),
]


def damaged(data, rng):
    """Insert, overwrite, cut and repeat at a few places, half of them among the headings."""
    for _ in range(rng.integers(1, 5)):
        start = rng.integers(min(len(data), rng.choice([40, 10_000])) + 1)
        stop = start + rng.choice([0, 1, 3, 30])
        insert = rng.choice([SPLINTERS[rng.integers(len(SPLINTERS))], b"", data[start:stop] * 2, rng.bytes(2)])
        data = data[:start] + bytes(insert) + data[stop:]
    return data


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_csv_gives_a_result_or_an_input_error(tmp_path):
    """Set XCD_FUZZ to a number of files to try more."""
    drawn = MAP.assign(row=ROWS, col=COLS, lon=LON, lat=LAT, map_class=[0, 0, 1, 1], map_name=list("uucc"))
    originals = [*SAVED_AS.values(), *[csv(drawn.rename(columns={"class": "reference"}))] * 10]
    path = tmp_path / "points.csv"
    for seed in range(int(os.environ.get("XCD_FUZZ", 300))):
        rng = np.random.default_rng(seed)
        path.write_bytes(damaged(originals[seed % len(originals)], rng))
        with contextlib.suppress(xcd.InputError):
            open_labels(path, GRID, regular_chunks(GRID.shape))
        with contextlib.suppress(xcd.InputError):
            xcd.estimate_area({"unchanged": 9, "changed": 1}, path)
