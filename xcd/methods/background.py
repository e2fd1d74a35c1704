"""What method "supervised" takes from the label-free defaults: one pair's light and noise, and their evidence."""

import hashlib
from dataclasses import dataclass

import numpy as np

from xcd.engine.checkpoint import checkpoint
from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.errors import InputError, note, quietly, warn
from xcd.features.context import REACH, Scaling
from xcd.kernels.checks import require
from xcd.methods import optical, sar
from xcd.methods.options import Sensitive
from xcd.raster.cube import Cube
from xcd.raster.grid import apply_transform

UNLIKE = 0.5
"""A median difference between the dates, in spreads, that the stored light does not explain."""

EVIDENCE_STEPS = 1024
"""The evidence is rounded to this many steps, so that it packs well while it waits on disk."""


@dataclass(frozen=True)
class Background:
    """The fitted label-free method, of which there is one, and the scale of each date's bands."""

    scaling: Scaling
    radar: sar.State | None
    light: optical.State | None

    @classmethod
    def of(cls, pair: Cube, sensor: str, seed: int) -> "Background":
        """Fit ``"sar"`` or ``"optical"``. What they have to say of their own map does not hold for ours."""
        with quietly():
            if sensor == "optical":
                light = optical.fit(pair, Sensitive(seed=seed))
                return cls(Scaling.of(pair.sample.pixels, each_date=True), None, light)
            radar = sar.fit(pair, Sensitive(seed=seed))
        pixels = pair.sample.of(radar.speckle.log_amplitude(pair)).pixels
        return cls(Scaling.of(pixels, each_date=False), radar, None)

    @property
    def sensor(self) -> str:
        return "optical" if self.radar is None else "sar"

    def image(self, pair: Cube) -> Field:
        """Return the values that are described: radar's logarithm, in which speckle is alike at any brightness."""
        return pair.jointly_valid().field if self.radar is None else self.radar.speckle.log_amplitude(pair)

    def evidence(self, pair: Cube) -> Field:
        """Return the label-free method's measure of change, from 0 to 1 with its threshold at a half."""
        if self.radar is not None:
            result = sar.predict(pair, self.radar, Sensitive())
            measure = result.views["probability"](result.shared)
        else:
            assert self.light is not None
            result = optical.predict(pair, self.light, Sensitive())
            measure = result.views["magnitude"](result.shared)
        return checkpoint(measure.map(_to_evidence, result.attrs["threshold"]), "comparing", margin=REACH + 2)

    def check(self, bands: int) -> None:
        states = [state for state in (self.radar, self.light) if state is not None]
        require(len(states) == 1, "there must be one label-free model")
        states[0].check(bands, Sensitive())
        self.scaling.check(bands)


def _to_evidence(measure: np.ndarray, threshold: float) -> np.ndarray:
    squared = np.square(np.clip(measure / np.float32(threshold), 0, 1e3))
    return np.ceil(squared / (1 + squared) * np.float32(EVIDENCE_STEPS)) / np.float32(EVIDENCE_STEPS)


@dataclass(frozen=True)
class Acquisitions:
    """What tells one pair of acquisitions from another without reading a pixel."""

    digest: str
    """Of the names of the files and of the dates."""
    bounds: tuple[float, ...]
    pixels: int

    @classmethod
    def of(cls, pair: Cube) -> "Acquisitions":
        dates = [times.values for times in (pair.times, pair.coords.get("acquired")) if times is not None]
        identity = [str(pair.attrs.get("before")), str(pair.attrs.get("after")), *map(str, dates)]
        height, width = pair.grid.shape
        x, y = apply_transform(pair.grid.transform, np.array([0, width] * 2), np.array([0, 0, height, height]))
        bounds = (float(x.min()), float(y.min()), float(x.max()), float(y.max()))
        return cls(hashlib.sha256(repr(identity).encode()).hexdigest()[:16], bounds, height * width)

    def are_same(self, other: "Acquisitions") -> bool:
        """Tell whether the names and dates agree, and the two overlap: one may be a crop of the other."""
        west, south = np.maximum(self.bounds[:2], other.bounds[:2])
        east, north = np.minimum(self.bounds[2:], other.bounds[2:])
        return bool(self.digest == other.digest and west < east and south < north)

    def check(self) -> None:
        require(len(self.bounds) == 4, "the bounds must be four numbers")


def background_for(pair: Cube, stored: Background, fitted_to: Acquisitions, seed: int) -> Background:
    """Return the stored background for the pair that it came from. Another pair has its own light and noise."""
    given = Acquisitions.of(pair)
    if fitted_to.are_same(given):
        if 2 * given.pixels > fitted_to.pixels:
            _warn_if_unlike(pair, stored)
        return stored
    try:
        pair.sample  # noqa: B018
    except InputError:  # a tile of a mosaic may hold no data at all
        return stored
    note(
        "The model was fitted to another pair, so the light and noise of this one are measured anew. "
        "Its probabilities are not calibrated to this scene."
    )
    return Background.of(pair, stored.sensor, seed)


def _warn_if_unlike(pair: Cube, background: Background) -> None:
    """Warn if a pair without names or dates of its own seems to be another one. A dask array is left uncomputed."""
    if not Evaluator(pair.field).reads_directly:
        return
    try:
        pixels = pair.sample.of(background.image(pair)).pixels
    except InputError:
        return
    before, after = background.scaling.apply(pixels[:, :, None])[:, :, 0]
    if np.abs(np.median(after - before, axis=1)).max() > UNLIKE:
        warn(
            "This pair has the names, dates and place of the one that the model was fitted to, but other light. "
            "If it is another pair, give it its own dates or names, as by assign_attrs(before='june', after='july')."
        )
