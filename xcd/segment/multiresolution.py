"""Multiresolution segmentation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xcd.engine.field import Field, concatenate
from xcd.engine.graph import to_dask
from xcd.errors import check_choice, note, recording
from xcd.io.fill import without_undeclared_fill
from xcd.opening.image import as_cube
from xcd.raster.cube import Cube
from xcd.segment.merging import Criterion, segment_hierarchy
from xcd.segment.scale import COMPACTNESS, SHAPE, best_scale, checked_scales, criterion_for, default_weight


def segment(
    image: xr.Dataset | xr.DataArray,
    scale: float | Sequence[float] | None = None,
    *,
    shape: float = SHAPE,
    compactness: float = COMPACTNESS,
    weights: float | Sequence[float] | None = None,
    dates: str = "stacked",
) -> xr.Dataset:
    """Merge pixels into segments, without seams.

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

    References
    ----------
    Baatz and Schäpe (2000), Multiresolution segmentation: an optimization approach for high quality
    multi-scale image segmentation.

    Examples
    --------
    >>> import xarray as xr
    >>> fields = xr.DataArray([[10, 11, 90, 91], [11, 10, 91, 90]], dims=("y", "x"))
    >>> fields.cd.segment(5).segments.values.tolist()
    [[1, 1, 3, 3], [1, 1, 3, 3]]
    """
    cube = as_cube(image)
    each_date = check_choice("dates", dates, ("stacked", "each")) == "each" and cube.times is not None
    with recording() as messages:
        if scale is None and cube.dates <= 2:
            cube = without_undeclared_fill(cube)
        if scale is None and weights is None:
            weights = default_weight(cube.sample)
        criterion = criterion_for(cube, weights, shape, compactness)
        images = [cube.field]
        if each_date:
            criterion = replace(criterion, weights=criterion.weights[: len(cube.bands)])
            images = [cube.field[date : date + 1] for date in range(cube.dates)]
        if scale is None:
            scale = _common_scale(cube, images, criterion)
            note(f"Chose scale={scale:g} by the global score, with weights={weights}.")

    scales = checked_scales(scale)
    levels = []
    for field in images:
        levels += [level.reshape(1) for level in segment_hierarchy(field, criterion, scales)]

    is_hierarchy = np.ndim(scale) > 0
    sizes = {"time": cube.dates} if each_date else {}
    coords = {}
    if is_hierarchy:
        sizes["scale"] = len(scales)
        coords["scale"] = scales
    ids = to_dask(concatenate(levels, axis=0).reshape(*sizes.values()), "segment")
    attrs = {
        "scale": scales if is_hierarchy else scales[0],
        "shape": criterion.shape,
        "compactness": criterion.compactness,
    }
    segments = cube.geo.dataset({"segments": (tuple(sizes), ids, attrs)}, {}, coords)["segments"]
    result = replace(cube, as_dataset=True, attrs=messages.added_to(cube.attrs)).to_xarray("image")
    return result.assign(segments=segments)


def _common_scale(cube: Cube, images: list[Field], criterion: Criterion) -> float:
    """Return the geometric mean of the images' best scales, to three digits."""
    best = [best_scale(cube.sample.of(field), criterion) for field in images]
    mean = np.exp(np.mean([np.log(scale) for scale in best]))
    return float(f"{mean:.3g}")
