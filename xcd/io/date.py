"""One date, however it was given, as bands that each know their own grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from xcd.engine.field import Field
from xcd.raster.grid import Grid


@dataclass(frozen=True)
class Calibration:
    """How values become a physical quantity: ``value * scale + offset``."""

    scale: float
    offset: float
    quantity: str
    """Such as "surface reflectance" or "temperature"."""
    doubt: Literal["", "scale", "offset"] = ""
    """What the pixels have yet to confirm: that they were not scaled already, or that and Sentinel-2's offset too."""

    @property
    def is_reflectance(self) -> bool:
        return self.quantity.endswith("reflectance")

    def after(self, scale: float, offset: float) -> "Calibration":
        """Express the same calibration for values to which ``scale`` and ``offset`` were applied."""
        remaining_scale = self.scale / scale
        return replace(self, scale=remaining_scale, offset=self.offset - offset * remaining_scale)


@dataclass(frozen=True, eq=False)
class Band:
    """One band of a source, whose stored values are ``source[index]``."""

    name: str | None
    source: Field
    index: int
    grid: Grid
    scale: float = 1.0
    offset: float = 0.0
    """The scale and offset that the file itself declares, which are always applied."""
    common_name: str | None = None
    calibration: Calibration | None = None
    """Of the stored values, where the product is known."""
    fill: float | None = None
    """The stored value that means no data in this product, whether or not the file says so."""

    @property
    def stored(self) -> Field:
        """The stored values, as (1, y, x)."""
        return self.source if self.source.leading_shape == (1,) else self.source[self.index : self.index + 1]


@dataclass(frozen=True, eq=False)
class Date:
    """The bands of one date."""

    label: str
    """What to call it in messages."""
    bands: list[Band]
    units: str | None = None
    time: Any = None
    """Its label along an xarray object's ``time``."""
    quality: dict[str, Any] = field(default_factory=dict)
    """The layers that came with the bands, by name: a path, a band of stored codes, or a list of these as tiles."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """A file's tags, or an xarray object's attributes and coordinates at this date."""
    product: str | None = None
    sensor: str | None = None
    """Whose band numbers these are."""
    acquired: np.datetime64 | None = None
    quality_kinds: dict[str, str] = field(default_factory=dict)
    """For each quality layer that the product is known to have, the key of its table of codes."""
    listed: bool = False
    """Whether the user listed its files one by one, and so chose their order."""

    @property
    def names(self) -> list[str]:
        """The bands' names, with ``band1``, ``band2``, ... for those that have none."""
        return [band.name or f"band{position}" for position, band in enumerate(self.bands, 1)]

    def take(self, positions: Sequence[int]) -> "Date":
        """Keep the bands at some positions, in that order."""
        return replace(self, bands=[self.bands[position] for position in positions])
