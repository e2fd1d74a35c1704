"""The colours of classes, in GeoTIFFs and in pictures."""

import re
from collections.abc import Sequence

Colour = tuple[int, int, int]

UNCHANGED_COLOUR = (235, 235, 235)
CHANGE_COLOURS = ((213, 62, 0), (0, 114, 178), (0, 158, 115), (230, 159, 0), (204, 121, 167), (86, 180, 233))
"""After Okabe and Ito's palette, which colour-blind readers can tell apart."""

WATER_COLOURS = {
    "permanent": (8, 48, 107),
    "reced": (230, 159, 0),
    "flood": (40, 160, 235),
}
SEVERITY_COLOURS = {
    "regrowth": (0, 158, 115),
    "moderate low": (253, 160, 50),
    "moderate high": (210, 45, 30),
    "moderate": (240, 105, 35),
    "low": (250, 220, 90),
    "high": (85, 10, 60),
}
"""Darker is more severe. In both tables, a class takes the colour of the first entry that begins one of its words."""


def class_colour(code: int) -> Colour:
    """Return the colour of a class that is known only by its number."""
    if code == 0:
        return UNCHANGED_COLOUR
    return CHANGE_COLOURS[(code - 1) % len(CHANGE_COLOURS)]


def class_colours(names: Sequence[str]) -> list[Colour]:
    """Return a colour for each class: the customary ones for water and for burn severity, else by number."""
    for theme in (WATER_COLOURS, SEVERITY_COLOURS):
        themed = [_themed_colour(name, theme) for name in names[1:]]
        colours = [colour for colour in themed if colour is not None]
        if names and len(set(colours)) == len(themed):
            return [UNCHANGED_COLOUR, *colours]
    return [class_colour(code) for code in range(len(names))]


def _themed_colour(name: str, theme: dict[str, Colour]) -> Colour | None:
    words = " " + re.sub(r"[\W_]+", " ", name.lower())
    return next((colour for start, colour in theme.items() if f" {start}" in words), None)
