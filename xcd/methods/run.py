"""``fit``, ``predict`` and ``detect``: what all methods have in common."""

import os
from dataclasses import replace
from typing import Any

import xarray as xr

from xcd.errors import InputError, Messages, note, recording
from xcd.io.fill import without_undeclared_fill
from xcd.io.labels import open_labels
from xcd.methods import BEST_SUPERVISED, ESTIMATOR, SUPERVISED, implementation
from xcd.methods.checks import origin_of, suited_to, warn_if_identical
from xcd.methods.model import Model, Origin, load_model
from xcd.opening.image import as_cube, as_pair
from xcd.raster.cube import Cube


def _chosen(pair: Cube, method: Any, labels: Any) -> str:
    if method is None and labels is not None:
        note(f"Method {BEST_SUPERVISED!r}: there are labels, and it is the supervised method that measures best.")
        return BEST_SUPERVISED
    if method is None:
        from xcd.methods.sensor import method_for

        return method_for(pair)
    return ESTIMATOR if hasattr(method, "fit") else method


def _fit(pair: Cube, method: Any, labels: Any, given: dict[str, Any]) -> tuple[Model, Cube]:
    from xcd.prepare.registration import warn_of_shift

    with recording() as messages:
        pair = without_undeclared_fill(pair)
        name = _chosen(pair, method, labels)
        module = implementation(name)
        options = module.Options.given(name, given)
        if name in SUPERVISED and labels is None:
            raise InputError(f"Method {name!r} learns from examples: give labels= (--labels), or use 'optical'.")
        if name not in SUPERVISED and labels is not None:
            raise InputError(f"Method {name!r} takes no labels: leave them out, or use {BEST_SUPERVISED!r}.")
        origin = origin_of(pair)
        if pair.dates == 2:
            warn_of_shift(pair)
            warn_if_identical(pair)
        extra = [] if labels is None else [open_labels(labels, pair.grid, pair.field.chunks)]
        state = module.fit(pair, options, *extra, *([method] if name == ESTIMATOR else []))
    origin = replace(origin, notes=tuple(messages.notes), warnings=tuple(messages.warnings))
    return Model(name, options, state, origin), pair


def _predict(pair: Cube, model: Model, messages: Messages) -> xr.Dataset:
    result = implementation(model.method).predict(pair, model._state, model._options)
    if model._options.min_area > 1:
        from xcd.segment.regions import without_specks

        result = without_specks(result, model._options.min_area)
    return result.to_dataset(pair.geo, messages.added_to(pair.attrs), model.method, model.parameters)


def _as_input(image: Any, own_estimator: bool) -> Cube:
    return as_cube(image) if own_estimator else as_pair(image)


def fit(image: Any, method: Any = None, *, labels: Any = None, **options: Any) -> Model:
    """Fit a method to a bounded sample of the pair, now, and return the model.

    It takes the arguments of ``detect``. Give the model to ``predict``, or save it.
    """
    return _fit(_as_input(image, hasattr(method, "fit")), method, labels, options)[0]


def predict(image: Any, model: Model | str | os.PathLike[str]) -> xr.Dataset:
    """Map change with a fitted model, or the path of one. Lazy: all statistics are the model's.

    Returns
    -------
    xarray.Dataset
        As ``detect`` does.
    """
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    if not isinstance(model, Model):
        raise InputError(f"predict takes a model from fit or xcd.load_model, not a {type(model).__name__}.")
    with recording() as messages:
        pair = suited_to(model, _as_input(image, model.method == ESTIMATOR))
        return _predict(pair, model, messages)


def detect(image: Any, method: Any = None, *, labels: Any = None, **options: Any) -> xr.Dataset:
    """Map change: fit a method to a bounded sample now, and return the lazy map.

    Parameters
    ----------
    method
        Without labels: ``"sar"``, ``"optical"``, ``"gcforest"``, ``"ob-mmua"``, ``"irmad"``, ``"cva"``
        or ``"log-ratio"``. With labels: ``"eitaps"``, ``"object-ensemble"``, ``"cgan"``, or a
        scikit-learn classifier. By default ``"sar"`` or ``"optical"``, chosen from the data, or
        with labels ``"eitaps"``.
    labels
        A raster or vector path, a GeoDataFrame, a DataArray, or :class:`xcd.Labels`.
    **options
        ``seed`` and ``min_area`` for all methods, ``sensitivity`` for the two defaults, and each
        method's own, which ``xcd detect --method NAME --help`` lists.

    Returns
    -------
    xarray.Dataset
        ``change`` (0 unchanged, 1 or more changed, 255 no data), with ``probability`` or
        ``magnitude``. The attributes record the method, its parameters, notes and warnings.
    """
    model, pair = _fit(_as_input(image, hasattr(method, "fit")), method, labels, options)
    return _predict(pair, model, Messages(list(model._origin.notes), list(model._origin.warnings)))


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
    """
    from xcd.io.tiles import open_tiles, value_ranges

    module = implementation("cgan")
    settings, triples = module.Options.given("cgan", options), open_tiles(tiles)
    ranges = value_ranges(triples)
    origin = Origin(tuple(f"band{n + 1}" for n in range(len(ranges))), f"{len(triples)} tiles", ranges)
    return Model("cgan", settings, module.train(triples, settings), origin)
