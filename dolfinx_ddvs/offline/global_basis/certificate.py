"""The offline part of the residual bound: dual norms of the residual of a given basis."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.operators import MatrixTerm, Operators
from dolfinx_ddvs.fom.solver import COLUMNS_AT_ONCE, PetscSolver, SingularError
from dolfinx_ddvs.linalg.threads import blas_pool
from dolfinx_ddvs.offline.global_basis.coercivity import Coercivity, Unproven, prove
from dolfinx_ddvs.online.bound import DualNorm, ResidualBound
from dolfinx_ddvs.system.parallel import Layout

logger = logging.getLogger(__name__)

DECLINED = "The model is not certified: %s."
MOST_GRAM_ENTRIES = 4e6
"""The terms' roots may take 32 MB; beyond that their weakest rows are left out."""
WEAKEST_ROW = 1e-15
"""A row with less than this share of the energy is rounding."""
FEW_INPUTS, MOST_RESIDUALS = 2, 1000
"""The bound costs the cube of the modes times the terms, and many inputs bring many modes
quickly."""
MOST_FIELD_ENTRIES = 4e8
"""The residual's fields may take about 3 GB on a rank."""


class Certificate:
    """Bounds for the models on any ``fields`` ``(rows, size)``, which share their proofs.

    A bound is None where it cannot be proven or afforded. All methods are collective.
    """

    def __init__(self, operators: Operators) -> None:
        self._operators = operators

    def bound(self, fields: Array) -> ResidualBound | None:
        """The bound that a model keeps, which holds nothing of mesh size."""
        try:
            with self._made(fields, _MeshDualNorm.projected) as bound:
                return bound
        except (linalg.LinAlgError, SingularError):
            logger.info(DECLINED, "rounding leaves the operator indefinite")
            return None

    def on_mesh(self, fields: Array) -> AbstractContextManager[ResidualBound | None]:
        """A context with the same bound, which is quick to make but solves at each use."""
        return self._made(fields, lambda norm: norm)

    @cached_property
    def _coercivity(self) -> Coercivity | None:
        try:
            return prove(self._operators)
        except Unproven as reason:
            logger.info(DECLINED, reason)
            return None

    def _affordable(self, fields: Array) -> bool:
        operators = self._operators
        residuals = fields.shape[1] * (operators.terms.count - 1)
        if operators.layout.max(len(fields)) * residuals > MOST_FIELD_ENTRIES:
            logger.info(DECLINED, "its residual would take too much memory")
        elif len(operators.system.signals.inputs) > FEW_INPUTS and residuals > MOST_RESIDUALS:
            logger.info(
                DECLINED, "with so many inputs its residual would take longer than the training"
            )
        else:
            return True
        return False

    @contextmanager
    def _made(
        self, fields: Array, finish: Callable[[_MeshDualNorm], Any]
    ) -> Iterator[ResidualBound | None]:
        operators, system = self._operators, self._operators.system
        if not self._affordable(fields) or (proven := self._coercivity) is None:
            yield None
            return
        with ExitStack() as stack:

            def norm(loads: sparse.csc_array, first: int, weights: Array) -> Any:
                made = _MeshDualNorm(operators, loads, first, weights, fields)
                stack.callback(made.release)
                return finish(made)

            weights = np.concatenate([proven.stiffness_anchor, proven.shift * proven.mass_anchor])
            energy, jumps = norm(system.loads.vectors, 0, weights), None
            if operators.excitation.fixed and system.t_end is not None:
                none = sparse.csc_array((len(fields), 0))
                jumps = norm(none, operators.first_mass, proven.mass_anchor)
            yield ResidualBound(**asdict(proven), energy=energy, jumps=jumps)


class _MeshDualNorm:
    """A `DualNorm` for the terms from ``first`` on, with ``weights``, by full-order solves.

    A residual combines the ``loads``, and then each term times each of the ``fields``.
    """

    def __init__(
        self,
        operators: Operators,
        loads: sparse.csc_array,
        first: int,
        weights: Array,
        fields: Array,
    ) -> None:
        system, self._layout, self._free = operators.system, operators.layout, operators.free
        self._loads, self._weights, self._fields = loads, weights, fields
        self._terms = operators.local_terms[first:-1]
        coefficients = system.stiffness.coefficients, system.mass.coefficients
        expressions = [each for some in coefficients for each in some.expressions][first:]
        self._varies = np.array([bool(each.names("parameter")) for each in expressions], bool)
        self._matrix = operators.terms.combine(weights, first)
        self._sizes = np.sqrt(operators.row_sizes(self._matrix))
        self._options = system.petsc_options
        self._solver: PetscSolver | None = None

    def _solve(self, loads: Array) -> Array:
        self._solver = self._solver or PetscSolver(
            self._layout, self._matrix, self._free, symmetric=True, options=self._options
        )
        return self._solver.solve(loads)

    def release(self) -> None:
        if self._solver is not None:
            self._solver.destroy()

    def squares(self, ratios: Array, shares: Array) -> Array:
        """As `DualNorm.squares`."""
        count = self._loads.shape[1]
        residual = self._loads @ shares[:count]
        for term, own in zip(self._terms, np.split(shares[count:], len(self._terms)), strict=True):
            residual[term.rows] += term.matrix @ (self._fields[term.rows] @ own)
        z = self._solve(residual)
        parts = [(z[term.rows] * (term.matrix @ z[term.rows])).sum(axis=0) for term in self._terms]
        return abs(self._layout.sum(self._weights / ratios @ np.array(parts)))

    def projected(self) -> DualNorm:
        """The same norm, on an orthonormal basis of all that ``z`` can be."""
        layout = self._layout
        rows = np.flatnonzero(self._free[: layout.owned])
        solved, shares = self._representatives(rows)
        # Rows in like units of energy keep the Gram matrix below definite in floating point.
        solved *= self._sizes[rows, None]
        orthogonal, triangle = _orthogonal_factors(layout, solved)
        basis = np.zeros((layout.owned, len(triangle)))
        basis[rows] = orthogonal / self._sizes[rows, None]
        del solved, orthogonal
        basis = layout.spread(basis)
        whole = linalg.cholesky(layout.dot(basis, self._matrix @ basis))
        blocks = np.split(whole @ triangle, np.cumsum([len(each) for each in shares])[:-1], axis=1)
        factor = np.hstack([block @ each for block, each in zip(blocks, shares, strict=True)])

        roots, slack = {}, 0.0
        for index in np.flatnonzero(self._varies):
            roots[index], left = self._root(self._terms[index], self._weights[index], basis, whole)
            slack += left
        owners = np.repeat(np.array([*roots], int), [len(root) for root in roots.values()])
        stacked = np.vstack([np.zeros((0, len(whole))), *roots.values()])
        order = np.argsort(-(stacked**2).sum(axis=1))
        kept, dropped = np.split(order, [int(MOST_GRAM_ENTRIES / max(len(whole), 1))])
        rest = np.union1d(np.flatnonzero(~self._varies), owners[dropped])
        return DualNorm(factor, stacked[kept], owners[kept], rest, slack)

    def _representatives(self, rows: Array) -> tuple[Array, list[Array]]:
        """Solutions on ``rows`` for blocks of loads, and what maps a residual's shares to each.

        A term with fewer rows than there are fields is spanned by unit loads on those rows.
        """
        layout, size = self._layout, self._fields.shape[1]
        start = self._loads.shape[1]
        if len(self._terms) == 1 and not start and not layout.max(not self._free.all()):
            return self._fields[rows] / self._weights, [np.eye(0), np.eye(size)]  # it cancels
        counts = [layout.gather(len(term.rows)) for term in self._terms]
        solved = np.empty((len(rows), start + sum(min(sum(n), size) for n in counts)), order="F")
        solved[:, :start] = self._solve(self._loads.toarray())[rows]
        shares = [np.eye(start)]
        for term, each in zip(self._terms, counts, strict=True):
            loads = term.matrix @ self._fields[term.rows]
            if sum(each) < size:
                shares.append(np.vstack(layout.gather(loads)))
                loads = np.eye(len(term.rows), sum(each), sum(each[: layout.comm.rank]))
            else:
                shares.append(np.eye(size))
            for first in range(0, loads.shape[1], COLUMNS_AT_ONCE):
                part = loads[:, first : first + COLUMNS_AT_ONCE]
                block = np.zeros((layout.size, part.shape[1]))
                block[term.rows] = part
                solved[:, start : start + part.shape[1]] = self._solve(block)[rows]
                start += part.shape[1]
        return solved, shares

    def _root(
        self, term: MatrixTerm, weight: float, basis: Array, whole: Array
    ) -> tuple[Array, float]:
        """A term's root on ``basis @ inv(whole)``, and a bound on the norm of what that lacks."""
        values = basis[term.rows]
        if self._layout.max(len(values)) < 2 * len(whole):
            values = linalg.solve_triangular(whole, values.T, trans="T").T
            gram = weight * self._layout.dot(values, term.matrix @ values)
        else:
            gram = weight * self._layout.dot(values, term.matrix @ values)
            for _ in range(2):
                gram = linalg.solve_triangular(whole, gram.T, trans="T")
        # Pivoted Cholesky stops at the term's rank, which is low if its subdomain is small.
        upper, order, rank, _ = linalg.lapack.dpstrf(gram, tol=WEAKEST_ROW)
        root = np.triu(upper[:rank])[:, np.argsort(order)]
        return root, float(np.linalg.norm(gram - root.T @ root))


def _orthogonal_factors(layout: Layout, columns: Array) -> tuple[Array, Array]:
    """``columns = basis @ factor`` over all ranks, by Householder reflections, which are stable."""
    local, triangle = np.zeros((len(columns), 0)), np.zeros((0, columns.shape[1]))
    if columns.size:
        with blas_pool(len(columns)):
            local, triangle = linalg.qr(
                columns, mode="economic", overwrite_a=True, check_finite=False
            )
    if layout.comm.size == 1:
        return local, triangle
    triangles = layout.gather(triangle)
    rotation, upper = np.linalg.qr(np.vstack(triangles))
    first = sum(len(each) for each in triangles[: layout.comm.rank])
    return local @ rotation[first : first + len(triangle)], upper
