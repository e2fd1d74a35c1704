"""A conditional GAN for season-varying imagery. It needs labels.

Lebedev, Vizilter, Vygolov, Knyaz and Rubis (2018), Change Detection in Remote Sensing Images Using Conditional
Adversarial Networks. Sections and equations are that paper's.

1. Cut triples of both dates and their true map, most of them around change (section 4.3).
2. Train a U-Net to draw the map, against a PatchGAN that tells its maps from true ones (3.2, equations 3 to 6).
3. Apply the U-Net to the scene, and threshold its probability.

The networks and their training are in ``xcd.classify.gan``, which is imported late because it needs torch.
docs/methods.md lists where the defaults depart from the paper.
"""

import dataclasses
import importlib.util
import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd.classify.gan.scene import probability
from xcd.classify.gan.state import (
    REDUCTIONS,
    SECONDS,
    STEP,
    Checkpoint,
    Generator,
    Recipe,
    Triples,
    check_history,
    kept_score,
)
from xcd.classify.gan.windows import Subset, WindowTriples, binary_maps, windows_around
from xcd.classify.training import labelled_sample
from xcd.errors import InputError, note
from xcd.io.atomic import check_output
from xcd.io.labels import ClassMap
from xcd.io.modelfile import ModelFile, Unusable, write_model
from xcd.methods import options
from xcd.methods.model import load_model
from xcd.methods.options import option
from xcd.raster.cube import Cube
from xcd.raster.result import Result, thresholded_result

DEFAULT_STEPS = 2000

# How many windows are cut from a pair: as many as fit in WINDOWS_BYTES, within these bounds.
FEWEST_WINDOWS = 8
MOST_WINDOWS = 400
WINDOWS_BYTES = 2**29

CHECKPOINT_BYTES = 2**33
"""A checkpoint holds the weights four times over, which at the published size is more than a model may."""

SURVEYED_WINDOWS = 32
"""Windows whose labels decide the reduction."""

# One triple in so many is held back for validation, up to a limit.
ONE_HELD_BACK_IN = 20
MOST_HELD_BACK = 32


@dataclass(frozen=True)
class Options(options.Publishable):
    minutes: float | None = option(None, "Train for this long.", above=True)
    steps: int | None = option(None, f"Train for this many batches; {DEFAULT_STEPS} if minutes is not given.", 1)
    width: int = option(24, "Channels of the U-Net's first level; pix2pix's is 64.", 2, 128, paper=64)
    depth: int = option(4, "Levels of the U-Net; pix2pix has 8.", 2, 8, paper=8)
    twin: bool = option(
        True, "The first level sees each date with the same weights; the paper's does not.", paper=False
    )
    reduction: int | None = option(
        None, "Work at 1, 2 or 4 pixels to one; by default as the labels allow.", 1, 4, paper=1
    )
    crop: int = option(64, "Side of a training crop, after reduction; the paper's is 256.", 16, 1024, paper=256)
    batch: int = option(24, "Crops in a batch.", 2, 1024, paper=4)
    learning_rate: float = option(2e-3, "Adam's highest learning rate.", 0, 1, above=True, paper=2e-4)
    loss: str = option(
        "overlap", "The paper's l1, or cross-entropy with Dice overlap.", choices=("overlap", "l1"), paper="l1"
    )
    map_weight: float = option(100.0, "Weight of that loss, the paper's lambda.", above=True)
    adversarial_weight: float = option(1.0, "Weight of the discriminator's verdict; 0 trains the U-Net alone.")
    augment: bool = option(True, "Rotate and mirror the crops, and vary their light.")
    checkpoint: str | None = option(None, "A file in which training keeps its state.")
    resume: bool = option(False, "Go on from the checkpoint.")
    fine_tune: str | None = option(None, "A model file whose network is trained further.")
    threshold: float = option(0.5, "The probability above which a pixel has changed.", 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(importlib.util.find_spec(package) for package in ("torch", "safetensors")):
            raise Unusable("Method 'cgan' needs PyTorch: pip install 'xarray-cd[gan]'.")
        if self.crop % 2**self.depth:
            raise InputError(f"crop must be a multiple of {2**self.depth} for a depth of {self.depth}.")
        if self.reduction not in (None, *REDUCTIONS):
            raise InputError("reduction must be 1, 2 or 4.")
        if self.resume and self.checkpoint is None:
            raise InputError("resume needs the file to go on from: give checkpoint=.")


@dataclass(frozen=True)
class State:
    """What training found."""

    generator: Generator
    history: np.ndarray
    """A row for each validation."""

    def summary(self) -> dict[str, Any]:
        last = self.history[-1]
        return {"steps": int(last[STEP]), "minutes": last[SECONDS] / 60, "validation F1": kept_score(self.history)}

    def check(self, bands: int, options: Options) -> None:
        from xcd.classify.gan.network import check_weights

        self.generator.check(bands)
        check_weights(self.generator)
        check_history(self.history)


def fit(pair: Cube, options: Options, labels: ClassMap) -> State:
    """Step 1, for a pair with labels: cut windows around labelled pixels. Then train on those."""
    from xcd.classify.gan.crops import reduction_for

    image = pair.jointly_valid().field
    labelled = labelled_sample(image, labels, MOST_WINDOWS, options.seed)
    kinds_of_change = len(labels.names) - 1
    if kinds_of_change > 1:
        note("Method 'cgan' maps change of any kind as 1.")

    if options.fine_tune is not None:
        reduction = _generator_to_tune(options.fine_tune, len(pair.bands)).reduction
    elif options.reduction is not None:
        reduction = options.reduction
    else:
        surveyed = windows_around(labelled, kinds_of_change, SURVEYED_WINDOWS, 3 * options.crop, image.shape)
        reduction = reduction_for(binary_maps(labels.field, surveyed), options.crop)

    radius = options.crop * reduction * 3 // 4  # room for a crop at any angle
    window_bytes = (2 * radius) ** 2 * image.pixel_bytes
    count = int(np.clip(WINDOWS_BYTES // window_bytes, FEWEST_WINDOWS, MOST_WINDOWS))
    windows = windows_around(labelled, kinds_of_change, count, radius, image.shape)
    return train(WindowTriples(image, labels.field, windows), replace(options, reduction=reduction))


def train(triples: Triples, options: Options) -> State:
    """Step 2: train on all the triples but a few, on which the generator to keep is chosen."""
    from xcd.classify.gan import training

    first_image, _ = triples[0]
    bands = first_image.shape[1]
    tuned = None if options.fine_tune is None else _generator_to_tune(options.fine_tune, bands)
    recipe = _recipe(options, tuned)

    # A run may be resumed for longer, but must be the same in all else.
    task = {**dataclasses.asdict(recipe), "steps": None, "minutes": None, "tiles": [len(triples), *first_image.shape]}
    start = _open_checkpoint(options, task, recipe, bands) or tuned

    def save(checkpoint: Checkpoint) -> None:
        if options.checkpoint is not None:
            write_model(options.checkpoint, {"task": task, "checkpoint": checkpoint}, overwrite=True)

    order = np.random.default_rng(options.seed).permutation(len(triples))
    held_count = min(math.ceil(len(triples) / ONE_HELD_BACK_IN), MOST_HELD_BACK)
    held_back = Subset(triples, order[:held_count])
    last = training.train(Subset(triples, order[held_count:]), held_back, recipe, start, save)
    return State(last.best, last.history)


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Step 3."""
    image = pair.jointly_valid().field
    return thresholded_result(probability(image, state.generator), options.threshold, "probability")


def _recipe(options: Options, tuned: Generator | None) -> Recipe:
    """Take the recipe from the options. A generator that is fine-tuned keeps its own architecture."""
    recipe = Recipe(**{field.name: getattr(options, field.name) for field in dataclasses.fields(Recipe)})
    if options.steps is None and options.minutes is None:
        recipe = replace(recipe, steps=DEFAULT_STEPS)
    if tuned is None:
        return recipe
    if options.crop % 2**tuned.depth:
        raise InputError(f"crop must be a multiple of {2**tuned.depth} for {options.fine_tune}.")
    return replace(recipe, width=tuned.width, depth=tuned.depth, twin=tuned.twin, reduction=tuned.reduction)


def _generator_to_tune(path: str, bands: int) -> Generator:
    model = load_model(path)
    if model.method != "cgan" or len(model.bands) != bands:
        raise InputError(f"{path} is not a cgan model of {bands} bands, so it cannot be fine-tuned on these tiles.")
    return model._state.generator


def _open_checkpoint(options: Options, task: dict[str, Any], recipe: Recipe, bands: int) -> Checkpoint | None:
    """Make sure that the checkpoint file can be written, and return what it holds if the run is resumed."""
    path = options.checkpoint
    if path is None:
        return None
    if os.path.exists(path) and not options.resume:
        raise InputError(f"{path} holds an earlier run: go on with resume=True (--resume), or delete it.")
    checkpoint = _read_checkpoint(path, task, recipe, bands) if options.resume else None
    check_output(path, overwrite=True)
    return checkpoint


def _read_checkpoint(path: str, task: dict[str, Any], recipe: Recipe, bands: int) -> Checkpoint:
    from xcd.classify.gan.game import Game
    from xcd.classify.gan.network import check_weights

    with ModelFile(path, CHECKPOINT_BYTES) as file:
        document = file.document()
        differing = [name for name, value in task.items() if document["task"][name] != value]
        if differing:
            raise Unusable(f"{file.path} was made with other {', '.join(differing)}: give the same, or start anew.")
        checkpoint: Checkpoint = file.decode(document["checkpoint"], Checkpoint)
        checkpoint.check(bands)
        if len(checkpoint.history):  # before the first validation, no generator is the best yet
            check_weights(checkpoint.best)
        Game(bands, recipe).restore(checkpoint.state)  # a trial, while a failure is still reported as damage
    note(f"Resuming after step {checkpoint.steps}.")
    return checkpoint
