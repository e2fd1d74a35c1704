"""The generator and the discriminator."""

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from xcd.classify.gan.state import Generator

WIDEST = 8
"""Channels double at each level, up to this many times the first level's."""


def _block(layer: nn.Conv2d | nn.ConvTranspose2d) -> list[nn.Module]:
    return [layer, nn.BatchNorm2d(layer.out_channels), nn.LeakyReLU(0.2, inplace=True)]


def _halving(inputs: int, outputs: int) -> list[nn.Module]:
    return _block(nn.Conv2d(inputs, outputs, 4, 2, 1, bias=False))


def _level(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(*_halving(inputs, outputs), *_block(nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)))


class _Twin(nn.Module):
    """A first level that looks at both dates with the same weights, and joins them with their difference."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.each, self.join = (
            _level(bands, width),
            nn.Sequential(*_block(nn.Conv2d(3 * width, width, 1, bias=False))),
        )

    def forward(self, values: Tensor) -> Tensor:
        before, after = self.each(torch.cat(values.chunk(2, dim=1))).chunk(2)
        return self.join(torch.cat([before, after, (after - before).abs()], dim=1))


class UNet(nn.Module):
    """From both dates' bands, concatenated, to the logit of change."""

    def __init__(self, bands: int, width: int, depth: int, twin: bool) -> None:
        super().__init__()
        sizes = [width * min(2**level, WIDEST) for level in range(depth)]
        first = _Twin(bands, width) if twin else _level(2 * bands, width)
        self.down = nn.ModuleList([first, *map(_level, sizes, sizes[1:])])
        joined = [2 * size for size in sizes[:-1]] + sizes[-1:]
        self.up = nn.ModuleList(
            nn.Sequential(*_block(nn.ConvTranspose2d(a, b, 4, 2, 1, bias=False)))
            for a, b in zip(joined[:0:-1], sizes[-2::-1])
        )
        self.head = nn.Sequential(nn.Conv2d(joined[0], 4, 3, 1, 1), nn.PixelShuffle(2))

    def forward(self, values: Tensor) -> Tensor:
        skips = []
        for level in self.down:
            skips.append(values := level(values))
        for level, skip in zip(self.up, skips[-2::-1]):
            values = torch.cat([level(values), skip], dim=1)
        return self.head(values)


class PatchGAN(nn.Sequential):
    """From both dates and a map to a logit for each patch: is that map a true one?"""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__(
            nn.Conv2d(2 * bands + 1, width, 4, 2, 1),
            nn.LeakyReLU(0.2, inplace=True),
            *_halving(width, 2 * width),
            *_halving(2 * width, 4 * width),
            nn.Conv2d(4 * width, 1, 3, 1, 1),
        )


def device() -> torch.device:
    """A GPU where torch finds one."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


def pack(tensors: dict[str, Tensor]) -> np.ndarray:
    """Tensors as the bytes of a safetensors file."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    return np.frombuffer(safetensors.torch.save(plain), np.uint8)


def unpack(data: np.ndarray) -> dict[str, Tensor]:
    try:
        return dict(safetensors.torch.load(data.tobytes()))
    except safetensors.SafetensorError as error:
        raise ValueError(str(error)) from None


def restored(stored: Generator) -> UNet:
    """A trained generator, ready to predict. Nothing is allocated but the given weights."""
    with torch.device("meta"):
        network = UNet(len(stored.mean), stored.width, stored.depth, stored.twin)
    network.load_state_dict(unpack(stored.weights), assign=True)
    return network.to(device(), memory_format=torch.channels_last).eval()  # type: ignore[call-overload]


def probability(network: UNet, values: np.ndarray, reduction: int) -> np.ndarray:
    """The probability of change in one standardised (channel, y, x) window of any size, which is used up."""
    (rows, cols), unit = values.shape[1:], 2 ** len(network.down) * reduction
    values[np.isnan(values)] = 0
    if rows % unit or cols % unit:
        values = np.pad(values, ((0, 0), (0, -rows % unit), (0, -cols % unit)), "symmetric")
    with torch.inference_mode():
        batch = functional.avg_pool2d(torch.from_numpy(values[None]).to(device()), reduction)
        logits = network(batch.contiguous(memory_format=torch.channels_last))
        logits = functional.interpolate(logits, scale_factor=reduction, mode="bilinear")
        return torch.sigmoid(logits)[0, 0, :rows, :cols].cpu().numpy()
