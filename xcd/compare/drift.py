"""What ground without the event did between the dates: season, sun and haze."""

from dataclasses import dataclass

import numpy as np

from xcd.errors import check_float
from xcd.kernels.populations import populations

LEAST_SHARE = 0.05
"""A smaller population is not taken for the unchanged ground."""

MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class Drift:
    """The centre and the standard deviation of some measure of change, on ground without the event."""

    centre: float = 0.0
    spread: float = 0.0

    @classmethod
    def of(cls, changes: np.ndarray) -> "Drift":
        """Describe values that are known to be mostly of such ground, by their median and its absolute deviation."""
        if not changes.size:
            return cls()
        centre = np.median(changes)
        return cls(float(centre), MAD_TO_SIGMA * float(np.median(np.abs(changes - centre))))

    @classmethod
    def of_least_changed(cls, changes: np.ndarray, width: float) -> "Drift":
        """Describe the population that changed least. It need not be the largest: an event may cover most of a scene.

        ``width`` is the least difference between populations that matters.
        """
        if not changes.size:
            return cls()
        every = populations(changes, width)
        least_share = min(LEAST_SHARE, max(population.share for population in every))
        large = [population for population in every if population.share >= least_share]
        steadiest = min(large, key=lambda population: abs(population.centre))
        return cls(steadiest.centre, steadiest.spread)

    def margin(self, deviations: float, least: float, most: float = np.inf) -> float:
        """Find how far from the centre a real change lies: some deviations, within physical bounds."""
        return min(max(deviations * self.spread, least), most)

    def check(self) -> None:
        """Raise a ValueError unless this drift, read from a file, could have been measured."""
        check_float("the centre of a drift", self.centre)
        check_float("the spread of a drift", self.spread, 0)
