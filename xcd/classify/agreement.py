"""Keep the pixels of a rough map that their neighbours agree with."""

import numpy as np

from xcd.engine.field import NODATA, Field
from xcd.kernels.filters import correlate, trim_halo


def _agreeing(classes: np.ndarray, side: int, share: float) -> np.ndarray:
    ones, centre = np.ones(side), trim_halo(classes, side // 2)
    changed, valid = correlate(classes == 1, ones, ones), correlate(classes != NODATA, ones, ones)
    return np.where(np.where(centre == 1, changed, valid - changed) > share * valid, centre, np.uint8(NODATA))


def locally_consistent(classes: Field, side: int = 7, share: float = 0.5) -> Field:
    """A binary map that is unlabelled unless over ``share`` of a window's valid pixels have the centre's class."""
    return classes.map(_agreeing, side, share, halo=side // 2)
