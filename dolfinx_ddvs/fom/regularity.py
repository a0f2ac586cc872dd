"""Whether a matrix that has been factored is singular after all."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.backward_error import row_scales
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.system.parallel import Layout

SINGULAR_CONDITION = 1e15
"""With a condition number above this, no digit of a solution can be trusted."""
REGULAR = 1e9
"""If a first step grows less, a null vector would be orthogonal to the start to six digits."""
ACCURACY = 1e-3
"""Of an iterative solver, since only the size of a solution counts."""


def require_regular(
    layout: Layout, matrix: sparse.csr_array, free: Array, solver: AnySolver
) -> None:
    """Rounding usually hides a zero pivot, but not from two steps of inverse iteration.

    A singular matrix is so in any units. The rows are scaled, and if that leaves the matrix
    ill-conditioned, rows and columns alike: a pressure in Pa may stand beside a flux of 1e-15 m/s.
    """
    sums, balanced = row_scales(layout, matrix, free)
    start = (1.5 + np.sin(layout.indices)) * free

    def condition(rows: Array, columns: Array | float) -> float:
        field, rows = start, np.where(np.arange(layout.size) < layout.owned, rows, 0)
        for least in 0.0, REGULAR:
            before = layout.max(abs(field).max(initial=0.0))
            if not least < before < np.inf:
                return before
            # These loads need not have a solution where the user has asked MUMPS for null pivots.
            field = columns * solver.solve(rows * field / before, check=False, accuracy=ACCURACY)
            field = np.nan_to_num(field, nan=np.inf, posinf=np.inf, neginf=np.inf)
        return layout.max(abs(field).max(initial=0.0))

    if all(condition(*each) >= SINGULAR_CONDITION for each in ((sums, 1.0), (balanced, balanced))):
        raise SingularError("The matrix is singular to working precision.")
