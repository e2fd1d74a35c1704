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


def unchanged_crop(name: str) -> np.ndarray | None:
    """The largest square that the reference marks unchanged throughout, less a margin."""
    pair, truth = scene(name)
    room = ndimage.distance_transform_cdt(np.pad(truth.values == 0, 1), "chessboard")[1:-1, 1:-1]
    (i, j), half = np.unravel_index(room.argmax(), room.shape), room.max() - 4
    return pair.image.values[..., i - half : i + half, j - half : j + half] if 2 * half >= SMALLEST else None


def nothing() -> None:
    heading("Flagged where nothing changed", "pair", "side", "percent")
    for looks in (1, 2, 4, 8):
        row(
            f"speckle, {looks} looks",
            1024,
            100 * float(xcd.simulate_pair(1024, change=0, looks=looks)[0].cd.detect().change.mean()),
        )
    row(
        "gain, offset and noise",
        1024,
        100 * float(xcd.simulate_pair(1024, "optical", change=0)[0].cd.detect().change.mean()),
    )
    for name in SAR + OPTICAL:
        if (crop := unchanged_crop(name)) is not None:
            row(name, crop.shape[-1], 100 * float((as_pair(crop).cd.detect(method(name)).change == 1).mean()))


def rare() -> None:
    """The 256-pixel crop with the most change, amid mirrored copies of the scene's own unchanged square."""
    heading("A changed crop in 100 times its area", "scene", "kappa alone", "kappa inside", "percent flagged outside")
    for name in SAR + OPTICAL:
        if (ground := unchanged_crop(name)) is None:
            continue
        pair, truth = scene(name)
        share = ndimage.uniform_filter(np.float32(truth == 1), 256)[
            128 : truth.shape[0] - 127, 128 : truth.shape[1] - 127
        ]
        i, j = np.unravel_index(np.abs(share - min(share.max(), 0.15)).argmin(), share.shape)
        crop, reference = (pair.image.values[..., i : i + 256, j : j + 256], truth.values[i : i + 256, j : j + 256])
        large = np.pad(ground, [(0, 0), (0, 0), *[(0, 2573 - ground.shape[-1])] * 2], "symmetric")
        large[..., 1100:1356, 1100:1356] = crop
        alone, change = (as_pair(own).cd.detect(method(name)).change.values for own in (crop, large))
        inside = change[1100:1356, 1100:1356]
        kappas = [xr.DataArray(own, dims=("y", "x")).cd.score(reference).kappa for own in (alone, inside)]
        row(name, *kappas, 100 * float((change == 1).sum() - (inside == 1).sum()) / (change.size - inside.size))


def swapped() -> None:
    heading("Pixels alike when the dates are swapped", "method", "least percent over the scenes")
    for names in (SAR, OPTICAL):
        maps = [[scene(name)[0].isel(time=order).cd.detect().change for order in ([0, 1], [1, 0])] for name in names]
        row(method(names[0]), min(100 * float((a == b).mean()) for a, b in maps))


def left_out() -> None:
    """Each scene is scored with the value that is best on the other scenes."""
    heading("Leave one scene out", "method", "constant", "values", "mean kappa of each", "left out")
    usual = {name: kappa(name, method(name)) for name in SAR + OPTICAL}
    for (module, constant), others in VARIED.items():
        names = SAR if module is sar else OPTICAL
        found = [[usual[name] for name in names]]
        for value in others:
            with mock.patch.object(module, constant, value):
                found.append([kappa(name, method(name)) for name in names])
        table = np.array(found)
        best = (table.sum(axis=1, keepdims=True) - table).argmax(axis=0)
        values, means = ((getattr(module, constant), *others), ", ".join(f"{own:.3f}" for own in table.mean(axis=1)))
        row(method(names[0]), constant, "; ".join(map(str, values)), means, table[best, range(len(names))].mean())


if __name__ == "__main__":
    chosen({"nothing": nothing, "rare": rare, "swapped": swapped, "left_out": left_out})
