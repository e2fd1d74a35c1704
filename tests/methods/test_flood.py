"""Method ``"flood"``, on simulated floods with a known answer and on real ones."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from sklearn.metrics import cohen_kappa_score

import xcd
from tests.helpers import image, ragged, read, run, write
from tests.methods.flooding import optical, radar, speckled, stretched, terrain
from xcd.methods.flood import looks_like_flood
from xcd.opening.image import as_pair

FLOODED = 1
PERMANENT = 2
RECEDED = 3


def kappa(mapped, truth):
    return cohen_kappa_score(np.ravel(mapped)[::3], np.ravel(truth)[::3])


def amplitude_counts(ground):
    """Uncalibrated, and with another gain in each date."""
    gains = np.reshape([500, 900], (2, 1, 1, 1))
    return (gains * 10 ** (radar(ground) / 20)).round()


def two_polarisations(ground):
    crosspolar = (radar(ground, looks=4.5) - 7).assign_coords(band=["VH"])
    return xr.concat([crosspolar, radar(ground)], "band")


def ready_index(ground):
    pair = optical(ground)
    green = pair.sel(band="green", drop=True)
    swir = pair.sel(band="swir16", drop=True)
    return (10_000 * (green - swir) / (green + swir)).expand_dims(band=["MNDWI"], axis=1)


def two_baselines(ground):
    """Sentinel-2's numbers, of which only the later have 1000 added."""
    return 10_000 * optical(ground) + np.reshape([0, 1000], (2, 1, 1, 1))


FORMS = {
    "dB": radar,
    "dB without a name": lambda ground: radar(ground).drop_vars("band"),
    "power of one look": lambda ground: 10 ** (radar(ground, looks=1) / 10),
    "VH": lambda ground: (radar(ground) - 7).assign_coords(band=["VH"]),
    "VH and VV": two_polarisations,
    "amplitude counts": amplitude_counts,
    "a picture of dB": lambda ground: stretched(radar(ground)),
    "a picture of amplitude": lambda ground: stretched(10 ** (radar(ground) / 20)),
    "reflectance": optical,
    "green and nir": lambda ground: optical(ground).sel(band=["green", "nir"]),
    "two baselines": two_baselines,
    "a picture of reflectance": lambda ground: stretched(optical(ground)),
    "each band stretched": lambda ground: stretched(optical(ground), clipped=0, each_band=True),
    "nir alone": lambda ground: optical(ground).sel(band=["nir"]),
    "a ready index": ready_index,
}


@pytest.fixture(scope="module")
def valley():
    return terrain(flooded=0.25, lake=0.1, side=192)


@pytest.fixture(scope="module")
def lake():
    return terrain(flooded=0, lake=0.15, side=192, seed=1)


@pytest.mark.filterwarnings("ignore:Water is told only by")
@pytest.mark.parametrize("form", FORMS)
def test_new_water_is_flood_and_old_water_is_not(form, valley, lake):
    result = FORMS[form](valley).cd.detect("flood")
    assert kappa(result.change, valley.flood) > 0.9
    assert kappa(result.water == PERMANENT, valley.lake) > 0.85
    np.testing.assert_array_equal(result.water == FLOODED, result.change)
    assert FORMS[form](lake).cd.detect("flood").change.mean() < 0.001


@pytest.mark.parametrize("share", [0.002, 0.8])
@pytest.mark.parametrize("sensor", [radar, optical])
def test_a_flood_may_be_rare_or_the_rule(sensor, share):
    ground = terrain(share, side=384)
    assert kappa(sensor(ground).cd.detect("flood").change, ground.flood) > 0.9


def test_a_scene_that_is_all_flood_and_one_that_is_all_sea():
    assert radar(terrain(1, side=96)).cd.detect("flood").change.mean() > 0.99
    assert (radar(terrain(0, lake=1, side=96)).cd.detect("flood").water == PERMANENT).all()


def test_a_flood_that_the_sample_windows_miss():
    """They hold nothing but sea, so the thresholds are the physical ones."""
    decibels = np.full((2, 1600, 1600), -23.0)
    decibels[:, :100, :100] = -10
    decibels[1, 30:70, 30:70] = -21
    result = speckled(decibels).cd.detect("flood")
    assert "Little or no ground in the sample" in result.attrs["notes"]
    assert result.change[30:70, 30:70].mean() > 0.9
    assert result.change.sum() < 1.1 * 40**2


@pytest.mark.parametrize("lake_db", [(-24, -16), (-17, -24)])
def test_wind_on_a_sea_is_no_flood(lake_db, lake):
    result = radar(lake, lake_db=lake_db).cd.detect("flood")
    assert result.change.mean() < 0.001
    assert (result.water.values[lake.lake] == PERMANENT).mean() > 0.95


def test_a_sea_that_was_as_bright_as_land_is_mapped_with_a_warning(lake):
    with pytest.warns(xcd.InputWarning, match="in a strong wind"):
        assert radar(lake, lake_db=(-13.5, -24)).cd.detect("flood").change.any()


def test_other_change_on_most_of_the_land_is_no_yardstick():
    pair, truth = xcd.simulate_pair(320, change=0.8, seed=2)
    before, after = pair.image.values[:, 0]
    darkened = ndimage.uniform_filter(np.log(after / before), 7) < 0
    assert kappa(pair.cd.detect("flood").change, (truth.values == 1) & darkened) > 0.9


def test_a_sieve_clears_both_variables(valley):
    result = radar(valley).cd.detect("flood", min_area=10**6)
    assert not result.change.any()
    assert not (result.water == FLOODED).any()
    assert (result.water == PERMANENT).any()


@pytest.mark.parametrize("sensor", [radar, optical])
def test_with_the_dates_swapped_the_flood_recedes(sensor, valley):
    result = sensor(valley).isel(time=[1, 0]).cd.detect("flood")
    assert result.change.mean() < 0.001
    assert kappa(result.water == RECEDED, valley.flood) > 0.85
    assert "the first date is the earlier" in result.attrs["notes"]
    assert result.water.attrs["flag_meanings"] == "dry flooded permanent_water receded_water"


@pytest.mark.filterwarnings("ignore:The dates are about")
def test_ground_that_is_nearly_water_counts_only_beside_a_seed():
    decibels = np.full((2, 120, 160), -9.0)
    decibels[1, 10:50, 40:60] = decibels[1, 80:110, 110:150] = -15
    decibels[1, 10:50, 10:40] = -19
    change = speckled(decibels, looks=100).cd.detect("flood").change.values
    assert change[15:45, 15:55].all()
    assert not change[70:].any()


def test_darkening_that_stops_short_of_water_is_reported_and_sensitivity_maps_it(valley):
    pair = speckled(np.stack([np.full(valley.flood.shape, -6), np.where(valley.flood, -14.5, -6)]), looks=30)
    with pytest.warns(xcd.InputWarning, match="not to the level of open water"):
        assert pair.cd.detect("flood").change.mean() < 0.001
    assert kappa(pair.cd.detect("flood", sensitivity=1).change, valley.flood) > 0.9


def test_lost_vegetation_in_the_crosspolar_band_is_no_flood(valley):
    copolar = speckled(np.stack([np.full(valley.flood.shape, -12), np.where(valley.flood, -16, -12)]))
    crosspolar = speckled(np.stack([np.full(valley.flood.shape, -19), np.where(valley.flood, -28, -19)]), seed=1)
    pair = xr.concat([copolar, crosspolar.assign_coords(band=["VH"])], "band")
    with pytest.warns(xcd.InputWarning, match="darkened sharply"):
        assert pair.cd.detect("flood").change.mean() < 0.001


@pytest.mark.parametrize(
    "green_nir_swir",
    [(0.6, 0.6, 0.4), (0.8, 0.7, 0.08), (0.02, 0.08, 0.04), (0.05, 0.09, 0.16)],
    ids=["cloud", "snow", "shadow", "burn"],
)
def test_other_covers_are_no_flood(green_nir_swir, valley):
    pair = optical(terrain(0, side=192))
    pair.values[1][:, valley.flood] = np.c_[list(green_nir_swir)]
    assert pair.cd.detect("flood").change.mean() < 0.001


@pytest.mark.parametrize("form", ["VH and VV", "a picture of dB", "reflectance"])
def test_chunks_holes_and_saving_do_not_show(form, valley, tmp_path):
    pair = FORMS[form](valley)
    pair[0, -1, 60:90, 100:150] = np.nan
    expected = pair.cd.detect("flood")
    for name in ("change", "water"):
        np.testing.assert_array_equal(expected[name] == 255, np.isnan(pair[0, -1]))
    xr.testing.assert_equal(ragged(pair).cd.detect("flood").compute(), expected)
    pair.cd.fit("flood").save(tmp_path / "flood.xcd")
    xr.testing.assert_equal(pair.chunk(50).cd.predict(tmp_path / "flood.xcd").compute(), expected)


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
@pytest.mark.parametrize("bands", [["VV"], ["VV", "VH"], ["nir"], ["green", "nir"], ["ndwi"]])
@pytest.mark.parametrize(("value", "side"), [(0, 40), (7, 1), (-12.5, 3), (0.1, 40)])
def test_flat_and_tiny_images_have_no_flood(bands, value, side, tmp_path):
    value = value / 20 if bands == ["ndwi"] else value
    pair = image(np.full((2, len(bands), side, side), value, np.float32)).assign_coords(band=bands)
    pair.cd.fit("flood").save(tmp_path / "flood.xcd")
    assert not pair.cd.predict(tmp_path / "flood.xcd").change.any()


def test_bands_that_will_not_do(valley):
    for pair in (optical(valley).drop_vars("band"), optical(valley).assign_coords(band=["red", "green", "blue"])):
        with pytest.raises(xcd.InputError, match=r"VV.*green with nir.*band_names=.*--band-names"):
            pair.cd.detect("flood")


def test_the_evidence_is_named_and_weak_evidence_warns(valley):
    assert "calibrated backscatter in VV and VH" in two_polarisations(valley).cd.detect("flood").attrs["notes"]
    assert "green against nir and swir16" in optical(valley).cd.detect("flood").attrs["notes"]
    with pytest.warns(xcd.InputWarning, match="only by the darkness of nir"):
        optical(valley).sel(band=["nir"]).cd.detect("flood")
    with pytest.warns(xcd.InputWarning, match="as dark as water"):
        (radar(valley) - 15).assign_coords(band=["VH"]).cd.detect("flood")


@pytest.mark.parametrize("sensor", [radar, optical])
def test_a_flood_is_told_at_a_glance(sensor, valley, lake):
    assert looks_like_flood(as_pair(sensor(valley)))
    assert not looks_like_flood(as_pair(sensor(lake)))
    assert not looks_like_flood(as_pair(optical(valley).drop_vars("band")))


def test_the_glance_finds_the_one_window_with_data():
    decibels = np.full((2, 640, 640), np.nan)
    decibels[:, :128, 128:256] = -9
    decibels[1, :64, 128:256] = -22
    assert looks_like_flood(as_pair(speckled(decibels)))


def test_the_command(valley, tmp_path, capsys):
    dates = np.uint8(stretched(radar(valley), clipped=0).values)
    paths = [write(tmp_path / f"{name}.tif", date) for name, date in zip(("before", "after"), dates)]
    output = tmp_path / "flood.tif"
    status, _, said = run(capsys, "detect", *paths, "--method", "flood", "--band-names", "VV", "-o", output)
    assert status == 0, said
    assert kappa(read(output), valley.flood) > 0.9


def test_the_sea_that_storm_gloria_roughened(data):
    pair = xcd.open_pair(*(data / f"events/flood_gloria/{date}.tif" for date in ("before", "after")))
    water = pair.cd.detect("flood").water.values
    assert (water[245:285, 320:500] == PERMANENT).mean() > 0.99
    assert not (water[245:285, 320:500] == FLOODED).any()
    assert (water[150:210, 310:375] == FLOODED).mean() > 0.15  # the Tordera's delta
    assert (water[50:200, :200] == FLOODED).mean() < 0.002


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
@pytest.mark.parametrize(
    "dates",
    [
        ("files/sentinel1_rtc/*20231227T*", "files/sentinel1_rtc/*20250102T*"),
        ("events/clearing_bolivia_s1/before.tif", "events/clearing_bolivia_s1/after.tif"),
    ],
)
def test_real_ground_that_darkened_is_no_flood(dates, data):
    assert (xcd.open_pair(*(data / date for date in dates)).cd.detect("flood").change == 1).mean() < 0.001


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
@pytest.mark.parametrize(("sensor", "least"), [("s1", 0.35), ("s2", 0.62)])
def test_the_real_flood_in_timor(sensor, least, data):
    from benchmarks.floods import pooled_kappa

    assert pooled_kappa(sensor, "timor", "flood") > least
