"""Several families of features as one stack."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from xcd.engine.field import concatenate
from xcd.errors import InputError, as_list, check_choice
from xcd.features.gabor import gabor
from xcd.features.morphology import morphology
from xcd.features.profiles import attribute_profiles
from xcd.features.texture import glcm
from xcd.opening.image import as_cube
from xcd.raster.cube import Cube, wrap_like


def _spectral(cube: Cube) -> Cube:
    return cube


FAMILIES: dict[str, Callable[..., Cube]] = {
    "spectral": _spectral,
    "glcm": glcm,
    "gabor": gabor,
    "morphology": morphology,
    "attribute_profiles": attribute_profiles,
}


def features(image: Any, *families: Any, **options: Mapping[str, Any] | bool) -> Any:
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
    """
    named = [check_choice("family", name, FAMILIES) for group in families for name in as_list("families", group)]
    given: dict[str, Any] = {**dict.fromkeys(named, True), **options}
    if not any(own is not False for own in given.values()):
        given = {**dict.fromkeys(list(FAMILIES)[:4], True), **given}
    cube, parts = as_cube(image), []
    for name, own in given.items():
        family = FAMILIES[check_choice("family", name, FAMILIES)]
        if not isinstance(own, bool | Mapping):
            raise InputError(f"{name} takes True, False or a dictionary of that step's options, not {own!r}.")
        for key in own if isinstance(own, Mapping) else ():
            check_choice(f"option of {name}", key, list(inspect.signature(family).parameters)[1:])
        if own is not False:
            parts.append(family(cube, **({} if own is True else own)))
    if not parts:
        raise InputError("Every family is turned off: name at least one.")
    field = concatenate([part.field for part in parts], axis=1)
    return wrap_like(image, cube.derive(field, [name for part in parts for name in part.names]), "features")
