"""Several families of features as one stack."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from xcd.engine.field import concatenate
from xcd.errors import InputError, as_list, check_choice
from xcd.features import AnyImage
from xcd.features.gabor import gabor
from xcd.features.morphology import morphology
from xcd.features.profiles import attribute_profiles
from xcd.features.texture import glcm
from xcd.opening.image import as_cube
from xcd.raster.cube import Cube, wrap_like

Setting = Mapping[str, Any] | bool
"""A family's options; or True for its defaults, or False to leave it out."""


def _spectral(cube: Cube) -> Cube:
    return cube


FAMILIES: dict[str, Callable[..., Cube]] = {
    "spectral": _spectral,
    "glcm": glcm,
    "gabor": gabor,
    "morphology": morphology,
    "attribute_profiles": attribute_profiles,
}
DEFAULT_FAMILIES = ("spectral", "glcm", "gabor", "morphology")


def features(image: AnyImage, *families: str | Sequence[str], **options: Setting) -> AnyImage:
    """Stack families of features under readable band names.

    Each family computes when called what its own step does. With no arguments, the families are
    ``spectral``, ``glcm``, ``gabor`` and ``morphology``.

    Parameters
    ----------
    *families
        Those to take with their defaults: ``"spectral"`` (the bands themselves), ``"glcm"``,
        ``"gabor"``, ``"morphology"``, ``"attribute_profiles"``.
    **options
        Those to take with options, as in ``features("spectral", glcm={"window": 5})``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The bands of each family in turn.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(32)
    >>> pair.cd.features("spectral", gabor={"window": 7, "directions": 0}).band.values.tolist()
    ['VV', 'VV_gabor_7_0deg']
    """
    settings = _settings(families, options)
    cube = as_cube(image)
    parts = []
    for family, setting in settings.items():
        _check_setting(family, setting)
        if setting is not False:
            keywords = setting if isinstance(setting, Mapping) else {}
            parts.append(FAMILIES[family](cube, **keywords))
    if not parts:
        raise InputError("Every family is turned off: name at least one.")
    stack = concatenate([part.field for part in parts], axis=1)
    names = [name for part in parts for name in part.names]
    return wrap_like(image, cube.derive(stack, names), "features")


def _settings(families: Sequence[str | Sequence[str]], options: Mapping[str, Setting]) -> dict[str, Setting]:
    """Gather each family's setting. If none is turned on, the default families are."""
    settings: dict[str, Setting] = {}
    for group in families:
        for family in as_list("families", group):
            settings[check_choice("family", family, FAMILIES)] = True
    settings.update(options)
    if all(setting is False for setting in settings.values()):
        return {**dict.fromkeys(DEFAULT_FAMILIES, True), **settings}
    return settings


def _check_setting(family: str, setting: Setting) -> None:
    step = FAMILIES[check_choice("family", family, FAMILIES)]
    if isinstance(setting, bool):
        return
    if not isinstance(setting, Mapping):
        raise InputError(f"{family} takes True, False or a dictionary of that step's options, not {setting!r}.")
    _, *known = inspect.signature(step).parameters
    for option in setting:
        check_choice(f"option of {family}", option, known)
