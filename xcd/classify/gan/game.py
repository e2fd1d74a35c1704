"""The game of the generator against the discriminator (Lebedev et al. 2018, equations 3 to 6)."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from xcd.classify.gan import network
from xcd.classify.gan.crops import Batch
from xcd.classify.gan.state import Generator, Recipe, Triples
from xcd.engine.field import NODATA

DISCRIMINATOR_SLOWER = 10
"""The generator's learning rate over the discriminator's."""

ADAM_STATE = ("step", "exp_avg", "exp_avg_sq")


class Game:
    """The two networks and their optimisers."""

    def __init__(self, bands: int, recipe: Recipe) -> None:
        self.recipe = recipe
        self.device = network.device()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(recipe.seed)
            self.generator = network.UNet(bands, recipe.width, recipe.depth, recipe.twin)
            self.discriminator = network.PatchGAN(bands, max(recipe.width // 2, 4))
        self.networks = nn.ModuleList([self.generator, self.discriminator])
        self.networks.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.generator_optimiser = torch.optim.Adam(self.generator.parameters(), betas=(0.9, 0.99), fused=True)
        self.discriminator_optimiser = torch.optim.Adam(self.discriminator.parameters(), betas=(0.5, 0.99), fused=True)
        self.half_precision = torch.autocast(self.device.type, torch.bfloat16, enabled=_has_bfloat16(self.device))

    def step(self, batch: Batch, learning_rate: float) -> float:
        """Train the discriminator and then the generator on one batch. Returns the loss of the generator's map."""
        image = batch.image.to(self.device).contiguous(memory_format=torch.channels_last)
        labelled = batch.labelled.to(self.device)
        true_map = torch.minimum(batch.changed.to(self.device), labelled)
        with self.half_precision:
            logits = self.generator(image).float()
        map_loss = _map_loss(logits, true_map, labelled, self.recipe.loss)
        generator_loss = self.recipe.map_weight * map_loss

        if self.recipe.adversarial_weight:
            generated_map = torch.sigmoid(logits) * labelled
            # Figure 2 and equation 4: the discriminator learns to tell true maps from generated ones.
            on_true = self._verdict_loss(image, true_map, should_pass=True)
            on_generated = self._verdict_loss(image, generated_map.detach(), should_pass=False)
            _descend(self.discriminator_optimiser, on_true + on_generated, learning_rate / DISCRIMINATOR_SLOWER)
            # Figure 3 and equation 5: the generator learns to make maps that pass for true.
            found_out = self._verdict_loss(image, generated_map, should_pass=True)
            generator_loss = generator_loss + self.recipe.adversarial_weight * found_out

        _descend(self.generator_optimiser, generator_loss, learning_rate)
        return map_loss.item()

    def _verdict_loss(self, image: Tensor, change_map: Tensor, should_pass: bool) -> Tensor:
        """A term of equation 4: ``-log D`` for a map that should pass for true, and else ``-log(1 - D)``."""
        with self.half_precision:
            verdict = self.discriminator(torch.cat([image, change_map], dim=1)).float()
        return functional.softplus(-verdict if should_pass else verdict).mean()

    def f1_score(self, triples: Triples, stored: Generator) -> float:
        """Score the generator over all the triples' pixels, with the standardisation and reduction of ``stored``."""
        self.generator.eval()
        hits = 0
        marked = 0
        for image, labels in triples:
            labelled = (labels != NODATA) & ~np.isnan(image).any(axis=(0, 1))
            probability = network.probability(self.generator, stored.standardised(image), stored.reduction)
            mapped = probability[labelled] > 0.5
            hits += int(mapped[labels[labelled] == 1].sum())
            marked += int(mapped.sum() + labels[labelled].sum())
        self.generator.train()
        return 2 * hits / marked if marked else math.nan

    @property
    def _optimisers(self) -> tuple[torch.optim.Adam, torch.optim.Adam]:
        return self.generator_optimiser, self.discriminator_optimiser

    def state(self) -> np.ndarray:
        """Pack both networks and their optimisers as the bytes of a safetensors file."""
        tensors = dict(self.networks.state_dict())
        for player, optimiser in enumerate(self._optimisers):
            for index, moments in optimiser.state_dict()["state"].items():
                for name, tensor in moments.items():
                    tensors[f"adam.{player}.{index}.{name}"] = tensor
        return network.pack(tensors)

    def restore(self, state: np.ndarray) -> None:
        """Go back to what :meth:`state` packed."""
        tensors = network.unpack(state)
        self.networks.load_state_dict({key: tensor for key, tensor in tensors.items() if not key.startswith("adam.")})
        for player, optimiser in enumerate(self._optimisers):
            moments = {}
            for index, weight in enumerate(self.networks[player].parameters()):
                prefix = f"adam.{player}.{index}."
                if f"{prefix}step" in tensors:
                    moments[index] = {name: _laid_out(name, tensors[prefix + name], weight) for name in ADAM_STATE}
            optimiser.load_state_dict({**optimiser.state_dict(), "state": moments})


def _laid_out(name: str, stored: Tensor, weight: Tensor) -> Tensor:
    """Adam's fused step checks no shapes, and needs each moment in the memory layout of its weight."""
    if name == "step":
        return stored.reshape(())
    return torch.empty_like(weight).copy_(stored)


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def _descend(optimiser: torch.optim.Adam, loss: Tensor, learning_rate: float) -> None:
    """Take one step of gradient descent, in the weights of this optimiser alone."""
    (group,) = optimiser.param_groups
    group["lr"] = learning_rate
    optimiser.zero_grad()
    loss.backward(inputs=group["params"])
    optimiser.step()


def _map_loss(logits: Tensor, true_map: Tensor, labelled: Tensor, kind: str) -> Tensor:
    """How far the map is from the true one where it is labelled: equation 6, or cross-entropy with Dice overlap."""
    probability = torch.sigmoid(logits) * labelled
    count = labelled.sum().clamp(min=1)
    if kind == "l1":
        return (probability - true_map).abs().sum() / count
    target = true_map / labelled.clamp(min=1e-6)
    cross_entropy = functional.binary_cross_entropy_with_logits(logits, target, labelled, reduction="sum") / count
    dice = (2 * (probability * target).sum() + 1) / (probability.sum() + true_map.sum() + 1)
    return cross_entropy + 1 - dice
