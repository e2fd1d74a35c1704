"""Multiresolution segmentation."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import concatenate
from xcd.engine.graph import to_dask
from xcd.errors import check_choice, note, recording
from xcd.io.fill import without_undeclared_fill
from xcd.opening.image import as_cube
from xcd.segment.merging import segment_hierarchy
from xcd.segment.scale import COMPACTNESS, SHAPE, best_scale, checked_scales, criterion_for, default_weight


def segment(
    image: Any,
    scale: Any = None,
    *,
    shape: float = SHAPE,
    compactness: float = COMPACTNESS,
    weights: Any = None,
    dates: str = "stacked",
) -> xr.Dataset:
    """Merge pixels into segments, without seams (Baatz and Schäpe 2000).

    Mutual best neighbours merge while the heterogeneity that it adds is under ``scale`` squared.
    With a scale, this is lazy.

    Parameters
    ----------
    scale
        Larger gives larger segments; it depends on the range of the values. A list gives a nested
        hierarchy. Without it, the one with the best ``scale_scores`` is chosen when this is called.
    shape
        The weight of shape against colour, from 0 to 0.9.
    compactness
        Within shape, the weight of compactness against smoothness.
    weights
        Of the bands: one number, or one for each. By default 1; if the scale is chosen too and the
        values are as small as reflectance, a power of ten, which is reported.
    dates
        ``"stacked"`` for one segmentation of all dates, or ``"each"`` for one a date.

    Returns
    -------
    xarray.Dataset
        The input with ``segments``: 0 for no data, and elsewhere the flat index of the segment's
        first pixel, plus 1. A list of scales adds the dimension ``scale``, and ``"each"`` adds ``time``.
    """
    cube, each = as_cube(image), check_choice("dates", dates, ("stacked", "each")) == "each"
    with recording() as messages:
        if scale is None:
            cube = without_undeclared_fill(cube) if cube.dates <= 2 else cube
            weights = default_weight(cube.sample) if weights is None else weights
        criterion, parts = criterion_for(cube, weights, shape, compactness), [cube.field]
        if each := each and cube.times is not None:
            criterion = replace(criterion, weights=criterion.weights[: len(cube.bands)])
            parts = [cube.field[date : date + 1] for date in range(cube.dates)]
        if scale is None:
            scale = float(
                f"{np.exp(np.mean([np.log(best_scale(cube.sample.of(part), criterion)) for part in parts])):.3g}"
            )
            note(f"Chose scale={scale:g} by the global score, with weights={weights}.")
    scales, several = checked_scales(scale), np.ndim(scale) > 0
    levels = [level.reshape(1) for part in parts for level in segment_hierarchy(part, criterion, scales)]
    sizes = {**({"time": cube.dates} if each else {}), **({"scale": len(scales)} if several else {})}
    ids = to_dask(concatenate(levels, axis=0).reshape(*sizes.values()), "segment")
    record = {"scale": scales if several else scales[0], "shape": criterion.shape, "compactness": criterion.compactness}
    found = cube.geo.dataset({"segments": (tuple(sizes), ids, record)}, {}, {"scale": scales} if several else {})
    result = replace(cube, as_dataset=True, attrs=messages.added_to(cube.attrs)).to_xarray("image")
    return result.assign(segments=found["segments"])
