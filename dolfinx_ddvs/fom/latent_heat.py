"""The terms with latent heat on the mesh. No kernel of FFCx integrates over the unknown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.nonlinear.statement import SteppedStatement
from dolfinx_ddvs.forms.nonlinear.tabulation import Tabulator
from dolfinx_ddvs.online.nonlinear.enthalpy import Storage
from dolfinx_ddvs.system.members import Members

DENSE = 2**15
"""With fewer entries, a dense product takes less time than a call of a sparse one."""


@dataclass(frozen=True, eq=False)
class LatentTerm:
    """A `Storage` on this rank's entities, with what its mass matrix needs.

    ``tests``, which include the weights, and ``trials`` are ``(entities, points, k)``. ``places``
    ``(entities, k, k)`` says where each product of the two stands among a matrix's ``entries``.
    """

    storage: Storage
    tests: Array
    trials: Array
    places: Array
    entries: int

    def mass(self, capacity: Array) -> Array:
        """The matrix's entries, for the ``capacity`` at all points."""
        weighted = self.tests * capacity.reshape(*self.tests.shape[:2], 1)
        blocks = weighted.swapaxes(1, 2) @ self.trials
        return np.bincount(self.places.ravel(), blocks.ravel(), self.entries)


def latent_terms(statement: SteppedStatement, members: Members) -> list[LatentTerm]:
    """Collective."""
    terms, size, ties = [], statement.source.layout.size, statement.source.prolongation
    for integral in (each for each in statement.integrals if each.integrand.latent):
        tabulator = Tabulator(statement.assembler.kernels, statement.unknown, integral)
        (shapes, data), rows = tabulator.tables(), tabulator.entity_rows.astype(np.int64)
        pattern = statement.assembler.whole()
        keys = np.arange(size).repeat(np.diff(pattern.indptr)) * size + pattern.indices
        order = keys.argsort()
        # A pair of rows that is not in the pattern has no weight.
        places = order.take(
            keys.searchsorted(rows[:, :, None] * size + rows[:, None], sorter=order), mode="clip"
        )
        for each in integral.integrand.latent:
            own = shapes[each.unknown]
            tests = shapes[len(integral.unknowns) + each.flux] * data[0].reshape(*own.shape[:2], 1)
            trials = {j: ties.loads(_at_points(shapes[j], rows, size).T) for j in each.unknowns}
            member = int(members.of_row[rows[own.any(axis=1)]].max(initial=0))
            storage = Storage(
                each, trials, ties.loads(_at_points(tests, rows, size).T).T, data[1:], member
            )
            terms.append(LatentTerm(storage, tests, own, places, pattern.nnz))
    return terms


def _at_points(shapes: Array, rows: Array, size: int) -> Array | sparse.csr_array:
    """The matrix ``(all points, size)`` of ``shapes`` ``(entities, points, k)``."""
    entities, points, within = shapes.nonzero()
    places = entities * shapes.shape[1] + points, rows[entities, within]
    values = shapes[entities, points, within]
    matrix = sparse.csr_array((values, places), (shapes.shape[0] * shapes.shape[1], size))
    return matrix.toarray() if matrix.shape[0] * size < DENSE else matrix
