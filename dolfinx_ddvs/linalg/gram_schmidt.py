"""Orthonormal bases that grow, on full-order or on reduced vectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.tall import times

DEPENDENT = 1e-13
"""A vector with less than this share outside a basis lies in it, up to rounding."""
GRAM_FLOOR = 1e-15
"""Eigenvalues of a Gram matrix below this share of the largest are rounding."""


def _plain_dot(fields: Array, loads: Array) -> Array:
    return fields.T @ loads


def _unchanged(fields: Array) -> Array:
    return fields


@dataclass(frozen=True, eq=False)
class InnerProduct:
    """``dot(x, matrix @ y)``, Euclidean by default.

    On a distributed mesh ``refresh`` makes ghost rows equal to their owners' again: ranks round
    differently, and normalising a small remainder magnifies the difference.
    """

    matrix: sparse.csr_array | None = None
    dot: Callable[[Array, Array], Array] = _plain_dot
    refresh: Callable[[Array], Array] = _unchanged

    def apply(self, fields: Array) -> Array:
        return fields if self.matrix is None else times(self.matrix, fields)

    def __call__(self, left: Array, right: Array) -> Array:
        return self.dot(left, self.apply(right))


class Subspace:
    """Orthonormal vectors, to which more can be added. Any fields ``ahead`` are stored before them,
    and take no part."""

    def __init__(self, rows: int, product: InnerProduct, ahead: Array | None = None) -> None:
        self.product = product
        self.size = 0
        self._store = np.zeros((rows, 0)) if ahead is None else ahead
        self._first = self._store.shape[1]

    @property
    def vectors(self) -> Array:
        """Shape ``(rows, size)``."""
        return self._store[:, self._first : self._first + self.size]

    @property
    def fields(self) -> Array:
        """Those ahead, and then the vectors."""
        return self._store[:, : self._first + self.size]

    def remainder(self, fields: Array) -> Array:
        """The part of ``fields`` ``(rows, k)`` that is orthogonal to the subspace."""
        return _less(fields, self.vectors, self.product(self.vectors, fields))

    def extend(self, fields: Array, dependent: float = DEPENDENT) -> Array:
        """Add what is new in ``fields`` ``(rows, k)``, and return the vectors added.

        What is below the share ``dependent`` of a field is not new.
        """
        # The second pass removes the rounding of the first; what it halves was only rounding.
        # So was a combination that the first pass took for a unit vector, and that is far shorter.
        product, known = self.product, self.vectors
        for least, expected in (dependent, 0.0), (0.5, 1.0):
            applied = product.apply(fields)
            shares = product.dot(known, applied)
            if expected:  # so little is taken out that Pythagoras loses no digits
                gram = product.dot(fields, applied) - shares.T @ shares
            fields = product.refresh(_less(fields, known, shares))
            if not expected:
                gram = product(fields, fields)
            change = _orthonormalising(gram, shares, least, expected)
            fields = times(fields, change, "F" if expected else "C")
            if not change.size:
                return fields
        self.append(fields)
        return fields

    def append(self, fields: Array) -> None:
        """Add ``fields`` that are orthonormal already, and orthogonal to the subspace."""
        start = self._first + self.size
        end = start + fields.shape[1]
        if end > self._store.shape[1]:
            # Columns that are never written take no memory.
            store = np.empty((len(fields), 2 * end + 32), order="F")
            store[:, :start] = self.fields
            self._store = store
        self._store[:, start:end] = fields
        self.size += fields.shape[1]


def _less(fields: Array, vectors: Array, shares: Array) -> Array:
    taken = times(vectors, shares)
    return np.subtract(fields, taken, out=taken)


def _orthonormalising(gram: Array, shares: Array, least: float, expected: float) -> Array:
    """Combinations that make remainders orthonormal, without those below ``least`` of their size.

    ``shares`` holds the coordinates of what was taken out of each. A squared size counts as at
    least ``expected``.
    """
    if len(gram) == 1:  # one number, for which NumPy's calls would be the cost
        square = gram.item()
        if square > least**2 * max(square + float(np.vdot(shares, shares)), expected):
            return gram**-0.5
    squares = gram.diagonal()
    new = squares > least**2 * np.maximum(squares + (shares * shares).sum(axis=0), expected)
    scale = np.eye(len(new))[:, new] / np.sqrt(squares[new])
    values, vectors = np.linalg.eigh(scale.T @ gram @ scale)
    keep = values > max(GRAM_FLOOR * values.max(initial=0.0), least**2)
    return scale @ (vectors[:, keep] / np.sqrt(values[keep]))


def extend_projection(
    known: Array,
    matrix: sparse.csr_array,
    vectors: Array,
    dot: Callable[[Array, Array], Array],
    symmetric: bool,
) -> Array:
    """``vectors.T @ matrix @ vectors``, of which the leading block is ``known``."""
    old, size = len(known), vectors.shape[1]
    projection = np.empty((size, size))
    projection[:old, :old] = known
    new = np.ascontiguousarray(vectors[:, old:])
    projection[:, old:] = dot(vectors, times(matrix, new))
    if symmetric:
        projection[old:, :old] = projection[:old, old:].T
        projection[old:, old:] = (projection[old:, old:] + projection[old:, old:].T) / 2
    else:
        projection[old:, :old] = dot(vectors[:, :old], matrix.T @ new).T
    return projection
