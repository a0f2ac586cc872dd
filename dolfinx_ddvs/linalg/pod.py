"""Proper orthogonal decomposition, of vectors in orthonormal coordinates."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.arrays import Array


def gram_root(gram: Array) -> Array:
    """``R`` with ``R.T @ R`` the positive semidefinite part of ``gram``."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def pod(columns: Array) -> tuple[Array, Array]:
    """Left singular vectors and singular values, cheaply when there are many columns."""
    if columns.shape[1] > columns.shape[0]:
        columns = np.linalg.qr(columns.T, mode="r").T
    directions, values, _ = np.linalg.svd(columns, full_matrices=False)
    return directions, values


def rank_for(values: Array, tolerance: float) -> int:
    """How many singular values to keep so that the rest has a norm below ``tolerance``."""
    return int(np.count_nonzero(np.cumsum(values[::-1] ** 2) > tolerance**2))
