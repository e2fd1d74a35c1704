"""What knowing the product gives to a user's own cube, such as one from odc-stac or stackstac."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field, LocalField, concatenate
from xcd.errors import note, warn
from xcd.io.masks import hide, verdict_of, worst_verdict
from xcd.products.bands import COMMON_NAME, common_names
from xcd.products.calibration import (
    COORDINATES,
    calibrations_of,
    date_labels,
    has_doubts,
    warn_of_unlike_scales,
    with_calibrations,
)
from xcd.products.identity import Identity, identify
from xcd.products.quality import RULES, Hiding, can_hold, kind_of, report_hidden
from xcd.raster.cube import Cube


class Unreported(NamedTuple):
    """Marks a step that hides clouds whose share is yet to be counted, since that would compute a lazy image."""

    labels: tuple[str, ...]
    """One for each date that the step covers."""
    layers: str
    hides: str
    cure: str


def with_product(cube: Cube, quality: Mapping[str, Field], metadata: Sequence[Mapping[str, Any]]) -> Cube:
    """Hide what a cube's quality layers flag, and record its bands' common names and calibration.

    Parameters
    ----------
    quality
        The layers that came with the bands, as (date, y, x) of stored codes.
    metadata
        For each date, its attributes and coordinates.
    """
    identities = [identify(cube.bands, list(quality), of_date) for of_date in metadata]
    cube = _with_common_names(cube, identities)
    is_stated = COORDINATES["scale"] in cube.coords or COORDINATES["scale"] in cube.doubted
    if not is_stated and any(identity.product for identity in identities):
        cube = with_calibrations(cube, [identity.calibrations for identity in identities])
        if Evaluator(cube.field).reads_directly:
            cube = _with_scales_checked(cube)
    return _with_clouds_hidden(cube, quality)


def _with_common_names(cube: Cube, identities: Sequence[Identity]) -> Cube:
    sensors = list(dict.fromkeys(identity.sensor for identity in identities if identity.sensor))
    names = []
    for label, of_dates in zip(cube.names, zip(*(identity.common_names for identity in identities))):
        distinct = [name for name in dict.fromkeys(of_dates) if name]
        if len(distinct) > 1:
            warn(
                f"{label} is {' in one date and '.join(distinct[:2])} in another, as {' and '.join(sensors)} number "
                "their bands differently: open the dates apart, with xcd.open_pair, which matches them by common name."
            )
        names.append(distinct[0] if len(distinct) == 1 else None)
    if not any(names) or names == common_names(cube):
        return cube
    coordinate = xr.Variable("band", np.array([name or "" for name in names], object))
    return replace(cube, coords={**cube.coords, COMMON_NAME: coordinate})


def _with_clouds_hidden(cube: Cube, quality: Mapping[str, Field]) -> Cube:
    rules = {name: RULES.get(kind_of(name) or "") for name in quality}
    usable = {name: rule for name, rule in rules.items() if rule and can_hold(quality[name][:1], rule)}
    if not usable:
        return cube
    verdicts = []
    for date in range(cube.dates):
        of_layers = [verdict_of(_at_date(quality[name], date), rule) for name, rule in usable.items()]
        verdicts.append(worst_verdict(of_layers).reshape(1, 1))
    layers = " and ".join(usable)
    hides = next(iter(usable.values())).hides
    cure = f"drop {layers} from the image to keep every pixel"
    note(f"Pixels that {layers} flags as {hides} are hidden; {cure}.")
    mark = Unreported(tuple(date_labels(cube)), layers, hides, cure)
    return cube.with_values(cube.field.map(hide, mark, others=[concatenate(verdicts, axis=0)]))


def _at_date(layer: Field, date: int) -> Field:
    """Take one date of a layer as (1, y, x). A layer without dates serves all."""
    return layer if layer.leading_shape == (1,) else layer[date : date + 1]


def _with_scales_checked(cube: Cube) -> Cube:
    calibrations = calibrations_of(cube)
    warn_of_unlike_scales(calibrations, date_labels(cube), cube.names)
    return with_calibrations(cube, calibrations)


def checked_before_mapping(cube: Cube) -> Cube:
    """Do what opening a lazy image had to put off: report the share under cloud, and compare the dates' scales."""
    hidings: dict[str, Hiding] = {}
    cure = ""
    for node in Evaluator(cube.field).nodes.values():
        if isinstance(node, LocalField) and node.function is hide and node.args:
            (mark,) = node.args
            verdicts = node.inputs[1].reshape(len(mark.labels))
            cure = mark.cure
            for date, label in enumerate(mark.labels):
                hidings.setdefault(label, Hiding(label, mark.layers, mark.hides, verdicts[date]))
    for shape in dict.fromkeys(hiding.verdict.shape for hiding in hidings.values()):
        report_hidden([hiding for hiding in hidings.values() if hiding.verdict.shape == shape], cure)
    return _with_scales_checked(cube) if has_doubts(cube) else cube
