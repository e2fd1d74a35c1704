"""Which pixels tri-training adds to each classifier's samples (Tan et al. 2019, section 2.3, steps 3 to 5)."""

import numpy as np
import pytest

from xcd.classify.tritraining import TrainingSet, add_samples

SIDE = 20


class EchoingTrio:
    """Classifier ``n`` gives layer ``n`` of the difference image as its probability of change."""

    def probabilities(self, table):
        return table.T


@pytest.fixture
def differences():
    return np.random.default_rng(0).integers(0, 255, (3, SIDE, SIDE)).astype(np.uint8)


@pytest.fixture
def certain():
    """Unchanged on the left and changed on the right, with an uncertain object and one stray pixel."""
    classes = np.zeros((SIDE, SIDE), np.uint8)
    classes[:, 10:] = 1
    classes[2:7, 2:7] = 255
    classes[14, 15] = 0
    return classes


def eligible_pixels(differences, certain, learner):
    """The rule, pixel by pixel."""
    eligible = []
    for row, col in np.ndindex(certain.shape):
        label = certain[row, col]
        neighbours = certain[max(row - 1, 0) : row + 2, max(col - 1, 0) : col + 2]
        teachers = [differences[other, row, col] > 127 for other in range(3) if other != learner]
        if label != 255 and np.all(neighbours == label) and teachers == [label, label]:
            eligible.append(row * SIDE + col)
    return eligible


def added(differences, certain, count, known=()):
    first = TrainingSet(np.array(known, int), certain.ravel()[list(known)])
    enlarged = add_samples(differences, [first] * 3, EchoingTrio(), certain, count, np.random.default_rng(0))
    return [TrainingSet(pixels[len(known) :], classes[len(known) :]) for pixels, classes in enlarged]


def test_both_other_classifiers_and_the_neighbourhood_must_agree(differences, certain):
    for learner, samples in enumerate(added(differences, certain, count=SIDE**2)):
        assert sorted(samples.pixels) == eligible_pixels(differences, certain, learner)
        np.testing.assert_array_equal(samples.classes, certain.ravel()[samples.pixels])
        learner_was_right = (differences[learner].ravel()[samples.pixels] > 127) == samples.classes
        assert 0.3 < learner_was_right.mean() < 0.7  # its own vote does not count


def test_a_sample_is_not_added_twice(differences, certain):
    eligible = eligible_pixels(differences, certain, learner=0)
    samples = added(differences, certain, count=SIDE**2, known=eligible[:10])[0]
    assert sorted(samples.pixels) == eligible[10:]


def test_each_classifier_gets_the_pixels_that_it_is_least_sure_of(differences, certain):
    for learner, samples in enumerate(added(differences, certain, count=8)):
        margins = np.abs(differences[learner].ravel().astype(int) - 127)
        smallest = sorted(margins[eligible_pixels(differences, certain, learner)])[:8]
        assert sorted(margins[samples.pixels]) == smallest
