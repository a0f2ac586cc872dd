"""The proofs of the residual bound's assumptions, which docs/bound.md lists."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.band import Band
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.multigrid import Size
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.solver import COMPLEX_BUILD, PetscSolver, SingularError
from dolfinx_ddvs.symbolic.bounds import bounds
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.parallel import Layout

SEMIDEFINITE_SLACK = 1e-13
"""A term counts as semidefinite if it is so after this share of its rows' sizes is added."""
SHIFT = 0.5
"""Times ``1 / t_end``: the value that makes the bound smallest for an insulated body."""
GUESS = 1e-4
"""The accuracy of iterative solves that only guess the slowest rate."""
DEAREST_FACTORIZATION = 5.0
"""Seconds, by operation counts: about 100,000 unknowns in 3D. The proofs take several
factorizations, which training does without on such a mesh."""


@dataclass(frozen=True, eq=False)
class Coercivity:
    """What has been proven, as the fields of a `ResidualBound` state it."""

    stiffness_anchor: Array
    mass_anchor: Array
    rate: float
    mass_floor: float
    shift: float


class Unproven(Exception):
    """Why a model gets no bound."""


def prove(operators: Operators) -> Coercivity:
    """The constants of the bound. Raises `Unproven` where an assumption fails. Collective."""
    system = operators.system
    if system.features is not None:
        raise Unproven("a shape or a random field is interpolated")
    stiffness = _anchor(system.stiffness.coefficients, system.parameters)
    mass = _anchor(system.mass.coefficients, system.parameters)
    if not operators.symmetric or stiffness is None or mass is None:
        raise Unproven("the operator is not symmetric with coefficients of one sign")
    if not operators.layout.max(bool(operators.free.any())):
        raise Unproven("boundary conditions fix every unknown")
    size = Size.of(operators.layout, operators.norm, operators.free)
    if size.factorization > DEAREST_FACTORIZATION:
        raise Unproven("its proofs would need large factorizations")
    # A single mass term is proven definite below.
    for index, sign in enumerate(np.sign(np.append(stiffness, mass if len(mass) > 1 else ()))):
        if not _semidefinite(operators, operators.terms.combine(np.array([sign]), index)):
            raise Unproven("a term is not positive semidefinite")
    a = operators.terms.combine(stiffness)
    steady = system.t_end is None
    m = operators.norm if steady else operators.terms.combine(mass, operators.first_mass)
    mass_floor = 1.0 if steady else _mass_floor(operators, m)
    shift = 0.0 if system.t_end is None else SHIFT / system.t_end
    if mass_floor == 0:
        raise Unproven("the mass matrix is not definite")
    try:
        solver = operators.solver(operators.shifted(a, m, shift), accuracy=GUESS)
        guess = _slowest_rate(operators, solver, a, m)
    except SingularError:
        raise Unproven("the operator is singular") from None
    solver.destroy()
    rate = _proven_floor(operators, a, m, guess, shift / 10)
    if steady and rate == 0:
        raise Unproven("the operator's coercivity could not be proven")
    return Coercivity(stiffness, mass, rate, mass_floor, shift)


def _anchor(coefficients: Coefficients, space: ParameterSpace) -> Array | None:
    """The geometric middle of each coefficient's range, or None if one may vanish in range."""
    limits = np.reshape([bounds(each, space) for each in coefficients.expressions], (-1, 2))
    if not ((limits[:, 0] > 0) | (limits[:, 1] < 0)).all() or not np.isfinite(limits).all():
        return None
    return np.sign(limits[:, 0]) * np.sqrt(abs(limits)).prod(axis=1)


def _definite(operators: Operators, matrix: sparse.csr_array, rows: Array, margin: float) -> bool:
    """Whether ``matrix`` plus ``margin`` times its rows' sizes is positive definite on ``rows``.

    A factorization counts the negative eigenvalues (Sylvester's law of inertia). MUMPS does not
    count them in complex arithmetic; there each rank tests its own summand, which is enough
    but may fail for a definite sum.
    """
    layout = operators.layout
    sizes = abs(matrix).sum(axis=1)
    matrix = sparse.csr_array(matrix + sparse.diags_array(margin * sizes))
    if band := Band.of(layout, matrix, rows):
        return band.factor(matrix) is not None
    options = {}
    if COMPLEX_BUILD or not PETSc.Sys.hasExternalPackage("mumps"):
        layout, rows = Layout(MPI.COMM_SELF, layout.size, np.zeros(0)), rows & (sizes > 0)
        options = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
        matrix = matrix / sizes.max(initial=np.finfo(float).tiny)
        options |= {"pc_factor_zeropivot": "0", "pc_factor_shift_type": "none"}
    elif layout.comm.size > 1:
        options = {"mat_mumps_icntl_13": "1"}  # ScaLAPACK's part of the factor is not counted
    failed = False
    if layout.max(bool(rows.any())):
        try:
            solver = PetscSolver(
                layout, matrix, rows, symmetric=True, options=options | {"pc_type": "cholesky"}
            )
        except SingularError:
            failed = True
        else:
            failed = solver.negative_pivots() > 0
            solver.destroy()
    return not operators.layout.max(failed)


def _semidefinite(operators: Operators, matrix: sparse.csr_array) -> bool:
    matrix = matrix.copy()
    rows = operators.free & (operators.row_sizes(matrix) > 0)
    matrix.eliminate_zeros()
    return _definite(operators, matrix, rows, SEMIDEFINITE_SLACK)


def _proven_floor(
    operators: Operators,
    upper: sparse.csr_array,
    lower: sparse.csr_array,
    guess: float,
    least: float,
) -> float:
    """A c between ``least`` and ``guess`` with ``upper >= c * lower``, or else 0."""
    for share in (0.8, 0.2, 0.02):
        floor = share * guess
        difference = operators.shifted(upper, lower, -floor)
        if floor > least and _definite(operators, difference, operators.free, 0.0):
            return floor
    return 0.0


def _mass_floor(operators: Operators, mass: sparse.csr_array) -> float:
    if operators.is_norm(mass):
        return 1.0
    ratios = operators.row_sizes(mass) / operators.row_sizes(operators.norm)
    guess = -operators.layout.max(-ratios[operators.free].min(initial=np.inf))
    return _proven_floor(operators, mass, operators.norm, guess, 0.0)


def _slowest_rate(
    operators: Operators, solver: AnySolver, a: sparse.csr_array, m: sparse.csr_array
) -> float:
    """An upper estimate, by inverse iteration."""
    dot = operators.layout.dot
    field = (1.5 + np.sin(operators.layout.indices)) * operators.free
    for _ in range(10):
        field = solver.solve(m @ field)
        field /= operators.layout.max(abs(field).max(initial=np.finfo(float).tiny))
    mass = float(dot(field, m @ field))
    return float(dot(field, a @ field)) / mass if mass > 0 else 0.0
