"""One date, however it was given, as bands that each know their own grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from xcd.engine.field import Field
from xcd.raster.grid import Grid


@dataclass(frozen=True, eq=False)
class Band:
    """One band of a source, whose stored values are ``source[index]``."""

    name: str | None
    source: Field
    index: int
    grid: Grid
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Date:
    """The bands of one date."""

    label: str
    """What to call it in messages."""
    bands: list[Band]
    units: str | None = None
    time: Any = None
    quality: dict[str, Any] = field(default_factory=dict)
    """Quality layers that came with it, by name."""

    @property
    def names(self) -> list[str]:
        return [band.name or f"band{position}" for position, band in enumerate(self.bands, 1)]

    def take(self, positions: Sequence[int]) -> "Date":
        return replace(self, bands=[self.bands[position] for position in positions])
