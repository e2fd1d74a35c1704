"""Physical values: what turns a product's numbers into them, and whether its pixels bear that out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xcd.engine.field import Field, concatenate
from xcd.errors import note, warn
from xcd.io.date import Calibration
from xcd.products.bands import common_names
from xcd.raster.cube import Cube
from xcd.raster.decoding import scaled
from xcd.stats.windows import read_windows, spread_windows

SURFACE = "surface reflectance"
TOP_OF_ATMOSPHERE = "top-of-atmosphere reflectance"
REFLECTANCE = "reflectance"
"""Where the level of processing is not known."""
BACKSCATTER = "backscatter"

COORDINATES = {
    "scale": "calibration_scale",
    "offset": "calibration_offset",
    "quantity": "quantity",
    "doubt": "calibration_doubt",
}
"""The coordinate that carries each field of the bands' calibrations."""

SENTINEL2_OFFSET = -0.1
"""In reflectance. From processing baseline 04.00 on, the stored numbers are 1000 too high."""

DARK_BANDS = ("red", "blue", "swir22", "green", "swir16")
"""The bands in which nearly every scene has ground darker than the offset."""

DARKEST_WITH_OFFSET = 0.09
DARKEST_WITHOUT_OFFSET = -0.03
"""The lowest first percentile that a band can have. Atmospheric correction leaves water slightly negative."""

BRIGHTEST_REFLECTANCE = 3.0
MOST_PROBES = 3

SCALE_TOLERANCE = 0.02
OFFSET_TOLERANCE = 0.005
"""Dates whose scales differ by a smaller share, and whose offsets by less reflectance, count as alike."""

Calibrations = list[Calibration | None]
"""One for each band of a date."""


def sample_values(band: Field) -> np.ndarray:
    """Read the valid values in a few windows of one band."""
    windows = read_windows(band, spread_windows(band.shape, 128, 16))
    values = np.concatenate([window.ravel() for window in windows])
    return values[np.isfinite(values) & (values != 0)]  # 0 is the usual fill, declared or not


def confirmed_by_pixels(
    calibrations: Calibrations, names: Sequence[str | None], band_at: Callable[[int], Field], label: str
) -> Calibrations:
    """Settle what is in doubt about one date's calibrations, from a few windows of its darkest bands.

    Catalogues and users rescale pixels and leave the metadata as it was. Where the two disagree, the pixels win.
    """
    doubted = {
        position: calibration
        for position, calibration in enumerate(calibrations)
        if calibration and calibration.doubt and calibration.is_reflectance
    }
    settled = [calibration and replace(calibration, doubt="") for calibration in calibrations]
    dark = [position for name in DARK_BANDS for position in doubted if names[position] == name]
    probes = dark[:MOST_PROBES] or list(doubted)[:1]
    if not probes:
        return settled

    claimed = doubted[probes[0]]
    values = sample_values(band_at(probes[0]))
    if not values.size:
        return settled
    is_scaled = np.quantile(np.abs(values), 0.99) < BRIGHTEST_REFLECTANCE and np.any(values % 1)
    if is_scaled and claimed.scale != 1:
        note(f"The values of {label} are reflectance already, so its product's scale is not applied again.")
        settled = [calibration and Calibration(1.0, 0.0, calibration.quantity) for calibration in settled]
    elif not is_scaled and claimed.scale == 1:
        return [None] * len(calibrations)
    if claimed.doubt != "offset":
        return settled

    scale = 1.0 if is_scaled else claimed.scale
    darkest = np.quantile(values, 0.01) * scale
    for position in probes[1:]:
        if darkest >= DARKEST_WITH_OFFSET:
            values = sample_values(band_at(position))
            darkest = min(darkest, np.quantile(values, 0.01) * scale) if values.size else darkest
    if darkest < DARKEST_WITHOUT_OFFSET + SENTINEL2_OFFSET:  # no reflectance, but a difference or standardised values
        return [None] * len(calibrations)
    offset = _sentinel2_offset(darkest, claimed.offset, bool(dark), label)
    return [
        replace(calibration, offset=offset) if calibration and position in doubted else calibration
        for position, calibration in enumerate(settled)
    ]


def _sentinel2_offset(darkest: float, claimed: float, has_dark_band: bool, label: str) -> float:
    """Tell from the darkest ground whether Sentinel-2's offset is still in the values, and say so."""
    if darkest < DARKEST_WITHOUT_OFFSET:
        warn(
            f"Reflectance goes down to {darkest:.2f} in {label}: Sentinel-2's offset was taken off twice, as when "
            "Earth Search's declared offset is applied. calibrate=True (--calibrate) puts 0.1 back."
        )
        return -SENTINEL2_OFFSET
    if darkest < DARKEST_WITH_OFFSET:
        note(
            f"There are values under 1000 in {label}, so Sentinel-2's offset is not in them, whatever its metadata "
            "declares: no offset is taken off."
        )
        return 0.0
    if not has_dark_band:
        return claimed
    message = f"Next to no values are under 1000 in {label}, so Sentinel-2's offset is taken to be still in them"
    if claimed:
        note(f"{message}.")
    else:
        warn(f"{message}, against its metadata. If the ground is just bright, say add_offset=0 (--add-offset 0).")
    return SENTINEL2_OFFSET


def calibration_coords(dates: Sequence[Calibrations]) -> dict[str, xr.Variable]:
    """Make the coordinates that carry calibrations: along ``band``, and along ``time`` too if the dates differ."""
    if not any(calibration for date in dates for calibration in date):
        return {}
    unknown = Calibration(math.nan, math.nan, "")
    alike = all(date == dates[0] for date in dates)
    coords = {}
    for attribute, name in COORDINATES.items():
        rows = [[getattr(calibration or unknown, attribute) for calibration in date] for date in dates]
        table = np.array(rows, float if attribute in ("scale", "offset") else object)
        if attribute != "doubt" or any(table.ravel()):
            coords[name] = xr.Variable("band", table[0]) if alike else xr.Variable(("time", "band"), table)
    return coords


def _stated_calibrations(cube: Cube) -> list[Calibrations]:
    """Read the calibrations that a cube's coordinates state. After the user's own arithmetic all are in doubt."""
    doubted = cube.doubted
    edited = COORDINATES["scale"] not in cube.coords and COORDINATES["scale"] in doubted
    coords = {COORDINATES["doubt"]: xr.Variable((), ""), **doubted, **cube.coords}
    sizes = {"time": cube.dates, "band": len(cube.bands)}
    try:
        tables = [coords[name].set_dims(sizes).values for name in COORDINATES.values()]
    except (KeyError, ValueError):
        return [[None] * len(cube.bands) for _ in range(cube.dates)]

    dates = []
    for rows in zip(*tables):
        calibrations: Calibrations = []
        for scale, offset, quantity, doubt in zip(*rows):
            if edited and not doubt:
                doubt = "offset" if math.isclose(offset, SENTINEL2_OFFSET) and scale == 1e-4 else "scale"
            is_known = isinstance(quantity, str) and quantity and math.isfinite(scale + offset)
            calibrations.append(Calibration(float(scale), float(offset), quantity, doubt) if is_known else None)
        dates.append(calibrations)
    return dates


def calibrations_of(cube: Cube) -> list[Calibrations]:
    """Give each date's calibrations. Those that are in doubt cost a look at a few windows."""
    names = common_names(cube)
    dates = []
    for number, (stated, label) in enumerate(zip(_stated_calibrations(cube), date_labels(cube))):
        dates.append(confirmed_by_pixels(stated, names, cube.field[number].__getitem__, label))
    return dates


def date_labels(cube: Cube) -> list[str]:
    """Name a cube's dates for messages."""
    if cube.dates <= 2:
        return ["the image"] if cube.dates == 1 else ["the first date", "the second date"]
    return [f"date {number + 1}" for number in range(cube.dates)]


def with_calibrations(cube: Cube, dates: Sequence[Calibrations]) -> Cube:
    """Replace the calibrations that a cube carries. Its values stay."""
    coords = {name: variable for name, variable in cube.coords.items() if name not in COORDINATES.values()}
    return replace(cube, coords={**coords, **calibration_coords(dates)})


def calibrated(cube: Cube) -> Cube:
    """Convert a cube to physical values where its product is known. Otherwise return the cube itself."""
    dates = calibrations_of(cube)
    known_bands = [all(calibrations) for calibrations in zip(*dates)]
    if not any(known_bands):
        return cube
    # A band that is known in some dates only stays as it is in all.
    dates = [[calibration if known else None for calibration, known in zip(date, known_bands)] for date in dates]
    physical = [[calibration and Calibration(1.0, 0.0, calibration.quantity) for calibration in date] for date in dates]
    if dates == physical:
        return cube if _stated_calibrations(cube) == physical else with_calibrations(cube, physical)

    fields = []
    for number, date in enumerate(dates):
        scales = [calibration.scale if calibration else 1.0 for calibration in date]
        offsets = [calibration.offset if calibration else 0.0 for calibration in date]
        fields.append(scaled(cube.field[number : number + 1], scales, offsets))
    return with_calibrations(cube.with_values(concatenate(fields, axis=0)), physical)


def is_reflectance(cube: Cube) -> bool:
    """Tell whether a cube's optical bands are known to hold reflectance as they are, from 0 to about 1."""
    for date in calibrations_of(cube):
        optical = [calibration for calibration in date if calibration and calibration.is_reflectance]
        if not optical or any(calibration.scale != 1 or calibration.offset != 0 for calibration in optical):
            return False
    return True


def on_first_dates_scale(cube: Cube) -> Cube:
    """Record that a step has put every date on the scale of the first."""
    if COORDINATES["scale"] not in cube.coords:
        return cube
    return with_calibrations(cube, _stated_calibrations(cube)[:1] * cube.dates)


def has_doubts(cube: Cube) -> bool:
    """Tell whether a calibration of the cube still waits for a look at the pixels."""
    return any(calibration and calibration.doubt for date in _stated_calibrations(cube) for calibration in date)


def warn_of_unlike_scales(dates: Sequence[Calibrations], labels: Sequence[str], band_names: Sequence[str]) -> None:
    """Warn once if a band's values stand for another quantity, or are on another scale, in one date than in another."""
    unlike_scales = []
    unlike_quantities = []
    for label, date in zip(labels[1:], dates[1:]):
        for name, first, other in zip(band_names, dates[0], date):
            if not first or not other:
                continue
            if not _same_scale(first, other):
                unlike_scales.append(f"{name} is {formula(first)} in {labels[0]}, and {formula(other)} in {label}")
            if not (first.quantity.endswith(other.quantity) or other.quantity.endswith(first.quantity)):
                unlike_quantities.append(f"{name} is {first.quantity} in {labels[0]}, and {other.quantity} in {label}")
    if unlike_scales:
        warn(
            f"The dates are on different scales or offsets, so that unchanged ground differs: {unlike_scales[0]}. "
            "Open them with calibrate=True (--calibrate)."
        )
    if unlike_quantities:
        warn(
            f"The dates hold different quantities: {unlike_quantities[0]}. "
            "Use products of one level, or .cd.normalize() (--normalize)."
        )


def _same_scale(first: Calibration, other: Calibration) -> bool:
    same_gain = math.isclose(first.scale, other.scale, rel_tol=SCALE_TOLERANCE)
    return same_gain and math.isclose(first.offset, other.offset, rel_tol=SCALE_TOLERANCE, abs_tol=OFFSET_TOLERANCE)


def formula(calibration: Calibration) -> str:
    """Write a calibration out, as in ``value x 0.0001 - 0.1``."""
    scale = "" if calibration.scale == 1 else f" x {calibration.scale:.6g}"
    sign = "-" if calibration.offset < 0 else "+"
    offset = "" if abs(calibration.offset) < 1e-12 else f" {sign} {abs(calibration.offset):.6g}"
    return f"value{scale}{offset}"
