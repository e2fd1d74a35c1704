"""Tell the user of a default method when a pair looks like an event that has a method of its own."""

from xcd.errors import InputError, note
from xcd.methods import burn, clearing
from xcd.methods.flood import looks_like_flood
from xcd.raster.cube import Cube

BURNT_SHARE = 0.0007
CLEARED_SHARE = 0.01
CLEARED_SHARE_IN_FLOOD = 0.03
"""So much of the sample must surely show the event. Some vegetation is lost in most scenes, and more in a flood."""

SIGNS = {
    "flood": "Some land became water",
    "burn": "Some ground looks burnt",
    "clearing": "Some vegetation was lost",
}


def likely_events(pair: Cube) -> list[str]:
    """Name the events that the sample windows show. Nothing more is read, and nothing is said."""
    events = ["flood"] if looks_like_flood(pair) else []
    least_cleared = CLEARED_SHARE_IN_FLOOD if events else CLEARED_SHARE
    try:
        if burn.sure_share(pair) > BURNT_SHARE:
            events.append("burn")
        elif clearing.sure_share(pair) > least_cleared:  # a fire takes vegetation too
            events.append("clearing")
    except InputError:  # the method would refuse these values
        pass
    return events


def note_likely_event(pair: Cube) -> None:
    """Say which event methods to try, if any."""
    for event in likely_events(pair):
        note(f"{SIGNS[event]}: to map just that, try detect({event!r}) (--method {event}).")
