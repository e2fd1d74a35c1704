"""The four papers on forests and objects: their published forms, our defaults, and the comparisons that they make.

Within a table, all columns come from the same features, samples and classifiers, but for the thing compared.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.decomposition import KernelPCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

import xcd
from benchmarks.common import chosen, heading, kappa_row, row
from benchmarks.scenes import OPTICAL, SAR, scene
from xcd.classify.evidence import belief_in_change
from xcd.classify.threshold import split_histogram
from xcd.classify.tritraining import pixel_table
from xcd.classify.uncertainty import BELIEF, LEVEL, Decision, settle
from xcd.classify.voting import vote_shares
from xcd.engine.field import ArraySource, Field
from xcd.engine.persist import persist
from xcd.features.differences import absolute_differences, change_intensity, normalised_bytes
from xcd.features.scaling import Levels
from xcd.methods import eitaps, gcforest, ob_mmua, object_ensemble
from xcd.opening.image import as_pair
from xcd.stats.histogram import Histogram
from xcd.stats.sample import gather
from xcd.stats.windows import read_whole

MA_KAPPAS = {
    "FCM": (0.343, 0.350, 0.182, 0.046),
    "NLM + FCM": (0.795, 0.864, 0.788, 0.105),
    "gcForest": (0.878, 0.914, 0.801, 0.892),
    "gcForest, refined": (0.888, 0.917, 0.813, 0.897),
}
MA_SETTINGS: dict[str, dict[str, Any]] = {name: {} for name in SAR[:3]}
MA_SETTINGS["coastline"] = {"search_radius": 2, "smoothing": 0.15, "patch_sizes": (5, 6)}
"""What the paper sets for each scene, beyond ``published=True``."""

LABELLED = 5000
"""The most pixels of each class that a supervised comparison may learn from; never more than half of the class."""

SCORED = 10_000
"""Other pixels, on which it is scored."""


def kappa(mapped: np.ndarray, truth: np.ndarray) -> float:
    """Cohen's kappa of two binary maps, over the labelled pixels."""
    changed = truth[truth != 255] == 1
    marked = mapped[truth != 255] == 1
    by_chance = marked.mean() * changed.mean() + (1 - marked.mean()) * (1 - changed.mean())
    return float((np.mean(marked == changed) - by_chance) / (1 - by_chance))


def by_scene(title: str, measure: Callable[[str], dict[str, float]], names: Sequence[str]) -> None:
    """Print a row of measures for each scene as soon as it is known, and then their means."""
    rows = []
    for name in names:
        measures = measure(name)
        if not rows:
            heading(title, "scene", *measures)
        rows.append(list(measures.values()))
        row(name, *rows[-1])
    row("mean", *np.mean(rows, axis=0))


def _gcforest(name: str, **given: Any) -> tuple[gcforest.Training, float, float]:
    """Fit once. Returns the training, and the kappa without and with the refinement."""
    image, truth = scene(name)
    options = gcforest.Options.given("gcforest", given)
    pair = as_pair(image)
    training = gcforest.fit_with_forests(pair, options)
    raw = gcforest.predict(pair, training.state, replace(options, refine=False)).shared
    state = training.state
    differences = gcforest.difference_image(
        state.scale.apply(pair), state.scale, state.smoothing, state.signed, options
    )
    probability = read_whole(raw)
    refined = read_whole(gcforest.refine_by_gradients(ArraySource(probability), differences))
    return training, kappa(probability > 0.5, truth.values), kappa(refined > 0.5, truth.values)


def _ma_column(name: str) -> tuple[list[float], list[float]]:
    image, truth = scene(name)
    given = {"published": True, **MA_SETTINGS[name]}
    training, raw, refined = _gcforest(name, **given)
    state = training.state
    options = gcforest.Options.given("gcforest", given)
    log_pair = state.scale.apply(as_pair(image))
    denoised = read_whole(gcforest.difference_image(log_pair, state.scale, state.smoothing, state.signed, options))
    plain = image.cd.log_ratio(offset=1).cd.magnitude().cd.threshold("fcm").change.values
    first_maps = [kappa(plain, truth.values), kappa(denoised[0, 0] > state.first_threshold, truth.values)]
    return [*first_maps, raw, refined], training.cascade.scores_


def ma() -> None:
    heading("Ma 2019 as published; the paper's kappa in brackets", "scene", *MA_KAPPAS, "accuracy of each layer tried")
    for name, published in zip(MA_SETTINGS, zip(*MA_KAPPAS.values())):
        measured, accuracies = _ma_column(name)
        cells = [f"{ours:.3f} ({theirs:.3f})" for ours, theirs in zip(measured, published)]
        row(name, *cells, ", ".join(f"{accuracy:.4f}" for accuracy in accuracies))


def ma_variants() -> None:
    heading("gcforest's default, and one change at a time", "options", *SAR, "mean", "most layers")
    variants: list[dict[str, Any]] = [
        {},
        {"scan_sizes": (2, 2)},
        {"patch_sizes": 3},
        {"patch_sizes": 4, "scan_sizes": 3},
        {"leaf": 1},
        {"halves": False},
        {"offset": 1},
        {"signed": False, "smoothing": 0.5, "patch_radius": 2, "distance_weight": 0.5},
    ]
    for given in variants:
        outcomes = [_gcforest(name, **given) for name in SAR]
        kappas = [refined for _, _, refined in outcomes]
        layers = max(training.state.summary()["cascade layers"] for training, _, _ in outcomes)
        label = ", ".join(f"{option}={value}" for option, value in given.items())
        row(label or "default", *kappas, float(np.mean(kappas)), layers)


def _tan_row(name: str) -> dict[str, float]:
    """Every column uses the published model's difference image, objects and first classifiers."""
    pair, reference = scene(name)
    truth = reference.values
    model = pair.cd.fit("ob-mmua", published=True)
    state = model._state
    options: Any = model._options
    image = state.gains.apply(as_pair(pair)).field
    segments = persist(*ob_mmua.segment(image, state.weights, state.scales, options))
    differences = normalised_bytes(read_whole(absolute_differences(image, state.layers, state.levels)), state.tops)

    intensity = change_intensity(differences)
    first_map = intensity > split_histogram(Histogram.of(intensity), "em")[0]
    table = pixel_table(differences, np.arange(truth.size))
    probabilities = state.trios[0].probabilities(table).reshape(3, *truth.shape)
    by_dempster = probabilities.prod(axis=0) > (1 - probabilities).prod(axis=0)

    votes = ArraySource((probabilities > 0.5).astype(np.float32))
    beliefs = [read_whole(belief_in_change(votes, objects)) for objects in segments]
    decision = None
    for level, belief in enumerate(beliefs):
        decision = settle(ArraySource(belief), level, options.certainty, decision)
    assert decision is not None
    without_added = read_whole(decision.layers)

    decision = settle(ArraySource(beliefs[0]), 0, options.certainty, None)
    for level in range(1, len(segments)):
        trio = state.trios[level]
        decided = ob_mmua.decide(ArraySource(differences), trio, segments[level], level, decision, options.certainty)
        decision = Decision(ArraySource(read_whole(decided.layers)))
    complete = read_whole(decision.layers)
    return {
        "EM": kappa(first_map, truth),
        "MCS": kappa(by_dempster, truth),
        "OB-OS": kappa(beliefs[1] > 0.5, truth),
        "OB-MSF": kappa(np.sum(np.array(beliefs) > 0.5, axis=0) >= 2, truth),
        "coarsest scale alone": kappa(beliefs[0] > 0.5, truth),
        "no added samples": kappa(without_added[BELIEF] > 0.5, truth),
        "OB-MMUA": kappa(complete[BELIEF] > 0.5, truth),
        "settled at the coarsest": float(np.mean(complete[LEVEL] == 0)),
        "MCS equals EM": float(np.mean(by_dempster == first_map)),
    }


class Pixels:
    """A scene's labelled pixels that may be learnt from, in a random order, and others to score."""

    def __init__(self, name: str) -> None:
        image, truth = scene(name)
        self.pair = as_pair(image)
        rng = np.random.default_rng(0)
        classes = truth.values.ravel()
        learnt = []
        for label in (0, 1):
            members = rng.permutation(np.flatnonzero(classes == label))
            learnt.append(members[: min(LABELLED, len(members) // 2)])
        training = np.concatenate(learnt)
        scored = rng.permutation(np.setdiff1d(np.flatnonzero(classes != 255), training))[:SCORED]
        self.rows, self.cols = np.divmod(np.r_[training, scored], truth.shape[1])
        self.classes = classes[training]
        self.truth = classes[scored]

    def tables(self, field: Field) -> list[np.ndarray]:
        """Read (sample, date, feature) values at the pixels to learn from, and at those to score."""
        return np.split(gather(field, self.rows, self.cols), [len(self.classes)])


def _forest(features: int, seed: int) -> RandomForestClassifier:
    return RandomForestClassifier(10, max_features=min(10, features), random_state=seed)


def _wang2019_row(name: str) -> dict[str, float]:
    """All columns share ten draws of 500 pixels a class. A vote uses all; a single classifier is the mean of three."""
    pixels = Pixels(name)
    published = eitaps.Options.given("eitaps", {"published": True})
    levels = Levels.robust(pixels.pair.sample, published.levels)
    filters = eitaps.all_filters(pixels.pair, levels, published)
    profiles = pixels.tables(eitaps.attribute_profiles(pixels.pair, levels, filters, published.rule))
    bands = pixels.tables(pixels.pair.field)
    draws = [eitaps.draw_rows(pixels.classes, 500, np.random.default_rng([0, number])) for number in range(10)]
    attributes = np.array([layer.attribute for layer in filters])
    count = len(filters)

    def answers(estimator: Any, tables: list[np.ndarray], number: int, columns: Any = slice(None)) -> np.ndarray:
        learnt = tables[0][draws[number]][..., columns]
        scored = tables[1][..., columns]
        estimator.fit(np.float64(learnt[:, 1] - learnt[:, 0]), pixels.classes[draws[number]])
        return estimator.predict(np.float64(scored[:, 1] - scored[:, 0]))

    def single(tables: list[np.ndarray], *steps: Any) -> float:
        estimator = make_pipeline(MinMaxScaler(), *steps)
        return float(np.mean([kappa(answers(estimator, tables, number), pixels.truth) for number in range(3)]))

    def vote(member: Callable[[int], np.ndarray]) -> float:
        return kappa(np.mean([member(number) for number in range(10)], axis=0) > 0.5, pixels.truth)

    def random_thresholds(number: int) -> np.ndarray:
        layers = np.arange(count).reshape(len(pixels.pair.bands), 4, 2, -1)  # band, attribute, operation, threshold
        layers[:, :, 0] = layers[:, :, 0, ::-1].copy()  # thickenings run from coarse to fine
        rng = np.random.default_rng(number)
        columns = np.hstack([layers[:, attribute][..., rng.choice(20, 2, False)].ravel() for attribute in range(4)])
        return answers(_forest(len(columns), number), profiles, number, columns)

    def most_important(**changes: Any) -> float:
        options = replace(published, **changes)
        table = profiles[0].reshape(len(pixels.classes), -1)

        def member(number: int) -> np.ndarray:
            outcome = eitaps.train_round(table, pixels.classes, attributes, options, number)
            before, after = profiles[1][..., outcome.chosen].swapaxes(0, 1)
            return outcome.forest.predict_proba(np.hstack([after - before, before, after])).argmax(axis=1)

        return vote(member)

    return {
        "bands": single(bands, _forest(len(pixels.pair.bands), 0)),
        "profiles": single(profiles, _forest(count, 0)),
        "profiles, SVM": single(profiles, xcd.TunedSVM("grid", max_samples=400, random_state=0)),
        "KPCA": single(profiles, KernelPCA(64, kernel="rbf", random_state=0), _forest(64, 0)),
        "DAFE": single(profiles, LinearDiscriminantAnalysis(solver="eigen", shrinkage="auto"), _forest(1, 0)),
        "profiles, vote": vote(lambda number: answers(_forest(count, number), profiles, number)),
        "ERTAPs": vote(random_thresholds),
        "EITAPs": most_important(),
        "with extra trees": most_important(forest="extra"),
        "and both dates (default)": most_important(forest="extra", both_dates=True),
    }


def _wang2018_row(name: str) -> dict[str, float]:
    pixels = Pixels(name)
    published = object_ensemble.Options.given("object-ensemble", {"published": True})
    features, _ = object_ensemble.choose_objects(pixels.pair, published).describe(pixels.pair, published)
    objects = pixels.tables(features)
    spectral = [table[..., : len(pixels.pair.bands) + 2] for table in objects]

    def kappas(tables: list[np.ndarray], options: object_ensemble.Options) -> list[float]:
        """Score the four members, and last their vote."""
        low = tables[0].min(axis=(0, 1))
        span = np.maximum(np.ptp(tables[0], axis=(0, 1)), 1e-30)
        learnt, scored = (object_ensemble.change_vectors(table, low, span, options.both_dates) for table in tables)
        members, weights = object_ensemble.weigh_on_pixels(learnt, pixels.classes, options)
        answers = members.answers(scored)
        return [kappa(mapped, pixels.truth) for mapped in (*answers, vote_shares(answers, weights, 2).argmax(axis=1))]

    return {
        **dict(zip(("KNN", "SVM", "ELM", "forest", "vote"), kappas(objects, published))),
        "spectral features only": kappas(spectral, published)[-1],
        "pixels' bands": kappas(pixels.tables(pixels.pair.field), published)[-1],
        "both dates": kappas(objects, replace(published, both_dates=True))[-1],
    }


def forms() -> None:
    """Both forms through ``detect``, as ``accuracy`` scores them."""
    from benchmarks import accuracy

    for names, methods in ((SAR, ["gcforest"]), (OPTICAL, ["ob-mmua", "eitaps", "object-ensemble"])):
        heading("Kappa by default and as published", "method", *names, "mean")
        for method in methods:
            kappa_row(method, (accuracy.kappa(name, method) for name in names))
            kappa_row(f"{method}, published", (accuracy.kappa(name, method, published=True) for name in names))


if __name__ == "__main__":
    chosen(
        {
            "ma": ma,
            "ma_variants": ma_variants,
            "tan": lambda: by_scene("Tan 2019", _tan_row, OPTICAL),
            "wang2019": lambda: by_scene("Wang 2019", _wang2019_row, OPTICAL),
            "wang2018": lambda: by_scene("Wang 2018", _wang2018_row, OPTICAL),
            "forms": forms,
        }
    )
