"""Monitoring, on series whose answer is known by construction, and on the real stacks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcd
from tests.helpers import image, nothing_computed, ragged, run, write
from xcd.engine import stacks
from xcd.io.raster import FileField
from xcd.series.departures import BandModel
from xcd.series.simulation import dated_within_one_view, simulate_series

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

TIMES = pd.date_range("2021-01-01", periods=60, freq="16D")
START = TIMES[46]


def vegetation(side=20, bands=1, seed=0):
    """Seasons and a little noise, as (time, band, y, x)."""
    season = 0.15 * np.sin(2 * np.pi * TIMES.day_of_year.values / 365.25)[:, None, None, None]
    return np.random.default_rng(seed).normal(0.6 + season, 0.02, (len(TIMES), bands, side, side)).astype(np.float32)


def series_of(values):
    return image(values).assign_coords(time=TIMES)


def write_files(series, folder, **profile):
    for time, values in zip(series.time.to_index(), series.image.values):
        write(folder / f"{series.band.item()}_{time:%Y%m%d}.tif", values, nodata=np.nan, **profile)
    return folder


def test_the_fit_is_least_squares_on_clean_views():
    angle = 2 * np.pi * np.arange(200) / 23
    design = np.column_stack([np.ones(200), np.zeros(200), np.cos(angle), np.sin(angle)])
    rng = np.random.default_rng(0)
    values = design @ rng.normal(0, 20, (4, 300)) + rng.normal(0, 1, (200, 300))
    is_cloud = rng.random(200) < 0.15
    expected = values - design @ np.linalg.lstsq(design[:150][~is_cloud[:150]], values[:150][~is_cloud[:150]])[0]
    values[is_cloud] += 40
    fitted = BandModel(design, np.zeros(200, int), 150, (2, 2, 2.5, 3, 4.5, 4.5), 5, 1e-3).fit(values)
    assert np.abs(fitted.values - expected)[~is_cloud].mean() < 0.1  # of the noise, where a cloud would add 6
    assert np.median(fitted.noise) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("sensor", ["optical", "sar"])
def test_changes_are_dated_through_seasons_gaps_and_clouds(sensor):
    series, truth = simulate_series(100, sensor, seed=3)
    result = series.cd.monitor("2023-01-01")
    changed = truth.change.values == 1
    assert dated_within_one_view(result, truth) > 0.9
    assert np.mean(result.change.values[~changed] == 1) < 0.005
    assert np.median(result.magnitude.values[changed]) == pytest.approx(4 if sensor == "sar" else 0.3, rel=0.1)
    assert np.mean(result.direction.values[changed] == -1) > 0.95
    np.testing.assert_array_equal(result.date.notnull(), result.change == 1)


def test_what_each_kind_of_history_gives():
    values = vegetation()
    row = values[:, 0, 4]
    row[50:, 0] -= 0.3  # a clearing
    row[-2:, 2] += 0.3  # two views so far
    row[-1, 4] = row[50, 4] = 0.05  # clouds
    row[48:53, 6] -= 0.3  # it grows back
    row[50:, 8] -= 0.3  # under a gap at first
    row[50:52, 8] = np.nan
    row[41:, 10] -= 0.3  # before the start
    row[3:46, 12] = np.nan  # too little history
    row[46:, 14] = np.nan  # never seen again
    result = series_of(values).cd.monitor(START)
    assert result.status[4, :16:2].values.tolist() == [2, 1, 0, 2, 2, 0, 255, 255]
    assert result.change[4, :16:2].values.tolist() == [1, 1, 0, 1, 1, 0, 255, 255]
    np.testing.assert_array_equal(result.date[4, [0, 2, 6, 8]], TIMES[[50, 58, 48, 52]])
    assert result.direction[4, [0, 2, 4]].values.tolist() == [-1, 1, 0]
    assert (result.change == 1).sum() == 4

    sieved = series_of(values).cd.monitor(START, min_area=2)
    xr.testing.assert_equal(sieved.drop_vars("magnitude"), result.cd.sieve(2).drop_vars("magnitude"))
    assert sieved.date.isnull().all()
    assert set(np.unique(sieved.status)) == {0, 255}


def test_a_harvest_is_not_a_clearing():
    values = vegetation()
    is_stubble = np.isin(TIMES.month, (4, 5))  # too brief for any curve to follow
    values[is_stubble, :, :5] -= 0.3
    values[is_stubble & (TIMES >= START), :, 15:] -= 0.3
    change = series_of(values).cd.monitor(START).change
    assert change[:15].mean() < 0.01
    assert change[15:].all()


@pytest.mark.parametrize("columns", [14, 20])
def test_change_may_be_most_of_the_scene_or_all(columns):
    values = vegetation()
    values[50:, ..., :columns] -= 0.25
    change = series_of(values).cd.monitor(START).change
    assert change[:, :columns].all()
    assert not change[:, columns:].any()


def test_a_drought_like_the_weather_of_the_history_is_no_change():
    weather = np.random.default_rng(1).normal(0, 0.06, len(TIMES))
    weather[48:] = -0.16
    values = vegetation() + weather[:, None, None, None].astype(np.float32)
    values[50:, :, :5] -= 0.2
    with pytest.warns(xcd.InputWarning, match="taken for weather"):
        change = series_of(values).cd.monitor(START).change
    assert change[:5].all()
    assert change[5:].mean() < 0.01


def test_any_band_may_show_the_change():
    values = 1e4 * vegetation(bands=3)
    values[50:, 2, :5] += 2000
    values[::2, 0, 10:] = np.nan
    result = series_of(values).cd.monitor(START)
    assert (result.date[:5] == TIMES[50]).mean() > 0.9
    assert not result.change[5:].any()


def test_radar_gives_one_map_in_any_units():
    series, _ = simulate_series(40, "sar", dates=48, change=0.3)
    power = series.image.drop_attrs(deep=False).drop_vars("band")
    maps = [values.cd.monitor("2022-01-15").change for values in (power, 10 * np.log10(power), np.sqrt(power))]
    assert maps[0].sum() > 100
    assert all((other != maps[0]).mean() < 0.002 for other in maps[1:])


def test_a_noisy_index_is_not_taken_for_radar():
    values = vegetation(40) / 2 + np.random.default_rng(2).normal(0, 0.04, (len(TIMES), 1, 40, 40))
    assert "taken to be optical" in series_of(values).cd.monitor(START).attrs["notes"]


def test_too_short_a_history_is_no_data():
    with pytest.warns(xcd.InputWarning, match="too short"):
        assert (series_of(vegetation()).cd.monitor(TIMES[3]).change == 255).all()


@pytest.mark.parametrize(
    ("start", "message"),
    [("2019", "no date before"), ("2030-01", "no date from"), ("01/02/2023", "year first"), (None, "year first")],
)
def test_a_start_that_cannot_be_used(start, message):
    with pytest.raises(xcd.InputError, match=message):
        series_of(vegetation(4)).cd.monitor(start)


def test_a_pair_is_not_a_series(sar):
    with pytest.raises(xcd.InputError, match="open_series"):
        sar[0].cd.monitor("2023")


@pytest.fixture
def small_tiles(monkeypatch):
    """Make a small series take the way of a large one, by way of disk."""
    monkeypatch.setattr(stacks, "TILE_BYTES", 2**16)
    monkeypatch.setattr(stacks, "BATCH_BYTES", 2**16)


@pytest.fixture(scope="module")
def radar():
    series, _ = simulate_series(45, "sar", dates=36, change=0.3, seed=1)
    return series, series.cd.monitor("2021-10-20")


@pytest.mark.parametrize("dates_in_chunk", [1, 7, -1])
def test_chunks_never_show(radar, dates_in_chunk, small_tiles):
    series, expected = radar
    shuffled = series.isel(time=np.random.default_rng(0).permutation(36))
    result = ragged(shuffled, parts=2).chunk(time=dates_in_chunk).cd.monitor("2021-10-20")
    assert (expected.change == 1).sum() > 100
    xr.testing.assert_equal(result.compute(), expected)


def test_files_on_a_cluster(radar, tmp_path, cluster):
    series, expected = radar
    opened = xcd.open_series(write_files(series, tmp_path), chunks=30, units="power")
    with cluster.as_current():
        xr.testing.assert_equal(opened.cd.monitor("2021-10-20").compute(), expected)


def test_each_file_is_read_once_for_a_chunk_however_many_dates(tmp_path, small_tiles, monkeypatch):
    for number, values in enumerate(vegetation(48, bands=2)[:30]):
        write(tmp_path / f"{TIMES[number]:%Y%j}.tif", values, nodata=np.nan)
    series = xcd.open_series(tmp_path, band_names=["red", "nir"])
    with nothing_computed():
        result = series.cd.index("ndvi").cd.monitor(TIMES[20])
    selected = series.sel(time=slice(TIMES[10], None)).cd.monitor(TIMES[20])

    reads = []
    read = FileField.compute
    monkeypatch.setattr(FileField, "compute", lambda field, window: reads.append(field.token) or read(field, window))
    for lazy, files in ((result, 30), (selected, 20), (series.isel(time=3), 1)):
        reads.clear()
        lazy.compute()
        assert len(reads) == len(set(reads)) == files


def test_the_plot_shows_the_maps_date(radar):
    series, result = radar
    row, col = np.argwhere(result.status.values == 2)[50]
    figure = series.cd.plot_history(series.x.values[col], series.y.values[row], start="2021-10-20")
    assert f"changed on {result.date[row, col].dt.strftime('%Y-%m-%d').item()}, confirmed" in figure.axes[0].get_title()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), 10 * np.log10(series.image[:, 0, row, col]), 1e-5)
    with pytest.raises(xcd.InputError, match="outside the series"):
        series.cd.plot_history(3, 4)


@pytest.mark.parametrize("output", ["change.tif", "change.zarr"])
def test_the_command_keeps_the_dates(radar, output, tmp_path, capsys):
    series, expected = radar
    folder = write_files(series, tmp_path / "scenes")
    status, _, said = run(capsys, "monitor", folder, "--start", "2021-10-20", "-o", tmp_path / output)
    assert status == 0, said
    stored = xcd.open_result(tmp_path / output)
    for name in ("change", "status", "date"):
        np.testing.assert_array_equal(stored[name], expected[name])


@pytest.mark.parametrize(("stack", "least"), [("s1_vv", 0.90), ("landsat_ndvi", 0.85)])
def test_the_bolivian_clearing(data, stack, least):
    result = xcd.open_series(data / "series/bolivia" / stack).cd.monitor("2015-09-01").compute()
    assert result.cd.score(data / "events/clearing_bolivia_s1/reference.tif").kappa > least


def test_papua_is_quiet_and_california_darkens(data):
    change = xcd.open_series(data / "series/papua").cd.monitor("2024-04-01").change.values
    assert np.mean(change[change != 255]) < 0.001
    result = xcd.open_series(data / "series/california").cd.monitor("2024-04-01").compute()
    north_east = result.isel(y=slice(0, 25), x=slice(50, 80))
    assert (north_east.date.dt.strftime("%Y-%m") == "2024-09").mean() > 0.9
    assert (north_east.direction == -1).mean() > 0.95
    assert result.change[60:].mean() < 0.02
