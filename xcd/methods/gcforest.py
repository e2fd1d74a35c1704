"""gcForest with multi-scale fusion, for SAR and without labels (Ma et al. 2019)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd import limits
from xcd.classify.agreement import locally_consistent
from xcd.classify.cascade import CascadeForest
from xcd.classify.scanning import Grain, PatchForest, fit_forests
from xcd.classify.threshold import split_histogram, warn_of_one_population
from xcd.compare.backscatter import LogScale
from xcd.compare.difference import difference
from xcd.engine.field import Field
from xcd.errors import InputError, note
from xcd.kernels import refine
from xcd.kernels.jit import contiguous
from xcd.kernels.norm import vector_length
from xcd.methods import options
from xcd.methods.options import option
from xcd.prepare.denoise import estimate_noise, nl_means_field
from xcd.raster.cube import Cube
from xcd.raster.result import Result, above, thresholded_result
from xcd.stats.histogram import histograms
from xcd.stats.sample import Sample, sample_classes

SMOOTHING = {True: 1.4, False: 0.28}
"""The default h in standard deviations of the log-ratio's noise, for the signed and for the absolute ratio."""

RARER = 2.5
"""How much oftener than by its share the rarer class is drawn, so that the forests see its edges."""

FEWEST = 8
"""Training pixels of a class."""


@dataclass(frozen=True)
class Options(options.Options):
    offset: float | None = option(None, "Added before the logarithm; the paper's 1 suits 8-bit data only.")
    search_radius: int = option(4, "Radius of the non-local means search.", 1, 50)
    patch_radius: int = option(1, "Radius of the patches that non-local means compares.", 0, 15)
    smoothing: float | None = option(None, "The h of non-local means; by default scaled to the noise.", above=True)
    agreement: int = option(7, "Side of the window that must agree with a training pixel.", 1, 99, odd=True)
    patch_sizes: tuple[int, ...] = option((3, 4), "Sides of the patches that are fused.", 1, 31)
    scan_sizes: tuple[int, ...] | None = option(None, "Side of each patch's scanning window.", 1, 31)
    samples: int = option(20_000, "Training pixels.", 16, limits.SAMPLES)
    scan_trees: int = option(8, "Trees in each scanning forest.", 1, 1000)
    leaf: int = option(3, "The fewest samples in a leaf of a scanning tree; the paper has 1.", 1, unstated=1)
    forests: int = option(3, "Forests in each layer of the cascade.", 1, 100)
    trees: int = option(10, "Trees in each forest of the cascade.", 1, 1000)
    max_layers: int = option(4, "The most layers that the cascade may grow.", 1, 100)
    refine: bool = option(True, "Refine the probability by gradient histograms.")
    threshold: float = option(0.5, "The probability above which a pixel has changed.", 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        sizes = self.scan_sizes or self.patch_sizes
        if len(sizes) != len(self.patch_sizes) or any(a > b for a, b in zip(sizes, self.patch_sizes)):
            raise InputError("scan_sizes needs one size for each of patch_sizes, and none larger than its patch.")

    @property
    def grains(self) -> list[Grain]:
        windows = self.scan_sizes or [(patch + 1) // 2 for patch in self.patch_sizes]
        return [Grain(patch, window, ()) for patch, window in zip(self.patch_sizes, windows)]


@dataclass(frozen=True)
class State:
    scale: LogScale
    smoothing: np.ndarray
    signed: bool
    """The log-ratio is denoised before its sign is dropped, and not after."""
    first_threshold: float
    forest: PatchForest | None
    """None where the first map is sure of no change at all."""

    def summary(self) -> dict[str, Any]:
        layers = len(self.forest.layers) if self.forest else 0
        return {"units": self.scale.units, "first threshold": self.first_threshold, "cascade layers": layers}


def difference_image(steps: Cube, state: State, options: Options) -> Field:
    """The denoised absolute log-ratio."""
    ratio = difference(steps, absolute=not state.signed).field
    smooth = nl_means_field(ratio, options.search_radius, options.patch_radius, state.smoothing)
    return smooth.map(_in_log_units, state.scale.step).map(vector_length, leading_shape=(1, 1))


def _in_log_units(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    return values * step.astype(np.float32)[:, None, None]


def first_map(pair: Cube, options: Options) -> tuple[State, Cube, Field]:
    """Non-local means and fuzzy c-means, in one pass. Returns the dates in steps as well.

    Where change is too rare for the clustering to find, it splits the noise. Smoothing would make that
    noise coherent, so a second pass leaves it scattered, for the agreement filter to remove.
    """
    scale = LogScale.of(pair, options.offset)
    steps = scale.apply(pair)
    noise = estimate_noise(pair.sample.of(difference(steps).field).values)
    scale.check_gain(noise)
    for signed in (True, False):
        h = SMOOTHING[signed] * noise if options.smoothing is None else options.smoothing / scale.step
        denoised_ratio = difference_image(steps, state := State(scale, h, signed, 0.0, None), options)
        cut, single = split_histogram(histograms(denoised_ratio)[0], "fcm")
        if not single:
            break
    if single:
        warn_of_one_population("fcm")
    return replace(state, first_threshold=cut), steps, above(denoised_ratio.reshape(), cut)


def training_patches(steps: Cube, rough: Field, boosted: bool, options: Options) -> Sample:
    """One pass: patches around pixels of the first map that their neighbours agree with.

    If ``boosted``, the rarer class is drawn ``RARER`` times as often, and at least once for twenty of the other.
    """
    radius = max(options.patch_sizes) // 2
    sure = sample_classes(
        locally_consistent(rough, options.agreement), options.samples, options.seed, steps.field, radius
    )
    shares, most = sure.totals.astype(float), sure.totals.max()
    if boosted:
        shares = np.clip(RARER * shares, most / 20, most) * (shares > 0)
    sizes = np.ceil(options.samples * shares / max(shares.sum(), 1)).astype(int)
    return sure.first(np.maximum(sizes, FEWEST))


def fit_with_forests(pair: Cube, options: Options) -> tuple[State, list[list[Any]], CascadeForest]:
    """As :func:`fit`, with the scikit-learn forests that the state was made from."""
    state, steps, rough = first_map(pair, options)
    sample = training_patches(steps, rough, state.signed, options)
    cascade = CascadeForest(options.forests, options.trees, options.max_layers, random_state=options.seed)
    counts = np.bincount(sample.classes, minlength=2)
    if counts[1] < FEWEST:
        note("The first map has no coherent change to learn from, so nothing is mapped as changed.")
        return state, [], cascade
    if counts[0] < FEWEST:
        raise InputError("The first map has no coherent unchanged ground to learn from: use a larger area.")
    patches = sample.values.reshape(len(sample), -1, *sample.values.shape[-2:])
    settings = {"n_estimators": options.scan_trees, "min_samples_leaf": options.leaf, "random_state": options.seed}
    forest, scanners = fit_forests(patches, sample.classes, options.grains, settings, cascade)
    return replace(state, forest=forest), scanners, cascade


def fit(pair: Cube, options: Options) -> State:
    """Train a cascade forest on the pixels that a first, rough map is sure of. Two passes."""
    return fit_with_forests(pair, options)[0]


def _refined(probability: np.ndarray, denoised_ratio: np.ndarray) -> np.ndarray:
    return refine.refine(contiguous(probability, np.float32), contiguous(denoised_ratio[0, 0], np.float32))


def _nothing(values: np.ndarray) -> np.ndarray:
    return values[0, 0] * 0


def predict(pair: Cube, state: State, options: Options) -> Result:
    steps = state.scale.apply(pair)
    if state.forest is None:
        return thresholded_result(steps.field.map(_nothing, leading_shape=()), options.threshold, "probability")
    probability = state.forest.probability(steps.field)
    if options.refine:
        probability = probability.map(_refined, others=[difference_image(steps, state, options)], halo=2)
    return thresholded_result(probability, options.threshold, "probability")
