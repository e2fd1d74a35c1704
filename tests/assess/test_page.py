"""The page, as a user meets it in a browser."""

import json
import re

import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy import ndimage
from sklearn.tree import DecisionTreeClassifier

import xcd
from tests.browser import chromium
from tests.events import TIMES, event_result
from tests.helpers import CRS, change_map, image, noisy, run
from xcd.assess import tracing
from xcd.assess.page import imagery, viewer
from xcd.assess.polygons import largest_regions
from xcd.assess.report import explore
from xcd.engine.window import regular_chunks
from xcd.io.colours import CHANGE_COLOURS

SIDE = 400
DARK, BRIGHT = 100, 200


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("browser")) as started:
        yield started


@pytest.fixture
def page(browser, tmp_path):
    """A path for a page, which must ask for nothing and log no error."""
    yield tmp_path / "page.html"
    assert browser.complaints() == []


def flat_scene():
    """A dark date and a bright one with a cloud. The larger change has fine stripes, which an overview loses."""
    classes = np.zeros((SIDE, SIDE), np.uint8)
    classes[40:100, 60:120] = classes[300:320, 300:320] = 1
    values = np.stack([np.full((1, SIDE, SIDE), level, np.float32) for level in (DARK, BRIGHT)])
    values[:, :, :15] = DARK
    values[:, :, -15:] = BRIGHT
    values[1, :, 40:100, 60:120:2] = DARK
    values[1, :, 180:220, 320:380] = np.nan
    return image(values), change_map(classes)


def colour_at(browser, row, col):
    """Return what the screen shows at a place in the scene."""
    point = browser.evaluate(f"map.latLngToContainerPoint([{row}, {col}])")
    return browser.screenshot("#map")[round(point["y"]), round(point["x"])]


def data_of(text):
    return json.loads(re.search(r'id="data">(.*?)</script>', text, re.DOTALL)[1])


def test_swipe_zoom_and_overlay(browser, page):
    pair, result = flat_scene()
    result.cd.report(page, pair)
    browser.open(page)
    assert (colour_at(browser, 250, 150).max(), colour_at(browser, 250, 250).min()) == (0, 255)
    assert "Hidden: cloud" in browser.text("#side")
    assert 140 < colour_at(browser, 200, 350)[0] < 240  # hatched
    browser.point_at("#swipe", drag_by=-200)
    assert colour_at(browser, 250, 150).min() == 255
    browser.press("end")
    assert colour_at(browser, 250, 250).max() == colour_at(browser, 200, 350).max() == 0

    np.testing.assert_allclose(colour_at(browser, 310, 310), 0.6 * np.array(CHANGE_COLOURS[0]), atol=3)
    browser.evaluate("byId('opacity').focus()")
    browser.press("home")
    assert colour_at(browser, 310, 310).max() == 0
    browser.click("#outline")
    assert colour_at(browser, 310, 310).max() == 0
    assert np.abs(browser.screenshot("#map") - CHANGE_COLOURS[0]).max(axis=2).min() < 40

    def metres_on_screen():
        length, unit = browser.text("#scale-text").split()
        bar = browser.evaluate("byId('scale-bar').getBoundingClientRect().width")
        return float(length) * {"m": 1, "km": 1000}[unit] / bar

    zoom = browser.evaluate("map.getZoom()")
    assert metres_on_screen() == pytest.approx(10 / 2**zoom, rel=0.01)
    browser.click(".leaflet-control-zoom-in")
    assert metres_on_screen() == pytest.approx(5 / 2**zoom, rel=0.01)

    latitude, longitude, x, y = map(float, re.findall(r"[\d.]+", browser.text("#coordinates"))[:4])
    assert (x, y) == pytest.approx((502_000, 4_198_000), abs=15)
    expected = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(x, y)
    assert (longitude, latitude) == pytest.approx(expected, abs=2e-5)


def test_a_region_of_a_reduced_scene_is_shown_at_full_resolution(browser, page, monkeypatch):
    monkeypatch.setattr(imagery, "OVERVIEW_SIDE", 100)
    pair, result = flat_scene()
    result.assign(probability=image(np.full((SIDE, SIDE), 0.83, np.float32))).cd.report(page, pair)
    browser.open(page)
    assert browser.text("#regions").split() == ["1", "36.0", "ha", "83%", "2", "4.0", "ha", "83%"]
    browser.evaluate("document.querySelector('#regions button').focus()")
    browser.press("enter")
    browser.wait(lambda: browser.evaluate("byId('detail-1').dataset.box"))
    top, bottom, left, _ = map(int, browser.evaluate("byId('detail-1').dataset.box").split(","))
    zoom = len(browser.canvas("#detail-1")) // (bottom - top)
    before, after = (browser.canvas(f"#detail-{date}")[(70 - top) * zoom, 1::zoom, 0] for date in (0, 1))
    assert (after[70 - left : 80 - left] > 127).tolist() == [False, True] * 5
    assert before[70 - left : 80 - left].max() < 20
    assert browser.evaluate("map.getBounds().contains([70, 90]) && !map.getBounds().contains([310, 310])")


def saved_csv(browser, name):
    path = browser.downloads / name
    browser.press("s")
    browser.wait(lambda: path.exists() and path.stat().st_size)
    return path


def test_an_accuracy_sample_is_labelled_blind_and_estimated(browser, page, capsys, monkeypatch):
    monkeypatch.chdir(page.parent)
    pair, result = flat_scene()
    for date in (0, 1):
        pair.isel(time=date).cd.to_raster(f"{date}.tif")
    result.cd.to_raster("map.tif")
    assert run(capsys, "sample", "map.tif", "-o", "points.csv", "--size", "4")[0] == 0
    assert run(capsys, "report", "map.tif", "-o", page, "--images", "0.tif", "1.tif", "--points", "points.csv")[0] == 0
    points = pd.read_csv("points.csv")
    browser.open(page)
    assert not re.search("hectares|Largest", browser.text("body"))
    browser.evaluate("map.fitBounds(sceneBounds, {animate: false}) && null")
    browser.settle()
    assert np.ptp(colour_at(browser, 310, 310)) == 0  # grey: no overlay
    assert f"row {points['row'][0]}, column {points['col'][0]}" in place_of_current_point(browser)

    labels = points["map_class"].tolist()
    labels[2] = 1 - labels[2]
    browser.press(*map(str, labels[:3]), str(1 - labels[3]))
    browser.call("/refresh", {})
    assert browser.text("#progress") == "Point 5 of 8. 4 done, 4 to go."
    browser.press("u", *map(str, labels[3:7]), "x")
    path = saved_csv(browser, "points-labelled.csv")
    pd.testing.assert_frame_equal(pd.read_csv(path), points.assign(reference=[*labels[:7], np.nan]))
    status, printed, _ = run(capsys, "estimate", "map.tif", path, "--json")
    expected = result.cd.estimate_area(points[:7].assign(reference=labels[:7]))
    assert (status, json.loads(printed)) == (0, json.loads(json.dumps(expected.to_dict())))

    browser.click("#reveal")
    browser.click("#regions button")
    browser.press("1")  # the point is out of sight, so this only brings it back
    assert browser.text("#progress").startswith("Point 8 of 8: can't tell.")


def place_of_current_point(browser):
    """Step away from the current point and back, and read where the page says it is."""
    browser.press("n", "p")
    return browser.text("#coordinates")


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_suggested_points_train_a_map_and_names_stay_text(browser, page):
    markup = "</script><img/src=x/onerror=alert(1)>"
    classes = np.repeat([0, 1, 2], 20)[:, None] * np.ones(60)
    result = change_map(classes, ("unchanged", "=1+1", markup)).assign_attrs(before=markup, warnings=markup)
    pair = image(noisy((2, 1, 60, 60)) + np.float32([0, 80])[:, None, None, None] * classes).assign_coords(
        band=[markup]
    )
    points = result.cd.suggest_points(9).assign(zone=['@SUM(1,"2")', markup, "-3.5"] * 3)
    result.cd.report(page, pair, points=points)
    browser.open(page, width=380, height=800)
    assert browser.evaluate("document.documentElement.scrollWidth") <= 380
    assert markup in browser.text("#classes")
    assert markup in browser.text("#legend")
    assert browser.evaluate("document.querySelectorAll('img:not([alt])').length") == 0

    (browser.downloads / "points-labelled.csv").unlink(missing_ok=True)
    browser.press(*map(str, points["map_class"]))
    path = saved_csv(browser, "points-labelled.csv")
    saved = pd.read_csv(path, dtype=str)
    assert saved["zone"][:3].tolist() == ['\'@SUM(1,"2")', markup, "-3.5"]
    assert set(saved["reference"]) == {"unchanged", "'=1+1", markup}
    assert result.cd.score(path).kappa == 1
    assert set(pair.cd.detect(DecisionTreeClassifier(), labels=path).cd.area().index) == set(result.cd.area().index)


def test_the_viewer_in_a_notebook(browser, page):
    pair, result = flat_scene()
    page.write_text(f'<link rel="icon" href="data:,">{explore(result, pair)._repr_html_()}', encoding="utf-8")
    browser.open(page)
    browser.call("/frame", {"id": 0})
    browser.settle()
    assert colour_at(browser, 250, 250).min() == 255
    browser.call("/frame", {"id": None})


@pytest.mark.parametrize("side", [9, 1024])
def test_the_largest_regions_whatever_the_windows(side, monkeypatch):
    monkeypatch.setattr(tracing, "regular_chunks", lambda shape: regular_chunks(shape, side))
    classes = noisy((60, 70)) > 115
    ids, _ = ndimage.label(classes)
    regions = largest_regions(change_map(classes), 3)
    assert regions["pixels"].tolist() == sorted(np.bincount(ids.ravel())[1:], reverse=True)[:3]
    for region in regions.itertuples():
        rows, cols = np.nonzero(ids == ids[region.inner_pixel])
        assert (len(rows), region.box) == (region.pixels, (rows.min(), rows.max() + 1, cols.min(), cols.max() + 1))


def test_colours_suit_the_question():
    pair = image(noisy((2, 5, 20, 20))).assign_coords(band=["blue", "green", "red", "nir", "swir22"])
    true_colour, infrared = "True colour: red, green, blue", "Infrared: swir22, nir, red"
    for method, expected in (("optical", [true_colour, infrared]), ("burn", [infrared, true_colour])):
        result = change_map(np.eye(20)).assign_attrs(method=method)
        assert data_of(explore(result, pair).html)["colours"] == expected


def test_a_series_shows_clear_views_and_dates():
    values = noisy((4, 1, 40, 50))
    values[[0, 3], :, :20] = np.nan
    data = data_of(explore(event_result(), image(values).assign_coords(time=TIMES)).html)
    assert data["dates"] == ["First clear view, from 2023-12-30", "Last clear view, to 2024-03-05"]
    assert data["pictures"][0]["hidden"] == [None, None]
    assert dict(data["regions"][0]["facts"])["From"] == "2023-12-30"


def test_the_pictures_keep_to_their_budget(monkeypatch):
    monkeypatch.setattr(imagery, "OVERVIEW_SIDE", 100)
    monkeypatch.setattr(viewer, "PICTURE_BYTES", 60_000)
    data = data_of(explore(change_map(noisy((200, 200)) > 130), image(noisy((2, 1, 200, 200)))).html)
    assert 0 < len(data["regions"]) == len(data["pictures"]) - 1 < 30
    assert len(json.dumps(data["pictures"])) < 61_000


def test_points_that_cannot_be_labelled(tmp_path):
    pair, result = flat_scene()
    points = result.cd.sample_points(2, path=tmp_path / "a.gpkg")
    from_file = data_of(explore(result, pair, points=tmp_path / "a.gpkg").html)["points"]
    assert from_file["pixels"] == points[["row", "col"]].to_numpy().tolist()
    for images, table, message in [
        (None, points, "--images"),
        (pair, pd.DataFrame({"row": [1, 900], "col": [1, 1]}), "Point 2 is not on the map"),
        (pair, [1, 2], "must be a table"),
    ]:
        with pytest.raises(xcd.InputError, match=message):
            explore(result, images, points=table)
