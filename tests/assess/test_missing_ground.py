"""Ground that one date lacks is neither counted nor hidden without a word."""

import numpy as np

from tests.helpers import image, noisy
from xcd.errors import recording


def half_clouded():
    values = noisy((2, 1, 40, 40))
    values[0, :, :20] = np.nan
    return image(values)


def test_areas_say_how_much_is_unknown():
    result = half_clouded().cd.detect("cva", threshold=30)
    with recording() as messages:
        result.cd.area()
        result.isel(y=slice(20, None)).cd.area()
    assert messages.notes == ["50% of the map has no data and is in no area; change there is unknown."]


def test_a_picture_shows_the_clear_date_under_the_other_dates_cloud():
    pair = half_clouded()
    before, after, *_ = pair.cd.detect("cva", threshold=30).cd.plot(pair).axes
    colours_under_cloud = [len(np.unique(axes.images[0].get_array()[:20])) for axes in (before, after)]
    assert colours_under_cloud[0] <= 4 < 20 < colours_under_cloud[1]
