"""Proper orthogonal decomposition (POD), of vectors in orthonormal coordinates.

For columns ``X = U diag(s) V.T``, the first r columns of ``U`` leave the least sum of squared
distances that any r vectors can: ``sum(s[r:] ** 2)``.

See Antoulas, Approximation of Large-Scale Dynamical Systems, SIAM (2005).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array

SMALL = 200
"""With at most this many rows or columns, a full SVD is as quick as any shortcut."""
GRAM_REACH = 1e-6
"""A Gram matrix, which squares the singular values, resolves those above this share of the
first."""


def gram_root(gram: Array) -> Array:
    """``R`` with ``R.T @ R`` the positive semidefinite part of ``gram``."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def root_of(gram: Array) -> Array:
    """`gram_root`, for vectors whose norms differ by many decades."""
    sizes = np.sqrt(abs(gram.diagonal())) + np.finfo(float).tiny ** 0.25
    return gram_root(gram / np.outer(sizes, sizes)) * sizes


def pod(columns: Array) -> tuple[Array, Array]:
    """Left singular vectors and singular values, cheaply when there are many columns."""
    if columns.shape[1] > columns.shape[0]:
        columns = np.linalg.qr(columns.T, mode="r").T
    directions, values, _ = np.linalg.svd(columns, full_matrices=False)
    return directions, values


def rank_for(values: Array, tolerance: float) -> int:
    """How many singular values to keep so that the rest has a norm below ``tolerance``."""
    return int(np.count_nonzero(np.cumsum(values[::-1] ** 2) > tolerance**2))


def truncated_pod(columns: Array, tolerance: float) -> tuple[Array, Array]:
    """Few directions, with their singular values, that leave less than ``tolerance``.

    A large matrix goes through its Gram matrix, which is several times quicker than an SVD. What
    that cannot resolve is taken from the remainder in another pass, which may cost a few
    directions more than the fewest.
    """
    if min(columns.shape) <= SMALL and columns.size <= 4 * SMALL**2:
        directions, values = pod(columns)
        rank = rank_for(values, tolerance)
        return directions[:, :rank], values[:rank]
    directions, values = np.zeros((len(columns), 0)), np.zeros(0)
    tolerance = max(tolerance, 100 * np.finfo(float).eps * np.linalg.norm(columns))
    while np.linalg.norm(columns) > tolerance and len(values) < min(columns.shape):
        wide = columns.shape[1] >= len(columns)
        squares, vectors = np.linalg.eigh(-(columns @ columns.T if wide else columns.T @ columns))
        sizes = np.sqrt(np.maximum(-squares, 0))
        wanted, resolved = (
            rank_for(sizes, tolerance),
            np.count_nonzero(sizes > GRAM_REACH * sizes[0]),
        )
        rank = max(min(wanted, int(resolved)), 1)
        new = vectors[:, :rank] if wide else columns @ (vectors[:, :rank] / sizes[:rank])
        if len(values) or not wide:
            new = new - directions @ (directions.T @ new)
            new = linalg.solve_triangular(linalg.cholesky(new.T @ new), new.T, trans="T").T
        directions, values = np.hstack([directions, new]), np.append(values, sizes[:rank])
        if wanted <= resolved and tolerance > GRAM_REACH * sizes[0]:
            break
        columns = columns - new @ (new.T @ columns)
    return directions, values
