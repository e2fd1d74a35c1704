"""Single features by name, so that a method computes only those that it chose."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, product

from xcd.engine.field import Field, concatenate
from xcd.features.gabor import DIRECTIONS, SIZES, gabor_responses
from xcd.features.morphology import OPERATIONS, reconstruct
from xcd.features.scaling import Levels
from xcd.features.texture import glcm_textures
from xcd.kernels.glcm import MEASURES


@dataclass(frozen=True, order=True)
class Layer:
    """``kind`` is a texture measure, a morphological operation, or a Gabor direction."""

    family: str
    band: int
    size: int = 0
    kind: str = ""

    def name(self, bands: Sequence[str]) -> str:
        own = {"spectral": "", "gabor": f"_gabor_{self.size}_{self.kind}deg"}
        return bands[self.band] + own.get(self.family, f"_{self.kind}_{self.size}")


def all_layers(bands: int, windows: Sequence[int], radii: Sequence[int]) -> list[Layer]:
    """Every layer of every family, in the order that :func:`compute_layers` needs."""
    variants = {
        "spectral": [(0, "")],
        "glcm": list(product(windows, MEASURES)),
        "morphology": list(product(radii, OPERATIONS)),
        "gabor": list(product(SIZES, map(str, DIRECTIONS))),
    }
    return sorted(Layer(name, band, *own) for name, each in variants.items() for band in range(bands) for own in each)


def compute_layers(image: Field, layers: Sequence[Layer], levels: Levels) -> Field:
    """(date, layer) for sorted layers."""
    parts = []
    for family, members in groupby(layers, lambda layer: layer.family):
        if family == "morphology":
            parts.append(reconstruct(image, [(own.band, own.kind, own.size) for own in members]))
            continue
        for (band, size), same in groupby(members, lambda layer: (layer.band, layer.size)):
            plane, kinds = image[:, band : band + 1], [own.kind for own in same]
            if family == "glcm":
                plane = glcm_textures(levels.band(band).apply(plane), levels.count, [size], kinds)
            elif family == "gabor":
                plane = gabor_responses(plane, [size], [float(kind) for kind in kinds])
            parts.append(plane)
    return concatenate(parts, axis=1)
