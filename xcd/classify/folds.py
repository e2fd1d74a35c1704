"""Cross-validation by square blocks of ground, since a label says much about its neighbours."""

import numpy as np
from scipy.spatial import KDTree

FOLDS = 5

LEAST_DISTANCE = 4
"""Without unchanged labels to go by, a held-out label must lie this many pixels from the others."""


def block_ids(places: np.ndarray, side: int) -> np.ndarray:
    """Number the blocks that some (pixel, 2) rows and columns fall in, from 0."""
    return np.unique(places // side, axis=0, return_inverse=True)[1].ravel()


def block_folds(places: np.ndarray, changed: np.ndarray, side: int, seed: int) -> np.ndarray:
    """Give each label a fold. Whole blocks are dealt out in turn, those with most change first, to spread it."""
    blocks = block_ids(places, side)
    changed_counts = np.bincount(blocks, changed)
    shuffled = np.random.default_rng(seed).permutation(len(changed_counts))
    order = shuffled[np.argsort(-changed_counts[shuffled], kind="stable")]
    return (np.argsort(order) % FOLDS)[blocks]


def usable_sides(places: np.ndarray, changed: np.ndarray) -> list[int]:
    """List the sides of blocks, as powers of two, that leave each class in enough blocks to fill the folds."""
    classes = [places[members] for members in (changed, ~changed) if members.any()]
    sides = [1]
    while sides[-1] <= places.max():
        side = 2 * sides[-1]
        if any(block_ids(members, side).max() + 1 < min(FOLDS, len(members)) for members in classes):
            break
        sides.append(side)
    return sides


def distance_to_labels(labels: np.ndarray, places: np.ndarray) -> float:
    """Measure the median distance from some places to the nearest label, in pixels."""
    return float(np.median(KDTree(labels).query(places)[0]))


def matching_side(places: np.ndarray, changed: np.ndarray, scene: np.ndarray, seed: int) -> int:
    """Find the smallest blocks that put a held-out label nearly as far from the others as the scene's pixels are.

    Then held-out scores are as good as the map's, and no better (after Milà et al. 2022, Methods Ecol. Evol. 13,
    1304-1316). Random points need no blocks, and polygons need large ones. Change comes in patches by nature,
    so the unchanged labels decide, if there are any.
    """
    if np.count_nonzero(~changed) >= FOLDS:
        deciding = ~changed
        wanted = distance_to_labels(places[deciding], scene) / 2
    else:
        deciding = changed
        wanted = LEAST_DISTANCE
    sides = usable_sides(places, changed)
    for side in sides:
        folds = block_folds(places, changed, side, seed)[deciding]
        if _held_out_distance(places[deciding], folds) >= wanted:
            return side
    return sides[-1]


def _held_out_distance(places: np.ndarray, folds: np.ndarray) -> float:
    if len(np.unique(folds)) < 2:
        return np.inf
    distances = [KDTree(places[folds != fold]).query(places[folds == fold])[0] for fold in np.unique(folds)]
    return float(np.median(np.concatenate(distances)))
