"""A fitted method, and how it is saved and loaded."""

import dataclasses
import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xcd import limits
from xcd.errors import InputError
from xcd.io.atomic import PathLike
from xcd.io.modelfile import ModelFile, write_model
from xcd.kernels.checks import check_array, require
from xcd.methods import ESTIMATOR, implementation
from xcd.methods.options import Options
from xcd.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_ITEMS = 8
"""Of a list, when a model is printed."""

SHOWN_FEATURES = 5

_QUERY = re.compile(r"\?\S*=\S*[^\s,]")
"""What follows the name of a file that came from a signed URL."""


@dataclass(frozen=True)
class Origin:
    """What a model was fitted to, so that it can tell when it is given something else."""

    bands: tuple[str, ...]
    scene: str
    """The names of the files, and their grid."""
    ranges: np.ndarray
    """(band, 2): the 1st and 99th percentile."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    common_names: tuple[str, ...] = ()
    """Each band's common name, or "" where it has none; empty in older files."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "scene", _QUERY.sub("", self.scene))

    def check(self) -> None:
        require(1 <= len(self.bands) <= limits.BANDS, f"it has {len(self.bands)} bands")
        require(len(self.common_names) in (0, len(self.bands)), "it does not have one common name for each band")
        check_array("the bands' ranges", self.ranges, (len(self.bands), 2), finite=False)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted method: what ``fit`` returns and ``predict`` takes.

    Attributes
    ----------
    method : str
        The method's name.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair((64, 64), "optical")
    >>> model = pair.cd.fit("irmad", threshold=5)
    >>> model.method, model.fitted["threshold"]
    ('irmad', 5.0)
    """

    method: str
    _options: Options
    _state: Any
    _origin: Origin

    @property
    def parameters(self) -> dict[str, Any]:
        """The method's options, with their defaults."""
        return dataclasses.asdict(self._options)

    @property
    def bands(self) -> tuple[str, ...]:
        """The bands that it was fitted to."""
        return self._origin.bands

    @property
    def fitted(self) -> dict[str, Any]:
        """The main things that fitting found, such as a threshold or the classifiers' weights."""
        return dict(self._state.summary())

    @property
    def importances(self) -> pd.Series | None:
        """The Gini importance of each feature, highest first, for the methods that select features."""
        if getattr(self._state, "importances", None) is None:
            return None
        importances = pd.Series(self._state.importances, list(self._state.features), name="importance")
        return importances.sort_values(ascending=False, kind="stable")

    def plot(self, path: PathLike | None = None, *, top: int = 20, overwrite: bool = False) -> "Figure":
        """Draw the feature importances.

        Parameters
        ----------
        path
            An image file to save the figure to.
        top
            How many features to show.
        overwrite
            Replace that file if it exists.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from xcd.assess.charts import importance_chart

        return importance_chart(self.importances, top, path, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model to a file that :func:`xcd.load_model` reads.

        Parameters
        ----------
        path
            By custom, it ends in ``.xcd``.
        overwrite
            Replace the file if it exists.
        """
        document = {
            "xcd_version": __version__,
            "method": self.method,
            "options": self._options,
            "origin": self._origin,
            "state": self._state,
        }
        write_model(path, document, overwrite)

    def _check(self) -> None:
        """Check all that predicting with a stored model, or showing it, relies on."""
        self._origin.check()
        self._state.check(len(self.bands), self._options)
        if getattr(self._state, "importances", None) is not None:
            check_array("the features' importances", self._state.importances, (len(self._state.features),))
        self._sections()

    def _sections(self) -> dict[str, dict[str, str]]:
        """Describe the model as titled tables of text."""
        sections = {
            "Fitted": _as_text({"bands": self.bands, **self.fitted}),
            "Options": _as_text(self.parameters),
        }
        if self.importances is not None:
            sections["Most important features"] = _as_text(self.importances.head(SHOWN_FEATURES).to_dict())
        return sections

    def __repr__(self) -> str:
        lines = [f"<xcd.Model {self.method}>"]
        for title, rows in self._sections().items():
            width = max(map(len, rows), default=0)
            lines.append(f"{title}:")
            lines += [f"    {name:<{width}}  {text}" for name, text in rows.items()]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        tables = [pd.Series(rows, name=title).to_frame().to_html() for title, rows in self._sections().items()]
        return f"<div><b>xcd.Model {html.escape(self.method)}</b>{''.join(tables)}</div>"


def _as_text(rows: dict[Any, Any]) -> dict[str, str]:
    return {name: _brief(value) for name, value in rows.items()}


def _brief(value: Any) -> str:
    """Format a number to four digits, and a collection by its first items."""
    if isinstance(value, dict):
        return _brief([f"{key} {_brief(item)}" for key, item in value.items()])
    if isinstance(value, tuple | list | np.ndarray):
        shown = ", ".join(_brief(item) for item in value[:SHOWN_ITEMS])
        return f"{shown}, ... ({len(value)})" if len(value) > SHOWN_ITEMS else shown
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def load_model(path: PathLike, *, trusted: Sequence[str] | None = None) -> Model:
    """Read a model that ``Model.save`` wrote. No code from the file is run, and all that it holds is checked.

    Parameters
    ----------
    path
        The model file.
    trusted
        For a model of your own estimator: the full names of any types and functions in it that are not loaded
        without asking, such as your own. The message that refuses such a model lists them.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is damaged, too large, from a newer xcd, or holds types that are not trusted.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair((64, 64), "optical")
    >>> pair.cd.fit("optical").save("optical.xcd", overwrite=True)
    >>> xcd.load_model("optical.xcd").method
    'optical'
    """
    if trusted is True:
        raise InputError("trusted takes the names of types, not True: load the model without it to see which.")
    trusted_names = [trusted] if isinstance(trusted, str) else list(trusted or [])
    with ModelFile(path) as file:
        document = file.document()
        name = file.decode(document["method"], str)
        method = implementation(name)
        options = file.decode(document["options"], method.Options)
        origin = file.decode(document["origin"], Origin)
        state = file.decode(document["state"], method.State)
        if name == ESTIMATOR:
            state = method.open_state(state, file.path, trusted_names)
        model = Model(name, options, state, origin)
        model._check()
    return model
