"""Every method with its defaults on every scene, and Ma's tables."""

from typing import Any

import numpy as np

from benchmarks.common import chosen, heading, kappa_row, row
from benchmarks.scenes import OPTICAL, SAR, scene, split
from xcd.methods import SUPERVISED

MA = {
    "FCM": (0.343, 0.350, 0.182, 0.046),
    "NLM + FCM": (0.795, 0.864, 0.788, 0.105),
    "gcForest": (0.878, 0.914, 0.801, 0.892),
    "gcForest, refined": (0.888, 0.917, 0.813, 0.897),
}
"""The kappas that Ma et al. report for the first four SAR scenes."""

MA_SETTINGS = [{"search_radius": 4, "smoothing": 0.5, "patch_sizes": (3, 4)}] * 3
MA_SETTINGS += [{"search_radius": 2, "smoothing": 0.15, "patch_sizes": (5, 6)}]


def kappa(name: str, method: str, blocks: bool = False, **options: object) -> float:
    pair, truth = scene(name)
    labels = None
    if method in SUPERVISED:
        labels, truth = split(truth, blocks=blocks)
    return pair.cd.detect(method, labels=labels, **options).cd.score(truth).kappa


def sar() -> None:
    heading("Kappa on SAR scenes", "method", *SAR, "mean")
    for method in ("sar", "gcforest", "log-ratio"):
        kappa_row(method, (kappa(name, method) for name in SAR))


def optical() -> None:
    heading("Kappa on optical scenes", "method", *OPTICAL, "mean")
    for method in ("optical", "ob-mmua", "irmad", "cva", "eitaps", "object-ensemble"):
        kappa_row(method, (kappa(name, method) for name in OPTICAL))


def blocks() -> None:
    heading("Kappa with training and test pixels in different blocks", "method", *OPTICAL, "mean")
    for method in ("eitaps", "object-ensemble"):
        kappa_row(method, (kappa(name, method, blocks=True) for name in OPTICAL))


def ma() -> None:
    heading("Ma's tables: our kappa, the mean of 5 seeds, and the paper's in brackets", "method", *SAR[:4])
    by_scene = [_ma_column(name, settings) for name, settings in zip(SAR, MA_SETTINGS)]
    for (method, published), measured in zip(MA.items(), zip(*by_scene)):
        row(method, *(f"{ours:.3f} ({theirs:.3f})" for ours, theirs in zip(measured, published)))


def _ma_column(name: str, settings: dict[str, Any]) -> list[float]:
    """Score one scene by each method of ``MA``."""
    pair, truth = scene(name)
    ratio = pair.cd.log_ratio(offset=1).cd.magnitude()
    denoised = ratio.cd.nl_means(search_radius=settings["search_radius"], smoothing=settings["smoothing"])
    kappas = [magnitude.cd.threshold("fcm").cd.score(truth).kappa for magnitude in (ratio, denoised)]
    for refine in (False, True):
        kappas.append(np.mean([kappa(name, "gcforest", seed=seed, refine=refine, **settings) for seed in range(5)]))
    return kappas


if __name__ == "__main__":
    chosen({"sar": sar, "optical": optical, "blocks": blocks, "ma": ma})
