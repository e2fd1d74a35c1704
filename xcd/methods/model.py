"""A fitted method."""

import dataclasses
import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xcd.io.atomic import PathLike
from xcd.io.modelfile import ModelFile, write_model
from xcd.methods import implementation
from xcd.methods.options import Options
from xcd.version import __version__


@dataclass(frozen=True)
class Origin:
    """What a model was fitted to, so that it can tell when it is given something else."""

    bands: tuple[str, ...]
    scene: str
    ranges: np.ndarray
    """(band, 2): the 1st and 99th percentile."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What ``fit`` returns and ``predict`` takes.

    Attributes
    ----------
    method : str
        The method's name.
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
        values = pd.Series(self._state.importances, list(self._state.features), name="importance")
        return values.sort_values(ascending=False, kind="stable")

    def plot(self, path: PathLike | None = None, *, top: int = 20, overwrite: bool = False) -> Any:
        """Draw the ``top`` feature importances. Returns the matplotlib figure, and saves it if given a path."""
        from xcd.assess.charts import importance_chart

        return importance_chart(self.importances, top, path, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model to a file that :func:`xcd.load_model` reads."""
        parts = {"options": self._options, "origin": self._origin, "state": self._state}
        write_model(path, {"xcd_version": __version__, "method": self.method, **parts}, overwrite)

    def _sections(self) -> dict[str, dict[str, str]]:
        sections = {"Fitted": {"bands": self.bands, **self.fitted}, "Options": self.parameters}
        if self.importances is not None:
            sections["Most important features"] = self.importances.head(5).to_dict()
        return {title: {key: _brief(value) for key, value in rows.items()} for title, rows in sections.items()}

    def __repr__(self) -> str:
        lines = [f"<xcd.Model {self.method}>"]
        for title, rows in self._sections().items():
            width = max(map(len, rows))
            lines += [f"{title}:", *(f"    {key:<{width}}  {value}" for key, value in rows.items())]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        tables = (pd.Series(rows, name=title).to_frame().to_html() for title, rows in self._sections().items())
        return f"<div><b>xcd.Model {html.escape(self.method)}</b>{''.join(tables)}</div>"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return _brief([f"{key} {_brief(item)}" for key, item in value.items()])
    if isinstance(value, tuple | list | np.ndarray):
        return ", ".join(map(_brief, value[:8])) + (f", ... ({len(value)})" if len(value) > 8 else "")
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def load_model(path: PathLike, *, trusted: list[str] | None = None) -> Model:
    """Read a model that ``Model.save`` wrote. No code from the file is run.

    Parameters
    ----------
    trusted
        For a model of your own estimator: the full names of the types in it, beyond those of
        scikit-learn, NumPy and xcd, that may be imported.
    """
    with ModelFile(path) as file:
        document = file.document()
        method = implementation(document["method"])
        kinds = {"options": method.Options, "state": method.State, "origin": Origin}
        options, state, origin = (file.decode(document[name], kind) for name, kind in kinds.items())
        if hasattr(method, "loaded"):
            state = method.loaded(state, file.path, trusted or [])
        return Model(document["method"], options, state, origin)
