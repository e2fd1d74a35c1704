"""Keep the pixels of a rough map that their neighbours agree with."""

import numpy as np

from xcd.engine.field import NODATA, Field
from xcd.kernels.filters import correlate, trim_halo


def locally_consistent(classes: Field, side: int = 7, share: float = 0.5) -> Field:
    """Unlabel each pixel of a binary map unless over ``share`` of the valid pixels in its window have its class."""
    return classes.map(_keep_agreeing, side, share, halo=side // 2)


def _keep_agreeing(classes: np.ndarray, side: int, share: float) -> np.ndarray:
    box = np.ones(side)
    changed_count = correlate(classes == 1, box, box)
    valid_count = correlate(classes != NODATA, box, box)
    centre = trim_halo(classes, side // 2)
    agreeing_count = np.where(centre == 1, changed_count, valid_count - changed_count)
    return np.where(agreeing_count > share * valid_count, centre, np.uint8(NODATA))
