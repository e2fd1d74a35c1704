"""Change detection methods, one file each, made of the steps.

A method's module has ``Options``, ``State`` (all that fitting found, in plain values),
``fit(pair, options)``, with ``labels`` as well if it is supervised, and ``predict(pair, state, options)``.
"""

import importlib
from typing import Any

from xcd.errors import check_choice

EVENTS = ("flood", "burn", "clearing")
"""Methods that map one kind of event."""

DEFAULTS = ("sar", "optical", "supervised")
PAPERS = ("gcforest", "eitaps", "object-ensemble", "ob-mmua", "cgan")
BASELINES = ("cva", "log-ratio", "irmad")
METHODS = (*EVENTS, *DEFAULTS, *PAPERS, *BASELINES)

ESTIMATOR = "estimator"
"""The method of a model that was fitted with the user's own classifier."""

SUPERVISED = ("supervised", "eitaps", "object-ensemble", "cgan", ESTIMATOR)
BEST_SUPERVISED = "supervised"
FORMER_SUPERVISED = "eitaps"
"""A call with labels that names no method runs this one if it gives options that only this one has."""

SCENE_BOUND = (*EVENTS, "sar", "optical", "irmad", "ob-mmua")
"""Methods whose models hold the relation between one pair's two dates."""


def implementation(method: str) -> Any:
    """Import the module of a method."""
    name = method if method == ESTIMATOR else check_choice("method", method, METHODS)
    return importlib.import_module(f"xcd.methods.{name.replace('-', '_')}")
