"""The generator and the discriminator (Lebedev et al. 2018, section 3.2)."""

from itertools import pairwise

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from xcd.classify.gan.state import Generator
from xcd.kernels.checks import require

WIDEST = 8
"""Channels double at each level, up to this many times the first level's."""

LEAK = 0.2
"""The slope of the activation below 0."""


def _activated(layer: nn.Conv2d | nn.ConvTranspose2d) -> list[nn.Module]:
    return [layer, nn.BatchNorm2d(layer.out_channels), nn.LeakyReLU(LEAK, inplace=True)]


def _halving(inputs: int, outputs: int) -> list[nn.Module]:
    return _activated(nn.Conv2d(inputs, outputs, kernel_size=4, stride=2, padding=1, bias=False))


def _encoder_level(inputs: int, outputs: int) -> nn.Module:
    halving = _halving(inputs, outputs)
    refining = _activated(nn.Conv2d(outputs, outputs, kernel_size=3, padding=1, bias=False))
    return nn.Sequential(*halving, *refining)


def _decoder_level(inputs: int, outputs: int) -> nn.Module:
    doubling = nn.ConvTranspose2d(inputs, outputs, kernel_size=4, stride=2, padding=1, bias=False)
    return nn.Sequential(*_activated(doubling))


class _Twin(nn.Module):
    """A first level that looks at both dates with the same weights, and joins them with their difference."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.each = _encoder_level(bands, width)
        self.join = nn.Sequential(*_activated(nn.Conv2d(3 * width, width, kernel_size=1, bias=False)))

    def forward(self, values: Tensor) -> Tensor:
        dates_as_one_batch = torch.cat(values.chunk(2, dim=1))
        before, after = self.each(dates_as_one_batch).chunk(2)
        return self.join(torch.cat([before, after, (after - before).abs()], dim=1))


class UNet(nn.Module):
    """The generator: from both dates' bands, concatenated, to the logit of change.

    Model files store its weights under the names of its attributes.
    """

    def __init__(self, bands: int, width: int, depth: int, twin: bool) -> None:
        super().__init__()
        channels = [width * min(2**level, WIDEST) for level in range(depth)]
        self.down = nn.ModuleList([_Twin(bands, width) if twin else _encoder_level(2 * bands, width)])
        for inputs, outputs in pairwise(channels):
            self.down.append(_encoder_level(inputs, outputs))

        self.up = nn.ModuleList()
        inputs = channels[-1]
        for outputs in reversed(channels[:-1]):
            self.up.append(_decoder_level(inputs, outputs))
            inputs = 2 * outputs  # the skip connection joins
        self.head = nn.Sequential(nn.Conv2d(inputs, 4, kernel_size=3, padding=1), nn.PixelShuffle(2))

    def forward(self, values: Tensor) -> Tensor:
        skips = []
        for level in self.down:
            values = level(values)
            skips.append(values)
        for level, skip in zip(self.up, reversed(skips[:-1])):
            values = torch.cat([level(values), skip], dim=1)
        return self.head(values)


class PatchGAN(nn.Sequential):
    """The discriminator: from both dates and a map to a logit for each patch, that the map is a true one."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__(
            nn.Conv2d(2 * bands + 1, width, kernel_size=4, stride=2, padding=1),
            nn.LeakyReLU(LEAK, inplace=True),
            *_halving(width, 2 * width),
            *_halving(2 * width, 4 * width),
            nn.Conv2d(4 * width, 1, kernel_size=3, padding=1),
        )


def device() -> torch.device:
    """Choose a GPU where torch finds one."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


def pack(tensors: dict[str, Tensor]) -> np.ndarray:
    """Turn tensors into the bytes of a safetensors file."""
    on_cpu = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    return np.frombuffer(safetensors.torch.save(on_cpu), np.uint8)


def unpack(data: np.ndarray) -> dict[str, Tensor]:
    """Turn the bytes of a safetensors file into tensors."""
    try:
        return dict(safetensors.torch.load(data.tobytes()))
    except safetensors.SafetensorError as error:
        raise ValueError(str(error)) from None


def _empty_unet(stored: Generator) -> UNet:
    with torch.device("meta"):
        return UNet(len(stored.mean), stored.width, stored.depth, stored.twin)


def check_weights(stored: Generator) -> None:
    """Check that a stored generator has just the tensors that its U-Net needs."""
    tensors = unpack(stored.weights)
    expected = _empty_unet(stored).state_dict()
    require(tensors.keys() == expected.keys(), "the network's weights are not those of its layers")
    for name, tensor in tensors.items():
        fits = tensor.shape == expected[name].shape and tensor.dtype == expected[name].dtype
        require(fits, f"the network's {name} has the wrong shape or type")
        require(tensor.isfinite().all(), f"the network's {name} holds NaN or infinity")
        require(not name.endswith("running_var") or tensor.min() >= 0, f"the network's {name} is negative")


def restore(stored: Generator) -> UNet:
    """Build a trained generator, ready to predict. Nothing is allocated but the given weights."""
    unet = _empty_unet(stored)
    unet.load_state_dict(unpack(stored.weights), assign=True)
    return unet.to(device(), memory_format=torch.channels_last).eval()  # type: ignore[call-overload]


def probability(unet: UNet, values: np.ndarray, reduction: int) -> np.ndarray:
    """Map the probability of change in one standardised (channel, y, x) window of any size, which is overwritten."""
    rows, cols = values.shape[1:]
    values[np.isnan(values)] = 0
    deepest_cell = 2 ** len(unet.down) * reduction
    if rows % deepest_cell or cols % deepest_cell:
        values = np.pad(values, ((0, 0), (0, -rows % deepest_cell), (0, -cols % deepest_cell)), "symmetric")
    with torch.inference_mode():
        reduced = functional.avg_pool2d(torch.from_numpy(values[None]).to(device()), reduction)
        logits = unet(reduced.contiguous(memory_format=torch.channels_last))
        enlarged = functional.interpolate(logits, scale_factor=reduction, mode="bilinear")
        return torch.sigmoid(enlarged)[0, 0, :rows, :cols].cpu().numpy()
