"""Change detection between two satellite images. Importing this package gives xarray objects ``.cd``."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from xcd.errors import InputError, InputWarning
from xcd.version import __version__

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import ParamSpec

    from xcd import simulate
    from xcd.accessor import DataArray, Dataset
    from xcd.assess.estimate import estimate_area
    from xcd.classify.cascade import CascadeForest
    from xcd.classify.elm import ExtremeLearningMachine
    from xcd.classify.gan.synthetic import SyntheticTriples
    from xcd.classify.svm import TunedSVM
    from xcd.classify.voting import WeightedVote
    from xcd.io import results
    from xcd.io.labels import Labels
    from xcd.methods.model import Model, load_model
    from xcd.methods.run import fit_tiles
    from xcd.opening import pair, series

    _Arguments = ParamSpec("_Arguments")

    def _giving_dataset(function: Callable[_Arguments, Any]) -> Callable[_Arguments, Dataset]:
        """Tell a type checker that what a function returns has ``.cd``."""

    def _giving_pair_and_map(function: Callable[_Arguments, Any]) -> Callable[_Arguments, tuple[Dataset, DataArray]]:
        """Tell a type checker that both things that a function returns have ``.cd``."""

    open_pair = _giving_dataset(pair.open_pair)
    open_result = _giving_dataset(results.open_result)
    open_series = _giving_dataset(series.open_series)
    simulate_pair = _giving_pair_and_map(simulate.simulate_pair)

_HOMES = {
    "CascadeForest": "classify.cascade",
    "ExtremeLearningMachine": "classify.elm",
    "Labels": "io.labels",
    "Model": "methods.model",
    "SyntheticTriples": "classify.gan.synthetic",
    "TunedSVM": "classify.svm",
    "WeightedVote": "classify.voting",
    "estimate_area": "assess.estimate",
    "fit_tiles": "methods.run",
    "load_model": "methods.model",
    "open_pair": "opening.pair",
    "open_result": "io.results",
    "open_series": "opening.series",
    "simulate_pair": "simulate",
}

__all__ = [
    "CascadeForest",
    "ExtremeLearningMachine",
    "InputError",
    "InputWarning",
    "Labels",
    "Model",
    "SyntheticTriples",
    "TunedSVM",
    "WeightedVote",
    "__version__",
    "estimate_area",
    "fit_tiles",
    "load_model",
    "open_pair",
    "open_result",
    "open_series",
    "simulate_pair",
]


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used."""
    if name not in _HOMES:
        raise AttributeError(f"module 'xcd' has no attribute {name!r}")
    importlib.import_module("xcd.accessor")
    return getattr(importlib.import_module(f"xcd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)


if os.path.basename(sys.argv[0] if sys.argv else "") not in ("xcd", "xcd.exe"):
    importlib.import_module("xcd.accessor")  # the command waits, so that --help need not import xarray
