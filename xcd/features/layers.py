"""Single features by name, so that a method computes only those that it chose."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, product
from operator import attrgetter

from xcd.engine.field import Field, single_layers
from xcd.errors import check_choice, check_int
from xcd.features.gabor import DIRECTIONS, SIZES, check_size, gabor_responses
from xcd.features.morphology import OPERATIONS, Operation, check_radius, reconstructed_layers
from xcd.features.scaling import Levels
from xcd.features.texture import check_window, glcm_textures
from xcd.kernels.glcm import MEASURES

KINDS = {"spectral": ("",), "glcm": MEASURES, "morphology": OPERATIONS, "gabor": tuple(map(str, DIRECTIONS))}
"""The kinds of layer in each family."""

SIZE_CHECKS = {"glcm": check_window, "morphology": check_radius, "gabor": check_size}


@dataclass(frozen=True, order=True)
class Layer:
    """One feature of one band."""

    family: str
    band: int
    size: int = 0
    """A window's side, or a disc's radius."""
    kind: str = ""
    """A texture measure, a morphological operation, or a Gabor direction."""

    def name(self, bands: Sequence[str]) -> str:
        """Name the layer as its step would."""
        band = bands[self.band]
        if self.family == "spectral":
            return band
        if self.family == "gabor":
            return f"{band}_gabor_{self.size}_{self.kind}deg"
        return f"{band}_{self.kind}_{self.size}"

    def check(self, bands: int) -> None:
        """Raise a ValueError unless this layer, read from a file, can be computed from that many bands."""
        check_choice("family", self.family, KINDS)
        check_choice("kind of layer", self.kind, KINDS[self.family])
        check_int("band", self.band, 0, bands - 1)
        if self.family in SIZE_CHECKS:
            SIZE_CHECKS[self.family]("size", self.size)


def all_layers(bands: int, windows: Sequence[int], radii: Sequence[int]) -> list[Layer]:
    """List every layer of every family, in the order that :func:`compute_layers` needs."""
    sizes = {"spectral": (0,), "glcm": windows, "morphology": radii, "gabor": SIZES}
    layers = []
    for family, kinds in KINDS.items():
        layers += [Layer(family, band, size, kind) for band, size, kind in product(range(bands), sizes[family], kinds)]
    return sorted(layers)


def compute_layers(image: Field, layers: Sequence[Layer], levels: Levels) -> list[Field]:
    """Compute sorted layers, each as (date, 1). Those that can share work are computed together."""
    fields = []
    for family, members in groupby(layers, attrgetter("family")):
        if family == "morphology":
            operations = [Operation(layer.band, layer.kind, layer.size) for layer in members]
            fields += reconstructed_layers(image, operations)
            continue
        for (band, size), siblings in groupby(members, attrgetter("band", "size")):
            plane = image[:, band : band + 1]
            kinds = [layer.kind for layer in siblings]
            if family == "glcm":
                bins = levels.band(band).apply(plane)
                fields += single_layers(glcm_textures(bins, levels.count, [size], kinds))
            elif family == "gabor":
                fields += single_layers(gabor_responses(plane, [size], [float(kind) for kind in kinds]))
            else:
                fields += [plane] * len(kinds)
    return fields
