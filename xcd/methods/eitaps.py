"""EITAPs: an ensemble of forests on the most important attribute profiles. It needs labels.

Wang, Du, Liu, Lu and Gao (2019), Change detection in high-resolution images based on feature importance and ensemble
method, Arabian Journal of Geosciences 12, 446. Its sections have no numbers; these are the four steps of its figure 1.

1. Thin and thicken each band of both dates by four attributes, at wide ranges of thresholds (equation 1).
2. Subtract the first date's profiles from the second's.
3. On a random sample, rank those differences by Gini importance (equation 2), and train a forest on the best of each
   attribute.
4. Repeat step 3 on other samples, and let the forests vote.

docs/methods.md lists where the defaults depart from the paper.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from xcd import limits
from xcd.classify.majority import FEATURE_GROUPS, MajorityVote, with_features_among
from xcd.classify.training import training_table
from xcd.engine.field import Field
from xcd.engine.threads import in_parallel
from xcd.errors import note
from xcd.features.profile_pixels import classify_profiles
from xcd.features.profiles import RULES, Filter, apply_filters, profile_of
from xcd.features.scaling import Levels
from xcd.io.labels import ClassMap
from xcd.kernels.attributes import ATTRIBUTES
from xcd.kernels.checks import check_class_codes, require
from xcd.kernels.trees import Trees
from xcd.methods import options
from xcd.methods.options import option
from xcd.raster.cube import Cube
from xcd.raster.result import Result, voted_result

FORESTS = {"extra": ExtraTreesClassifier, "random": RandomForestClassifier}

STEPS = np.arange(1, 21)
"""Each attribute has 20 evenly spaced thresholds."""

FEATURES_PER_SPLIT = 10
"""As in the paper's "Experimental setup"."""

ASSUMED_PIXEL_SIZE = 2.0
"""Metres, for an image without a CRS: the high resolution for which the method was made."""


@dataclass(frozen=True)
class Options(options.Publishable):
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
    forest: str = option(
        "extra", "The voting forests: extra trees, or the paper's random.", choices=tuple(FORESTS), paper="random"
    )
    both_dates: bool = option(True, "Classify the chosen layers of each date beside their difference.", paper=False)


@dataclass(frozen=True)
class State:
    """What ``fit`` found."""

    classes: tuple[str, ...]
    levels: Levels
    """The grey levels to which the bands are rounded."""
    filters: tuple[Filter, ...]
    """Those that any round chose."""
    forests: tuple[Trees, ...]
    """One for each round."""
    codes: np.ndarray
    """The classes that had training pixels."""
    features: tuple[str, ...]
    """The names of all the layers that were ranked."""
    importances: np.ndarray
    """Their mean over the rounds."""

    def summary(self) -> dict[str, Any]:
        return {"classes": self.classes, "layers used": f"{len(self.filters)} of {len(self.features)}"}

    def check(self, bands: int, options: Options) -> None:
        check_class_codes(self.classes, self.codes)
        self.levels.check(bands)
        require(1 <= len(self.filters) <= len(self.features), f"there are {len(self.filters)} filters")
        for attribute_filter in self.filters:
            attribute_filter.check(bands)
        require(len(self.forests) == options.rounds, f"there are {len(self.forests)} forests")
        for forest in self.forests:
            forest.check(FEATURE_GROUPS * len(self.filters), len(self.codes))


class Round(NamedTuple):
    """The outcome of step 3: every layer's importance, the indexes of the chosen ones, and a forest on those."""

    importances: np.ndarray
    chosen: np.ndarray
    forest: Trees


def fit(pair: Cube, options: Options, labels: ClassMap) -> State:
    """Train the voting forests. One pass over the labels, and one for the profiles at the training pixels."""
    levels = Levels.robust(pair.sample, options.levels)
    filters = all_filters(pair, levels, options)
    profiles = apply_filters(grey_levels(pair, levels), filters, options.rule)
    table, classes = training_table(profiles, labels, options.samples * options.rounds, options.seed, pair.field)

    attributes = np.array([attribute_filter.attribute for attribute_filter in filters])
    calls = [(table, classes, attributes, options, number) for number in range(options.rounds)]
    rounds: list[Round] = in_parallel(train_round, calls)

    # Prediction computes only the layers that some round chose.
    all_chosen = np.unique(np.concatenate([outcome.chosen for outcome in rounds]))
    return State(
        classes=labels.names,
        levels=levels,
        filters=tuple(filters[index] for index in all_chosen),
        forests=tuple(with_features_among(outcome.forest, outcome.chosen, all_chosen) for outcome in rounds),
        codes=np.unique(classes),
        features=tuple(_layer_name(attribute_filter, levels, pair.names) for attribute_filter in filters),
        importances=np.mean([outcome.importances for outcome in rounds], axis=0),
    )


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Step 4: give each pixel the class that most of the forests give it."""
    vote = MajorityVote(state.forests, state.codes)
    votes = classify_profiles(grey_levels(pair, state.levels), state.levels.count, state.filters, options.rule, vote)
    return voted_result(votes, state.classes)


def all_filters(pair: Cube, levels: Levels, options: Options) -> list[Filter]:
    """Step 1: list the filters of each band, at the thresholds that "Experimental setup" gives for Jiangyin."""
    area = options.area or np.unique(np.ceil(250 * STEPS / _pixel_size(pair, options))).tolist()
    diagonal = options.diagonal or (5.0 * STEPS).tolist()
    inertia = options.inertia or np.round(0.2 + 0.04 * STEPS, 2).tolist()
    std = np.array(options.std or np.abs(pair.sample.pixels).mean(dtype=np.float64) * STEPS / 400)

    filters = []
    level_widths = np.where(levels.high > levels.low, levels.high - levels.low, 1) / levels.count
    for band, level_width in enumerate(level_widths):
        std_in_levels = (std / level_width).tolist()
        filters += profile_of(band, {"area": area, "diagonal": diagonal, "inertia": inertia, "std": std_in_levels})
    return filters


def grey_levels(pair: Cube, levels: Levels) -> Field:
    """Step 1: round both dates to the grey levels that the filters work on."""
    return levels.apply(pair.jointly_valid().field)


def train_round(table: np.ndarray, classes: np.ndarray, attributes: np.ndarray, options: Options, number: int) -> Round:
    """Steps 2 and 3, on a new sample of a table that holds the first date's profiles and then the second's."""
    rng = np.random.default_rng([options.seed, number])
    rows = draw_rows(classes, options.samples, rng)
    before, after = np.split(table[rows], 2, axis=1)
    differences = after - before

    importances = _fit_forest("random", differences, classes[rows], options.trees, rng).feature_importances_
    ranked = np.argsort(-importances, kind="stable")
    chosen = np.concatenate([ranked[attributes[ranked] == attribute][: options.keep] for attribute in ATTRIBUTES])

    groups = [differences, before, after] if options.both_dates else [differences]
    features = np.hstack([group[:, chosen] for group in groups])
    forest = _fit_forest(options.forest, features, classes[rows], options.trees, rng)
    return Round(importances, chosen, Trees.of(forest))


def draw_rows(classes: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Draw up to ``most`` rows of each class, but no more than nine tenths of it, so that the rounds differ."""
    rows = []
    for label in np.unique(classes):
        members = np.flatnonzero(classes == label)
        count = min(most, math.ceil(len(members) * 9 / 10))
        rows.append(rng.permutation(members)[:count])
    return np.concatenate(rows)


def _fit_forest(kind: str, features: np.ndarray, classes: np.ndarray, trees: int, rng: np.random.Generator) -> Any:
    per_split = min(FEATURES_PER_SPLIT, features.shape[1])
    forest = FORESTS[kind](trees, max_features=per_split, random_state=int(rng.integers(limits.SEED)))
    return forest.fit(features, classes)


def _pixel_size(pair: Cube, options: Options) -> float:
    """Return the side of a pixel in metres: as given, or to two digits at the centre of the scene."""
    if options.pixel_size is not None:
        return options.pixel_size
    height, width = pair.grid.shape
    areas = pair.grid.pixel_areas(np.array([width / 2]), np.array([height / 2]))
    if areas is not None:
        return float(f"{np.sqrt(areas[0]):.2g}")
    note(
        f"Without a CRS, pixels are taken to be {ASSUMED_PIXEL_SIZE:g} m for the area thresholds; pixel_size= sets it."
    )
    return ASSUMED_PIXEL_SIZE


def _layer_name(attribute_filter: Filter, levels: Levels, bands: list[str]) -> str:
    """Name a layer, with a threshold of std in the image's own units and not in grey levels."""
    threshold = attribute_filter.threshold
    if attribute_filter.attribute == "std":
        threshold *= (levels.high - levels.low)[attribute_filter.band] / levels.count
    return replace(attribute_filter, threshold=float(f"{threshold:.4g}")).name(bands)
