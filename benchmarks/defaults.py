"""The label-free defaults where little or nothing changed, with the dates swapped, and with their constants varied."""

from unittest import mock

import numpy as np
import xarray as xr
from scipy import ndimage

import xcd
from benchmarks.accuracy import kappa
from benchmarks.common import chosen, heading, row
from benchmarks.scenes import OPTICAL, SAR, scene
from xcd.compare import mad
from xcd.methods import optical, sar

SMALLEST = 64
VARIED = {
    (sar, "EDGE"): (0.58, 0.7),
    (sar, "LIKELY"): (0.2, 0.4),
    (sar, "SURE_DB"): ((3.0, 5.5), (3.0, 9.0)),
    (sar, "DEVIATIONS"): (6.0, 12.0),
    (sar, "REACH"): (4, 12),
    (optical, "DEVIATIONS"): (3.0, 5.0),
    (optical, "CEILING"): (4.0, 12.0),
    (optical, "SURE"): (1.0, 2.0),
    (optical, "CONTRAST"): (0.5, 2.0),
    (optical, "STRONG"): (5.0, 100.0),
    (mad, "FEW_ROUNDS"): (1, 30),
    (optical, "CONTEXT"): (((0.7, 0.5), (2.0, 0.5), (6.0, 0.0)), ((1.5, 0.5), (6.0, 0.5))),
}


def method(name: str) -> str:
    return "sar" if name in SAR else "optical"


def as_pair(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, dims=("time", "band", "y", "x"))


def percent_flagged(result: xr.Dataset) -> float:
    return 100 * float((result.change == 1).mean())


def unchanged_crop(name: str) -> np.ndarray | None:
    """Cut out the largest square that the reference marks unchanged throughout, less a margin."""
    pair, truth = scene(name)
    room = ndimage.distance_transform_cdt(np.pad(truth.values == 0, 1), "chessboard")[1:-1, 1:-1]
    i, j = np.unravel_index(room.argmax(), room.shape)
    half = room.max() - 4
    return pair.image.values[..., i - half : i + half, j - half : j + half] if 2 * half >= SMALLEST else None


def nothing() -> None:
    heading("Flagged where nothing changed", "pair", "side", "percent")
    for looks in (1, 2, 4, 8):
        pair, _ = xcd.simulate_pair(1024, change=0, looks=looks)
        row(f"speckle, {looks} looks", 1024, percent_flagged(pair.cd.detect()))
    pair, _ = xcd.simulate_pair(1024, "optical", change=0)
    row("gain, offset and noise", 1024, percent_flagged(pair.cd.detect()))
    for name in SAR + OPTICAL:
        crop = unchanged_crop(name)
        if crop is not None:
            row(name, crop.shape[-1], percent_flagged(as_pair(crop).cd.detect(method(name))))


def changed_crop(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Cut out the 256-pixel square whose share of change is nearest to 15%, and its reference."""
    pair, truth = scene(name)
    height, width = truth.shape
    share = ndimage.uniform_filter(np.float32(truth == 1), 256)[128 : height - 127, 128 : width - 127]
    top, left = np.unravel_index(np.abs(share - min(share.max(), 0.15)).argmin(), share.shape)
    square = np.s_[..., top : top + 256, left : left + 256]
    return pair.image.values[square], truth.values[square]


def rare() -> None:
    """Score a changed crop alone, and amid mirrored copies of the scene's own unchanged square."""
    heading("A changed crop in 100 times its area", "scene", "kappa alone", "kappa inside", "percent flagged outside")
    middle = np.s_[..., 1100:1356, 1100:1356]
    for name in SAR + OPTICAL:
        ground = unchanged_crop(name)
        if ground is None:
            continue
        crop, reference = changed_crop(name)
        more = 2573 - ground.shape[-1]
        large = np.pad(ground, [(0, 0), (0, 0), (0, more), (0, more)], "symmetric")
        large[middle] = crop
        alone = as_pair(crop).cd.detect(method(name)).change.values
        whole = as_pair(large).cd.detect(method(name)).change.values
        inside = whole[middle]
        kappas = [xr.DataArray(change, dims=("y", "x")).cd.score(reference).kappa for change in (alone, inside)]
        flagged_outside = float((whole == 1).sum() - (inside == 1).sum())
        row(name, *kappas, 100 * flagged_outside / (whole.size - inside.size))


def percent_alike_when_swapped(name: str) -> float:
    pair, _ = scene(name)
    return 100 * float((pair.cd.detect().change == pair.isel(time=[1, 0]).cd.detect().change).mean())


def swapped() -> None:
    heading("Pixels alike when the dates are swapped", "method", "least percent over the scenes")
    for names in (SAR, OPTICAL):
        row(method(names[0]), min(map(percent_alike_when_swapped, names)))


def left_out() -> None:
    """Score each scene with the value that is best on the other scenes."""
    heading("Leave one scene out", "method", "constant", "values", "mean kappa of each", "left out")
    usual = {name: kappa(name, method(name)) for name in SAR + OPTICAL}
    for (module, constant), others in VARIED.items():
        names = SAR if module is sar else OPTICAL
        kappas = [[usual[name] for name in names]]
        for value in others:
            with mock.patch.object(module, constant, value):
                kappas.append([kappa(name, method(name)) for name in names])
        table = np.array(kappas)
        best_on_the_others = (table.sum(axis=1, keepdims=True) - table).argmax(axis=0)
        values = "; ".join(map(str, (getattr(module, constant), *others)))
        means = ", ".join(f"{mean:.3f}" for mean in table.mean(axis=1))
        row(method(names[0]), constant, values, means, table[best_on_the_others, range(len(names))].mean())


if __name__ == "__main__":
    chosen({"nothing": nothing, "rare": rare, "swapped": swapped, "left_out": left_out})
