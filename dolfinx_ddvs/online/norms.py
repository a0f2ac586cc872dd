"""The norm of ``tol``: what an error is measured in, and what it is relative to.

Each member of a mixed space is measured by itself, in L2(0, t_end; L2). Its *size* is its norm
``n``, unless it is nearly constant, as a temperature in kelvin is. With ``d`` its distance from
the nearest constant in space and time::

    size = max(d + (n - d) * clip((d / n - LEVEL) / (VARIED - LEVEL), 0, 1), floor * largest n)

So the size never exceeds the norm of the whole field, and an offset cannot flatter an error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array

LEVEL, VARIED = 0.1, 0.4
"""A field that varies by less than the first share of its norm is an offset and a rise. One that
varies by more than the second, as those that start from zero do, has no offset to remove. The size
must be continuous between them, or training would miss the parameters just past a switch."""

Share = float | Array
"""Of a field's norm: one for all members, or ``(members, 1)``."""


@dataclass(frozen=True, eq=False)
class FieldNorm:
    """The L2 product of each member, as ``grams`` ``(size, size)`` on some coordinates.

    Row k of ``means`` ``(components, size)`` is the product with the constant of norm 1 in a
    component of member ``owners[k]``. ``floor`` keeps sizes above rounding.
    """

    grams: tuple[Array | sparse.csr_array, ...]
    means: Array
    owners: Array
    floor: Share

    @staticmethod
    def plain(gram: Any) -> FieldNorm:
        """One member, whose size is its norm."""
        return FieldNorm((gram,), np.zeros((0, gram.shape[0])), np.zeros(0, int), 0.0)

    @property
    def gram(self) -> Any:
        """The L2 product of all members together."""
        return sum(self.grams[1:], self.grams[0])

    @cached_property
    def _membership(self) -> Array:
        return (np.arange(len(self.grams))[:, None] == self.owners).astype(float)

    def on(self, embedding: Any) -> FieldNorm:
        """The same on coordinates that ``embedding`` ``(size, new)`` maps to these."""
        grams = tuple(embedding.T @ gram @ embedding for gram in self.grams)
        grams = tuple(sparse.csr_array(g) if sparse.issparse(g) else g for g in grams)
        return replace(self, grams=grams, means=self.means @ embedding)

    def squares(self, coordinates: Array) -> Array:
        """The squared norms ``(members, columns)`` of the columns of ``coordinates``."""
        return np.array([squares_in(gram, coordinates) for gram in self.grams])

    def moments(self, fields: Array) -> tuple[Array, Array]:
        """The squared norms ``(members, ...)`` and `means` of ``fields`` ``(size, ...)``."""
        shape = fields.shape[1:]
        flat = fields.reshape(len(fields), math.prod(shape))
        squares, means = self.squares(flat), self.means @ flat
        return squares.reshape(len(squares), *shape), means.reshape(len(means), *shape)

    def sizes(self, squares: Array, means: Array, varying: bool = False) -> Array:
        """Sizes ``(members, k)`` from squared norms, and products ``(components, k)`` with the
        constants of norm 1 over the domain and the window. There may be leading axes.

        With ``varying``, every field loses its mean.
        """
        with np.errstate(all="ignore"):
            whole = np.sqrt(np.maximum(squares, 0))
            sizes = np.sqrt(np.maximum(squares - self._membership @ means**2, 0))
            if not varying:
                kept = np.fmin(np.fmax((sizes / whole - LEVEL) / (VARIED - LEVEL), 0), 1)
                sizes = sizes + (whole - sizes) * kept
            return np.maximum(sizes, self.floor * whole.max(axis=-2, keepdims=True))


def squares_in(gram: Any, coordinates: Array) -> Array:
    """The squared norm ``(columns,)`` of each column of ``coordinates``."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.einsum("it,it->t", coordinates, gram @ coordinates)


def relative(errors: Array, sizes: Array) -> Array:
    """``errors / sizes``, which is 0 where both vanish and infinite where one is not a number."""
    with np.errstate(all="ignore"):
        ratios = np.where(errors == 0, 0.0, errors / sizes)
    return np.where(np.isnan(ratios), np.inf, ratios)
