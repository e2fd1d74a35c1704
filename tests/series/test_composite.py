"""Composites, against xarray's own reductions."""

import numpy as np
import pytest
import xarray as xr

import xcd
from tests.helpers import ragged
from xcd.engine import stacks
from xcd.series.simulation import simulate_series

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning", "ignore:All-NaN")

PERIODS = (slice("2022-10", "2022-12"), slice("2023-10", "2023-12"))


def test_the_median_of_the_clear_views():
    series, truth = simulate_series(64, gaps=0.3, clouds=0.03)
    series.image.loc[{"time": PERIODS[0]}][..., 0, 0] = np.nan
    pair = series.cd.composite(*PERIODS)
    for date, period in enumerate(PERIODS):
        views = series.image.sel(time=period)
        np.testing.assert_allclose(pair.image[date], views.median("time"), rtol=1e-6)
        np.testing.assert_array_equal(pair.views[date], views.count("time")[0])
    assert pair.views[0, 0, 0] == 0
    assert pair.cd.detect().cd.score(truth).kappa > 0.7


@pytest.mark.parametrize(
    ("units", "convert"), [("power", np.positive), ("amplitude", np.sqrt), ("dB", lambda power: 10 * np.log10(power))]
)
def test_radar_is_averaged_as_power(units, convert):
    power = simulate_series(30, "sar")[0].image
    pair = convert(power).assign_attrs(units=units).cd.composite("2021", ("2023-02-03", None))
    for date, period in enumerate(("2021", slice("2023-02-03", None))):
        np.testing.assert_allclose(pair.image[date], convert(power.sel(time=period).mean("time")), rtol=1e-4)
    assert pair.attrs["units"] == units


def test_chunks_never_show(monkeypatch):
    series, _ = simulate_series(30, "sar")
    expected = series.cd.composite(*PERIODS)
    monkeypatch.setattr(stacks, "TILE_BYTES", 2**12)
    xr.testing.assert_equal(ragged(series, parts=2).chunk(time=3).cd.composite(*PERIODS).compute(), expected)


@pytest.mark.parametrize(
    ("before", "message"),
    [
        ("2019", "No date lies"),
        (slice("2022", "2023-01"), "overlap"),
        (("2022", "2021"), "before it begins"),
        (3.5, "date"),
    ],
)
def test_periods_that_cannot_be_used(before, message):
    with pytest.raises(xcd.InputError, match=message):
        simulate_series(12)[0].cd.composite(before, "2023")
