"""A user's own estimator in ``classify``."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from tests.helpers import image

CLASSES = np.tri(8, dtype=np.uint8)
LAYER = image(np.float32(CLASSES * 10)[None]).chunk(4)
TABLE = np.array([[0.0], [1], [9], [10]] * 5)
ANSWERS = np.array([0, 0, 1, 1] * 5)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [LogisticRegression(), RandomForestClassifier(5), make_pipeline(StandardScaler(), LogisticRegression())],
)
def test_a_lazy_map_does_not_follow_a_later_fit(estimator, frozen):
    estimator.fit(TABLE, ANSWERS)
    if frozen:
        result = LAYER.cd.classify(FrozenEstimator(estimator), labels=image(CLASSES))
    else:
        result = LAYER.cd.classify(estimator)
    estimator.fit(TABLE, 1 - ANSWERS)
    np.testing.assert_array_equal(result.change, CLASSES)


def test_the_token_follows_what_the_estimator_has_learnt():
    def name(answers):
        tree = DecisionTreeClassifier(random_state=0).fit(TABLE, answers)
        return LAYER.cd.classify(tree).change.data.name

    assert name(ANSWERS) == name(ANSWERS) != name(1 - ANSWERS)
