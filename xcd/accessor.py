"""``.cd`` on Datasets and DataArrays. Each of its methods is a free function, imported when it is first used.

A type checker sees the real functions, and through the descriptors below their signatures without the first argument.
"""

import importlib
from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
Accessed = TypeVar("Accessed")
"""The kind of object that has the accessor: a Dataset or a DataArray."""


class _Deferred:
    """A dotted name, such as ``xcd.methods.run.detect``, that is not imported until it is loaded."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __getattr__(self, name: str) -> "_Deferred":
        return _Deferred(f"{self._path}.{name}")

    def _load(self) -> Callable:
        module, _, name = self._path.rpartition(".")
        return getattr(importlib.import_module(module), name)


if TYPE_CHECKING:
    import xcd.assess.area
    import xcd.assess.estimate
    import xcd.assess.plots
    import xcd.assess.points
    import xcd.assess.polygons
    import xcd.assess.report
    import xcd.assess.scores
    import xcd.assess.suggest
    import xcd.classify.evidence
    import xcd.classify.selection
    import xcd.classify.supervised
    import xcd.classify.threshold
    import xcd.compare.difference
    import xcd.compare.mad
    import xcd.compare.ratio
    import xcd.features.custom
    import xcd.features.gabor
    import xcd.features.indices
    import xcd.features.morphology
    import xcd.features.profiles
    import xcd.features.scaling
    import xcd.features.stack
    import xcd.features.texture
    import xcd.io.resumable
    import xcd.io.write
    import xcd.methods.run
    import xcd.prepare.denoise
    import xcd.prepare.radiometry
    import xcd.prepare.registration
    import xcd.segment.multiresolution
    import xcd.segment.objects
    import xcd.segment.regions
    import xcd.segment.scale
    import xcd.series.compositing
    import xcd.series.monitoring
    import xcd.series.plotting

    class Dataset(xr.Dataset):
        """An ``xarray.Dataset``, as a type checker should see it once xcd is imported."""

        cd: "ChangeDetection[Dataset]"

    class DataArray(xr.DataArray):
        """An ``xarray.DataArray``, as a type checker should see it once xcd is imported."""

        cd: "ChangeDetection[DataArray]"

else:
    xcd = _Deferred("xcd")
    Dataset = xr.Dataset
    DataArray = xr.DataArray


class _Bound(Generic[Arguments, Returned]):
    """A function that takes the xarray object as its first argument."""

    def __init__(self, function: Callable[Concatenate[Any, Arguments], Returned]) -> None:
        self._function: Any = function

    def __get__(self, accessor: "ChangeDetection[Any] | None", owner: type) -> Any:
        function = self._function._load()
        return function if accessor is None else MethodType(function, accessor._image)


class _Step(_Bound[Arguments, Returned]):
    """Gives the kind of object that it was called on."""

    if TYPE_CHECKING:

        def __get__(
            self, accessor: "ChangeDetection[Accessed] | None", owner: type
        ) -> Callable[Arguments, Accessed]: ...


class _Maps(_Bound[Arguments, Returned]):
    """Gives a Dataset."""

    if TYPE_CHECKING:

        def __get__(self, accessor: Any, owner: type) -> Callable[Arguments, Dataset]: ...


class _Answer(_Bound[Arguments, Returned]):
    """Gives whatever its function returns."""

    if TYPE_CHECKING:

        def __get__(self, accessor: Any, owner: type) -> Callable[Arguments, Returned]: ...


@xr.register_dataset_accessor("cd")
@xr.register_dataarray_accessor("cd")
class ChangeDetection(Generic[Accessed]):
    """Change detection: whole methods (``detect``), the steps that they are made of, and what follows a map."""

    def __init__(self, image: Accessed) -> None:
        self._image = image

    detect = _Maps(xcd.methods.run.detect)
    fit = _Answer(xcd.methods.run.fit)
    predict = _Maps(xcd.methods.run.predict)

    composite = _Maps(xcd.series.compositing.composite)
    monitor = _Maps(xcd.series.monitoring.monitor)
    plot_history = _Answer(xcd.series.plotting.plot_history)

    normalize = _Step(xcd.prepare.radiometry.normalize)
    coregister = _Step(xcd.prepare.registration.coregister)
    nl_means = _Step(xcd.prepare.denoise.nl_means)

    index = _Step(xcd.features.indices.index)
    glcm = _Step(xcd.features.texture.glcm)
    gabor = _Step(xcd.features.gabor.gabor)
    morphology = _Step(xcd.features.morphology.morphology)
    attribute_profiles = _Step(xcd.features.profiles.attribute_profiles)
    features = _Step(xcd.features.stack.features)
    min_max = _Step(xcd.features.scaling.min_max)
    map_overlap = _Step(xcd.features.custom.map_overlap)

    difference = _Step(xcd.compare.difference.difference)
    log_ratio = _Step(xcd.compare.ratio.log_ratio)
    mean_ratio = _Step(xcd.compare.ratio.mean_ratio)
    mad = _Step(xcd.compare.mad.mad)
    magnitude = _Step(xcd.compare.difference.magnitude)

    segment = _Maps(xcd.segment.multiresolution.segment)
    scale_scores = _Answer(xcd.segment.scale.scale_scores)
    object_features = _Maps(xcd.segment.objects.object_features)
    object_table = _Answer(xcd.segment.objects.object_table)
    regions = _Answer(xcd.segment.regions.regions)
    sieve = _Step(xcd.segment.regions.sieve)

    threshold = _Maps(xcd.classify.threshold.threshold)
    select_features = _Step(xcd.classify.selection.select_features)
    classify = _Maps(xcd.classify.supervised.classify)
    fuse = _Maps(xcd.classify.evidence.fuse)

    score = _Answer(xcd.assess.scores.score)
    area = _Answer(xcd.assess.area.area)
    sample_points = _Answer(xcd.assess.points.sample_points)
    suggest_points = _Answer(xcd.assess.suggest.suggest_points)
    estimate_area = _Answer(xcd.assess.estimate.estimate_area)
    to_polygons = _Answer(xcd.assess.polygons.to_polygons)
    plot = _Answer(xcd.assess.plots.plot)
    report = _Answer(xcd.assess.report.report)
    explore = _Answer(xcd.assess.report.explore)

    to_raster = _Answer(xcd.io.write.to_raster)
    to_zarr = _Answer(xcd.io.resumable.to_zarr)
