"""Refuse a connected operator whose joins would not fit in memory, as soon as the first of them show it."""

import math
import pickle
from dataclasses import dataclass
from typing import Any

import dask

from xcd.engine.window import Shape, Window
from xcd.engine.worker import worker_memory_limit
from xcd.errors import InputError

SETTING = "xcd.join-memory"

LEAST_LIMIT = 2 * 10**9
LIMIT_PER_SIDE_PIXEL = 40_000
"""A join may take the greater of these. That of an ordinary scene follows its side, and is well under this."""

WORKING_COPIES = 4
"""A join takes about so many times what its borders weigh."""

NOTABLE_BYTES = 2**28
"""A smaller join says little of the last ones, since a patch of odd ground can make it."""


@dataclass(frozen=True)
class JoinLimit:
    """The memory that one join of an operator's tiles may take."""

    label: str
    shape: Shape
    chosen: int | None
    """In bytes, if the user set it."""

    @classmethod
    def configured(cls, label: str, shape: Shape) -> "JoinLimit":
        """Read the user's setting here, since workers do not have it."""
        setting = dask.config.get(SETTING, None)
        try:
            return cls(label, shape, None if setting is None else dask.utils.parse_bytes(setting))
        except (ValueError, TypeError, AttributeError):
            raise InputError(
                f"Cannot read {SETTING} of {setting!r} as an amount of memory: write it like 8GB."
            ) from None

    def allowed(self) -> float:
        """Return the limit in this process, in bytes."""
        if self.chosen is not None:
            return self.chosen
        return min(max(LEAST_LIMIT, LIMIT_PER_SIDE_PIXEL * max(self.shape)), worker_memory_limit() or math.inf)

    def check(self, borders: list[Any], window: Window, cure: str) -> None:
        """Raise if joining these borders, or those of the whole scene in proportion to its side, takes too much."""
        needed: float = WORKING_COPIES * _array_bytes(borders)
        if needed > min(NOTABLE_BYTES, self.allowed() / 8):
            needed *= max(self.shape) / max(window.shape)
        if needed > self.allowed():
            cures = ", or ".join(filter(None, [cure, "map the scene in parts with bounds="]))
            raise InputError(
                f"Joining the tiles for {self.label.replace('_', ' ')} would take {_amount(needed)} or more, above the "
                f"limit of {_amount(self.allowed())}: {cures}. With memory to spare, raise dask's {SETTING}."
            )


def _array_bytes(value: Any) -> int:
    """Weigh the arrays in a value, without copying them."""
    buffers: list[pickle.PickleBuffer] = []
    structure = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return len(structure) + sum(memoryview(buffer).nbytes for buffer in buffers)


def _amount(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
