"""Change detection methods, one file each, made of the steps.

A method's module has ``Options``, ``State`` (all that fitting found, in plain values),
``fit(pair, options)``, with ``labels`` as well if it is supervised, and ``predict(pair, state, options)``.
"""

import importlib
from typing import Any

from xcd.errors import check_choice

EVENTS = ("flood", "burn", "clearing")
"""Methods that map one kind of event."""

METHODS = (
    *EVENTS,
    *("sar", "optical", "gcforest", "eitaps", "object-ensemble"),
    *("ob-mmua", "cgan", "cva", "log-ratio", "irmad"),
)
ESTIMATOR = "estimator"
"""The method of a model that was fitted with the user's own classifier."""

SUPERVISED = ("eitaps", "object-ensemble", "cgan", ESTIMATOR)
BEST_SUPERVISED = "eitaps"
SCENE_BOUND = (*EVENTS, "sar", "optical", "irmad", "ob-mmua")
"""Methods whose models hold the relation between one pair's two dates."""


def implementation(method: str) -> Any:
    """The module of a method."""
    name = method if method == ESTIMATOR else check_choice("method", method, METHODS)
    return importlib.import_module(f"xcd.methods.{name.replace('-', '_')}")
