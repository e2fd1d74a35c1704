"""A conditional GAN for season-varying imagery (Lebedev et al. 2018)."""

import dataclasses
import importlib.util
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.classify.gan.scene import probability
from xcd.classify.gan.state import Checkpoint, Generator, Recipe, Triple, Triples
from xcd.classify.training import labelled_sample
from xcd.engine.field import NODATA
from xcd.engine.run import stream_windows
from xcd.engine.spill import SpillBuffer
from xcd.engine.window import Window
from xcd.errors import InputError, note
from xcd.io.atomic import check_output
from xcd.io.labels import ClassMap
from xcd.io.modelfile import ModelFile, write_model
from xcd.methods import options
from xcd.methods.model import load_model
from xcd.methods.options import option
from xcd.raster.cube import Cube
from xcd.raster.result import Result, thresholded_result
from xcd.stats.windows import read_windows

DEFAULT_STEPS = 2000
WINDOWS, CROP_BYTES = 400, 2**29
HELD_BACK = 32


@dataclass(frozen=True)
class Options(options.Options):
    minutes: float | None = option(None, "Train for this long.", above=True)
    steps: int | None = option(None, f"Train for this many batches; {DEFAULT_STEPS} if minutes is not given.", 1)
    width: int = option(24, "Channels of the U-Net's first level; the paper's is 64.", 2, 128)
    depth: int = option(4, "Levels of the U-Net; the paper's is 8.", 2, 8)
    twin: bool = option(True, "The first level sees each date with the same weights; the paper's does not.")
    reduction: int | None = option(None, "Work at 1, 2 or 4 pixels to one; by default as the labels allow.", 1, 4)
    crop: int = option(64, "Side of a training crop, after reduction; the paper's is 256.", 16, 1024)
    batch: int = option(24, "Crops in a batch.", 2, 1024)
    learning_rate: float = option(2e-3, "Adam's highest learning rate.", 0, 1, above=True)
    loss: str = option("overlap", "The paper's l1, or cross-entropy with Dice overlap.", choices=("overlap", "l1"))
    map_weight: float = option(100.0, "Weight of that loss, the paper's lambda.", above=True)
    adversarial_weight: float = option(1.0, "Weight of the discriminator's verdict; 0 trains the U-Net alone.")
    augment: bool = option(True, "Rotate and mirror the crops, and vary their light.")
    checkpoint: str | None = option(None, "A file in which training keeps its state.")
    resume: bool = option(False, "Go on from the checkpoint.")
    fine_tune: str | None = option(None, "A model file whose network is trained further.")
    threshold: float = option(0.5, "The probability above which a pixel has changed.", 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(map(importlib.util.find_spec, ("torch", "safetensors"))):
            raise InputError("Method 'cgan' needs PyTorch: pip install 'xarray-cd[gan]'.")
        if self.crop % 2**self.depth:
            raise InputError(f"crop must be a multiple of {2**self.depth} for a depth of {self.depth}.")
        if self.reduction == 3:
            raise InputError("reduction must be 1, 2 or 4.")
        if self.resume and self.checkpoint is None:
            raise InputError("resume needs the file to go on from: give checkpoint=.")


@dataclass(frozen=True)
class State:
    generator: Generator
    history: np.ndarray

    def summary(self) -> dict[str, Any]:
        steps, seconds = self.history[-1, :2]
        return {"steps": int(steps), "minutes": seconds / 60, "validation F1": np.fmax.reduce(self.history[:, 3])}


def loaded(state: State, path: str, trusted: list[str]) -> State:
    """Find damaged weights now, and not in the middle of a scene."""
    from xcd.classify.gan import network

    network.restored(state.generator)
    return state


def fit(pair: Cube, options: Options, labels: ClassMap) -> State:
    """Train on windows of the pair, three in four of them around change."""
    from xcd.classify.gan.crops import reduction_for

    pair, kinds = pair.jointly_valid(), len(labels.names) - 1
    drawn = labelled_sample(pair.field, labels, WINDOWS, options.seed)
    if kinds > 1:
        note("Method 'cgan' maps change of any kind as 1.")

    def windows(count: int, radius: int) -> list[Window]:
        centres = drawn.first(np.r_[count // 4, np.full(NODATA - 1, max(3 * count // 4 // kinds, 1))])
        corners = zip(centres.rows.tolist(), centres.cols.tolist())
        return [Window(r, r, c, c).grown(radius) & Window.of(pair.grid.shape) for r, c in corners]

    def maps(places: list[Window]) -> list[np.ndarray]:
        return [np.where(own == NODATA, own, own > 0) for own in read_windows(labels.field, places)]

    if options.fine_tune is not None:
        reduction = _tuned(options.fine_tune, len(pair.bands)).reduction
    else:
        reduction = options.reduction or reduction_for(maps(windows(32, 3 * options.crop)), options.crop)
    radius = options.crop * reduction * 3 // 4
    places = windows(int(np.clip(CROP_BYTES // (4 * radius**2 * pair.field.pixel_bytes), 8, WINDOWS)), radius)
    images: dict[Window, SpillBuffer] = {}  # on disk: training keeps only their reductions in memory
    stream_windows("Reading windows", [pair.field], places, _stashed, images.__setitem__)
    truths = maps(places)
    triples = _Lazy(lambda index: (images[places[index]][0], truths[index]), range(len(places)))
    return train(triples, dataclasses.replace(options, reduction=reduction))


def _stashed(window: Window, values: np.ndarray) -> SpillBuffer:
    return SpillBuffer([np.ascontiguousarray(values)])


class _Lazy(Sequence):
    """The chosen triples, each read when it is asked for."""

    def __init__(self, read: Callable[[int], Triple], chosen: Iterable[int]) -> None:
        self.read, self.chosen = read, list(map(int, chosen))

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, index: Any) -> Triple:  # type: ignore[override]
        return self.read(self.chosen[index])


def train(triples: Triples, options: Options) -> State:
    """Train on all the triples but a twentieth, on which the generator to keep is chosen."""
    from xcd.classify.gan import training

    settings = {field.name: getattr(options, field.name) for field in dataclasses.fields(Recipe)}
    settings["steps"] = options.steps or (None if options.minutes else DEFAULT_STEPS)
    start: Generator | Checkpoint | None = None
    if options.fine_tune is not None:
        start = _tuned(options.fine_tune, triples[0][0].shape[1])
        settings.update(width=start.width, depth=start.depth, twin=start.twin, reduction=start.reduction)
        if options.crop % 2**start.depth:
            raise InputError(f"crop must be a multiple of {2**start.depth} for {options.fine_tune}.")
    recipe, path = Recipe(**settings), options.checkpoint
    task = {**settings, "steps": None, "minutes": None, "tiles": [len(triples), *triples[0][0].shape]}
    if path is not None and options.resume:
        start = _resumed(path, task)
    elif path is not None and os.path.exists(path):
        raise InputError(f"{path} holds an earlier run: go on with resume=True (--resume), or delete it.")

    def save(checkpoint: Checkpoint) -> None:
        if path is not None:
            write_model(path, {"task": task, "checkpoint": checkpoint}, overwrite=True)

    if path is not None:
        check_output(path, overwrite=True)
    order, held = (
        np.random.default_rng(options.seed).permutation(len(triples)),
        min(-(-len(triples) // 20), HELD_BACK),
    )
    learnt, unseen = (_Lazy(triples.__getitem__, chosen) for chosen in (order[held:], order[:held]))
    last = training.train(learnt, unseen, recipe, start, save)
    return State(last.best, last.history)


def _tuned(path: str, bands: int) -> Generator:
    model = load_model(path)
    if model.method != "cgan" or len(model.bands) != bands:
        raise InputError(f"{path} is not a cgan model of {bands} bands, so it cannot be fine-tuned on these tiles.")
    return model._state.generator


def _resumed(path: str, task: dict[str, Any]) -> Checkpoint:
    with ModelFile(path) as file:
        document = file.document()
        if different := [name for name, value in task.items() if document["task"][name] != value]:
            raise InputError(f"{file.path} was made with other {', '.join(different)}: give the same, or start anew.")
        checkpoint: Checkpoint = file.decode(document["checkpoint"], Checkpoint)
    note(f"Resuming after step {checkpoint.steps}.")
    return checkpoint


def predict(pair: Cube, state: State, options: Options) -> Result:
    return thresholded_result(
        probability(pair.jointly_valid().field, state.generator), options.threshold, "probability"
    )
