"""Which full-order solver suits a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.band import Band, BandSolver
from dolfinx_ddvs.fom.helper import Helper
from dolfinx_ddvs.fom.multigrid import IterativeSolver, size_to_iterate
from dolfinx_ddvs.fom.solver import ITERATIVE_TOLERANCE, PetscSolver
from dolfinx_ddvs.system.parallel import Layout

AnySolver = PetscSolver | IterativeSolver | BandSolver


def choose_solver(
    layout: Layout,
    matrix: sparse.csr_array,
    free: Array,
    *,
    symmetric: bool,
    scalar: bool = True,
    options: Mapping[str, Any] | None = None,
    accuracy: float = ITERATIVE_TOLERANCE,
    helper: Helper | None = None,
) -> AnySolver:
    """The solver for a matrix, and for its successors on the same pattern. Collective.

    With no ``options``, a ``symmetric`` matrix gets an iteration on a wide mesh, and a band
    factorization on a small and narrow one. An iteration needs unknowns of one kind (``scalar``),
    since the energy norm neglects a weak member. It shares its loads with any ``helper``.
    """
    if symmetric and not options:
        if scalar and (size := size_to_iterate(layout, matrix, free, accuracy)):
            return IterativeSolver(layout, matrix, free, size, accuracy, helper)
        if band := Band.of(layout, matrix, free):
            return BandSolver(layout, matrix, free, band)
    return PetscSolver(layout, matrix, free, symmetric=symmetric, options=options)
