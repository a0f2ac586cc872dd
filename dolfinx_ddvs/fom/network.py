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

MESH = 1500
"""With this many unknowns at full order, MUMPS is faster than SuperLU."""


def pencil_of(joined: Joined, point: Array) -> Pencil:
    """At ``point`` ``(1, parameters)``."""
    network, matrices = joined.network, joined.matrices(point)
    groups = joined.groups(network.is_part)
    on_meshes = sum(columns.size for space, _, columns in groups if space.modes is None)
    if on_meshes < MESH:
        factor: Callable[[Array], Solve] = SparseLU(matrices[0], joined.fixed).factor
    else:
        factor = _by_petsc(matrices[0], joined.fixed, network.symmetric)
    return Pencil.at(point, matrices, factor, network.excitation, joined.loads, joined.initial)


def _by_petsc(pattern: sparse.csr_array, fixed: int, symmetric: bool) -> Callable[[Array], Solve]:
    size = pattern.shape[0]
    layout, free = Layout(MPI.COMM_SELF, size, np.zeros(0, int)), np.arange(size) >= fixed

    def factor(entries: Array) -> Solve:
        matrix = sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        return PetscSolver(layout, matrix, free, symmetric=symmetric).solve

    return factor
