"""The overlay of two segmentations: the pairs of objects, one of each, that share pixels."""

from typing import NamedTuple

import numpy as np


class ObjectPairs(NamedTuple):
    """The distinct pairs of objects in a block, found through its runs of pixels with the same pair.

    Attributes
    ----------
    pixels
        The flat index of one pixel of each pair.
    pair_of_run, run_lengths
        The runs, in the order of the pixels.
    """

    pixels: np.ndarray
    pair_of_run: np.ndarray
    run_lengths: np.ndarray

    @classmethod
    def of(cls, first_ids: np.ndarray, second_ids: np.ndarray) -> "ObjectPairs":
        """Find the pairs in two planes of object ids."""
        first_ids = first_ids.ravel()
        second_ids = second_ids.ravel()
        differs_from_previous = (first_ids[1:] != first_ids[:-1]) | (second_ids[1:] != second_ids[:-1])
        run_starts = np.flatnonzero(np.r_[True, differs_from_previous])

        # Ranks, unlike ids, are small enough to be joined into one number.
        _, first_ranks = np.unique(first_ids[run_starts], return_inverse=True)
        _, second_ranks = np.unique(second_ids[run_starts], return_inverse=True)
        keys = first_ranks * len(run_starts) + second_ranks
        _, first_runs, pair_of_run = np.unique(keys, return_index=True, return_inverse=True)
        return cls(run_starts[first_runs], pair_of_run, np.diff(run_starts, append=len(first_ids)))

    def paint(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Spread (layer, pair) values over the pixels of the block. Returns (layer, y, x)."""
        return values[:, self.pair_of_run].repeat(self.run_lengths, axis=1).reshape(len(values), *shape)
