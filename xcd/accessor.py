"""``.cd`` on Datasets and DataArrays. Each method is a free function, imported when it is first used."""

import importlib
from types import MethodType
from typing import Any

import xarray as xr


class _From:
    """The function of the same name in a module, with the xarray object as its first argument."""

    def __init__(self, module: str) -> None:
        self.module = f"xcd.{module}"

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, accessor: "ChangeDetection | None", owner: type) -> Any:
        function = getattr(importlib.import_module(self.module), self.name)
        return function if accessor is None else MethodType(function, accessor._image)


@xr.register_dataset_accessor("cd")
@xr.register_dataarray_accessor("cd")
class ChangeDetection:
    """Change detection: whole methods (``detect``), the steps that they are made of, and what follows a map."""

    def __init__(self, image: xr.Dataset | xr.DataArray) -> None:
        self._image = image

    detect = _From("methods.run")
    fit = _From("methods.run")
    predict = _From("methods.run")

    normalize = _From("prepare.radiometry")
    coregister = _From("prepare.registration")
    nl_means = _From("prepare.denoise")

    glcm = _From("features.texture")
    gabor = _From("features.gabor")
    morphology = _From("features.morphology")
    attribute_profiles = _From("features.profiles")
    features = _From("features.stack")
    min_max = _From("features.scaling")

    difference = _From("compare.difference")
    log_ratio = _From("compare.ratio")
    mean_ratio = _From("compare.ratio")
    mad = _From("compare.mad")
    magnitude = _From("compare.difference")

    segment = _From("segment.multiresolution")
    scale_scores = _From("segment.scale")
    object_features = _From("segment.objects")
    object_table = _From("segment.objects")
    regions = _From("segment.regions")
    sieve = _From("segment.regions")

    threshold = _From("classify.threshold")
    select_features = _From("classify.selection")
    classify = _From("classify.supervised")
    fuse = _From("classify.evidence")

    score = _From("assess.scores")
    area = _From("assess.area")
    sample_points = _From("assess.points")
    estimate_area = _From("assess.estimate")
    to_polygons = _From("assess.polygons")
    plot = _From("assess.plots")
    report = _From("assess.report")

    to_raster = _From("io.write")
    to_zarr = _From("io.resumable")
