"""An ensemble of forests on the most important attribute profiles (Wang et al. 2019)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from xcd import limits
from xcd.classify.training import training_table
from xcd.engine.field import Field
from xcd.engine.threads import in_parallel
from xcd.errors import note
from xcd.features.profiles import RULES, Filter, apply_filters, profile_of
from xcd.features.scaling import Levels
from xcd.io.labels import ClassMap
from xcd.kernels.attributes import ATTRIBUTES
from xcd.kernels.trees import Trees, spaced_planes
from xcd.methods import options
from xcd.methods.options import option
from xcd.raster.cube import Cube
from xcd.raster.result import Result, voted_result
from xcd.stats.sample import valid_pixels

FORESTS = {"extra": ExtraTreesClassifier, "random": RandomForestClassifier}
STEPS = np.arange(1, 21)
ASSUMED_PIXEL = 2.0
"""Metres, for an image without a CRS: the high resolution for which the method was made."""


@dataclass(frozen=True)
class Options(options.Options):
    area: tuple[float, ...] | None = option(None, "Thresholds in pixels; 250 to 5000 over the pixel size in metres.")
    diagonal: tuple[float, ...] | None = option(None, "Thresholds in pixels; 5 to 100 by default.")
    inertia: tuple[float, ...] | None = option(None, "Thresholds; 0.24 to 1 by default.")
    std: tuple[float, ...] | None = option(None, "Thresholds in the image's units; 0.25% to 5% of its mean.")
    pixel_size: float | None = option(None, "In metres, if the image's grid does not give it.", above=True)
    rule: str = option("direct", "How inertia and std filter: direct or subtractive.", choices=RULES)
    levels: int = option(256, "Grey levels to which each band is rounded.", 2, 2**16)
    keep: int = option(16, "Layers kept of each attribute.", 1, limits.BANDS)
    rounds: int = option(10, "Forests that vote, each on its own sample and layers.", 1, 250)
    samples: int = option(500, "The most training pixels of each class in a round.", 2, 100_000)
    trees: int = option(10, "Trees in a forest.", 1, 2000)
    forest: str = option("extra", "The voting forests: extra trees, or the paper's random.", choices=tuple(FORESTS))
    both_dates: bool = option(True, "Classify the chosen layers of each date beside their difference.")


@dataclass(frozen=True)
class State:
    classes: tuple[str, ...]
    levels: Levels
    filters: tuple[Filter, ...]
    """Those that any round chose; a forest's features count through their differences, then each date's."""
    forests: tuple[Trees, ...]
    codes: np.ndarray
    features: tuple[str, ...]
    importances: np.ndarray

    def summary(self) -> dict[str, Any]:
        return {"classes": self.classes, "layers used": f"{len(self.filters)} of {len(self.features)}"}


def all_filters(pair: Cube, options: Options, levels: Levels) -> list[Filter]:
    """The paper's wide ranges of thresholds. Those for std are in grey levels, as the profiles are."""
    areas = pair.grid.pixel_areas(np.array([pair.grid.shape[1] / 2]), np.array([pair.grid.shape[0] / 2]))
    size = options.pixel_size or (ASSUMED_PIXEL if areas is None else float(f"{np.sqrt(areas[0]):.2g}"))
    if areas is None and options.pixel_size is None and options.area is None:
        note(f"Without a CRS, pixels are taken to be {size:g} m for the area thresholds; pixel_size= sets it.")
    std = np.array(options.std or np.abs(pair.sample.pixels).mean(dtype=np.float64) * STEPS / 400)
    step = np.where(levels.high > levels.low, levels.high - levels.low, 1) / levels.count
    common = {
        "area": options.area or np.unique(np.ceil(250 * STEPS / size)).tolist(),
        "diagonal": options.diagonal or (5.0 * STEPS).tolist(),
        "inertia": options.inertia or np.round(0.2 + 0.04 * STEPS, 2).tolist(),
    }
    return [own for band, unit in enumerate(step) for own in profile_of(band, {**common, "std": (std / unit).tolist()})]


def profiles(pair: Cube, levels: Levels, filters: Any, rule: str) -> Field:
    return apply_filters(levels.apply(pair.jointly_valid().field), filters, rule)


def _round(table: np.ndarray, classes: np.ndarray, kinds: np.ndarray, options: Options, turn: int) -> tuple:
    """Draw a sample, rank all the differences, and train a forest on the best of each attribute."""
    rng, rows = np.random.default_rng([options.seed, turn]), []
    for members in (np.flatnonzero(classes == label) for label in np.unique(classes)):
        rows += list(rng.permutation(members)[: min(options.samples, -(-len(members) * 9 // 10))])
    (before, after), classes = np.split(table[rows], 2, axis=1), classes[rows]

    def forest(kind: str, features: np.ndarray) -> Any:
        settings = {"max_features": min(10, features.shape[1]), "random_state": int(rng.integers(limits.SEED))}
        return FORESTS[kind](options.trees, **settings).fit(features, classes)

    importance = forest("random", after - before).feature_importances_
    ranked = np.argsort(-importance, kind="stable")
    chosen = np.concatenate([ranked[kinds[ranked] == name][: options.keep] for name in ATTRIBUTES])
    columns = [own[:, chosen] for own in (after - before, before, after)[: 3 if options.both_dates else 1]]
    return importance, chosen, Trees.of(forest(options.forest, np.hstack(columns)))


def _among(forest: Trees, chosen: np.ndarray, used: np.ndarray) -> Trees:
    """A round's forest, reading its features from all the layers that are used."""
    group, own = np.divmod(forest.feature, len(chosen))
    return replace(forest, feature=(group * len(used) + np.searchsorted(used, chosen)[own]).astype(np.int32))


def _named(own: Filter, levels: Levels, bands: list[str]) -> str:
    unit = (levels.high - levels.low)[own.band] / levels.count if own.attribute == "std" else 1
    return replace(own, threshold=float(f"{own.threshold * unit:.4g}")).name(bands)


def fit(pair: Cube, options: Options, labels: ClassMap) -> State:
    """One pass over the labels, and one over the image for the profiles at the training pixels."""
    levels = Levels.robust(pair.sample, options.levels)
    filters = all_filters(pair, options, levels)
    layers = profiles(pair, levels, filters, options.rule)
    table, classes = training_table(layers, labels, options.samples * options.rounds, options.seed, pair.field)
    kinds = np.array([own.attribute for own in filters])
    rounds = in_parallel(_round, [(table, classes, kinds, options, turn) for turn in range(options.rounds)])
    used = np.unique(np.concatenate([chosen for _, chosen, _ in rounds]))
    return State(
        labels.names,
        levels,
        tuple(filters[index] for index in used),
        tuple(_among(forest, chosen, used) for _, chosen, forest in rounds),
        np.unique(classes),
        tuple(_named(own, levels, pair.names) for own in filters),
        np.mean([importance for importance, _, _ in rounds], axis=0),
    )


def _majority(layers: np.ndarray, forests: tuple[Trees, ...], codes: np.ndarray) -> np.ndarray:
    """The forests' mean probability only breaks ties."""
    valid, count = valid_pixels(layers[:, :1]), layers.shape[1]
    pixels, stack = np.flatnonzero(valid), spaced_planes(3 * count, valid.size)
    stack[count:, : valid.size] = layers.reshape(2 * count, -1)
    np.subtract(layers[1].reshape(count, -1), layers[0].reshape(count, -1), out=stack[:count, : valid.size])
    votes, shares = np.zeros((2, len(codes), len(pixels)))
    for forest in forests:
        own = forest.of_planes(stack, pixels)
        votes += own.argmax(axis=0) == np.arange(len(codes))[:, None]
        shares += own / len(forests)
    out = np.full((2, *valid.shape), np.nan, np.float32)
    out[:, valid] = codes[(votes + shares / 2).argmax(axis=0)], 1 - votes[0] / len(forests)
    return out


def predict(pair: Cube, state: State, options: Options) -> Result:
    layers = profiles(pair, state.levels, state.filters, options.rule)
    return voted_result(layers.map(_majority, state.forests, state.codes, leading_shape=(2,)), state.classes)
