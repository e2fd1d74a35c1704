"""Opening many dates: their names, their files and their grids."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from affine import Affine

import xcd
from tests.helpers import TRANSFORM, image, noisy, write
from xcd.io.calendar import date_of_name

DAYS = ["2023-12-31", "2024-01-02", "2024-02-29"]
VALUES = noisy((3, 2, 20, 24))


def days_of(series):
    return series.time.dt.strftime("%Y-%m-%d").values.tolist()


def write_days(folder, spelling, days=DAYS):
    return [write(folder / f"{pd.Timestamp(day):{spelling}}.tif", values) for day, values in zip(days, VALUES)]


SPELLINGS = [
    *("%Y%m%d", "S1A_IW_%Y%m%dT054512_031234", "%Y-%m-%d-ndvi", "x_%Y_%m_%d", "%Y.%m.%d", "%Y%m%d101500"),
    *("%Y%j", "MOD13Q1.A%Y%j.h12v10.061", "ndvi_doy%Y%j_aid0001", "%Y-%j", "%Y_doy%j", "LC8044034%Y%jLGN00"),
    *("Sigma0_%d%b%Y", "%Y-%b-%d", "%B %d, %Y", "p044r034_%Y%m%d_20250101"),
]


def test_any_day_in_any_spelling_is_read():
    for offset in np.random.default_rng(0).integers(0, 20_000, 100).tolist():
        day = datetime.date(1972, 1, 1) + datetime.timedelta(offset)
        for spelling in SPELLINGS:
            name = f"{day:{spelling}}.tif"
            assert date_of_name(name).time.astype("M8[D]") == day, name


def test_any_name_gives_a_date_or_an_input_error():
    rng = np.random.default_rng(0)
    pieces = [*"0123456789-_.T /%A\0é٣²", "2024", "1999", "0000", "02", "31", "366", "29", "Jan", "ſep", "doy", "LC8"]
    dated = 0
    for _ in range(5000):
        name = "".join(pieces[index] for index in rng.integers(len(pieces), size=rng.integers(12)))
        try:
            time = date_of_name(name, [None, True, False][rng.integers(3)]).time
        except xcd.InputError:
            continue
        dated += 1
        assert str(time)[:4] in name
    assert dated > 100


@pytest.mark.parametrize("name", ["2023-02-30.tif", "2023366.tif", "230131.tif", "01-02-2023.tif", "tile_7.tif"])
def test_what_is_no_date_or_two(name):
    with pytest.raises(xcd.InputError, match="dates="):
        date_of_name(name)


@pytest.mark.parametrize("spelling", ["a%Y%j", "%d-%m-%Y", "%m%d%Y", "%Y/%m/%d/image", "scene_%Y%m%d/image"])
def test_a_folder_is_sorted_by_date(tmp_path, spelling):
    write_days(tmp_path, spelling)
    series = xcd.open_series(tmp_path)
    assert days_of(series) == DAYS
    np.testing.assert_array_equal(series.image, VALUES)


def test_ambiguous_names_need_their_dates(tmp_path):
    days = ["2024-02-01", "2024-03-01", "2024-01-02"]
    files = write_days(tmp_path, "%d-%m-%Y", days)
    with pytest.raises(xcd.InputError, match="ambiguous.*dates="):
        xcd.open_series(tmp_path)
    for source, dates in ((tmp_path, "%d-%m-%Y"), (files, days), (tmp_path, dict(zip(files, days)))):
        series = xcd.open_series(source, dates=dates)
        assert days_of(series) == sorted(days)
        np.testing.assert_array_equal(series.image, VALUES[[2, 0, 1]])
    with pytest.raises(xcd.InputError, match="has 2 dates"):
        xcd.open_series(files, dates=days[:2])


def test_a_folders_year_does_not_stand_in_for_an_ambiguous_day(tmp_path):
    write_days(tmp_path, "%Y/%d-%m-%Y", ["2022-02-01", "2023-03-01", "2024-01-02"])
    with pytest.raises(xcd.InputError, match="ambiguous"):
        xcd.open_series(tmp_path)


def test_two_images_of_the_same_ground_on_one_day(tmp_path):
    write_days(tmp_path, "sentinel_%Y%m%d")
    cloudy = np.where(np.arange(24) < 10, np.float32(np.nan), VALUES[0] + 1)
    write(tmp_path / "landsat_20231231.tif", cloudy)
    series = xcd.open_series(tmp_path)
    assert days_of(series) == DAYS
    np.testing.assert_array_equal(series.image[0], np.where(np.isnan(cloudy), VALUES[0], cloudy))


def test_radar_among_optical_dates(tmp_path):
    for day, name, values in zip(DAYS, ("VV", "scene", "VV"), VALUES):
        write(tmp_path / f"{day}_{name}.tif", values[0])
    with pytest.warns(xcd.InputWarning, match="two series"):
        xcd.open_series(tmp_path)


def test_metadata_dates_a_file_whose_name_does_not(tmp_path):
    for name, day, values in zip("cab", DAYS, VALUES):
        write(tmp_path / f"{name}.tif", values, edit=lambda file, day=day: file.update_tags(ACQUISITION_DATE=day))
    write(tmp_path / "result.tif", VALUES[0])
    with pytest.warns(xcd.InputWarning, match="no date: result.tif"):
        np.testing.assert_array_equal(xcd.open_series(tmp_path).image, VALUES)


@pytest.mark.parametrize("layout", ["{day}_{band}", "{band}_{day}", "{day}/{band}", "{band}/{day}"])
def test_a_file_for_each_band_and_date(tmp_path, layout):
    for day, date in zip(DAYS, VALUES):
        for band, values in zip(("VH", "VV"), date):
            write(tmp_path / f"{layout.format(day=day, band=band)}.tif", values)
    series = xcd.open_series(tmp_path)
    assert series.band.values.tolist() == ["VH", "VV"]
    np.testing.assert_array_equal(series.image, VALUES)


def test_tiles_empty_dates_and_footprints(tmp_path):
    east = TRANSFORM @ Affine.translation(10, 0)
    write(tmp_path / f"{DAYS[0]}_west.tif", VALUES[0, ..., :14])
    write(tmp_path / f"{DAYS[0]}_east.tif", VALUES[0, ..., 10:], east)
    write(tmp_path / f"{DAYS[1]}.tif", VALUES[1, :, :8, :8] * np.nan)
    write(tmp_path / f"{DAYS[2]}.tif", VALUES[2], east)
    expected = np.full((3, 2, 20, 34), np.nan, np.float32)
    expected[0, ..., :24] = VALUES[0]
    expected[2, ..., 10:] = VALUES[2]
    np.testing.assert_array_equal(xcd.open_series(tmp_path).image, expected)

    write(tmp_path / "2024-03-01.tif", VALUES[0], TRANSFORM @ Affine.translation(900, 900))
    with pytest.raises(xcd.InputError, match="not of one place"):
        xcd.open_series(tmp_path)


def test_a_cube_is_sorted_and_its_scenes_of_one_day_are_mosaicked():
    values = VALUES.copy()
    values[2, ..., :10] = np.nan
    times = pd.to_datetime(["2024-03-01 10:00:09", "2024-01-01 10:00:00", "2024-03-01 10:00:00"])
    series = xcd.open_series(image(values).assign_coords(time=times).chunk(time=1))
    assert days_of(series) == ["2024-01-01", "2024-03-01"]
    np.testing.assert_array_equal(series.image, [VALUES[1], np.where(np.isnan(values[2]), VALUES[0], VALUES[2])])
    with pytest.raises(xcd.InputError, match="dates="):
        xcd.open_series(image(VALUES))
    assert days_of(xcd.open_series(image(VALUES), dates=DAYS)) == DAYS


def test_each_date_gets_its_own_mask(tmp_path):
    write_days(tmp_path, "%Y%m%d")
    clouds = np.random.default_rng(0).random((3, 20, 24)) < 0.3
    for day, cloud in zip(DAYS, clouds):
        write(tmp_path / f"clouds/{day}.tif", cloud.astype(np.uint8))
    series = xcd.open_series(tmp_path, mask=tmp_path / "clouds")
    np.testing.assert_array_equal(series.image.isnull()[:, 0], clouds)


def test_sensors_are_matched_by_common_name_with_their_clouds_hidden(tmp_path):
    reflectance = {"red": 0.05, "nir": 0.4}
    for day in ("20240101", "20240111"):
        for band, name in (("B4", "red"), ("B5", "nir"), ("QA_PIXEL", None)):
            stored = np.full((20, 24), (reflectance[name] + 0.2) / 2.75e-5 if name else 21824, np.uint16)
            stored[:5] = stored[0, 0] if name else 22280
            write(tmp_path / f"LC08_L2SP_044034_{day}_20240201_02_T1_{'SR_' if name else ''}{band}.TIF", stored)
    for day in ("2024001", "2024006"):
        for band, name in (("B04", "red"), ("B8A", "nir")):
            stored = np.full((20, 24), reflectance[name] * 1e4, np.int16)
            write(tmp_path / f"HLS.S30.T10SEG.{day}T001000.v2.0.{band}.tif", stored)
    series = xcd.open_series(tmp_path, bands=["red", "nir"], calibrate=True)
    assert days_of(series) == ["2024-01-01", "2024-01-06", "2024-01-11"]
    np.testing.assert_allclose(series.image[..., 10, 10], [[0.05, 0.4]] * 3, atol=1e-3)
    assert series.image[:, 0, 0, 0].isnull().values.tolist() == [False, False, True]


def test_stac_items(tmp_path):
    items = []
    for day, orbit, values in zip(DAYS[::-1], ("ascending", "descending", "ascending"), VALUES):
        assets = {"vv": {"href": write(tmp_path / f"{len(items)}/vv.tif", values[0]), "roles": ["data"]}}
        properties = {"datetime": f"{day}T06:00:00Z", "sat:orbit_state": orbit}
        items.append({"type": "Feature", "id": day, "properties": properties, "assets": assets})
    with pytest.warns(xcd.InputWarning, match="2 ascending, 1 descending"):
        series = xcd.open_series(items)
    assert days_of(series) == DAYS
    np.testing.assert_array_equal(series.image[:, 0], VALUES[::-1, 0])


@pytest.mark.parametrize(("clock", "is_mixed"), [("055930", False), ("060800", True), ("174500", True)])
def test_a_radars_time_of_day_tells_its_track(tmp_path, clock, is_mixed):
    for day, time, values in zip(DAYS, ("060010", clock, "060012"), VALUES):
        write(tmp_path / f"{day.replace('-', '')}T{time}_VV.tif", values[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xcd.open_series(tmp_path)
    assert any("mixes radar geometries" in str(warning.message) for warning in caught) == is_mixed


@pytest.mark.parametrize("source", [[], 3, None, "nothing/*.tif", "no such folder", np.zeros((3, 4, 4))])
def test_what_is_not_a_series(source):
    with pytest.raises(xcd.InputError):
        xcd.open_series(source)
