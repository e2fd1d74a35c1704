"""gcForest with multi-scale fusion, for SAR. No labels.

Ma et al. (2019), Change Detection Based on Multi-Grained Cascade Forest and Multi-Scale Fusion for SAR Images.
Sections and equations are that paper's; its figure 3 is the flowchart.

1. Pre-classify: take the log-ratio, denoise it by non-local means, and split it by fuzzy c-means (section 3.1).
2. Draw training patches where this first map agrees with its neighbourhood.
3. Scan patches of several sizes with forests, and grow a cascade of forests on their class vectors (2.3, 2.4, 3.2).
4. Map the probability of change, refine it by the gradients of the difference image, and threshold it (3.3).

docs/methods.md lists where the defaults depart from the paper.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcd import limits
from xcd.classify.agreement import locally_consistent
from xcd.classify.cascade import CascadeForest
from xcd.classify.refinement import refine_by_gradients
from xcd.classify.scanning import LARGEST_PATCH, Grain, PatchForest, fit_forests
from xcd.classify.threshold import split_histogram, warn_of_one_population
from xcd.compare.backscatter import LogScale
from xcd.compare.difference import difference
from xcd.engine.field import Field
from xcd.errors import InputError, note
from xcd.kernels.checks import check_array
from xcd.kernels.norm import vector_length
from xcd.methods import options
from xcd.methods.options import option
from xcd.prepare.denoise import estimate_noise, nl_means_field
from xcd.raster.cube import Cube
from xcd.raster.result import Result, above, thresholded_result
from xcd.stats.histogram import histograms
from xcd.stats.sample import Sample, sample_classes

# The default h of equation 7, in standard deviations of the log-ratio's noise.
SIGNED_SMOOTHING = 1.4
ABSOLUTE_SMOOTHING = 0.28

RARE_CLASS_BOOST = 2.5
"""How much oftener than by its share the rarer class is drawn, so that the forests see its edges."""

GREATEST_IMBALANCE = 20
"""When boosted, the rarer class is drawn at least once for this many of the other."""

FEWEST_SAMPLES = 8
"""Of a class, with which the forests can be trained."""


@dataclass(frozen=True)
class Options(options.Publishable):
    offset: float | None = option(None, "Added before the logarithm; the paper's 1 suits 8-bit data only.", paper=1.0)
    search_radius: int = option(4, "Radius of the non-local means search.", 1, 50)
    patch_radius: int = option(1, "Radius of the patches that non-local means compares.", 0, 15, paper=2)
    smoothing: float | None = option(
        None, "The h of non-local means; by default scaled to the noise.", above=True, paper=0.5
    )
    distance_weight: float = option(
        1.0, "The distance of two patches, as a multiple of their mean squared difference.", 1e-6, 1e6, paper=0.5
    )
    signed: bool = option(True, "Denoise the log-ratio before its sign is dropped; the paper does not.", paper=False)
    agreement: int = option(7, "Side of the window that must agree with a training pixel.", 1, 99, odd=True)
    patch_sizes: tuple[int, ...] = option((3, 4), "Sides of the patches that are fused.", 1, LARGEST_PATCH)
    scan_sizes: tuple[int, ...] | None = option(None, "Side of each patch's scanning window.", 1, LARGEST_PATCH)
    samples: int = option(20_000, "Training pixels.", 2 * FEWEST_SAMPLES, limits.SAMPLES, paper=200_000)
    halves: bool = option(True, "Train the scanning forests and the cascade on different halves of them.", paper=False)
    scan_trees: int = option(8, "Trees in each scanning forest.", 1, 1000)
    leaf: int = option(3, "The fewest samples in a leaf of a scanning tree; the paper has 1.", 1, unstated=1, paper=1)
    forests: int = option(3, "Forests in each layer of the cascade.", 1, 100)
    trees: int = option(10, "Trees in each forest of the cascade.", 1, 1000)
    max_layers: int = option(4, "The most layers that the cascade may grow.", 1, 100, paper=100)
    refine: bool = option(True, "Refine the probability by gradient histograms.")
    threshold: float = option(0.5, "The probability above which a pixel has changed.", 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        windows = self.scan_sizes or self.patch_sizes
        too_large = any(window > patch for window, patch in zip(windows, self.patch_sizes))
        if len(windows) != len(self.patch_sizes) or too_large:
            raise InputError("scan_sizes needs one size for each of patch_sizes, and none larger than its patch.")

    @property
    def grains(self) -> list[Grain]:
        """Each patch size with its scanning window."""
        windows = self.scan_sizes or different_windows(self.patch_sizes)
        return [Grain(patch, window, forests=()) for patch, window in zip(self.patch_sizes, windows)]


def different_windows(patch_sizes: tuple[int, ...]) -> list[int]:
    """Choose windows of half of each patch, widened where needed so that they differ (section 3.2)."""
    windows: list[int] = []
    for patch in patch_sizes:
        window = (patch + 1) // 2
        while window in windows and window < patch:
            window += 1
        windows.append(window)
    return windows


@dataclass(frozen=True)
class State:
    """What ``fit`` found."""

    scale: LogScale
    """How backscatter becomes its logarithm, in whole steps."""
    smoothing: np.ndarray
    """Each band's h of non-local means, in those steps."""
    signed: bool
    """The log-ratio is denoised before its sign is dropped, and not after."""
    first_threshold: float
    forest: PatchForest | None
    """None where the first map is sure of no change at all."""

    def summary(self) -> dict[str, Any]:
        layers = len(self.forest.layers) if self.forest else 0
        return {"units": self.scale.units, "first threshold": self.first_threshold, "cascade layers": layers}

    def check(self, bands: int, options: Options) -> None:
        self.scale.check(bands)
        check_array("the smoothing", self.smoothing, (bands,), low=0)
        if self.forest is not None:
            self.forest.check(planes=2 * bands)


class FirstMap(NamedTuple):
    """The pre-classification, and the settings of ``State`` that gave it."""

    classes: Field
    smoothing: np.ndarray
    signed: bool
    threshold: float


class Training(NamedTuple):
    """A state, with the scikit-learn forests that it was made from."""

    state: State
    scanners: list[list[Any]]
    cascade: CascadeForest


def fit(pair: Cube, options: Options) -> State:
    """Train a cascade forest on the pixels that a first, rough map is sure of. Two passes."""
    return fit_with_forests(pair, options).state


def fit_with_forests(pair: Cube, options: Options) -> Training:
    """Do steps 1 to 3."""
    scale = LogScale.of(pair, options.offset)
    log_pair = scale.apply(pair)
    noise = estimate_noise(pair.sample.of(difference(log_pair).field).values)
    scale.check_gain(noise)

    first_map = preclassify(log_pair, scale, noise, options)
    sample = training_patches(log_pair, first_map, options)
    unchanged_count, changed_count = np.bincount(sample.classes, minlength=2)

    cascade = CascadeForest(options.forests, options.trees, options.max_layers, random_state=options.seed)
    if changed_count < FEWEST_SAMPLES:
        note("The first map has no coherent change to learn from, so nothing is mapped as changed.")
        forest = None
        scanners: list[list[Any]] = []
    elif unchanged_count < FEWEST_SAMPLES:
        raise InputError("The first map has no coherent unchanged ground to learn from: use a larger area.")
    else:
        patches = sample.values.reshape(len(sample), -1, *sample.values.shape[-2:])  # dates and bands become planes
        settings = {"n_estimators": options.scan_trees, "min_samples_leaf": options.leaf, "random_state": options.seed}
        forest, scanners = fit_forests(patches, sample.classes, options.grains, settings, cascade, options.halves)
    state = State(scale, first_map.smoothing, first_map.signed, first_map.threshold, forest)
    return Training(state, scanners, cascade)


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Do step 4."""
    log_pair = state.scale.apply(pair)
    if state.forest is None:
        probability = log_pair.field.map(_zero_where_valid, leading_shape=())
    else:
        probability = state.forest.probability(log_pair.field)
        if options.refine:
            differences = difference_image(log_pair, state.scale, state.smoothing, state.signed, options)
            probability = refine_by_gradients(probability, differences)
    return thresholded_result(probability, options.threshold, "probability")


def difference_image(log_pair: Cube, scale: LogScale, smoothing: np.ndarray, signed: bool, options: Options) -> Field:
    """Take the log-ratio (equation 5), denoise it (equations 6 to 9), and return its length over the bands."""
    log_ratio = difference(log_pair, absolute=not signed).field
    denoised = nl_means_field(log_ratio, options.search_radius, options.patch_radius, smoothing)
    return denoised.map(_in_log_units, scale.step).map(vector_length, leading_shape=(1, 1))


def preclassify(log_pair: Cube, scale: LogScale, noise: np.ndarray, options: Options) -> FirstMap:
    """Step 1: split the difference image by fuzzy c-means, in one pass.

    Where change is too rare for the clustering to find, it splits the noise. Strong smoothing makes that noise
    coherent, so a second pass then smooths the absolute ratio lightly. Step 2 removes the scattered false alarms.
    """
    for signed in (True, False) if options.signed else (False,):
        if options.smoothing is None:
            smoothing = (SIGNED_SMOOTHING if signed else ABSOLUTE_SMOOTHING) * noise
        else:
            smoothing = options.smoothing / scale.step
        smoothing = smoothing / np.sqrt(options.distance_weight)
        differences = difference_image(log_pair, scale, smoothing, signed, options)
        (histogram,) = histograms(differences)
        threshold, one_population = split_histogram(histogram, "fcm")
        if not one_population:
            break
    if one_population:
        warn_of_one_population("fcm")
    return FirstMap(above(differences.reshape(), threshold), smoothing, signed, threshold)


def training_patches(log_pair: Cube, first_map: FirstMap, options: Options) -> Sample:
    """Step 2: in one pass, draw patches around the pixels of the first map that their neighbours agree with."""
    agreed = locally_consistent(first_map.classes, options.agreement)
    radius = max(options.patch_sizes) // 2
    candidates = sample_classes(agreed, options.samples, options.seed, log_pair.field, radius)

    weights = candidates.totals.astype(float)
    if first_map.signed:  # otherwise much of the rarer class is noise, which is not to be boosted
        commonest = weights.max()
        weights = np.clip(RARE_CLASS_BOOST * weights, commonest / GREATEST_IMBALANCE, commonest) * (weights > 0)
    sizes = np.ceil(options.samples * weights / max(weights.sum(), 1)).astype(int)
    return candidates.first(np.maximum(sizes, FEWEST_SAMPLES))


def _in_log_units(steps: np.ndarray, step: np.ndarray) -> np.ndarray:
    return steps * step.astype(np.float32)[:, None, None]


def _zero_where_valid(values: np.ndarray) -> np.ndarray:
    return values[0, 0] * 0
