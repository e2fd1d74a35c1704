"""Choose the masks of a date: the user's own, or else the quality layers that came with it."""

import os
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xcd.engine.field import Field
from xcd.errors import InputError, as_list, check_float, check_int, note
from xcd.io.date import Date
from xcd.io.listing import file_stem, file_suffix
from xcd.io.masks import FILL, Codes, Mask, Rule, stored_codes, verdict_of
from xcd.io.mosaic import mosaic
from xcd.products.quality import RULES, ZERO_IS_CLEAR, can_hold, kind_of
from xcd.products.sentinel2 import cloud_outlines
from xcd.raster.grid import Grid

KEEP_ALL = "keep every pixel with mask=False (--no-mask)"

ALL_BUT_ZERO = Rule("masked", (Codes(nonzero=True),))


def rule_of_options(values: Sequence[float] | None, bits: Sequence[int] | None) -> Rule | None:
    """Make the rule that ``mask_values`` and ``mask_bits`` state, if they state one."""
    if values is None and bits is None:
        return None
    listed_values = [] if values is None else as_list("mask_values", values)
    listed_bits = [] if bits is None else as_list("mask_bits", bits)
    codes = Codes(
        tuple(check_float("mask_values", value) for value in listed_values),
        tuple(check_int("mask_bits", bit, 0, 62) for bit in listed_bits),
    )
    return Rule("masked", (codes,))


def masks_of(date: Date, mask: Any, rule: Rule | None) -> list[Mask]:
    """Open the masks that the option ``mask`` asks for: the recognised ones if it is None, and none if it is False."""
    if mask is False:
        return []
    if mask is None or mask is True:
        return _recognised_masks(date)
    return [_given_mask(date, mask, rule)]


def _tiles(layer: Any, date: Date) -> list[tuple[Field, Grid]]:
    """Open the stored codes of each tile of a layer."""
    tiles = []
    for source in layer if isinstance(layer, list) else [layer]:
        is_outlines = isinstance(source, str) and file_suffix(source) == ".gml"
        tiles.append(stored_codes(cloud_outlines(source, date.bands[0].grid) if is_outlines else source))
    return tiles


def _judged(tiles: Sequence[tuple[Field, Grid]], rule: Rule) -> tuple[Field, Grid]:
    return mosaic([verdict_of(codes, rule) for codes, _ in tiles], [grid for _, grid in tiles], gap=FILL)


def _recognised_masks(date: Date) -> list[Mask]:
    masks = []
    for name, kind in date.quality_kinds.items():
        rule = RULES[kind]
        try:
            tiles = _tiles(date.quality[name], date)
        except InputError as error:
            raise InputError(f"{error} It is the quality layer of {date.label}; without it, {KEEP_ALL}.") from None
        if all(can_hold(codes, rule) for codes, _ in tiles):
            masks.append(Mask(name, rule.hides, *_judged(tiles, rule), automatic=True))
        else:
            note(f"{name} of {date.label} is not stored as that layer is, so it hides nothing; mask= (--mask) uses it.")
    return masks


def _layer_named(date: Date, name: str) -> str | None:
    """Find the quality layer that a name, or a part of one, stands for. None if the name is a file's."""
    exact = [layer for layer in date.quality if layer.lower() == name.lower()]
    close = exact or [layer for layer in date.quality if name.lower() in layer.lower()]
    if len(close) == 1:
        return close[0]
    if "." in name or os.path.exists(name):
        return None
    if not date.quality:
        raise InputError(f"No such file: {name}. Nor did a quality layer come with {date.label}.")
    raise InputError(f"{date.label} has no single layer {name!r}: choose from {', '.join(date.quality)}.")


def _given_mask(date: Date, source: Any, rule: Rule | None) -> Mask:
    layer = _layer_named(date, source) if isinstance(source, str) else None
    if layer is not None:
        name = layer
        source = date.quality[layer]
    elif isinstance(source, str | os.PathLike):
        source = os.path.expanduser(os.fspath(source))
        name = file_stem(source)
    else:
        name = str(source.name) if isinstance(source, xr.DataArray) else "the mask"
    tiles = _tiles(source, date)

    kind = date.quality_kinds.get(name) or kind_of(name)
    if rule is None and kind and kind not in ZERO_IS_CLEAR and can_hold(tiles[0][0], RULES[kind]):
        rule = RULES[kind]
        note(f"{name} hides {rule.hides}, and fill; mask_values= (--mask-values) chooses other codes.")
    elif tiles[0][0].leading_shape != (1,):
        raise InputError(
            f"The mask has {tiles[0][0].leading_shape[0]} bands: give mask= (--mask) a raster with one, "
            "which gdal_translate -b takes out of it."
        )
    elif rule is None:
        rule = ALL_BUT_ZERO
        note(
            "Each value of the mask but 0 hides its pixel, also a code for water or snow; "
            "mask_values= (--mask-values) chooses."
        )
    return Mask(name, rule.hides, *_judged(tiles, rule))
