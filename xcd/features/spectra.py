"""The bands that an event method reads, as reflectance or as a ready index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcd.engine.field import Field
from xcd.errors import check_int, warn
from xcd.features.indices import INDICES, band_positions, ready_index_scale
from xcd.features.reflectance import UNKNOWN, ReflectanceScale, rescaled, thinned
from xcd.kernels.checks import require
from xcd.products.calibration import calibrated
from xcd.raster.cube import Cube


@dataclass(frozen=True)
class OpticalBands:
    """Some of a pair's bands, and what turns them into physical values."""

    names: tuple[str, ...]
    """Their common names; or the name of one index."""
    positions: tuple[int, ...]
    scale: ReflectanceScale

    @classmethod
    def of(cls, pair: Cube, names: Sequence[str]) -> "OpticalBands":
        """Find bands that the pair has, and their scale."""
        if names[0] in INDICES:
            return cls.guess(pair, names)
        positions = band_positions(pair, names)
        scale = ReflectanceScale.of(pair, positions, names)
        if scale.reading == UNKNOWN:
            warn(
                "The values are on no known scale, so reflectance is a rough guess, and a wrong one if the bands were "
                "stretched one by one: check the map, or give scale_factor= and add_offset= (--scale-factor, "
                "--add-offset)."
            )
        return cls(tuple(names), tuple(positions), scale)

    @classmethod
    def guess(cls, pair: Cube, names: Sequence[str]) -> "OpticalBands":
        """Do so from the stored values in the sample windows alone, with nothing more read and nothing said."""
        positions = band_positions(pair, names)
        if names[0] in INDICES:
            gain = np.full((pair.dates, 1), ready_index_scale(pair, names[0]))
            scale = ReflectanceScale(gain, np.zeros_like(gain), "a ready index")
        else:
            scale = ReflectanceScale.guess(thinned(pair.sample.pixels)[:, positions], names)
        return cls(tuple(names), tuple(positions), scale)

    def convert(self, values: np.ndarray) -> np.ndarray:
        """Select and scale these bands of an array of (date, band, ...) in memory."""
        return rescaled(values[:, list(self.positions)], self.scale.scale, self.scale.offset)

    def read(self, pair: Cube) -> Field:
        """Give (date, band), with no data wherever one of these bands has none on either date."""
        chosen = calibrated(pair).field[:, list(self.positions)]
        return self.scale.apply(pair.derive(chosen, self.names).jointly_valid().field)

    def describe(self) -> str:
        """Say what is read, for a note."""
        return f"{', '.join(self.names)} (read as {self.scale.reading})"

    def check(self, bands: int) -> None:
        """Raise a ValueError unless these bands, read from a file, can be among that many."""
        require(len(self.names) == len(self.positions) == len(set(self.names)), "the bands do not match their names")
        for position in self.positions:
            check_int("a band's position", position, 0, bands - 1)
        self.scale.check(len(self.names))
