"""Solves with ``A + s M`` for batches of small dense systems.

NumPy batches only the LU solve and the inverse, which cost 2 to 8 times as much as Cholesky's
factors. LAPACK reads a C array as its transpose, which spares it a copy.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import cycle

import numpy as np
from scipy.linalg import lapack

from dolfinx_ddvs.base.arrays import Array

LOOPED_FROM = 48
"""From this size on, a factorization costs more than the Python loop around it."""


def shifted_solves(
    stiffness: Array, mass: Array, shifts: Array, loads: Array, symmetric: bool
) -> Array:
    """One solve for each sample and shift, with ``loads`` ``(samples, shifts, n, k)``."""
    size = stiffness.shape[1]
    if size < LOOPED_FROM:
        return np.linalg.solve(stiffness[:, None] + shifts[:, None, None] * mass[:, None], loads)
    solved, work = np.empty(loads.shape), np.empty((size, size))
    for sample, index in np.ndindex(loads.shape[:2]):
        a, m, load = stiffness[sample], mass[sample], loads[sample, index]
        failed = not symmetric
        if symmetric:
            np.add(a, np.multiply(m, shifts[index], out=work), out=work)
            _, solved[sample, index], failed = lapack.dposv(work.T, load, lower=1, overwrite_a=1)
        if failed:
            solved[sample, index] = np.linalg.solve(a + shifts[index] * m, load)
    return solved


def shifted_solver(stiffness: Array, mass: Array | None, s: float) -> Callable[[Array], Array]:
    """Applies ``(A + s M)^-1`` to loads ``(samples, n)``. With no ``mass``, ``A`` is symmetric."""
    size, solvers = stiffness.shape[1], []
    if mass is None:
        # One work array stays in the cache, and so do packed factors, which are half as large.
        shifted = np.empty((size, size))
        diagonal = shifted.reshape(-1)[:: size + 1]
        for each in stiffness:
            shifted[...] = each
            diagonal += s
            root, failed = lapack.dpotrf(shifted.T, lower=1, clean=0, overwrite_a=1)
            if failed:
                return shifted_solver(stiffness, np.eye(size), s)
            solvers.append(partial(lapack.dpptrs, size, lapack.dtrttp(root, "L")[0]))
    else:
        for each in stiffness + s * mass:
            factors, pivots, failed = lapack.dgetrf(each.T, overwrite_a=1)
            if failed:
                raise np.linalg.LinAlgError("The reduced system is singular.")
            solvers.append(partial(lapack.dgetrs, factors, pivots))

    def solve(loads: Array) -> Array:
        solved = np.array(loads, float, order="C")
        for solver, row in zip(cycle(solvers), solved):
            solver(row, 1, 1)  # `lower` or `trans`, then `overwrite_b`; keywords are slow
        return solved

    return solve
