"""What a solve gives, whichever way it was made."""

from __future__ import annotations

from typing import Any, Protocol

from dolfinx_ddvs.base.arrays import Array


class Trajectories(Protocol):
    """The coordinates of a batch of samples, as functions of time.

    A steady problem is asked for the one time 0.
    """

    def coordinates(self, times: Array) -> Array:
        """Shape ``(samples, size, times)``."""

    def at(self, t: float) -> Array:
        """For one sample, the coordinates ``(size,)`` at one time."""

    def project(self, functionals: Array, times: Array) -> Array:
        """Linear functionals ``(samples or 1, size)`` of the coordinates: ``(samples, times)``."""

    def observe(self, functionals: Any, times: Array) -> Array:
        """Functionals ``(k, size)``, dense or sparse, of all samples: ``(samples, k, times)``."""
