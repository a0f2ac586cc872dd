"""Inverses of a batch of small dense matrices, mostly by matrix products."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.arrays import Array

SMALLEST_SPLIT = 20
"""Up to this size LAPACK is as fast as the products. At 130 it takes 4 times as long."""


def block_inverse(matrices: Array, symmetric: bool, out: Array | None = None) -> Array:
    """The inverses of ``matrices`` ``(..., n, n)``, by halves and their Schur complement.

    No rows are exchanged between the halves. That suits definite matrices, and for any other the
    caller must check a residual.
    """
    size = matrices.shape[-1]
    if out is None:
        out = np.empty(matrices.shape)
    if size <= SMALLEST_SPLIT:
        out[...] = np.linalg.inv(matrices)
        return out
    top, end = slice(size // 2), slice(size // 2, size)
    first = block_inverse(matrices[..., top, top], symmetric)
    negated = -first
    right = negated @ matrices[..., top, end]
    left = right.swapaxes(-1, -2) if symmetric else matrices[..., end, top] @ negated
    schur = matrices[..., end, top] @ right
    schur += matrices[..., end, end]
    second = block_inverse(schur, symmetric, out[..., end, end])
    corner = np.matmul(second, left, out=out[..., end, top])
    out[..., top, end] = corner.swapaxes(-1, -2) if symmetric else right @ second
    np.add(first, right @ corner, out=out[..., top, top])
    return out
