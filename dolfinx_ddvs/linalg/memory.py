"""Refusing an array that cannot fit, before any work goes into it.

Linux hands out memory that it does not have, and ends the process when that is used.
"""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

USABLE = 0.8
"""The share of the memory that one array may take."""
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class TooLargeError(MemoryError, ValueError):
    """A request for more numbers than the memory holds."""


def has_room(size: float) -> bool:
    """For so many bytes."""
    return size <= USABLE * _memory()


def require_room(subject: str, *shape: int) -> None:
    """For an array of doubles, which the message calls ``subject``."""
    size = 8 * math.prod(shape)
    if not has_room(size):
        raise TooLargeError(
            f"{subject} would take {size / 1e9:,.1f} GB, and this machine has "
            f"{_memory() / 1e9:,.1f} GB. Ask for fewer samples or times at once."
        )


@cache
def _memory() -> float:
    """In bytes. Windows has neither figure, and refuses at once by itself."""
    limits = [math.inf]
    with suppress(AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(CONTAINER_LIMIT.read_text()))
    return min(limits)
