"""Adversarial training of the generator, with validation and checkpoints."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xcd.classify.gan import network
from xcd.classify.gan.crops import Crops, reduction_for
from xcd.classify.gan.state import Checkpoint, Generator, Recipe, Triples
from xcd.engine.field import NODATA
from xcd.engine.progress import progress
from xcd.errors import LOGGER, InputError

VALIDATIONS = 10
CHECKPOINT_SECONDS = 120
TIE = 0.05
"""A later generator replaces the best unless it is worse by this much F1, which is within the noise."""


def _standardisation(triples: Triples, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
    images = (triples[index][0][..., ::4, ::4] for index in chosen)
    values = np.concatenate([image.swapaxes(0, 1).reshape(image.shape[1], -1) for image in images], axis=1)
    values = values[:, ~np.isnan(values).any(axis=0)].astype(np.float64)
    if not values.size:
        raise InputError("The training tiles hold no valid pixels: check their nodata values.")
    spread = values.std(axis=1)
    return values.mean(axis=1).astype(np.float32), np.where(spread > 0, spread, 1).astype(np.float32)


def _map_loss(logits: Tensor, truth: Tensor, known: Tensor, kind: str) -> Tensor:
    chance, count = torch.sigmoid(logits) * known, known.sum().clamp(min=1)
    if kind == "l1":
        return (chance - truth).abs().sum() / count
    share = truth / known.clamp(min=1e-6)
    entropy = functional.binary_cross_entropy_with_logits(logits, share, known, reduction="sum") / count
    return entropy + 1 - (2 * (chance * share).sum() + 1) / (chance.sum() + truth.sum() + 1)


class _Game:
    """The two networks and their optimisers."""

    def __init__(self, bands: int, recipe: Recipe) -> None:
        self.recipe, self.device = recipe, network.device()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(recipe.seed)
            players = (
                network.UNet(bands, recipe.width, recipe.depth, recipe.twin),
                network.PatchGAN(bands, max(recipe.width // 2, 4)),
            )
        self.generator, self.critic = players
        self.players = torch.nn.ModuleList(players).to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.optimisers = [
            torch.optim.Adam(player.parameters(), betas=(beta, 0.99), fused=True)
            for player, beta in zip(players, (0.9, 0.5))
        ]
        if self.device.type == "cuda":
            half = torch.cuda.is_bf16_supported(including_emulation=False)
        else:
            half = self.device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
        self.fast = torch.autocast(self.device.type, torch.bfloat16, enabled=half)

    def _judged(self, image: Tensor, change: Tensor, as_true: bool) -> Tensor:
        with self.fast:
            verdict = self.critic(torch.cat([image, change], dim=1))
        return functional.softplus(-verdict.float() if as_true else verdict.float()).mean()

    def _descend(self, player: int, loss: Tensor, rate: float) -> None:
        optimiser = self.optimisers[player]
        optimiser.param_groups[0]["lr"] = rate
        optimiser.zero_grad()
        loss.backward(inputs=list(self.players[player].parameters()))
        optimiser.step()

    def step(self, crops: Tensor, rate: float) -> float:
        crops, recipe = crops.to(self.device), self.recipe
        image, known = crops[:, :-2].contiguous(memory_format=torch.channels_last), crops[:, -1:]
        truth = torch.minimum(crops[:, -2:-1], known)
        with self.fast:
            logits = self.generator(image).float()
        error = _map_loss(logits, truth, known, recipe.loss)
        loss = recipe.map_weight * error
        if recipe.adversarial_weight:
            made = torch.sigmoid(logits) * known
            self._descend(1, self._judged(image, truth, True) + self._judged(image, made.detach(), False), rate / 10)
            loss = loss + recipe.adversarial_weight * self._judged(image, made, True)
        self._descend(0, loss, rate)
        return error.item()

    def score(self, triples: Triples, start: Generator) -> float:
        """Pixel F1 over all the triples."""
        self.generator.eval()
        hits = marked = 0
        for image, labels in triples:
            known = (labels != NODATA) & ~np.isnan(image).any(axis=(0, 1))
            found = network.probability(self.generator, start.standardised(image), start.reduction)[known] > 0.5
            hits += int(found[labels[known] == 1].sum())
            marked += int(found.sum() + labels[known].sum())
        self.generator.train()
        return 2 * hits / marked if marked else math.nan

    def state(self) -> np.ndarray:
        moments = {
            f"adam.{player}.{index}.{name}": value
            for player, optimiser in enumerate(self.optimisers)
            for index, own in optimiser.state_dict()["state"].items()
            for name, value in own.items()
        }
        return network.pack({**self.players.state_dict(), **moments})

    def restore(self, data: np.ndarray) -> None:
        tensors = network.unpack(data)
        self.players.load_state_dict({key: value for key, value in tensors.items() if not key.startswith("adam.")})
        for player, optimiser in enumerate(self.optimisers):
            state: dict[int, dict[str, Tensor]] = {}
            for index, weight in enumerate(self.players[player].parameters()):
                for name in ("step", "exp_avg", "exp_avg_sq"):
                    if (value := tensors.get(f"adam.{player}.{index}.{name}")) is not None:
                        laid_out = value if name == "step" else torch.empty_like(weight).copy_(value)
                        state.setdefault(index, {})[name] = laid_out  # the fused step needs the weight's layout
            optimiser.load_state_dict({**optimiser.state_dict(), "state": state})


def train(
    triples: Triples,
    held_back: Triples,
    recipe: Recipe,
    start: Generator | Checkpoint | None = None,
    save: Callable[[Checkpoint], None] | None = None,
) -> Checkpoint:
    """Train from nothing, fine-tune a generator, or resume from a checkpoint."""
    game = _Game(triples[0][0].shape[1], recipe)
    if isinstance(start, Checkpoint):
        game.restore(start.state)
        last = start
    else:
        if start is None:
            some = np.random.default_rng(recipe.seed).permutation(len(triples))[:100].tolist()
            reduction = recipe.reduction or reduction_for([triples[at][1] for at in some], recipe.crop)
            shape = recipe.width, recipe.depth, recipe.twin, reduction
            start = Generator(*shape, *_standardisation(triples, some), np.zeros(0))
        else:
            game.generator.load_state_dict(network.unpack(start.weights))
        last = Checkpoint(start, -1.0, 0, 0.0, np.zeros((0, 4)), np.zeros(0))
    began, step, errors = time.monotonic() - last.seconds, last.steps, []

    def share(steps: int, seconds: float) -> float:
        return max(steps / (recipe.steps or math.inf), seconds / (60 * (recipe.minutes or math.inf)))

    done, crops = share(step, last.seconds), Crops(triples, last.best, recipe)
    least_steps = (
        6 * len(held_back) * held_back[0][1].size / (recipe.batch * (recipe.crop * last.best.reduction) ** 2)
    )  # 5% of the time
    with progress("Training") as update:
        while done < 1:
            rate = recipe.learning_rate * min((step + 1) / 20, 1) * min(1, 2 * (1 - done))
            errors.append(game.step(crops.batch(step), rate))
            if not math.isfinite(errors[-1]):
                raise InputError("Training diverged: lower learning_rate.")
            step, seconds = step + 1, time.monotonic() - began
            done = share(step, seconds)
            update(min(done, 1))
            was = last.history[-1] if len(last.history) else np.zeros(2)
            due = int(done * VALIDATIONS) > int(share(*was[:2]) * VALIDATIONS) and step - was[0] >= least_steps
            if due or done >= 1:
                last, errors = _validated(game, held_back, last, [step, seconds, np.mean(errors)]), []
            if due or done >= 1 or seconds > last.seconds + CHECKPOINT_SECONDS:
                last = replace(last, steps=step, seconds=seconds, state=game.state())
                if save is not None:
                    save(last)
    if not len(last.history):
        last = _validated(game, held_back, last, [step, last.seconds, math.nan])
    return last


def _validated(game: _Game, held_back: Triples, last: Checkpoint, row: list) -> Checkpoint:
    score = game.score(held_back, last.best)
    LOGGER.info(f"Step {row[0]}, {row[1] / 60:.1f} min: loss {row[2]:.3f}, validation F1 {score:.3f}")
    if not score < last.best_score - TIE:
        best = replace(last.best, weights=network.pack(game.generator.state_dict()))
        last = replace(last, best=best, best_score=max(last.best_score, score))
    return replace(last, history=np.vstack([last.history, [*row, score]]))
