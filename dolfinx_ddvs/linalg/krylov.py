"""The space spanned by solves at a few frequencies, for one parameter point.

The Laplace transform of ``M u' + A u = F g(t)`` is ``(A + s M) H(s) = F``, times the signal's
transform. A Galerkin projection on ``H`` and its derivatives at a few ``s`` (a rational Krylov
space) matches ``H`` over the whole imaginary axis. The ``s`` are real, so that one real
factorization serves many vectors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.gram_schmidt import DEPENDENT, InnerProduct, Subspace


@dataclass(frozen=True, eq=False)
class Schedule:
    """A fixed plan for the online stage: ``steps`` solves at each of ``frequencies``."""

    shifts: Array
    steps: int


class RationalKrylov(Subspace):
    """One chain of vectors for each of ``solvers``, which apply ``(A + s M)^-1``."""

    def __init__(
        self,
        solvers: Sequence[Callable[[Array], Array]],
        mass: sparse.csr_array,
        loads: Array,
        product: InnerProduct,
    ) -> None:
        super().__init__(len(loads), product)
        self._solvers, self._mass = solvers, mass
        self.width = loads.shape[1]
        self._loads = [loads] * len(solvers)

    def step(self, frequency: int) -> slice:
        """Lengthen one chain, and return where its new vectors are."""
        start = self.size
        if self._loads[frequency].shape[1]:
            added = self.extend(self._solvers[frequency](self._loads[frequency]))
            self._loads[frequency] = self._mass @ added
        return slice(start, self.size)


def dense_krylov(stiffness: Array, mass: Array | None, loads: Array, schedule: Schedule) -> Array:
    """The same space for a batch of dense systems, as orthonormal rows ``(samples, m, n)``.

    ``mass`` is None for the identity, and ``loads`` is ``(samples, n, columns)``. Every sample
    gets the same number of rows: an arbitrary vector stands in where a chain has ended.
    """
    samples, size, columns = loads.shape
    solvers = [_dense_solver(stiffness, mass, s) for s in schedule.shifts]
    chains = [(solve, loads[:, :, k]) for solve in solvers for k in range(columns)]
    rows = np.empty((samples, min(schedule.steps * len(chains), size), size))
    for count in range(rows.shape[1]):
        solve, load = chains[count % len(chains)]
        vector, known = solve(load)[:, None], rows[:, :count]
        before = _lengths(vector)
        vector -= vector @ known.swapaxes(1, 2) @ known
        if (ended := ~(_lengths(vector) > DEPENDENT * before)[:, 0, 0]).any():
            vector[ended] = np.cos((count + 1) * np.arange(size) ** 2.0)
        vector -= vector @ known.swapaxes(1, 2) @ known
        vector /= _lengths(vector)
        rows[:, count] = vector[:, 0]
        load = vector[:, 0] if mass is None else (mass @ vector.swapaxes(1, 2))[:, :, 0]
        chains[count % len(chains)] = solve, load
    return rows


def _dense_solver(stiffness: Array, mass: Array | None, s: float) -> Callable[[Array], Array]:
    """Applies ``(A + s M)^-1`` to loads ``(samples, n)``. With no ``mass``, ``A`` is symmetric.

    NumPy batches only the inverse, which costs 4 to 8 times as much as these factors.
    """
    if mass is None:
        shifted = stiffness.copy()
        shifted.reshape(len(shifted), -1)[:, :: shifted.shape[1] + 1] += s
        # LAPACK reads a C array as its transpose, which spares it a copy.
        roots = [lapack.dpotrf(each.T, lower=1, clean=0, overwrite_a=1) for each in shifted]
        if any(failed for _, failed in roots):
            return _dense_solver(stiffness, np.eye(shifted.shape[1]), s)
        solvers = [partial(_by_cholesky, root) for root, _ in roots]
    else:
        factors = [lapack.dgetrf(each.T, overwrite_a=1) for each in stiffness + s * mass]
        if any(failed for _, _, failed in factors):
            raise np.linalg.LinAlgError("The reduced system is singular.")
        solvers = [partial(_by_lu, lu, pivots) for lu, pivots, _ in factors]
    return lambda loads: np.array([solve(load) for solve, load in zip(cycle(solvers), loads)])


def _by_cholesky(root: Array, load: Array) -> Array:
    # For one vector, two calls of BLAS take half the time of dpotrs.
    return blas.dtrsv(root, blas.dtrsv(root, load, lower=1), lower=1, trans=1, overwrite_x=1)


def _by_lu(factors: Array, pivots: Array, load: Array) -> Array:
    return lapack.dgetrs(factors, pivots, load, trans=1)[0]


def _lengths(rows: Array) -> Array:
    return np.sqrt(rows @ rows.swapaxes(1, 2))


def shift_ladder(lowest: float, highest: float, ratio: float) -> Array:
    """Geometrically spaced frequencies from ``lowest``, at most ``ratio`` apart, that leave no
    rate up to ``highest`` more than ``sqrt(ratio)`` from one of them."""
    top = highest / np.sqrt(ratio)
    if top <= lowest:
        return np.array([lowest])
    return np.geomspace(lowest, top, 1 + int(np.ceil(np.log(top / lowest) / np.log(ratio))))
