"""The bands that an event method reads, as reflectance or as a ready index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcd.engine.field import Field
from xcd.errors import check_int
from xcd.features.indices import INDICES, band_positions, ready_index_scale
from xcd.features.reflectance import ReflectanceScale, rescaled, thinned
from xcd.kernels.checks import require
from xcd.products.calibration import calibrated
from xcd.raster.cube import Cube


def sampled_spectra(pair: Cube, names: Sequence[str]) -> np.ndarray:
    """Give (date, band, pixel) physical values of the sample windows, with nothing more read and nothing said."""
    pixels = thinned(pair.sample.pixels)[:, band_positions(pair, names)]
    if names[0] in INDICES:
        return pixels * np.float32(ready_index_scale(pair, names[0]))
    guess = ReflectanceScale.guess(pixels, names)
    return rescaled(pixels, guess.scale, guess.offset)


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
        positions = band_positions(pair, names)
        if names[0] in INDICES:
            identity = ReflectanceScale.identity(pair.dates, 1)
            scale = replace(identity, scale=identity.scale * ready_index_scale(pair, names[0]), reading="a ready index")
        else:
            scale = ReflectanceScale.of(pair, positions, names)
        return cls(tuple(names), tuple(positions), scale)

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
