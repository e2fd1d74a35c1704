"""Spectral indices, from bands that are found by their common names."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xcd.engine.field import Field, concatenate
from xcd.errors import InputError, check_choice, distinct_values, note
from xcd.features import AnyImage
from xcd.features.reflectance import ReflectanceScale
from xcd.opening.image import as_cube
from xcd.products.bands import common_names, find_band
from xcd.products.calibration import calibrated, is_reflectance
from xcd.raster.cube import Cube, wrap_like


def normalized_difference(first: np.ndarray, second: np.ndarray, undefined: float = 0.0) -> np.ndarray:
    """Compute ``(first - second) / (first + second)``, which is ``undefined`` where both are 0.

    Atmospheric correction leaves dark ground slightly negative. That counts as 0, so the result lies from -1 to 1.
    """
    first = np.maximum(first, 0)
    second = np.maximum(second, 0)
    return _ratio(first - second, first + second, undefined)


def _ratio(numerator: np.ndarray, denominator: np.ndarray, undefined: float = np.nan) -> np.ndarray:
    out = np.full(np.shape(numerator), undefined, np.result_type(numerator, np.float32))
    return np.divide(numerator, denominator, out=out, where=~(denominator <= 0))


def _normalized(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return normalized_difference(first, second, undefined=np.nan)


def _evi(nir: np.ndarray, red: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return _ratio(2.5 * (nir - red), nir + 6 * red - 7.5 * blue + 1)


def _savi(nir: np.ndarray, red: np.ndarray) -> np.ndarray:
    return _ratio(1.5 * (nir - red), nir + red + 0.5)


def _bsi(swir16: np.ndarray, red: np.ndarray, nir: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return _normalized(swir16 + red, nir + blue)


class Index(NamedTuple):
    """A formula, and the common names of the bands that it takes."""

    bands: tuple[str, ...]
    formula: Callable[..., np.ndarray] = _normalized
    needs_reflectance: bool = False
    """Whether the formula has constants, so that the scale of the values matters."""


INDICES = {
    "ndvi": Index(("nir", "red")),
    "evi": Index(("nir", "red", "blue"), _evi, needs_reflectance=True),
    "savi": Index(("nir", "red"), _savi, needs_reflectance=True),
    "ndre": Index(("nir", "rededge")),
    "ndmi": Index(("nir", "swir16")),
    "nbr": Index(("nir", "swir22")),
    "nbr2": Index(("swir16", "swir22")),
    "ndwi": Index(("green", "nir")),
    "mndwi": Index(("green", "swir16")),
    "ndsi": Index(("green", "swir16")),
    "ndbi": Index(("swir16", "nir")),
    "bsi": Index(("swir16", "red", "nir", "blue"), _bsi),
}


def index(image: AnyImage, name: str | Sequence[str]) -> AnyImage:
    """Compute spectral indices for each date. Lazy.

    Bands are found by their common names, and a known product is calibrated first. A band that already has the
    index's name is taken as it is. ``evi`` and ``savi`` need reflectance: where the product is not known, a few
    windows are read when this is called, to tell how the values are stored.

    Parameters
    ----------
    name
        One or more, in any case. The normalized differences ``(a - b) / (a + b)`` are ``ndvi`` (nir, red), ``ndre``
        (nir, rededge), ``ndmi`` (nir, swir16), ``nbr`` (nir, swir22), ``nbr2`` (swir16, swir22), ``ndwi`` (green,
        nir), ``mndwi`` and ``ndsi`` (green, swir16), ``ndbi`` (swir16, nir) and ``bsi`` (swir16 + red, nir + blue).
        In these a negative value counts as 0, and 0 / 0 is no data. There are also ``evi`` and ``savi``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A band for each index, under its name in lower case.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(32, "optical")
    >>> pair.cd.index(["NDVI", "ndwi"]).band.values.tolist()
    ['ndvi', 'ndwi']
    """
    cube = as_cube(image)
    names = distinct_values("index", name, _check_name)
    indices = concatenate([index_field(cube, name) for name in names], axis=1)
    return wrap_like(image, cube.derive(indices, names), "index")


def _check_name(option: str, name: str) -> str:
    return check_choice(option, name.lower() if isinstance(name, str) else name, INDICES)


def has_bands(cube: Cube, names: Sequence[str]) -> bool:
    """Tell whether a cube has a band for each of some common names."""
    return all(find_band(cube, name) is not None for name in names)


def has_index(cube: Cube, name: str) -> bool:
    """Tell whether a cube holds an index, or the bands for it."""
    return has_bands(cube, [name]) or has_bands(cube, INDICES[name].bands)


def band_positions(cube: Cube, names: Sequence[str]) -> list[int]:
    """Find the bands that a cube has of some common names."""
    positions = (find_band(cube, name) for name in names)
    return [position for position in positions if position is not None]


def missing_bands(cube: Cube, purpose: str, needed: str, example: Sequence[str]) -> InputError:
    """Make the error for a cube whose bands will not do for a purpose."""
    labels = []
    for label, name in zip(cube.names[:16], common_names(cube)):
        labels.append(label if name is None or name.lower() == label.lower() else f"{label} ({name})")
    return InputError(
        f"{purpose} needs {needed}, and the image has {', '.join(labels)}. If they are there under other names, name "
        f"all the bands in order when you open the files, as in band_names={list(example)} "
        f"(--band-names {','.join(example)})."
    )


def index_field(cube: Cube, name: str) -> Field:
    """Compute one index, as (date, 1), or take the band of that name."""
    if has_bands(cube, [name]):
        return cube.field[:, band_positions(cube, [name])]
    definition = INDICES[name]
    if not has_bands(cube, definition.bands):
        raise missing_bands(cube, name.upper(), f"the bands {' and '.join(definition.bands)}", definition.bands)

    physical = calibrated(cube)
    positions = band_positions(cube, definition.bands)
    values = physical.field[:, positions]
    if definition.needs_reflectance and not is_reflectance(physical):
        scale = ReflectanceScale.of(physical, positions, definition.bands)
        note(f"For {name.upper()}, the values were taken for {scale.reading}.")
        values = scale.apply(values)
    return values.map(_evaluate, name, leading_shape=(cube.dates, 1))


def _evaluate(values: np.ndarray, name: str) -> np.ndarray:
    bands = values.swapaxes(0, 1)
    return INDICES[name].formula(*bands)[:, None]


def ready_index_scale(cube: Cube, name: str) -> float:
    """Find what turns the values of a band that holds an index into the range -1 to 1."""
    (position,) = band_positions(cube, [name])
    largest = np.quantile(np.abs(cube.sample.pixels[:, position]), 0.99)
    if largest <= 1.5:
        return 1.0
    if 1000 < largest <= 12_000:
        return 1e-4
    raise InputError(
        f"The band {name} has values up to {largest:.4g}, which is neither an index nor one times 10,000: "
        "open it with scale_factor= and add_offset= (--scale-factor, --add-offset)."
    )
