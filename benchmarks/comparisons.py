"""The comparisons that the optical papers make, composed from public steps.

Supervised rows train on 500 random pixels a class and are scored on 20,000 of the others.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from sklearn.decomposition import KernelPCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.metrics import cohen_kappa_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

import xcd
from benchmarks.accuracy import kappa
from benchmarks.common import chosen, heading, kappa_row
from benchmarks.scenes import OPTICAL, scene, split

Rows = Iterator[tuple[str, float]]
STEPS = np.arange(1, 21)


class Trial:
    """One scene's training and test pixels."""

    def __init__(self, name: str) -> None:
        self.pair, truth = scene(name)
        train_labels, test_labels = split(truth)
        train = np.flatnonzero(train_labels.values != 255)
        test = np.random.default_rng(0).permutation(np.flatnonzero(test_labels.values != 255))[:20_000]
        pixels = np.r_[train, test]
        rows, cols = np.divmod(pixels, truth.shape[1])
        self.at = {"y": xr.DataArray(rows, dims="pixel"), "x": xr.DataArray(cols, dims="pixel")}
        self.classes = truth.values.ravel()[pixels]
        self.count = len(train)

    def table(self, stack: xr.Dataset) -> xr.DataArray:
        return stack.cd.difference().image.isel(self.at).transpose("pixel", "band").compute()

    def answers(self, estimator: Any, table: Any) -> np.ndarray:
        table = np.asarray(table)
        return estimator.fit(table[: self.count], self.classes[: self.count]).predict(table[self.count :])

    def score(self, answers: np.ndarray) -> float:
        return float(cohen_kappa_score(self.classes[self.count :], answers))

    def kappa(self, estimator: Any, table: Any) -> float:
        return self.score(self.answers(estimator, table))


def forest(trees: int = 10) -> RandomForestClassifier:
    return RandomForestClassifier(trees, max_features="sqrt" if trees > 10 else 10, random_state=0)


def scaled(*steps: Any) -> Any:
    return make_pipeline(MinMaxScaler(), *steps)


def wang2019(name: str) -> Rows:
    trial = Trial(name)
    size = abs(trial.pair.rio.resolution()[0]) if trial.pair.rio.crs else 2
    ranges = {"area": np.ceil(250 * STEPS / size), "diagonal": 5 * STEPS, "inertia": 0.2 + 0.04 * STEPS}
    ranges["std"] = float(trial.pair.image.mean()) * STEPS / 400
    profiles = trial.table(trial.pair.chunk(512).cd.attribute_profiles(**ranges, levels=256))
    yield "bands, forest", trial.kappa(RandomForestClassifier(10, random_state=0), trial.table(trial.pair))
    yield "all profiles, forest", trial.kappa(forest(), profiles)
    yield "all profiles, SVM", trial.kappa(scaled(xcd.TunedSVM("grid", random_state=0)), profiles)
    yield "KPCA, forest", trial.kappa(scaled(KernelPCA(64, kernel="rbf", random_state=0), forest()), profiles)
    one_feature = RandomForestClassifier(10, random_state=0)
    dafe = LinearDiscriminantAnalysis(solver="eigen", shrinkage="auto")
    yield "DAFE, forest", trial.kappa(scaled(dafe, one_feature), profiles.astype(float))
    yield "random thresholds, vote", trial.score(_random_threshold_vote(trial, profiles))
    yield "eitaps as published", kappa(name, "eitaps", forest="random", both_dates=False)


def _random_threshold_vote(trial: Trial, profiles: xr.DataArray) -> np.ndarray:
    """The paper's ERTAPs: ten forests vote, each on two random thresholds of each attribute."""
    layers = np.arange(profiles.shape[1]).reshape(-1, 4, 2, 20)  # band, attribute, operation, threshold
    layers[:, :, 0] = layers[:, :, 0, ::-1]  # thickenings run from coarse to fine
    rng = np.random.default_rng(0)
    votes = []
    for _ in range(10):
        drawn = [layers[:, attribute][..., rng.choice(20, 2, False)].ravel() for attribute in range(4)]
        votes.append(trial.answers(forest(), profiles[:, np.hstack(drawn)]))
    return np.sum(votes, axis=0) > 5


def wang2018(name: str) -> Rows:
    trial = Trial(name)
    scale = float(trial.pair.isel(time=0).cd.scale_scores()["score"].idxmin())
    levels = trial.pair.cd.segment([scale / 2, scale, 2 * scale], dates="each")
    fine, objects, coarse = (trial.table(levels.isel(scale=n).cd.object_features()) for n in range(3))
    svm = xcd.TunedSVM(max_samples=400, random_state=0)
    members = {"KNN": KNeighborsClassifier(3), "SVM": svm, "ELM": xcd.ExtremeLearningMachine(random_state=0)}
    members["forest"] = forest(50)
    vote = scaled(xcd.WeightedVote(list(members.values()), random_state=0))
    for label, member in members.items():
        yield f"objects, {label}", trial.kappa(scaled(member), objects)
    yield "objects, vote", trial.kappa(vote, objects)
    yield "pixels, vote", trial.kappa(vote, trial.table(trial.pair))
    yield "objects, spectral features only", trial.kappa(vote, objects[:, : trial.pair.sizes["band"] + 2])
    yield "objects at half the scale", trial.kappa(vote, fine)
    yield "objects at twice the scale", trial.kappa(vote, coarse)


def tan2019(name: str) -> Rows:
    pair, truth = scene(name)
    pair = pair.cd.normalize()
    texture = {"measures": ["mean", "variance", "contrast", "dissimilarity"]}
    stack = pair.cd.features("spectral", glcm=texture, morphology={"radius": 5}, gabor={"window": 11, "directions": 90})
    differences = stack.cd.difference(absolute=True).cd.min_max()
    first = differences.cd.magnitude().cd.threshold("em")
    scale = float(pair.cd.scale_scores()["score"].idxmin())
    levels = pair.cd.segment([0.6 * scale, scale, 1.5 * scale])
    objects = levels.isel(scale=1).cd.fuse(first)
    sure = first.change.where((objects.certain == 1) & (objects.change == first.change)).drop_attrs(deep=False)
    trio = (xcd.TunedSVM("grid", max_samples=400), KNeighborsClassifier(4), ExtraTreesClassifier(30, max_features=6))
    maps = [differences.cd.classify(classifier, labels=sure, samples=500) for classifier in trio]
    fused = [levels.isel(scale=n).cd.fuse(maps) for n in range(3)]
    yield "EM", first.cd.score(truth).kappa
    yield "MCS", (sum(result.change for result in maps) >= 2).cd.score(truth).kappa
    yield "OB-OS", fused[1].cd.score(truth).kappa
    yield "OB-MSF", (sum(result.change for result in fused) >= 2).cd.score(truth).kappa
    yield "ob-mmua as published", kappa(name, "ob-mmua", vector="features")


def table(rows: Callable[[str], Rows]) -> None:
    kappas = defaultdict(list)
    for name in OPTICAL:
        for label, value in rows(name):
            kappas[label].append(value)
    heading(rows.__name__, "comparison", *OPTICAL, "mean")
    for label, values in kappas.items():
        kappa_row(label, values)


if __name__ == "__main__":
    chosen({rows.__name__: lambda rows=rows: table(rows) for rows in (wang2019, wang2018, tan2019)})  # type: ignore[misc]
