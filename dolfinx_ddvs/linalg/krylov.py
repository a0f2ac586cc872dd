"""The space spanned by solves at a few frequencies, for one parameter point.

The Laplace transform of ``M u' + A u = F g(t)`` is ``(A + s M) H(s) = F``, times the signal's
transform. A Galerkin projection on ``H`` and its derivatives at a few ``s`` (a rational Krylov
space) matches ``H`` over the whole imaginary axis. The ``s`` are real, so that one real
factorization serves many vectors.

See Antoulas, Beattie and Gugercin, Interpolatory Model Reduction of Large-Scale Dynamical Systems
(2010), doi:10.1007/978-1-4419-5757-3_1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.gram_schmidt import DEPENDENT, InnerProduct, Subspace
from dolfinx_ddvs.linalg.shifted import shifted_solver
from dolfinx_ddvs.linalg.tall import times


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
        ahead: Array | None = None,
    ) -> None:
        super().__init__(len(loads), product, ahead)
        self._solvers, self._mass = solvers, mass
        self.width = loads.shape[1]
        self._loads = [loads] * len(solvers)

    def step(self, frequency: int) -> slice:
        """Lengthen one chain, and return where its new vectors are."""
        start = self.size
        if self._loads[frequency].shape[1]:
            added = self.extend(self._solvers[frequency](self._loads[frequency]))
            self._loads[frequency] = times(self._mass, added)
        return slice(start, self.size)


def dense_krylov(stiffness: Array, mass: Array | None, loads: Array, schedule: Schedule) -> Array:
    """The same space for a batch of dense systems, as orthonormal rows ``(samples, m, n)``.

    ``mass`` is None for the identity, and ``loads`` is ``(samples, n, columns)``. Every sample
    gets the same number of rows: an arbitrary vector stands in where a chain has ended.
    """
    samples, size, columns = loads.shape
    solvers = [shifted_solver(stiffness, mass, s) for s in schedule.shifts]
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


def _lengths(rows: Array) -> Array:
    return np.sqrt(rows @ rows.swapaxes(1, 2))


def shift_ladder(lowest: float, highest: float, ratio: float) -> Array:
    """Geometrically spaced frequencies from ``lowest``, at most ``ratio`` apart, that leave no
    rate up to ``highest`` more than ``sqrt(ratio)`` from one of them."""
    top = highest / np.sqrt(ratio)
    if top <= lowest:
        return np.array([lowest])
    return np.geomspace(lowest, top, 1 + int(np.ceil(np.log(top / lowest) / np.log(ratio))))
