"""Pictures as ``data:`` URLs, within a budget of bytes."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from xcd.engine.field import NODATA
from xcd.io.colours import class_colours

JPEG_QUALITIES = (90, 80, 65, 45, 25)
"""Tried in turn until a picture is small enough."""

LOSSLESS_PIXELS = 2**20
"""Larger pictures are not tried as PNG, which would be slow and too large."""

NOT_MAPPED = (175, 184, 197)
NOT_MAPPED_OPACITY = 190
"""Less than that of a class, by which the page tells the two apart when it draws outlines."""


def _data_url(picture: Image.Image, kind: str, **options: Any) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def photograph(levels: np.ndarray, allowance: float, lossless: bool = False) -> str:
    """Encode uint8 (band, y, x), grey or RGB, as well as ``allowance`` characters permit."""
    picture = Image.fromarray(levels[0] if len(levels) == 1 else np.ascontiguousarray(np.moveaxis(levels, 0, -1)))
    if lossless and levels[0].size <= LOSSLESS_PIXELS:
        url = _data_url(picture, "png")
        if len(url) <= allowance:
            return url
    for quality in JPEG_QUALITIES:
        url = _data_url(picture, "jpeg", quality=quality, subsampling=0, optimize=True)
        if len(url) <= allowance:
            break
    return url


def _paletted(codes: np.ndarray, colours: Sequence[tuple[int, ...]], opacities: Sequence[int]) -> str:
    picture = Image.fromarray(np.ascontiguousarray(codes, np.uint8))
    picture.putpalette([level for colour in colours for level in colour])
    return _data_url(picture, "png", transparency=bytes(opacities))


def overlay(classes: np.ndarray, names: Sequence[str]) -> str | None:
    """Encode a class map whose background is transparent; None if it is all background."""
    if not classes.any():
        return None
    codes = np.where(classes == NODATA, np.uint8(len(names)), classes)
    opacities = [0, *[255] * (len(names) - 1), NOT_MAPPED_OPACITY]
    return _paletted(codes, [*class_colours(names), NOT_MAPPED], opacities)


def stencil(hidden: np.ndarray) -> str | None:
    """Encode a picture that is opaque where ``hidden`` is true; None if it is nowhere."""
    return _paletted(hidden, [(0, 0, 0), (0, 0, 0)], [0, 255]) if hidden.any() else None
