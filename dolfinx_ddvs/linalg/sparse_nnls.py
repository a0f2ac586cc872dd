"""Non-negative least squares that stops early, and so uses few columns.

It is an active set method, after Lawson and Hanson, Solving Least Squares Problems, SIAM (1995),
doi:10.1137/1.9781611971217, which here adds several columns at a time.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from dolfinx_ddvs.base.arrays import Array

SHORTLIST = 256
"""The columns that a round compares exactly: half by their gradients, half at random."""
GROWTH = 0.2
"""A round adds this share of the columns that it has, so that there are few rounds."""
DEPENDENT = 1e-11
"""A unit column with less than this outside the chosen ones adds only rounding."""
STALLS = 4
"""After so many rounds in a row that gain under 1 %, the best fit has been reached."""


def sparse_nnls(
    columns: Array, target: Array, tolerance: float, most: int, random: np.random.Generator
) -> tuple[Array, Array, float]:
    """Positive ``weights`` with ``|weights @ columns[chosen] - target| <= tolerance``.

    ``columns`` is ``(candidates, rows)``. Returns ``chosen``, ``weights`` and the norm that is
    left, which is larger if the fit stalls or has ``most`` columns. Each round adds the columns
    that lower the residual most, solves for all weights, and drops those that vanish.
    """
    norms = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    norms[norms == 0] = np.inf
    chosen, weights, residual = np.zeros(0, int), np.zeros(0), target
    basis, triangle, stalls = np.zeros((len(target), 0)), np.zeros((0, 0)), 0
    while (left := np.linalg.norm(residual)) > tolerance and len(chosen) < most and stalls < STALLS:
        gradient = columns @ residual / norms
        gradient[chosen] = 0.0
        order = np.argsort(-gradient)[: np.count_nonzero(gradient > 0)]
        half = SHORTLIST // 2
        short = np.append(order[:half], random.permutation(order[half:])[:half])
        unit = (columns[short] / norms[short, None]).T
        outside = unit - basis @ (basis.T @ unit)
        picks = _best(outside, residual, tolerance, max(4, int(GROWTH * len(chosen))))
        if not picks:
            break
        outside = outside[:, picks]
        new = np.linalg.qr(outside - basis @ (basis.T @ outside))[0]
        basis, chosen = np.hstack([basis, new]), np.append(chosen, short[picks])
        triangle = np.pad(triangle, ((0, len(picks)), (0, 0)))
        triangle = np.hstack([triangle, basis.T @ unit[:, picks]])
        weights = optimize.nnls(triangle, target @ basis, maxiter=50 * len(chosen))[0]
        residual = target - basis @ (triangle @ weights)
        if not (kept := weights > 0).all():
            rotation, triangle = np.linalg.qr(triangle[:, kept])
            basis, chosen, weights = basis @ rotation, chosen[kept], weights[kept]
        stalls = stalls + 1 if np.linalg.norm(residual) > 0.99 * left else 0
    return chosen, weights / norms[chosen], float(np.linalg.norm(residual))


def _best(vectors: Array, residual: Array, tolerance: float, count: int) -> list[int]:
    """Up to ``count`` columns, each the one that lowers most what the earlier ones leave."""
    gram, products = vectors.T @ vectors, residual @ vectors
    floor = np.maximum(DEPENDENT**2, 1e-12 * gram.diagonal())
    left, picks = residual @ residual, list[int]()
    while len(picks) < min(count, len(gram)) and left > tolerance**2:
        squares = gram.diagonal()
        gains = np.where((squares > floor) & (products > 0), products**2, 0.0)
        gains /= np.maximum(squares, floor)
        if not gains[best := int(gains.argmax())] > 0:
            break
        picks.append(best)
        shares = gram[best] / gram[best, best]
        left, products = left - gains[best], products - shares * products[best]
        gram = gram - np.outer(shares, gram[best])
    return picks
