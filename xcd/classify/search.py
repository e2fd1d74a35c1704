"""Two ways to search a box of parameters for the point of highest quality."""

from collections.abc import Callable
from itertools import product

import numpy as np

Quality = Callable[[np.ndarray], np.ndarray]
"""From (point, parameter) to the quality of each point."""

GRID_STEPS = 5

PARTICLES = 8
ROUNDS = 5

# Clerc's constriction coefficients, with which a swarm settles.
INERTIA = 0.73
ATTRACTION = 1.496


def grid_search(quality: Quality, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the best point of an even grid from ``low`` to ``high``."""
    axes = [np.linspace(start, end, GRID_STEPS) for start, end in zip(low, high)]
    points = np.array(list(product(*axes)))
    return points[quality(points).argmax()]


def particle_swarm(quality: Quality, low: np.ndarray, high: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    """Return the best point that a swarm visits between ``low`` and ``high``.

    In each round, a particle is drawn towards the best place that it has seen and the best that any has.
    """
    positions = random.uniform(low, high, (PARTICLES, len(low)))
    velocities = np.zeros_like(positions)
    personal_best = positions.copy()
    best_quality = quality(positions)
    for _ in range(ROUNDS - 1):
        swarm_best = personal_best[best_quality.argmax()]
        personal_pull = random.uniform(0, ATTRACTION, positions.shape) * (personal_best - positions)
        social_pull = random.uniform(0, ATTRACTION, positions.shape) * (swarm_best - positions)
        velocities = INERTIA * velocities + personal_pull + social_pull
        positions = np.clip(positions + velocities, low, high)

        new_quality = quality(positions)
        improved = new_quality > best_quality
        personal_best[improved] = positions[improved]
        best_quality = np.maximum(new_quality, best_quality)
    return personal_best[best_quality.argmax()]
