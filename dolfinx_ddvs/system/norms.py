"""The L2 norm of each member of a space, and its distance from a constant level."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.parallel import Layout

FLATTEST = 1e-5
"""A field that departs from its level by less than this share of its norm counts as departing by
that much: 3 mK at 300 K. Below it, relative errors would measure rounding."""


@dataclass(frozen=True, eq=False)
class MemberNorms:
    """Norms of vectors ``(..., n)`` of coordinates.

    ``grams`` has the L2 product ``(n, n)`` on each member of a mixed space. The columns of
    ``constants`` ``(n, c)`` are the products with orthonormal constant fields, and ``owners``
    ``(c, members)`` is 1 at the member of each.
    """

    grams: tuple[Any, ...]
    constants: Array
    owners: Array

    @property
    def gram(self) -> Any:
        """The product on all members together."""
        return sum(self.grams[1:], self.grams[0])

    def squares(self, vectors: Array) -> Array:
        """The squared norms ``(..., members)``."""
        flat = vectors.reshape(-1, vectors.shape[-1])
        squares = np.empty((len(flat), len(self.grams)))
        for member, gram in enumerate(self.grams):
            squares[:, member] = np.add.reduce(flat @ gram * flat, axis=1)
        return abs(self._total(squares)).reshape(*vectors.shape[:-1], len(self.grams))

    def levels(self, vectors: Array) -> Array:
        """The coefficients ``(..., c)`` of the nearest constant field."""
        return self._total(vectors @ self.constants)

    def readings(self, vectors: Array, gauges: Any) -> Array:
        """The largest ``(samples,)`` of the functionals ``gauges`` ``(n, k)`` of each sample."""
        values = self._total(np.ascontiguousarray(vectors.reshape(-1, vectors.shape[-1]) @ gauges))
        return abs(values).reshape(len(vectors), -1).max(axis=1, initial=0.0)

    def departures(self, squares: Array, levels: Array, origin: Array) -> Array:
        """The smaller of a field's norm and its distance from the constant levels ``origin``."""
        distances = squares - (origin * (2 * levels - origin)) @ self.owners
        return np.sqrt(np.minimum(squares, np.maximum(distances, FLATTEST**2 * squares)))

    def response(self, vectors: Array, weights: Array) -> Array:
        """What errors are relative to: the departure from the best constant in space and time.

        ``vectors`` is ``(..., times, n)``, and ``weights`` ``(..., times)`` add up to 1.
        """
        squares = (weights[..., None] * self.squares(vectors)).sum(axis=-2)
        levels = (weights[..., None] * self.levels(vectors)).sum(axis=-2)
        return self.departures(squares, levels, levels)

    def on(self, modes: Array) -> MemberNorms:
        """The same norms for the coefficients of ``modes`` ``(n, k)``."""
        grams = tuple(self._total(modes.T @ (gram @ modes)) for gram in self.grams)
        return MemberNorms(grams, self._total(modes.T @ self.constants), self.owners)

    def _total(self, local: Array) -> Array:
        return local


@dataclass(frozen=True, eq=False)
class MeshNorms(MemberNorms):
    """The same for fields on this rank's rows, with sparse ``grams``. Collective."""

    layout: Layout

    def _total(self, local: Array) -> Array:
        return self.layout.sum(local)
