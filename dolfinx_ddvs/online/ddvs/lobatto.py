"""The inverse Fourier transform on Legendre-Gauss-Lobatto points."""

from __future__ import annotations

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array


def lobatto_rule(n: int, low: float, high: float) -> tuple[Array, Array]:
    """The ``n`` points of ``[low, high]``, both ends included, and their weights."""
    inner = special.roots_jacobi(n - 2, 1, 1)[0] if n > 2 else []
    points = np.concatenate([[-1.0], inner, [1.0]])
    weights = 2 / (n * (n - 1) * special.eval_legendre(n - 1, points) ** 2)
    half = (high - low) / 2
    return low + half * (points + 1), half * weights


def inverse_transform(frequencies: Array, weights: Array, times: Array) -> Array:
    """The weights ``(2, frequencies, times)`` of a spectrum's real and imaginary parts.

    They give ``u(t) = Re sum_j w_j û(ω_j) exp(i ω_j t) / π``, the paper's equation (2.4).
    """
    angles = np.outer(frequencies, times)
    return np.array([np.cos(angles), -np.sin(angles)]) * (weights / np.pi)[:, None]
