"""A majority vote of forests over the layers of two dates (Wang et al. 2019, "Ensemble method").

The forests' features are all the layers' differences, then the layers of the first date, then those of the second.
"""

from dataclasses import replace

import numpy as np

from xcd.engine.field import Field
from xcd.kernels.trees import Trees, spaced_planes
from xcd.stats.sample import valid_pixels

FEATURE_GROUPS = 3
"""Difference, before and after."""


def with_features_among(forest: Trees, chosen: np.ndarray, all_chosen: np.ndarray) -> Trees:
    """Renumber the features of a forest that was trained on its ``chosen`` layers, to read them among sorted others."""
    group, layer = np.divmod(forest.feature, len(chosen))
    position = np.searchsorted(all_chosen, chosen)[layer]
    return replace(forest, feature=(group * len(all_chosen) + position).astype(np.int32))


def majority_vote(layers: Field, forests: tuple[Trees, ...], codes: np.ndarray) -> Field:
    """Classify (date, layer) values. Returns two layers: the class, and the share of the forests that vote for change.

    ``codes`` are the classes that the forests know, of which the first is "unchanged".
    """
    return layers.map(_majority_vote, forests, codes, leading_shape=(2,))


def _majority_vote(layers: np.ndarray, forests: tuple[Trees, ...], codes: np.ndarray) -> np.ndarray:
    valid = valid_pixels(layers[:, :1])
    pixels = np.flatnonzero(valid)
    planes = _feature_planes(layers)

    votes = np.zeros((len(codes), len(pixels)))
    mean_probability = np.zeros_like(votes)
    for forest in forests:
        probability = forest.of_planes(planes, pixels)
        votes += probability.argmax(axis=0) == np.arange(len(codes))[:, None]
        mean_probability += probability / len(forests)
    winner = (votes + mean_probability / 2).argmax(axis=0)  # less than a vote, so it only breaks ties

    result = np.full((2, *valid.shape), np.nan, np.float32)
    result[0, valid] = codes[winner]
    result[1, valid] = 1 - votes[0] / len(forests)
    return result


def _feature_planes(layers: np.ndarray) -> np.ndarray:
    _, count, height, width = layers.shape
    planes = spaced_planes(FEATURE_GROUPS * count, height * width)
    difference, before, after = np.split(planes[:, : height * width], FEATURE_GROUPS)
    before[:] = layers[0].reshape(count, -1)
    after[:] = layers[1].reshape(count, -1)
    np.subtract(after, before, out=difference)
    return planes
