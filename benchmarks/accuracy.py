"""Every method with its defaults on every scene."""

from benchmarks.common import chosen, heading, kappa_row
from benchmarks.scenes import OPTICAL, SAR, scene, split
from xcd.methods import SUPERVISED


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


if __name__ == "__main__":
    chosen({"sar": sar, "optical": optical, "blocks": blocks})
