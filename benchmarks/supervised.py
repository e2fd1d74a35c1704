"""The method "supervised": accuracy by the number and the kind of labels, suggested points, and cost."""

import json
import sys
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.common import FULL, SCRATCH, chosen, heading, kappa_row, measured, row, simulated_files
from benchmarks.scenes import OPTICAL, SAR, scene

DRAWS = 5
ROUNDS = (20, 40, 100)
"""The number of labels after each round of suggestions."""

UNLABELLED = 255


def draw(truth: xr.DataArray, count: int, seed: int = 0, blocks: bool = False) -> tuple[xr.DataArray, xr.DataArray]:
    """Split a reference into ``count`` random pixels of each class, and the rest.

    With ``blocks``, they come from the black and from the white squares of a 64-pixel chessboard.
    """
    rng = np.random.default_rng(seed)
    classes = truth.values
    black = (np.indices(classes.shape) // 64).sum(axis=0) % 2 == 0
    labels = np.full(classes.shape, UNLABELLED, np.uint8)
    for code in (0, 1):
        pixels = np.flatnonzero((classes == code) & (black | (not blocks)))
        labels.flat[rng.permutation(pixels)[:count]] = code
    hidden = black if blocks else labels != UNLABELLED
    return truth.copy(data=labels), truth.copy(data=np.where(hidden, UNLABELLED, classes))


def flip_a_tenth(labels: xr.DataArray, seed: int = 0) -> xr.DataArray:
    classes = labels.values.copy()
    labelled = np.flatnonzero(classes != UNLABELLED)
    classes.flat[np.random.default_rng(seed).permutation(labelled)[: len(labelled) // 10]] ^= 1
    return labels.copy(data=classes)


def calibration_error(result: xr.Dataset, truth: xr.DataArray) -> float:
    """Measure the mean gap between the probability and the true share of change, over ten bins of probability."""
    scored = truth.values != UNLABELLED
    probability = result["probability"].values[scored]
    gaps = np.bincount((probability * 10).astype(int), probability - truth.values[scored])
    return float(np.abs(gaps).sum() / len(probability))


@cache
def label_free(name: str) -> xr.Dataset:
    return scene(name)[0].cd.detect("sar" if name in SAR else "optical").compute()


def trial(name: str, count: int, seed: int = 0, blocks: bool = False, flipped: bool = False) -> dict[str, float]:
    """Train on one draw, and score the pixels that were not trained on."""
    pair, truth = scene(name)
    labels, rest = draw(truth, count, seed, blocks)
    result = pair.cd.detect("supervised", labels=flip_a_tenth(labels) if flipped else labels).compute()
    scores = result.cd.score(rest)
    return {
        "kappa": scores.kappa,
        "area": (scores.tp + scores.fp) / (scores.tp + scores.fn),
        "calibration": calibration_error(result, rest),
        "label-free": label_free(name).cd.score(rest).kappa,
    }


def trials(names: tuple[str, ...], count: int, draws: int = 1, **settings: bool) -> pd.DataFrame:
    rows = [{"scene": name, **trial(name, count, seed, **settings)} for name in names for seed in range(draws)]
    return pd.DataFrame(rows)


def by_scene(table: pd.DataFrame, column: str) -> pd.Series:
    return table.groupby("scene", sort=False)[column].mean()


def optical() -> None:
    tables = {
        "500 a class": trials(OPTICAL, 500),
        "500 a class, by blocks": trials(OPTICAL, 500, blocks=True),
        "500 a class, a tenth flipped": trials(OPTICAL, 500, flipped=True),
        f"20 a class, {DRAWS} draws": trials(OPTICAL, 20, DRAWS),
    }
    heading("Kappa on the pixels not trained on", "labels", *OPTICAL, "mean")
    kappa_row("none", by_scene(tables["500 a class"], "label-free"))
    for title, table in tables.items():
        kappa_row(title, by_scene(table, "kappa"))
    heading("The median scene and draw", "labels", "error of the mapped area", "calibration error")
    for title, table in tables.items():
        row(title, float((table["area"] - 1).abs().median()), float(table["calibration"].median()))


def radar() -> None:
    table = trials(SAR, 20, DRAWS)
    heading("Kappa on SAR scenes", "labels", *SAR, "mean")
    kappa_row("none", by_scene(table, "label-free"))
    kappa_row(f"20 a class, {DRAWS} draws", by_scene(table, "kappa"))


def learn_from(name: str, points: pd.DataFrame) -> tuple[xr.Dataset, float]:
    """Let the reference label some points, and return their map and its kappa on the other pixels.

    If no point has changed, the label-free map stands.
    """
    pair, truth = scene(name)
    labels = answered(name, points)
    result = pair.cd.detect("supervised", labels=labels).compute() if labels["class"].any() else label_free(name)
    rest = truth.values.copy()
    rest[points["row"], points["col"]] = UNLABELLED
    return result, result.cd.score(truth.copy(data=rest)).kappa


def answered(name: str, points: pd.DataFrame) -> pd.DataFrame:
    return points[["row", "col"]].assign(**{"class": scene(name)[1].values[points["row"], points["col"]]})


def with_suggested(name: str) -> list[float]:
    """Start from the label-free map, and ask for more points in rounds, only where the reference can answer."""
    pair, truth = scene(name)
    result = label_free(name)
    points = pd.DataFrame({"row": [], "col": []}, dtype=int)
    kappas = []
    for total in ROUNDS:
        classes = np.where(truth.values == UNLABELLED, UNLABELLED, result["change"].values)
        answerable = result.assign(change=result["change"].copy(data=classes))
        known = answered(name, points) if len(points) else None
        suggested = answerable.cd.suggest_points(total - len(points), pair=pair, labels=known)
        points = pd.concat([points, suggested[["row", "col"]]])
        result, kappa = learn_from(name, points)
        kappas.append(kappa)
    return kappas


def with_random(name: str, balanced: bool) -> list[float]:
    """Label random pixels. To draw them ``balanced``, half from each class, a user would need the reference."""
    classes = scene(name)[1].values
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(classes != UNLABELLED))
    by_class = [shuffled[classes.flat[shuffled] == code] for code in (0, 1)]
    kappas = []
    for total in ROUNDS:
        pixels = np.concatenate([members[: total // 2] for members in by_class]) if balanced else shuffled[:total]
        rows, cols = np.divmod(pixels, classes.shape[1])
        kappas.append(learn_from(name, pd.DataFrame({"row": rows, "col": cols}))[1])
    return kappas


def suggested() -> None:
    heading("Mean kappa on the optical scenes, by the number of labels in all", "points", "0", *map(str, ROUNDS))
    start = float(np.mean([label_free(name).cd.score(scene(name)[1]).kappa for name in OPTICAL]))
    row("suggested", start, *np.mean([with_suggested(name) for name in OPTICAL], axis=0))
    row("random", start, *np.mean([with_random(name, balanced=False) for name in OPTICAL], axis=0))
    row("random, half of each class", start, *np.mean([with_random(name, balanced=True) for name in OPTICAL], axis=0))


def cost(shape: tuple[int, int] = FULL) -> None:
    heading(f"A four-band pair of {shape[0]} x {shape[1]}, files to file", "method", "seconds", "peak GB", "passes")
    files = simulated_files("optical", shape)
    for method in ("optical", "supervised"):
        _, peak, output = measured([sys.executable, "-m", "benchmarks.job", method, *files, SCRATCH / "change.tif"])
        report = json.loads(output.splitlines()[-1])
        row(method, report["seconds"], peak, report["passes"])


if __name__ == "__main__":
    chosen({"optical": optical, "radar": radar, "suggested": suggested, "cost": cost})
