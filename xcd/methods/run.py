"""``fit``, ``predict`` and ``detect``: what all methods have in common."""

import os
from dataclasses import fields, replace
from typing import Any

import xarray as xr

from xcd.errors import InputError, Messages, note, recording
from xcd.io.fill import without_undeclared_fill
from xcd.io.labels import open_labels
from xcd.methods import BEST_SUPERVISED, ESTIMATOR, FORMER_SUPERVISED, SUPERVISED, implementation
from xcd.methods.checks import origin_of, suited_to, warn_if_identical
from xcd.methods.model import Model, Origin, load_model
from xcd.opening.image import as_cube, as_pair
from xcd.products.cubes import checked_before_mapping
from xcd.raster.coordinates import Image
from xcd.raster.cube import Cube


def detect(image: Image, method: Any = None, *, labels: Any = None, **options: Any) -> xr.Dataset:
    """Map change: fit a method to a bounded sample now, and return the lazy map.

    Parameters
    ----------
    method
        - For an event: ``"flood"``, ``"burn"`` or ``"clearing"``.
        - For any change: ``"sar"``, ``"optical"``, ``"gcforest"``, ``"ob-mmua"``, ``"irmad"``, ``"cva"`` or
          ``"log-ratio"``. By default one of the first two, chosen from the data.
        - With labels: ``"supervised"``, which is then the default, ``"eitaps"``, ``"object-ensemble"``, ``"cgan"``,
          or a scikit-learn classifier.
    labels
        A raster, vector or CSV file, a list of such files, a table of points, a GeoDataFrame, a DataArray, or
        :class:`xcd.Labels`.
    **options
        ``seed`` and ``min_area`` for all methods, ``sensitivity`` for the events and the defaults, and each
        method's own, which ``xcd detect --method NAME --help`` lists.

    Returns
    -------
    xarray.Dataset
        ``change`` (0 unchanged, 1 or more changed, 255 no data), with ``probability`` or
        ``magnitude``; a flood has ``water`` too, and a burn ``severity``.
        The attributes record the method, its parameters, notes and warnings.

    Examples
    --------
    >>> pair, truth = xcd.simulate_pair(150, change=0.25, seed=6)
    >>> result = pair.cd.detect()
    >>> result.attrs["method"], bool(result.cd.score(truth).kappa > 0.9)
    ('sar', True)
    """
    model, pair = _fit(image, method, labels, options)
    messages = Messages(list(model._origin.notes), list(model._origin.warnings))
    return _predict(pair, model, messages)


def fit(image: Image, method: Any = None, *, labels: Any = None, **options: Any) -> Model:
    """Fit a method to a bounded sample of the pair, now, and return the model.

    Parameters
    ----------
    method, labels, **options
        As for ``detect``.

    Returns
    -------
    xcd.Model
        Give it to ``predict``, or save it.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(150, "optical", change=0.25, seed=6)
    >>> pair.cd.fit("irmad").bands
    ('blue', 'green', 'red', 'nir')
    """
    model, _ = _fit(image, method, labels, options)
    return model


def predict(image: Image, model: Model | str | os.PathLike[str]) -> xr.Dataset:
    """Map change with a fitted model. Lazy: all statistics are the model's.

    The one exception is a ``"supervised"`` model on another pair than its own, which first reads a few windows to
    measure that pair's light and noise.

    Parameters
    ----------
    model
        From ``fit`` or :func:`xcd.load_model`, or the path of a model file.

    Returns
    -------
    xarray.Dataset
        As ``detect`` does.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(150, "optical", change=0.25, seed=6)
    >>> pair.cd.fit("irmad").save("irmad.xcd")
    >>> list(pair.cd.predict("irmad.xcd").data_vars)
    ['change', 'magnitude']
    """
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    if not isinstance(model, Model):
        raise InputError(f"predict takes a model from fit or xcd.load_model, not a {type(model).__name__}.")
    with recording() as messages:
        cube = as_cube(image) if model.method == ESTIMATOR else as_pair(image)
        return _predict(suited_to(model, cube), model, messages)


def fit_tiles(tiles: Any, **options: Any) -> Model:
    """Train method ``"cgan"`` on tiles instead of on one pair.

    Parameters
    ----------
    tiles
        A folder that holds ``A``, ``B`` and ``OUT`` (or ``label``) with files of the same names,
        or a sequence of ``(image, map)`` arrays, such as :class:`xcd.SyntheticTriples`. An image
        is (2, band, y, x); a map holds 0, 1, or 255 for unlabelled.
    **options
        Those of the method, such as ``minutes``.

    Returns
    -------
    xcd.Model

    References
    ----------
    Lebedev et al. (2018), Change detection in remote sensing images using conditional adversarial networks.

    Examples
    --------
    >>> tiles = xcd.SyntheticTriples(8, side=32)
    >>> xcd.fit_tiles(tiles, steps=2, width=4, depth=2, crop=32).fitted["steps"]
    2
    """
    from xcd.io.tiles import open_tiles, value_ranges

    module = implementation("cgan")
    settings = module.Options.given("cgan", options)
    triples = open_tiles(tiles)
    ranges = value_ranges(triples)
    bands = tuple(f"band{number}" for number in range(1, len(ranges) + 1))
    origin = Origin(bands, f"{len(triples)} tiles", ranges)
    return Model("cgan", settings, module.train(triples, settings), origin)


def _fit(image: Image, method: Any, labels: Any, given: dict[str, Any]) -> tuple[Model, Cube]:
    """Fit a method. Returns the model, and the pair with the sample windows and checkpoints that the fit computed."""
    from xcd.prepare.registration import warn_of_shift

    is_estimator = hasattr(method, "fit")
    with recording() as messages:
        pair = as_cube(image) if is_estimator else as_pair(image)
        pair = checked_before_mapping(without_undeclared_fill(pair))
        name = ESTIMATOR if is_estimator else method
        if name is None:
            name = _default_method(pair, labels, given)
        module = implementation(name)
        options = module.Options.given(name, given)
        _check_labels(name, labels)
        origin = origin_of(pair)
        if pair.dates == 2:
            warn_of_shift(pair)
            warn_if_identical(pair)

        arguments = [pair, options]
        if labels is not None:
            arguments.append(open_labels(labels, pair.grid, pair.field.chunks))
        if is_estimator:
            arguments.append(method)
        state = module.fit(*arguments)
    origin = replace(origin, notes=tuple(messages.notes), warnings=tuple(messages.warnings))
    return Model(name, options, state, origin), pair


def _default_method(pair: Cube, labels: Any, given: dict[str, Any]) -> str:
    """Choose the method where the user named none, and say why."""
    from xcd.methods.events import note_likely_event
    from xcd.methods.sensor import method_for

    if labels is None:
        method = method_for(pair)
        note_likely_event(pair)
        return method
    only_of_former = _option_names(FORMER_SUPERVISED) - _option_names(BEST_SUPERVISED)
    if telling := sorted(only_of_former & set(given)):
        note(f"Method {FORMER_SUPERVISED!r}: there are labels, and only it has the option {telling[0]}.")
        return FORMER_SUPERVISED
    note(f"Method {BEST_SUPERVISED!r}: there are labels.")
    return BEST_SUPERVISED


def _option_names(method: str) -> set[str]:
    return {option.name for option in fields(implementation(method).Options)}


def _check_labels(method: str, labels: Any) -> None:
    if method in SUPERVISED and labels is None:
        raise InputError(f"Method {method!r} learns from examples: give labels= (--labels), or use 'optical'.")
    if method not in SUPERVISED and labels is not None:
        raise InputError(f"Method {method!r} takes no labels: leave them out, or use {BEST_SUPERVISED!r}.")


def _predict(pair: Cube, model: Model, messages: Messages) -> xr.Dataset:
    result = implementation(model.method).predict(pair, model._state, model._options)
    if model._options.min_area > 1:
        from xcd.segment.regions import without_specks

        result = without_specks(result, model._options.min_area)
    return result.to_dataset(pair.geo, messages.added_to(pair.attrs), model.method, model.parameters)
