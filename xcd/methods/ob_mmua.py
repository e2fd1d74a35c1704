"""OB-MMUA: object-based change detection by multiple classifiers and multi-scale uncertainty analysis. No labels.

Tan, Zhang, Wang and Chen (2019), Object-Based Change Detection Using Multiple Classifiers and Multi-Scale
Uncertainty Analysis, Remote Sensing. Sections and equations are that paper's; its figure 4 is the flowchart.

1. Put the second date on the first one's radiometric scale (section 2.1.1).
2. Segment the stacked dates into nested objects, at a few scales around the optimal one (2.2.1).
3. Threshold a change vector into a first map, and draw training pixels from the objects that it is sure of (2.1.2).
4. Select spectral, texture, morphological and Gabor features. Their differences are the difference image (2.1.2).
5. From the coarsest scale to the finest (2.3):

   a. three classifiers map the pixels that are not settled yet;
   b. Dempster's rule fuses their maps over each object, and the objects that are certain are settled (2.2.2);
   c. each classifier gains training pixels that the other two, and the settled neighbours, agree on (2.2.3).

``fit`` does all of this on a bounded sample of the scene, and keeps each scale's classifiers. ``predict`` applies
them to the whole scene. A ``Field`` is a raster that is computed only on demand, and ``ArraySource`` makes one of an
array. docs/methods.md lists where the defaults depart from the paper.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from xcd import limits
from xcd.classify.evidence import CERTAINTY, belief_in_change
from xcd.classify.nearest import MOST_NEIGHBOURS
from xcd.classify.svm import TunedSVM
from xcd.classify.threshold import split_histogram, warn_of_one_population
from xcd.classify.tritraining import CLASSIFIERS, TrainingSet, Trio, add_samples, pixel_votes, train_trio
from xcd.classify.uncertainty import Decision, certain_classes, settle
from xcd.compare.mad import Mad, pixel_sample
from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import ArraySource, Field
from xcd.engine.persist import persist
from xcd.engine.run import in_this_process
from xcd.errors import check_float, note
from xcd.features.differences import (
    absolute_differences,
    change_intensity,
    difference_image,
    normalised_bytes,
    top_differences,
)
from xcd.features.layers import Layer, all_layers
from xcd.features.scaling import Levels
from xcd.kernels.checks import check_array, require
from xcd.kernels.norm import vector_length
from xcd.methods.options import Publishable, Segmenting, option
from xcd.prepare.radiometry import Gains, invariant_pixels
from xcd.raster.cube import Cube
from xcd.raster.result import Result
from xcd.segment.merging import Criterion, segment_hierarchy
from xcd.segment.objects import object_means
from xcd.segment.scale import best_scale, even_weights
from xcd.stats.histogram import Histogram
from xcd.stats.sample import gather
from xcd.stats.windows import SampleWindows, read_whole, sample_mosaic, sample_windows

VECTORS = ("mad", "features")

GREY_LEVELS = 32
"""Of the co-occurrence textures."""

LAYERS_PER_FAMILY = {"spectral": 1, "glcm": 4, "morphology": 3, "gabor": 1}
"""The layers that are selected for each band: nine in all, as in table 1 and equation 1."""

FEWEST_SAMPLES = 4
"""Of a class, with which the classifiers can be trained."""


@dataclass(frozen=True)
class Options(Segmenting, Publishable):
    scale_factors: tuple[float, ...] = option((1.5, 1.0, 0.6), "The scales, as multiples of scale.", above=True)
    windows: tuple[int, ...] = option((3, 5, 7), "Sides of the texture windows.", 3, limits.WINDOW, odd=True)
    radii: tuple[int, ...] = option((3, 5, 7), "Radii of the morphological discs.", 1, limits.WINDOW // 2)
    vector: str = option(
        "mad", "The first map's change vector: mad, or the paper's features.", choices=VECTORS, paper="features"
    )
    ranking_trees: int = option(100, "Trees in the forest that ranks the features.", 1, 5000, paper=400)
    ranking_features: int | None = option(
        None, "Features that it tries at a split; by default the root of their number.", 1, limits.BANDS, paper=6
    )
    top_quantile: float = option(0.999, "The quantile of a feature's differences that becomes 1.", 0.5, 1, paper=1.0)
    certainty: float = option(CERTAINTY, "The share, or belief, above which an object is certain.", 0.5, 0.999)
    samples: int = option(
        500, "First training pixels of each class, and pixels added at each scale.", FEWEST_SAMPLES, 10_000
    )
    neighbours: int = option(4, "k of the nearest neighbours.", 1, MOST_NEIGHBOURS)
    trees: int = option(60, "Extra trees; the paper has 600.", 1, 5000, paper=600)


@dataclass(frozen=True)
class State:
    """What ``fit`` found. Where it found no sure change, it stops early and leaves the later fields empty."""

    gains: Gains
    """The radiometric correction."""
    weights: np.ndarray
    """Of each date and band in the segmentation."""
    scales: tuple[float, ...]
    """From coarse to fine."""
    levels: Levels
    """The grey levels of the textures."""
    layers: tuple[Layer, ...] = ()
    """The selected features."""
    tops: np.ndarray | None = None
    """The difference in each of them that is normalised to 1."""
    trios: tuple[Trio, ...] = ()
    """The three classifiers of each scale."""
    features: tuple[str, ...] = ()
    """The names of all the features that were ranked."""
    importances: np.ndarray | None = None

    def summary(self) -> dict[str, Any]:
        return {"scales": self.scales, "layers used": f"{len(self.layers)} of {len(self.features)}"}

    def check(self, bands: int, options: Options) -> None:
        self.gains.check(bands)
        self.levels.check(bands)
        require(self.levels.count == GREY_LEVELS, f"the textures have {self.levels.count} grey levels")
        check_array("the segmentation's weights", self.weights, (2 * bands,), low=0)
        require(1 <= len(self.scales) <= len(options.scale_factors), f"there are {len(self.scales)} scales")
        require(list(self.scales) == sorted(set(self.scales), reverse=True), "the scales are out of order")
        for scale in self.scales:
            check_float("a scale", scale, 0)
        if not self.trios:
            return
        require(len(self.trios) == len(self.scales), "not every scale has its classifiers")
        require(len(self.layers) <= bands * sum(LAYERS_PER_FAMILY.values()), "too many features are selected")
        require(list(self.layers) == sorted(self.layers), "the features are out of order")
        for layer in self.layers:
            layer.check(bands)
        check_array("the features' ranges", self.tops, (len(self.layers),), above=0)
        for trio in self.trios:
            trio.check(len(self.layers))


class Segmentation(NamedTuple):
    """The weight of each date and band, the scales from coarse to fine, and which of those is the optimal one."""

    weights: np.ndarray
    scales: tuple[float, ...]
    optimal_level: int


def fit(pair: Cube, options: Options) -> State:
    """Train three classifiers for each scale, on samples that grow from one scale to the next."""
    # Step 1: normalise on pseudo-invariant pixels. All that follows works on a small scene whole, or on a mosaic of
    # windows of a large one.
    pixels = pixel_sample(pair, options.seed)
    gains = Gains.matching(invariant_pixels(pixels))
    mosaic = sample_mosaic(gains.apply(pair.jointly_valid()).field)
    with in_this_process():
        return fit_mosaic(mosaic, pixels, gains, pair.names, options)


def fit_mosaic(
    mosaic: np.ndarray, pixels: np.ndarray, gains: Gains, band_names: Sequence[str], options: Options
) -> State:
    """Steps 2 to 5, on the normalised mosaic."""
    image = ArraySource(mosaic)
    windows = sample_windows(image)

    # Step 2: segment.
    weights, scales, optimal_level = choose_scales(windows, options)
    segments = persist(*segment(image, weights, scales, options))
    levels = Levels.robust(windows, GREY_LEVELS)
    state = State(gains, weights, scales, levels)

    # Step 3: draw the first samples. The paper's change vector is made of the features, which cannot be selected
    # without samples, so with vector="features" the bands stand in for them until step 4 is done.
    by_mad = options.vector == "mad"
    intensity = mad_intensity(image, pixels, gains) if by_mad else band_intensity(mosaic, weights)
    samples = first_samples(intensity, segments[optimal_level], options, final=by_mad)
    if samples is None:
        return _without_change(state)

    # Step 4: select features, and make the difference image.
    candidates = all_layers(len(band_names), options.windows, options.radii)
    importances = rank_layers(image, candidates, levels, samples, options)
    layers = best_per_family(candidates, importances)
    raw_differences = read_whole(absolute_differences(image, layers, levels))
    tops = top_differences(raw_differences, options.top_quantile)
    differences = normalised_bytes(raw_differences, tops)
    del raw_differences  # four times the size, and not needed while the classifiers train
    names = tuple(layer.name(band_names) for layer in candidates)
    state = replace(state, layers=layers, tops=tops, features=names, importances=importances)
    if not by_mad:
        samples = first_samples(change_intensity(differences), segments[optimal_level], options, final=True)
        if samples is None:
            return _without_change(state)

    # Step 5: train, scale by scale.
    return replace(state, trios=train_scale_by_scale(differences, segments, samples, options))


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Settle each object at the coarsest scale at which it is certain. One that never is takes the likelier class."""
    image = state.gains.apply(pair.jointly_valid()).field
    if not state.trios:
        return Decision.no_change(image).to_result(state.scales)

    segments = segment(image, state.weights, state.scales, options)
    assert state.tops is not None
    differences = difference_image(image, state.layers, state.levels, state.tops)
    differences = checkpoint(differences, "features")  # computed once for all the scales

    decision = None
    for level, trio in enumerate(state.trios):
        decision = decide(differences, trio, segments[level], level, decision, options.certainty)
    assert decision is not None
    return decision.to_result(state.scales)


def choose_scales(windows: SampleWindows, options: Options) -> Segmentation:
    """Step 2: set the scales around the one with the lowest global score (equations 5 to 8)."""
    weights = even_weights(windows).ravel()
    optimal = options.scale or best_scale(windows, Criterion(weights, options.shape, options.compactness))
    rounded_scales = {float(f"{optimal * factor:.3g}") for factor in options.scale_factors}
    scales = tuple(sorted(rounded_scales, reverse=True))
    optimal_level = int(np.argmin(np.abs(np.array(scales) - optimal)))
    return Segmentation(weights, scales, optimal_level)


def segment(image: Field, weights: np.ndarray, scales: tuple[float, ...], options: Options) -> list[Field]:
    """Step 2: merge the stacked dates from fine to coarse (figure 2). Returns the objects from coarse to fine."""
    criterion = Criterion(weights, options.shape, options.compactness)
    fine_to_coarse = segment_hierarchy(image, criterion, scales[::-1])
    return fine_to_coarse[::-1]


def mad_intensity(image: Field, pixels: np.ndarray, gains: Gains) -> np.ndarray:
    """Step 3: the length of each pixel's IR-MAD variates, which takes the place of equation 3 by default."""
    normalised_pixels = pixels * gains.gain[..., None] + gains.offset[..., None]
    variates = read_whole(Mad.for_mapping(normalised_pixels).apply(image))[0]
    return _rounded_length(variates)


def band_intensity(mosaic: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Step 3: equation 3 for the bands alone, each scaled to the same spread."""
    before, after = mosaic
    return _rounded_length((after - before) * weights[: len(before), None, None])


def _rounded_length(vectors: np.ndarray) -> np.ndarray:
    """Rounded, so that dates which differ by rounding errors alone do not differ."""
    return np.round(vector_length(vectors)[0], 2)


def first_samples(intensity: np.ndarray, objects: Field, options: Options, final: bool) -> TrainingSet | None:
    """Step 3: threshold the change intensity, and draw pixels of each class from the objects that are certain.

    Returns None if a class has too few. Only the ``final`` first map warns of a doubtful threshold.
    """
    # Equation 4, with the threshold that EM finds.
    threshold, one_population = split_histogram(Histogram.of(intensity), "em")
    if one_population and final:
        warn_of_one_population("em")
    first_map = np.where(np.isnan(intensity), np.nan, intensity > threshold).astype(np.float32)

    # An object is certain if enough of it is of one class. A sample must itself be of that class.
    changed_share = read_whole(object_means(ArraySource(first_map[None]), objects))[0]
    surely_unchanged = (changed_share < 1 - options.certainty) & (first_map == 0)
    surely_changed = (changed_share > options.certainty) & (first_map == 1)

    rng = np.random.default_rng(options.seed)
    unchanged = rng.permutation(np.flatnonzero(surely_unchanged))[: options.samples]
    changed = rng.permutation(np.flatnonzero(surely_changed))[: options.samples]
    if min(len(unchanged), len(changed)) < FEWEST_SAMPLES:
        return None
    return TrainingSet(np.r_[unchanged, changed], np.repeat([0, 1], [len(unchanged), len(changed)]))


def rank_layers(
    image: Field, layers: list[Layer], levels: Levels, samples: TrainingSet, options: Options
) -> np.ndarray:
    """Step 4: the Gini importance of each layer's difference, in a random forest trained on the samples."""
    rows, cols = np.divmod(samples.pixels, image.shape[1])
    table = gather(absolute_differences(image, layers, levels), rows, cols)
    per_split = min(options.ranking_features, len(layers)) if options.ranking_features else "sqrt"
    forest = RandomForestClassifier(options.ranking_trees, max_features=per_split, random_state=options.seed)
    return forest.fit(table, samples.classes).feature_importances_


def best_per_family(layers: list[Layer], importances: np.ndarray) -> tuple[Layer, ...]:
    """Step 4: select the most important layers of each feature family and band (table 1)."""
    groups = defaultdict(list)
    for index in np.argsort(-importances, kind="stable"):
        layer = layers[index]
        groups[layer.family, layer.band].append(layer)
    best = []
    for (family, _), ranked in groups.items():
        best += ranked[: LAYERS_PER_FAMILY[family]]
    return tuple(sorted(best))


def train_scale_by_scale(
    differences: np.ndarray, segments: list[Field], samples: TrainingSet, options: Options
) -> tuple[Trio, ...]:
    """Step 5: the loop of section 2.3. Returns the classifiers of each scale, from coarse to fine."""
    rng = np.random.default_rng(options.seed)
    training_sets = [samples] * CLASSIFIERS
    svm = TunedSVM("grid", random_state=options.seed)
    trio = train_trio(differences, training_sets, svm, options.neighbours, options.trees, options.seed)
    tuned_svm = TunedSVM(C=svm.C_, gamma=svm.gamma_)  # the grid is searched only once

    trios = [trio]
    decision = None
    for level, objects in enumerate(segments[:-1]):  # nothing is learnt from the finest scale
        decision = decide(ArraySource(differences), trio, objects, level, decision, options.certainty)
        decided = read_whole(decision.layers)
        decision = Decision(ArraySource(decided))  # so that the next scale does not compute it again

        training_sets = add_samples(differences, training_sets, trio, certain_classes(decided), options.samples, rng)
        trio = train_trio(differences, training_sets, tuned_svm, options.neighbours, options.trees, options.seed)
        trios.append(trio)
    return tuple(trios)


def decide(
    differences: Field, trio: Trio, objects: Field, level: int, earlier: Decision | None, certainty: float
) -> Decision:
    """Steps 5a and 5b, at one scale: classify what is unsettled, fuse the maps, and settle the certain objects."""
    votes = pixel_votes(differences, trio, None if earlier is None else earlier.unsettled())
    belief = belief_in_change(votes, objects)  # equations 10 and 11
    return settle(belief, level, certainty, earlier)  # equation 12


def _without_change(state: State) -> State:
    note("No object is surely changed in the first map, so nothing is mapped as changed.")
    return state
