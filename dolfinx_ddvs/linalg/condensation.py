"""Solves with a decomposed model's matrix: interiors condensed, then a sparse interface system."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms

FIXED, INTERFACE = -2, -1
"""The owners of the coordinates that are no subdomain's interior modes."""


@dataclass(frozen=True, eq=False)
class _Batch:
    """Subdomains of like size, padded to one shape.

    ``interior`` ``(parts, i)`` indexes coordinates and ``border`` ``(parts, b)`` interface
    unknowns, each with one spare slot at the end for padding. ``ii``, ``ib`` and ``bi`` index
    the matrix entries, after which come a zero and a one.
    """

    interior: Array
    border: Array
    ii: Array
    ib: Array
    bi: Array


class Condensation:
    """The index arrays that split a matrix on one pattern into its blocks.

    Interface unknowns are numbered by reverse Cuthill-McKee, and their Schur complement is
    factored as a band, which LAPACK does faster at these sizes than a general sparse solver.
    """

    def __init__(self, terms: SparseTerms, owners: Array) -> None:
        self._size = size = terms.size
        count = len(terms.indices)
        places = terms.matrix(np.arange(1, count + 1))
        on_interface = owners == INTERFACE
        parts = []
        for part in np.unique(owners[owners >= 0]):
            interior = np.flatnonzero(owners == part)
            touched = np.unique(places[interior].indices)
            parts.append((interior, touched[on_interface[touched]]))

        self._own = np.flatnonzero(on_interface[terms.rows] & on_interface[terms.indices])
        rows = np.concatenate([terms.rows[self._own], *(np.repeat(b, len(b)) for _, b in parts)])
        cols = np.concatenate([terms.indices[self._own], *(np.tile(b, len(b)) for _, b in parts)])
        graph = sparse.csr_array((np.ones(len(rows)), (rows, cols)), shape=(size, size))
        orders = [np.arange(size), reverse_cuthill_mckee(graph, symmetric_mode=True)]
        orders = [order[on_interface[order]] for order in orders]
        positions = [_inverse(order, size + 1) for order in orders]
        widths = [abs(each[rows] - each[cols]).max(initial=0) for each in positions]
        best = int(np.argmin(widths))
        self._interface, position, self.bandwidth = orders[best], positions[best], int(widths[best])

        classes: dict[int, list[tuple[Array, Array]]] = {}
        for interior, border in parts:
            classes.setdefault(max(len(interior) + len(border), 16).bit_length(), []).append(
                (interior, border)
            )
        places.resize(size + 1, size + 1)
        self._batches = [_batch(places, members, position) for members in classes.values()]
        pairs: list[tuple[Array, ...]] = [
            (position[terms.rows[self._own]], position[terms.indices[self._own]])
        ]
        pairs += [
            np.broadcast_arrays(b.border[:, :, None], b.border[:, None]) for b in self._batches
        ]
        self._rows, self._cols = (np.concatenate([p[k].ravel() for p in pairs]) for k in (0, 1))
        self._slots: dict[bool, Array] = {}
        self._gathers = [
            sparse.csr_array(
                (np.ones(b.border.size), (b.border.ravel(), np.arange(b.border.size))),
                shape=(len(self._interface) + 1, b.border.size),
            )
            for b in self._batches
        ]

    @property
    def interface_size(self) -> int:
        return len(self._interface)

    def factor(self, entries: Array, symmetric: bool) -> list[Callable[[Array], Array]]:
        """A solver for each row of ``entries`` ``(frequencies, entries)``."""
        count = len(entries)
        padded = np.hstack([entries, np.zeros((count, 1)), np.ones((count, 1))])
        blocks, schur = [], [entries[:, self._own]]
        for batch in self._batches:
            inverse = np.linalg.inv(padded.take(batch.ii, axis=1))
            extension = inverse @ padded.take(batch.ib, axis=1)
            coupling = padded.take(batch.bi, axis=1)
            schur.append(-(coupling @ extension).reshape(count, -1))
            blocks.append((inverse, extension, coupling))
        return [
            partial(
                self._solve,
                [
                    (inverse[f], extension[f], coupling[f])
                    for inverse, extension, coupling in blocks
                ],
                self._factor_band(values, symmetric),
            )
            for f, values in enumerate(np.hstack(schur))
        ]

    def _factor_band(self, values: Array, symmetric: bool) -> Callable[[Array], Array]:
        size, width = len(self._interface), self.bandwidth
        if size == 0:
            return lambda loads: loads
        height = width + 1 if symmetric else 3 * width + 1
        if symmetric not in self._slots:
            rows, cols = self._rows, self._cols
            stored = (rows < size) & (cols < size) & ((rows >= cols) | (not symmetric))
            slots = cols * height + rows - cols + (0 if symmetric else 2 * width)
            self._slots[symmetric] = np.where(stored, slots, size * height)
        band = np.bincount(self._slots[symmetric], values, size * height + 1)[:-1]
        band = band.reshape(size, height).T
        if symmetric:
            root, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if failed:
                return self._factor_band(values, False)
            return lambda loads: lapack.dpbtrs(root, loads, lower=1)[0]
        factors, pivots, failed = lapack.dgbtrf(band, width, width, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("The reduced interface system is singular.")
        return lambda loads: lapack.dgbtrs(factors, width, width, loads, pivots)[0]

    def _solve(
        self,
        blocks: list[tuple[Array, Array, Array]],
        interface: Callable[[Array], Array],
        loads: Array,
    ) -> Array:
        """Coordinates ``(size, k)``, zero on the fixed ones, from loads ``(size, k)``."""
        width = loads.shape[1]
        padded = np.concatenate([loads, np.zeros((1, width))])
        condensed = np.zeros((len(self._interface) + 1, width))
        condensed[:-1] = loads[self._interface]
        inner = []
        for batch, gather, (inverse, _, coupling) in zip(
            self._batches, self._gathers, blocks, strict=True
        ):
            inner.append(inverse @ padded[batch.interior])
            condensed -= gather @ (coupling @ inner[-1]).reshape(batch.border.size, width)
        condensed[:-1], condensed[-1] = interface(condensed[:-1]), 0
        result = np.zeros((self._size + 1, width))
        result[self._interface] = condensed[:-1]
        for batch, own, (_, extension, _) in zip(self._batches, inner, blocks, strict=True):
            result[batch.interior] = own - extension @ condensed[batch.border]
        return result[:-1]


def _inverse(order: Array, size: int) -> Array:
    """Each index's place in ``order``, and ``len(order)`` for those that are not in it."""
    position = np.full(size, len(order))
    position[order] = np.arange(len(order))
    return position


def _batch(places: sparse.csr_array, members: list[tuple[Array, Array]], position: Array) -> _Batch:
    spare, zero = places.shape[0] - 1, places.nnz

    def padded(lists: list[Array]) -> Array:
        width = max(map(len, lists))
        return np.array([np.pad(a, (0, width - len(a)), constant_values=spare) for a in lists])

    def entries(rows: Array, columns: Array) -> Array:
        i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        found = np.reshape(places[i.ravel(), j.ravel()] if i.size else i, i.shape)
        return np.where(found > 0, found - 1, zero)

    interior, border = (padded([member[k] for member in members]) for k in (0, 1))
    ii = entries(interior, interior)
    part, slot = np.nonzero(interior == spare)
    ii[part, slot, slot] = zero + 1
    return _Batch(
        interior, position[border], ii, entries(interior, border), entries(border, interior)
    )
