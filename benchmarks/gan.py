"""The conditional GAN's long runs. Trained models are kept in the scratch folder; delete them to train again."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xcd
from benchmarks.common import SCRATCH, chosen, heading, row
from benchmarks.scenes import data
from xcd.io.tiles import open_tiles

PAPER = {0.1: (0.91, 0.87), 0.3: (0.79, 0.72), 0.5: (0.72, 0.65)}
"""The precision and recall of regions at each IoU, from table 1 of Lebedev et al."""


def trained(name: str, tiles: Any, **options: Any) -> xcd.Model:
    SCRATCH.mkdir(exist_ok=True)
    path = SCRATCH / f"{name}.xcd"
    if not path.exists():
        xcd.fit_tiles(tiles, **options).save(path)
    return xcd.load_model(path)


def scores(model: xcd.Model, triples: Any, **options: Any) -> Any:
    """Each tile is mapped alone; they are scored together, with no data between them."""
    maps = []
    truths = []
    for image, truth in triples:
        pair = xr.DataArray(image, dims=("time", "band", "y", "x"), attrs={"fill_checked": 1})
        maps.append(np.pad(pair.cd.predict(model).change.values, 1, constant_values=255))
        truths.append(np.pad(truth, 1))
    return xr.DataArray(np.vstack(maps), dims=("y", "x")).cd.score(np.vstack(truths), **options)


def synthetic(blur: tuple[float, float] = (1.0, 2.5)) -> None:
    title = f"200 unseen synthetic triples, with a blur of {blur[0]:g} to {blur[1]:g}"
    heading(title, "shift", "steps", "minutes", "precision", "recall", "paper")
    name = f"synthetic-blur{blur[0]:g}"
    for shift, paper in ((0, "0.95, 0.96"), (5, "0.92, 0.93")):
        tuning = {"fine_tune": SCRATCH / f"{name}-0.xcd"} if shift else {}
        model = trained(f"{name}-{shift}", xcd.SyntheticTriples(2000, shift=shift, blur=blur), steps=600, **tuning)
        measured = scores(model, xcd.SyntheticTriples(200, shift=shift, blur=blur, seed=1))
        row(shift, model.fitted["steps"], f"{model.fitted['minutes']:.1f}", measured.precision, measured.recall, paper)


def cdd() -> None:
    model = trained("cdd", data() / "cdd/train", minutes=39.5)
    measured = scores(model, open_tiles(data() / "cdd/val"), iou=list(PAPER), min_area=500)
    heading("CDD: pixels of the validation tiles", "steps", "minutes", "precision", "recall", "F1")
    row(model.fitted["steps"], f"{model.fitted['minutes']:.1f}", measured.precision, measured.recall, measured.f1)
    heading("CDD: regions of 500 pixels or more; the paper's in brackets", "IoU", "precision", "recall")
    for iou, ours in pd.DataFrame(measured.objects).iterrows():
        row(str(iou), *(f"{a:.2f} ({b:.2f})" for a, b in zip(ours, PAPER[iou])))  # type: ignore[index]


def losses() -> None:
    heading("CDD after 300 steps", "loss", "adversarial term", "F1", "region precision and recall at IoU 0.5")
    for loss, weight in (("overlap", 1), ("overlap", 0), ("l1", 1)):
        model = trained(f"cdd-{loss}-{weight}", data() / "cdd/train", steps=300, loss=loss, adversarial_weight=weight)
        measured = scores(model, open_tiles(data() / "cdd/val"), iou=0.5, min_area=500)
        row(
            loss,
            "yes" if weight else "no",
            measured.f1,
            ", ".join(f"{share:.2f}" for share in measured.objects.iloc[0, :2]),
        )


def adversarial(steps: int = 2000) -> None:
    columns = ("adversarial term", "precision", "recall", "F1", "region precision and recall at IoU 0.5")
    heading(f"CDD after {steps} steps", *columns)
    for weight in (1, 0):
        model = trained(f"cdd-{steps}-{weight}", data() / "cdd/train", steps=steps, adversarial_weight=weight)
        measured = scores(model, open_tiles(data() / "cdd/val"), iou=0.5, min_area=500)
        regions = ", ".join(f"{share:.2f}" for share in measured.objects.iloc[0, :2])
        row("yes" if weight else "no", measured.precision, measured.recall, measured.f1, regions)


if __name__ == "__main__":
    chosen(
        {
            "synthetic": synthetic,
            "paper_blur": lambda: synthetic(blur=(10, 25)),
            "cdd": cdd,
            "adversarial": adversarial,
            "adversarial_long": lambda: adversarial(steps=7000),
            "losses": losses,
        }
    )
