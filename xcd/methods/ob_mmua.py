"""Multiple classifiers and multi-scale uncertainty analysis over objects, without labels (Tan et al. 2019)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd import limits
from xcd.classify import tritraining
from xcd.classify.evidence import CERTAINTY, belief, is_certain
from xcd.classify.selection import gini_importance
from xcd.classify.svm import TunedSVM
from xcd.classify.threshold import split_histogram, warn_of_one_population
from xcd.classify.tritraining import TrainingSet, Trio
from xcd.compare.difference import subtract_dates
from xcd.compare.mad import Mad, pixel_sample
from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import NODATA, ArraySource, Field
from xcd.engine.persist import persist
from xcd.errors import note
from xcd.features.layers import Layer, all_layers, compute_layers
from xcd.features.scaling import Levels
from xcd.kernels.norm import vector_length
from xcd.methods.options import Segmenting, option
from xcd.prepare.radiometry import Gains, invariant_pixels
from xcd.raster.cube import Cube
from xcd.raster.result import Result, above
from xcd.segment.merging import Criterion, segment_hierarchy
from xcd.segment.objects import object_means
from xcd.segment.scale import best_scale, even_weights
from xcd.stats.histogram import Histogram
from xcd.stats.sample import gather
from xcd.stats.windows import read_whole, sample_mosaic, sample_windows

TILE = 128
VECTORS = ("mad", "features")
KEPT = {"spectral": 1, "glcm": 4, "morphology": 3, "gabor": 1}
"""Layers of each family, for each band."""


@dataclass(frozen=True)
class Options(Segmenting):
    scale_factors: tuple[float, ...] = option((1.5, 1.0, 0.6), "The scales, as multiples of scale.", above=True)
    windows: tuple[int, ...] = option((3, 5, 7), "Sides of the texture windows.", 3, limits.WINDOW, odd=True)
    radii: tuple[int, ...] = option((3, 5, 7), "Radii of the morphological discs.", 1, limits.WINDOW // 2)
    vector: str = option("mad", "The first map's change vector: mad, or the paper's features.", choices=VECTORS)
    certainty: float = option(CERTAINTY, "The share, or belief, above which an object is certain.", 0.5, 0.999)
    samples: int = option(500, "First training pixels of each class, and pixels added at each scale.", 4, 10_000)
    neighbours: int = option(4, "k of the nearest neighbours.", 1, 32)
    trees: int = option(60, "Extra trees; the paper has 600.", 1, 5000)


@dataclass(frozen=True)
class State:
    gains: Gains
    weights: np.ndarray
    scales: tuple[float, ...]
    """From coarse to fine."""
    levels: Levels
    layers: tuple[Layer, ...] = ()
    tops: np.ndarray | None = None
    """The difference in each layer that is scaled to 1."""
    trios: tuple[Trio, ...] = ()
    """One for each scale; none if no object was surely changed."""
    features: tuple[str, ...] = ()
    importances: np.ndarray | None = None

    def summary(self) -> dict[str, Any]:
        return {"scales": self.scales, "layers used": f"{len(self.layers)} of {len(self.features)}"}

    def segments(self, image: Field, options: Options) -> list[Field]:
        criterion = Criterion(self.weights, options.shape, options.compactness)
        return segment_hierarchy(image, criterion, self.scales[::-1])[::-1]

    def differences(self, image: Field) -> Field:
        """The paper's D, in bytes."""
        layers = subtract_dates(compute_layers(image, self.layers, self.levels), absolute=True)[0]
        return checkpoint(layers.map(_as_bytes, self.tops, dtype=np.uint8), "features")


def _as_bytes(differences: np.ndarray, tops: np.ndarray) -> np.ndarray:
    return np.fmin(np.minimum(differences * (254 / tops).astype(np.float32)[:, None, None], 254) + 0.5, NODATA)


def _first_samples(intensity: np.ndarray, objects: Field, options: Options, warn: bool) -> TrainingSet | None:
    """CVA and EM, then random pixels of the objects that are nearly all of one class."""
    cut, single = split_histogram(Histogram.of(intensity), "em")
    if single and warn:
        warn_of_one_population("em")
    changed = np.where(np.isnan(intensity), np.nan, intensity > cut).astype(np.float32)
    share, rng = (read_whole(object_means(ArraySource(changed[None]), objects))[0], np.random.default_rng(options.seed))
    sure = (share < 1 - options.certainty) & (changed == 0), (share > options.certainty) & (changed == 1)
    pixels = [rng.permutation(np.flatnonzero(own))[: options.samples] for own in sure]
    return (np.concatenate(pixels), np.repeat([0, 1], list(map(len, pixels)))) if min(map(len, pixels)) > 3 else None


def _selected(image: Field, state: State, first: TrainingSet, names: list[str], options: Options) -> State:
    """The layers of each family and band that a forest finds most important."""
    layers, (pixels, classes) = all_layers(len(names), options.windows, options.radii), first
    differences = subtract_dates(compute_layers(image, layers, state.levels), absolute=True)[0]
    importance = gini_importance(gather(differences, *np.divmod(pixels, image.shape[1])), classes, options.seed)
    ranked = [layers[index] for index in np.argsort(-importance, kind="stable")]
    groups = {(own.family, own.band) for own in layers}
    chosen = [x for group in groups for x in [r for r in ranked if (r.family, r.band) == group][: KEPT[group[0]]]]
    features = tuple(own.name(names) for own in layers)
    return replace(state, layers=tuple(sorted(chosen)), features=features, importances=importance)


def prepared(pair: Cube, options: Options) -> tuple[State, np.ndarray, list[Field], TrainingSet | None]:
    """On an excerpt of the normalised pair: D, the segments from coarse to fine, and the first samples."""
    pixels = pixel_sample(pair, options.seed)
    gains = Gains.matching(invariant_pixels(pixels))
    values = sample_mosaic(gains.apply(pair.jointly_valid()).field)
    image = ArraySource(values)
    sample = sample_windows(image)
    weights = even_weights(sample).ravel()
    scale = options.scale or best_scale(sample, Criterion(weights, options.shape, options.compactness))
    scales = tuple(sorted({float(f"{scale * factor:.3g}") for factor in options.scale_factors}, reverse=True))
    state = State(gains, weights, scales, Levels.robust(sample, 32))
    segments = persist(*state.segments(image, options))
    optimal = segments[int(np.argmin(np.abs(np.array(scales) - scale)))]
    if options.vector == "mad":
        vector = read_whole(Mad.for_mapping(pixels * gains.gain[..., None] + gains.offset[..., None]).apply(image))[0]
    else:  # the features are not chosen yet
        vector = (values[1] - values[0]) * weights[: len(pair.bands), None, None]
    first = _first_samples(np.round(vector_length(vector)[0], 2), optimal, options, warn=options.vector == "mad")
    if first is None:
        return state, values, segments, None
    state = _selected(image, state, first, pair.names, options)
    differences = read_whole(subtract_dates(compute_layers(image, state.layers, state.levels), absolute=True)[0])
    tops = np.nanquantile(differences[:, ::3, ::3], 0.999, axis=(1, 2))
    state = replace(state, tops=np.where(tops > 0, tops, np.maximum(np.nanmax(differences, axis=(1, 2)), 1e-30)))
    layers = _as_bytes(differences, state.tops).astype(np.uint8)  # type: ignore[arg-type]
    if options.vector == "mad":
        return state, layers, segments, first
    intensity = np.where(layers[0] == NODATA, np.nan, vector_length(layers)[0])
    return state, layers, segments, _first_samples(intensity, optimal, options, warn=True)


def fit(pair: Cube, options: Options) -> State:
    """Train three classifiers for each scale, on samples that grow from one scale to the next."""
    state, layers, segments, first = prepared(pair, options)
    if first is None:
        note("No object is surely changed in the first map, so nothing is mapped as changed.")
        return state
    sets, trios, decided = [first] * 3, [], None
    svm, rng = TunedSVM("grid", random_state=options.seed), np.random.default_rng(options.seed)
    for level, objects in enumerate(segments):
        trios.append(tritraining.train_trio(layers, sets, svm, options.neighbours, options.trees, options.seed))
        if level + 1 < len(segments):
            found = read_whole(_decide(ArraySource(layers), decided, trios[-1], objects, level, options.certainty))
            certain = np.where(found[1] >= 0, found[0] > 0.5, NODATA).astype(np.uint8)
            sets = tritraining.add_samples(layers, sets, trios[-1], certain, options.samples, rng)
            svm, decided = TunedSVM(C=svm.C_, gamma=svm.gamma_), ArraySource(found)
    return replace(state, trios=tuple(trios))


def _votes(layers: np.ndarray, *others: Any) -> np.ndarray:
    *decided, trio = others
    wanted = (layers[0] != NODATA) & (decided[0][1] < 0 if decided else True)
    out = np.full((3, *wanted.shape), np.nan, np.float32)
    if wanted.any():
        out[:, wanted] = trio.chances(tritraining.rows_of(layers, np.flatnonzero(wanted))) > 0.5
    return out


def _settle(believed: np.ndarray, *others: Any) -> np.ndarray:
    *decided, level, certainty = others
    now = np.stack([believed, np.where(is_certain(believed, certainty) == 1, level, -1 + 0 * believed)])
    return np.where(decided[0][1] >= 0, decided[0], now) if decided else now


def _decide(layers: Field, decided: Field | None, trio: Trio, objects: Field, level: int, certainty: float) -> Field:
    """Two layers: the belief in change, and the level at which it became certain, or -1.

    Only the pixels of objects that are still uncertain are classified.
    """
    earlier = [] if decided is None else [decided]
    votes = layers.map(_votes, trio, others=earlier, leading_shape=(3,), dtype=np.float32, tile=TILE)
    return belief(votes, objects).map(_settle, level, certainty, others=earlier, leading_shape=(2,))


def _scale_of(level: np.ndarray, scales: tuple[float, ...]) -> np.ndarray:
    return np.r_[scales, 0][np.nan_to_num(level).astype(int)] + 0 * level


def _nothing(values: np.ndarray) -> np.ndarray:
    return np.stack([values[0, 0] * 0, values[0, 0] * 0 - 1])


def predict(pair: Cube, state: State, options: Options) -> Result:
    """``decided_at`` is the scale at which a pixel's object became certain, or 0 if the likelier class was taken."""
    image, decided = state.gains.apply(pair.jointly_valid()).field, None
    if state.trios:
        layers = state.differences(image)
        for level, (trio, objects) in enumerate(zip(state.trios, state.segments(image, options))):
            decided = _decide(layers, decided, trio, objects, level, options.certainty)
    views = {
        "change": lambda own: above(own[0], 0.5),
        "probability": lambda own: own[0],
        "decided_at": lambda own: own[1].map(_scale_of, state.scales),
    }
    return Result(decided or image.map(_nothing, leading_shape=(2,)), views)
