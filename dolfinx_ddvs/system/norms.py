"""The norm of ``tol``: what an error is measured in, and what it is relative to.

Each member of a mixed space is measured by itself, in L2(0, t_end; L2). Its *size* is its norm
``n``, unless it is nearly constant, as a temperature in kelvin is. With ``d`` its distance from
the nearest constant in space and time::

    size = max(d + (n - d) * clip((d / n - LEVEL) / (VARIED - LEVEL), 0, 1), floor * largest n)

So the size never exceeds the norm of the whole field, and an offset cannot flatter an error.

A time stepper must judge each step before it knows whether the field will stay near its level. So
its norm is *centred*: the size is ``max(d, floor * n)`` for every field, and no larger than the
first above that floor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.parallel import Layout

LEVEL, VARIED = 0.1, 0.4
"""A field that varies by less than the first share of its norm is an offset and a rise. One that
varies by more than the second, as those that start from zero do, has no offset to remove. The size
must be continuous between them, or training would miss the parameters just past a switch."""

CENTRED_FLOOR = 1e-5
"""A centred size is at least this share of the norm: 3 mK at 300 K. Below it, the tolerance of a
step would be rounding."""

MANY, ORTHONORMAL = 50, 1e-13
"""From so many coordinates on, it pays to find those that are orthonormal up to rounding."""

Share = float | Array
"""Of a field's norm: one for all members, or ``(members, 1)``."""


@dataclass(frozen=True, eq=False)
class _Bordered:
    """A symmetric matrix with these first ``rows``, and the identity for the rest."""

    rows: Array

    def __matmul__(self, fields: Array) -> Array:
        if not (first := len(self.rows)):
            return fields
        applied = self.rows.T @ fields[:first] + fields
        applied[:first] = self.rows @ fields
        return applied


@dataclass(frozen=True, eq=False)
class FieldNorm:
    """The L2 product of each member, as ``grams`` ``(size, size)`` on some coordinates.

    Row k of ``means`` ``(components, size)`` is the product with the constant of norm 1 in a
    component of member ``owners[k]``. ``floor`` keeps sizes above rounding. A Real that is
    derived from other members, or that constrains them, is no more accurate than they are. So in a
    centred norm it is at least as large as ``gains`` ``(members, members)`` make their sizes.

    *States* ``(..., size)`` have their coordinates last, and *fields* ``(size, ...)`` first.
    """

    grams: tuple[Array | sparse.csr_array, ...]
    means: Array
    owners: Array
    floor: Share
    centred: bool = False
    gains: Array | None = None

    @property
    def gram(self) -> Any:
        """The L2 product of all members together."""
        return sum(self.grams[1:], self.grams[0])

    @cached_property
    def products(self) -> tuple[Any, ...]:
        """The ``grams``, as they are quickest to apply: most modes are orthonormal."""
        gram, *others = self.grams
        if others or not isinstance(gram, np.ndarray) or len(gram) < MANY:
            return self.grams
        wrong = np.triu(abs(gram - np.eye(len(gram))) > ORTHONORMAL).any(axis=1)
        first = int(np.flatnonzero(wrong).max(initial=-1)) + 1
        return (_Bordered(gram[:first]),) if first < len(gram) / 4 else self.grams

    @cached_property
    def membership(self) -> Array:
        """``(members, components)``, which is 1 at the owner of each component."""
        return (np.arange(len(self.grams))[:, None] == self.owners).astype(float)

    def on(self, embedding: Any) -> FieldNorm:
        """The same on coordinates that ``embedding`` ``(size, new)`` maps to these."""
        grams = tuple(self._total(embedding.T @ (gram @ embedding)) for gram in self.grams)
        grams = tuple(sparse.csr_array(g) if sparse.issparse(g) else g for g in grams)
        means = self._total(self.means @ embedding)
        return self.like(grams, means)

    def like(self, grams: tuple[Any, ...], means: Array) -> FieldNorm:
        """The same on other coordinates, given its products there."""
        gains = None if self.gains is None else self.gains.copy()
        return FieldNorm(grams, means, self.owners, self.floor, self.centred, gains)

    def leading(self, count: int) -> Self:
        """That of the first so many members."""
        if count == len(self.grams):
            return self
        own, gains = self.owners < count, None if self.gains is None else self.gains[:count, :count]
        return replace(
            self,
            grams=self.grams[:count],
            means=self.means[own],
            owners=self.owners[own],
            gains=gains,
        )

    def squares(self, states: Array) -> Array:
        """The squared norms ``(..., members)``."""
        flat = states.reshape(-1, states.shape[-1])
        squares = np.empty((len(flat), len(self.grams)))
        for member, gram in enumerate(self.grams):
            squares[:, member] = np.add.reduce(flat @ gram * flat, axis=1)
        return abs(self._total(squares)).reshape(*states.shape[:-1], len(self.grams))

    def levels(self, states: Array) -> Array:
        """The coefficients ``(..., components)`` of the nearest constant field."""
        return self._total(states @ self.means.T)

    def column_squares(self, fields: Array) -> Array:
        """`squares` as ``(members, columns)``, with no copy of a long history."""
        return self._total(np.array([squares_in(gram, fields) for gram in self.products]))

    def moments(self, fields: Array) -> tuple[Array, Array]:
        """The squared norms ``(members, ...)`` and the levels ``(components, ...)``."""
        shape = fields.shape[1:]
        flat = fields.reshape(len(fields), math.prod(shape))
        squares, means = self.column_squares(flat), self._total(self.means @ flat)
        return squares.reshape(len(squares), *shape), means.reshape(len(means), *shape)

    def sizes(self, squares: Array, means: Array, varying: bool = False) -> Array:
        """Sizes ``(members, k)`` from squared norms, and products ``(components, k)`` with the
        constants of norm 1 over the domain and the window. There may be leading axes.

        With ``varying``, every field loses its mean.
        """
        with np.errstate(all="ignore"):
            whole = np.sqrt(np.maximum(squares, 0))
            sizes = np.sqrt(np.maximum(squares - self.membership @ means**2, 0))
            if self.centred:
                return self.passed_on(np.maximum(sizes, self.floor * whole).T).T
            if not varying:
                kept = np.fmin(np.fmax((sizes / whole - LEVEL) / (VARIED - LEVEL), 0), 1)
                sizes = sizes + (whole - sizes) * kept
            return np.maximum(sizes, self.floor * whole.max(axis=-2, keepdims=True))

    def size(self, states: Array, weights: Array) -> Array:
        """The `sizes` ``(samples, members)`` of trajectories ``(samples, times, size)``.

        The ``weights`` ``(samples, times)`` of each add up to 1.
        """
        squares, levels = (
            (weights[..., None] * each).sum(axis=1).T
            for each in (self.squares(states), self.levels(states))
        )
        return self.sizes(squares, levels).T

    def passed_on(self, sizes: Array) -> Array:
        """The members' ``sizes`` ``(..., members)``, with what the ``gains`` make of them."""
        return sizes if self.gains is None else np.maximum(sizes, sizes @ self.gains)

    def departures(self, squares: Array, levels: Array, origin: Array) -> Array:
        """For single states, the smaller of the norm and the distance from the levels ``origin``.

        With a state's own levels for those, it is its centred size.
        """
        distances = squares - (origin * (2 * levels - origin)) @ self.membership.T
        own = np.sqrt(np.minimum(squares, np.maximum(distances, self.floor**2 * squares)))
        return self.passed_on(own)

    def readings(self, states: Array, gauges: Any) -> Array:
        """The largest ``(samples,)`` of the functionals ``gauges`` ``(size, k)`` of each sample."""
        values = self._total(np.ascontiguousarray(states.reshape(-1, states.shape[-1]) @ gauges))
        return abs(values).reshape(len(states), -1).max(axis=1, initial=0.0)

    def _total(self, local: Any) -> Any:
        return local


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshNorm(FieldNorm):
    """The same for fields on this rank's rows, with sparse ``grams``. Collective."""

    layout: Layout

    def _total(self, local: Any) -> Any:
        return self.layout.sum(local)


def squares_in(gram: Any, coordinates: Array) -> Array:
    """The squared norm ``(columns,)`` of each column of ``coordinates``."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.einsum("it,it->t", coordinates, gram @ coordinates)


def relative(errors: Array, sizes: Array) -> Array:
    """``errors / sizes``, which is 0 where both vanish and infinite where one is not a number."""
    with np.errstate(all="ignore"):
        ratios = np.where(errors == 0, 0.0, errors / sizes)
    return np.where(np.isnan(ratios), np.inf, ratios)
