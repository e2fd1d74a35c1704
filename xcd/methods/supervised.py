"""The default with labels: a forest on each pixel's surroundings, calibrated to the scene's own share of change.

1. Map the pair without labels, by ``"sar"`` or ``"optical"``, and keep that method's evidence.
2. Describe each pixel by both dates, their difference and the evidence, at five scales (features/context.py).
3. Train extra trees on the labels, and on unlabelled ground that is surely unchanged (classify/learning.py).
4. Blend their votes with the evidence, which counts for more the fewer labels there are, and turn that
   into a probability for this scene (classify/calibration.py).
5. Where change is the likelier, a second forest says of which kind.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd.classify.examples import draw_examples
from xcd.classify.learning import learn, learn_kinds
from xcd.classify.mapping import ChangeForest, map_change
from xcd.classify.validation import Validation, cross_validate, warn_of_poor_labels
from xcd.engine.threads import one_thread
from xcd.features.context import MOST_COMPONENTS, base_planes, feature_names, principal_components
from xcd.io.labels import ClassMap
from xcd.kernels.checks import check_array, check_class_codes
from xcd.methods.background import Acquisitions, Background, background_for
from xcd.methods.options import Sensitive, option
from xcd.methods.sensor import sensor_of
from xcd.raster.cube import Cube
from xcd.raster.result import Result, voted_result

LEAST_MAPPED = 0.5
"""The map holds at least this share of the change that the probabilities expect, however doubtful each pixel is."""


@dataclass(frozen=True)
class Options(Sensitive):
    samples: int = option(2000, "The most training pixels of each class.", 1, 100_000)
    trees: int = option(40, "Trees in the forest.", 1, 2000)


@dataclass(frozen=True)
class State:
    classes: tuple[str, ...]
    acquisitions: Acquisitions
    background: Background
    components: np.ndarray
    """(component, band)."""
    forest: ChangeForest
    validation: Validation
    changed_share: float
    """Of the scene that was fitted to, by the probabilities."""
    importances: np.ndarray

    @property
    def features(self) -> list[str]:
        return feature_names(len(self.components))

    def summary(self) -> dict[str, Any]:
        return {
            "classes": self.classes,
            "sensor": self.background.sensor,
            "cross-validated accuracy": self.validation.accuracy,
            "block side (pixels)": self.validation.block_side,
            "share of change": self.changed_share,
            "weight of label-free evidence": self.forest.calibration.evidence_weight,
            "threshold": self.forest.threshold,
        }

    def check(self, bands: int, options: Options) -> None:
        check_array("the components", self.components, (min(bands, MOST_COMPONENTS), bands))
        check_array("the importances", self.importances, (len(self.features),))
        check_class_codes(self.classes, self.forest.codes)
        self.acquisitions.check()
        self.background.check(bands)
        self.forest.check(len(self.features))


def fit(pair: Cube, options: Options, labels: ClassMap) -> State:
    """Fit in two passes over the pair: one for the evidence, and one for the features of the samples."""
    sensor, _ = sensor_of(pair)
    background = Background.of(pair, sensor, options.seed)
    (evidence,) = pair.cache.persist(background.evidence(pair))

    image = background.image(pair)
    components = principal_components(pair.sample.of(image).pixels, background.scaling)
    planes = base_planes(image, evidence, background.scaling, components)
    examples, scene = draw_examples(planes, evidence, labels, options.samples, options.seed)

    with one_thread():
        learner = learn(examples, scene, options.trees, options.seed)
        probability = learner.probability(scene)
        threshold = _shifted(_threshold(probability, scene.weights), options)
        validation = cross_validate(learner, scene, threshold, options.seed)
    warn_of_poor_labels(examples, labels.names, scene, learner.calibration.wrong_share, validation)

    kinds = learn_kinds(learner.examples, options.trees, options.seed)
    codes = np.unique(examples.classes[examples.changed])
    return State(
        classes=labels.names,
        acquisitions=Acquisitions.of(pair),
        background=background,
        components=components,
        forest=ChangeForest(learner.forest, learner.calibration, threshold, kinds, codes),
        validation=validation,
        changed_share=float(np.average(probability, weights=scene.weights)),
        importances=learner.importances,
    )


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Map a pair. After ``fit`` on the same pair, the evidence is not computed again."""
    background = background_for(pair, state.background, state.acquisitions, options.seed)
    forest = state.forest
    if background is not state.background:
        forest = replace(forest, calibration=forest.calibration.elsewhere(), threshold=_shifted(0.5, options))
    (evidence,) = pair.cache.reuse(background.evidence(pair))
    planes = base_planes(background.image(pair), evidence, background.scaling, state.components)
    result = voted_result(map_change(planes, forest), state.classes)
    attrs = {"threshold": forest.threshold}
    if forest is state.forest and state.validation.accuracy is not None:
        attrs["cross_validated_accuracy"] = state.validation.accuracy
    return replace(result, attrs=attrs)


def _threshold(probability: np.ndarray, weights: np.ndarray) -> float:
    """Choose the probability above which a pixel is changed: a half, unless that would map too little."""
    likeliest_first = np.argsort(-probability, kind="stable")
    mapped = np.cumsum(weights[likeliest_first])
    last = likeliest_first[np.searchsorted(mapped, LEAST_MAPPED * (probability @ weights))]
    just_below = 0.999 * float(probability[last])
    if just_below < probability.min():  # nothing stands out from the rest
        return 0.5
    return min(0.5, just_below)


def _shifted(threshold: float, options: Options) -> float:
    """Move a threshold by the sensitivity: its odds by up to four times either way."""
    odds = threshold / (1 - threshold) * options.strictness**2
    return odds / (1 + odds)
