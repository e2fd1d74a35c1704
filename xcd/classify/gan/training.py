"""The training loop: its schedule, validation and checkpoints. One step of it is in ``game``."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xcd.classify.gan import network
from xcd.classify.gan.crops import Crops, reduction_for
from xcd.classify.gan.game import Game
from xcd.classify.gan.state import F1, SECONDS, STEP, Checkpoint, Generator, Recipe, Triples, is_kept
from xcd.engine.progress import progress
from xcd.errors import LOGGER, InputError

SURVEYED_TILES = 100
"""Tiles from which the standardisation and the reduction are chosen."""

WARM_UP_STEPS = 20

VALIDATIONS = 10
"""The most in one run."""

TRAINED_PER_VALIDATED = 6
"""Pixels trained on for each one validated, at the least. Validation then takes about a twentieth of the time."""

CHECKPOINT_SECONDS = 120


def train(
    triples: Triples,
    held_back: Triples,
    recipe: Recipe,
    start: Generator | Checkpoint | None,
    save: Callable[[Checkpoint], None],
) -> Checkpoint:
    """Train from nothing, fine-tune a generator, or resume from a checkpoint. Returns the last checkpoint."""
    first_image, _ = triples[0]
    game = Game(first_image.shape[1], recipe)
    checkpoint = _begin(game, triples, recipe, start)
    crops = Crops(triples, checkpoint.best, recipe)
    least_interval = _steps_between_validations(held_back, recipe, checkpoint.best.reduction)

    step = checkpoint.steps
    began = time.monotonic() - checkpoint.seconds
    done = recipe.share_done(step, checkpoint.seconds)
    losses = []
    with progress("Training") as show_progress:
        while done < 1:
            losses.append(game.step(crops.batch(step), _learning_rate(recipe, step, done)))
            if not math.isfinite(losses[-1]):
                raise InputError("Training diverged: lower learning_rate.")
            step += 1
            seconds = time.monotonic() - began
            done = recipe.share_done(step, seconds)
            show_progress(min(done, 1))

            validating = done >= 1 or _validation_is_due(checkpoint.history, recipe, step, done, least_interval)
            if validating:
                checkpoint = _validate(game, held_back, checkpoint, step, seconds, float(np.mean(losses)))
                losses = []
            if validating or seconds > checkpoint.seconds + CHECKPOINT_SECONDS:
                checkpoint = replace(checkpoint, steps=step, seconds=seconds, state=game.state())
                save(checkpoint)
    if not len(checkpoint.history):
        checkpoint = _validate(game, held_back, checkpoint, step, checkpoint.seconds, math.nan)
    return checkpoint


def _begin(game: Game, triples: Triples, recipe: Recipe, start: Generator | Checkpoint | None) -> Checkpoint:
    """Load what there is to start from into the game, and return it as a checkpoint."""
    if isinstance(start, Checkpoint):
        game.restore(start.state)
        return start
    if start is None:
        start = _untrained(triples, recipe)
    else:
        game.generator.load_state_dict(network.unpack(start.weights))
    return Checkpoint(start, best_score=-1.0, steps=0, seconds=0.0, history=np.zeros((0, F1 + 1)), state=np.zeros(0))


def _untrained(triples: Triples, recipe: Recipe) -> Generator:
    """Choose, from some of the tiles, all of a generator but its weights."""
    surveyed = np.random.default_rng(recipe.seed).permutation(len(triples))[:SURVEYED_TILES].tolist()
    maps = []
    pixels = []
    for index in surveyed:
        image, labels = triples[index]
        maps.append(labels)
        pixels.append(image[..., ::4, ::4].swapaxes(0, 1).reshape(image.shape[1], -1))
    values = np.concatenate(pixels, axis=1)
    values = values[:, ~np.isnan(values).any(axis=0)].astype(np.float64)
    if not values.size:
        raise InputError("The training tiles hold no valid pixels: check their nodata values.")
    spread = values.std(axis=1)
    return Generator(
        width=recipe.width,
        depth=recipe.depth,
        twin=recipe.twin,
        reduction=recipe.reduction or reduction_for(maps, recipe.crop),
        mean=values.mean(axis=1).astype(np.float32),
        spread=np.where(spread > 0, spread, 1).astype(np.float32),
        weights=np.zeros(0),
    )


def _learning_rate(recipe: Recipe, step: int, done: float) -> float:
    """Rise over the first steps, stay until half way, and then fall evenly to 0."""
    warm_up = min((step + 1) / WARM_UP_STEPS, 1)
    decay = min(1, 2 * (1 - done))
    return recipe.learning_rate * warm_up * decay


def _steps_between_validations(held_back: Triples, recipe: Recipe, reduction: int) -> float:
    _, first_map = held_back[0]
    pixels_per_step = recipe.batch * (recipe.crop * reduction) ** 2
    return TRAINED_PER_VALIDATED * len(held_back) * first_map.size / pixels_per_step


def _validation_is_due(history: np.ndarray, recipe: Recipe, step: int, done: float, least_interval: float) -> bool:
    last = history[-1] if len(history) else np.zeros(F1 + 1)
    done_then = recipe.share_done(last[STEP], last[SECONDS])
    return int(done * VALIDATIONS) > int(done_then * VALIDATIONS) and step - last[STEP] >= least_interval


def _validate(
    game: Game, held_back: Triples, checkpoint: Checkpoint, step: int, seconds: float, loss: float
) -> Checkpoint:
    """Score the generator on the held-back triples, and keep it unless it is clearly worse than the best."""
    score = game.f1_score(held_back, checkpoint.best)
    LOGGER.info(f"Step {step}, {seconds / 60:.1f} min: loss {loss:.3f}, validation F1 {score:.3f}")
    if is_kept(score, checkpoint.best_score):
        best = replace(checkpoint.best, weights=network.pack(game.generator.state_dict()))
        checkpoint = replace(checkpoint, best=best, best_score=max(checkpoint.best_score, score))
    return replace(checkpoint, history=np.vstack([checkpoint.history, [step, seconds, loss, score]]))
