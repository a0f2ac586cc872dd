"""The offline part of the residual bound, and the proofs of its assumptions."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.multigrid import Size
from dolfinx_ddvs.fom.operators import MatrixTerm, Operators
from dolfinx_ddvs.fom.solver import COLUMNS_AT_ONCE, COMPLEX_BUILD, SingularError, Solver
from dolfinx_ddvs.online.bound import DualNorm, ResidualBound
from dolfinx_ddvs.symbolic.bounds import bounds
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.parallel import Layout

logger = logging.getLogger(__name__)

SEMIDEFINITE_SLACK = 1e-13
"""A term counts as semidefinite if it is so after this share of its rows' sizes is added."""
SHIFT = 0.5
"""Times ``1 / t_end``: the value that makes the bound smallest for an insulated body."""
NEGLIGIBLE = 1e-14
"""Directions of the residual below this share of its terms are rounding."""
MOST_GRAM_ENTRIES = 4e6
"""The terms' roots may take 32 MB; beyond that their weakest rows are left out."""
WEAKEST_ROW = 1e-10
"""A row with less than this share of the energy would tighten no bound."""
FEW_INPUTS, MOST_RESIDUALS = 2, 1000
"""The bound costs the cube of the modes times the terms, and many inputs bring many modes
quickly."""
DEAREST_FACTORIZATION = 5.0
"""Seconds, by operation counts: about 100,000 unknowns in 3D. The proofs take several
factorizations, which training does without on such a mesh."""
MOST_FIELD_ENTRIES = 4e8
"""The residual's fields may take about 3 GB on a rank."""


def residual_bound(operators: Operators, fields: Array) -> ResidualBound | None:
    """The bound for a model on ``fields`` ``(rows, size)``, or None where it cannot be proven."""
    try:
        return _residual_bound(operators, fields)
    except linalg.LinAlgError:
        return _declined("rounding leaves the operator indefinite")


def _residual_bound(operators: Operators, fields: Array) -> ResidualBound | None:
    system, terms = operators.system, operators.local_terms[:-1]
    stiffness = _anchor(system.stiffness.coefficients, system.parameters)
    mass = _anchor(system.mass.coefficients, system.parameters)
    if not operators.symmetric or stiffness is None or mass is None:
        return _declined("the operator is not symmetric with coefficients of one sign")
    if operators.layout.max(len(fields)) * fields.shape[1] * len(terms) > MOST_FIELD_ENTRIES:
        return _declined("its residual would take too much memory")
    if len(system.signals.inputs) > FEW_INPUTS and fields.shape[1] * len(terms) > MOST_RESIDUALS:
        return _declined("with so many inputs its residual would take longer than the training")
    if not operators.layout.max(bool(operators.free.any())):
        return _declined("boundary conditions fix every unknown")
    size = Size.of(operators.layout, operators.norm, operators.free)
    if size.factorization > DEAREST_FACTORIZATION:
        return _declined("its proofs would need large factorizations")
    anchor = np.concatenate([stiffness, mass])
    for index, sign in enumerate(np.sign(anchor)):
        if not _semidefinite(operators, operators.terms.combine(np.array([sign]), index)):
            return _declined("a term is not positive semidefinite")
    a = operators.terms.combine(stiffness)
    steady = system.t_end is None
    m = operators.norm if steady else operators.terms.combine(mass, operators.first_mass)
    mass_floor = 1.0 if steady else _mass_floor(operators, m)
    shift = 0.0 if system.t_end is None else SHIFT / system.t_end
    if mass_floor == 0:
        return _declined("the mass matrix is not definite")
    try:
        matrix, options = operators.shifted(a, m, shift), system.petsc_options
        solver = Solver(operators.layout, matrix, operators.free, symmetric=True, options=options)
    except SingularError:
        return _declined("the operator is singular")
    rate = _proven_floor(operators, a, m, _slowest_rate(operators, solver, a, m), shift / 10)
    if steady and rate == 0:
        solver.destroy()
        return _declined("the operator's coercivity could not be proven")
    weights = np.concatenate([stiffness, shift * mass])
    energy = _dual_norm(operators, solver, system.loads.vectors, terms, weights, fields)
    jumps = None
    if operators.excitation.fixed and not steady:
        solver.update(m)
        none = sparse.csc_array((len(fields), 0))
        jumps = _dual_norm(operators, solver, none, terms[operators.first_mass :], mass, fields)
    solver.destroy()
    return ResidualBound(stiffness, mass, rate, mass_floor, shift, energy, jumps)


def _declined(reason: str) -> ResidualBound | None:
    logger.info("The model is not certified: %s.", reason)
    return None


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
            solver = Solver(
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
    operators: Operators, solver: Solver, a: sparse.csr_array, m: sparse.csr_array
) -> float:
    """An upper estimate, by inverse iteration."""
    dot = operators.layout.dot
    field = (1.5 + np.sin(operators.layout.indices)) * operators.free
    for _ in range(10):
        field = solver.solve(m @ field)
        field /= operators.layout.max(abs(field).max(initial=np.finfo(float).tiny))
    mass = float(dot(field, m @ field))
    return float(dot(field, a @ field)) / mass if mass > 0 else 0.0


def _dual_norm(
    operators: Operators,
    solver: Solver,
    loads: sparse.csc_array,
    terms: Sequence[MatrixTerm],
    weights: Array,
    fields: Array,
) -> DualNorm:
    """For the ``loads``, then each term times each field. ``solver`` has the weighted terms."""
    layout, size = operators.layout, fields.shape[1]
    solved = np.empty((layout.owned, loads.shape[1] + len(terms) * size), order="F")
    solved[:, : loads.shape[1]] = solver.solve(loads.toarray())[: layout.owned]
    for index, term in enumerate(terms):
        for start in range(0, size, COLUMNS_AT_ONCE):
            part = fields[term.rows, start : start + COLUMNS_AT_ONCE]
            applied = np.zeros((layout.size, part.shape[1]))
            applied[term.rows] = term.matrix @ part
            first = loads.shape[1] + index * size + start
            solved[:, first : first + part.shape[1]] = solver.solve(applied)[: layout.owned]
    # Rows in like units of energy keep the Gram matrix below definite in floating point.
    first = len(operators.local_terms) - 1 - len(terms)
    sizes = np.sqrt(operators.row_sizes(operators.terms.combine(weights, first)))[
        : layout.owned, None
    ]
    solved *= sizes
    basis, factor = _orthogonal_factors(layout, solved)
    basis = layout.spread(basis / np.where(sizes > 0, sizes, 1))
    grams = [
        weight * layout.dot(basis[term.rows], term.matrix @ basis[term.rows])
        for weight, term in zip(weights, terms, strict=True)
    ]
    if not len(factor):
        return DualNorm(factor, np.zeros((0, 0)), np.zeros(0, int))
    whole = linalg.cholesky(sum(grams))
    roots = []
    for gram in grams:
        # Pivoted Cholesky stops at the term's rank, which is low if its subdomain is small.
        inner = linalg.solve_triangular(whole, gram, trans="T")
        inner = linalg.solve_triangular(whole, inner.T, trans="T")
        upper, order, rank, _ = linalg.lapack.dpstrf(inner, tol=WEAKEST_ROW)
        roots.append(np.triu(upper[:rank])[:, np.argsort(order)])
    owners = np.repeat(np.arange(len(roots)), [len(root) for root in roots])
    rows = np.vstack(roots)
    strongest = np.argsort(-(rows**2).sum(axis=1))[: int(MOST_GRAM_ENTRIES / len(factor))]
    return DualNorm(whole @ factor, rows[strongest], owners[strongest])


def _orthogonal_factors(layout: Layout, columns: Array) -> tuple[Array, Array]:
    """``columns = basis @ factor`` over all ranks, by Householder reflections, which are stable."""
    local, triangle = np.zeros((0, 0)), np.zeros((0, columns.shape[1]))
    if columns.size:
        local, triangle = linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)
    triangles = layout.gather(triangle)
    stacked = np.vstack(triangles)
    sizes = np.maximum(np.linalg.norm(stacked, axis=0), np.finfo(float).tiny)
    rotation, upper, _ = linalg.qr(stacked / sizes, mode="economic", pivoting=True)
    rotation = rotation[:, : np.count_nonzero(abs(upper.diagonal()) > NEGLIGIBLE)]
    first = sum(len(each) for each in triangles[: layout.comm.rank])
    basis = local.reshape(len(columns), len(triangle)) @ rotation[first : first + len(triangle)]
    return basis, rotation.T @ stacked
