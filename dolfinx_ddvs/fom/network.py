"""A network at one parameter point, on any spaces, with the sparse solver that suits them."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.solver import PetscSolver
from dolfinx_ddvs.linalg.sparse_lu import SparseLU
from dolfinx_ddvs.online.marching.pencil import Pencil, Solve
from dolfinx_ddvs.system.parallel import Layout
from dolfinx_ddvs.system.spaces import Joined

LARGE = 150
"""With a part of this many coordinates, MUMPS is faster than SuperLU."""


def pencil_of(
    joined: Joined, point: Array, in_turn: bool = True, like: Pencil | None = None
) -> Pencil:
    """At ``point`` ``(1, parameters)``, with the analysis of one ``like`` it at another point.

    If its shifts are used ``in_turn``, each must be released before the next, which then reuses
    its analysis.
    """
    network, matrices, largest = (
        joined.network,
        joined.matrices(point),
        np.diff(joined.starts).max(),
    )
    factor = (
        like.factor
        if like
        else factoring(matrices[0], joined.fixed, largest, network.symmetric, in_turn)
    )
    return Pencil.at(point, matrices, factor, network.excitation, joined.loads, joined.initial)


def factoring(
    pattern: sparse.csr_array, fixed: int, largest: int, symmetric: bool, in_turn: bool = True
) -> Callable[[Array], Solve]:
    """From entries on the ``pattern`` to a solve. Its ``largest`` part has so many coordinates."""
    if largest < LARGE:
        return SparseLU(pattern, fixed).factor
    return _by_petsc(pattern, fixed, symmetric, in_turn)


def _by_petsc(
    pattern: sparse.csr_array, fixed: int, symmetric: bool, in_turn: bool
) -> Callable[[Array], Solve]:
    size = pattern.shape[0]
    layout, free = Layout(MPI.COMM_SELF, size, np.zeros(0, int)), np.arange(size) >= fixed
    latest: list[PetscSolver] = []

    def factor(entries: Array) -> Solve:
        matrix = sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        if in_turn and latest:
            latest[0].update(matrix)
        else:
            latest[:] = [PetscSolver(layout, matrix, free, symmetric=symmetric)]
        return latest[0].solve

    return factor
