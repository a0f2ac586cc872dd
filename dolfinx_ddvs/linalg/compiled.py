"""Whether the loops of `kernels` can run. They need Numba, which is optional.

Whoever calls one has a NumPy way to the same result, and chooses between them by sizes alone. So
a call rounds in the same way on every rank, whatever ran before it.
"""

from __future__ import annotations

import logging
import os
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array

logger = logging.getLogger(__name__)

SWITCH = "DDVS_NUMBA"
"""The environment variable that turns the kernels off, with the value 0."""


def kernels() -> ModuleType | None:
    """The module `kernels`, or None. The first call in a process takes about a second."""
    return None if os.environ.get(SWITCH) == "0" else _load()


@cache
def _load() -> ModuleType | None:
    try:
        if import_module("numba").config.DISABLE_JIT:
            return None
        return import_module("dolfinx_ddvs.linalg.kernels")
    except Exception as error:  # no Numba, one for another NumPy, or no folder for its cache
        logger.debug("No compiled kernels: %r", error)
        return None


def plain(array: Array, kind: Any = float) -> Array:
    """``array`` in the one layout that the kernels are compiled for."""
    return np.require(array, kind, ("C", "W"))
