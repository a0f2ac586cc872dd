"""The full-order solution at one parameter point, converged in time to a given accuracy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.operators import Operators
from dolfinx_ddvs.offline.solver import SingularError, Solver
from dolfinx_ddvs.online.eigen import diagonalise
from dolfinx_ddvs.online.excitation import RightHandSide
from dolfinx_ddvs.online.krylov import RationalKrylov, frequency_ladder
from dolfinx_ddvs.online.modal import Modal
from dolfinx_ddvs.online.subspace import extend_projection
from dolfinx_ddvs.online.trials import Trials, squares_in

LOWEST_FREQUENCY = 2 * np.e
"""Times ``1 / t_end``. Irrational, so that it meets no growth rate that a user would type."""
FREQUENCY_RATIO = 150.0
"""Closer frequencies cost more factorizations and save hardly any solves."""
MOST_FREQUENCIES = 8
SINGULAR_CONDITION = 1e15
"""With a condition number above this, no digit of a solution can be trusted."""
ROUNDING_LEVEL = 1e-5
"""Changes below this that no longer shrink are rounding, not slow convergence."""
MOST_VECTORS, MOST_VECTORS_PER_LOAD = 300, 40


@dataclass(frozen=True, eq=False)
class FullSolution:
    """``modal`` gives coordinates on ``fields`` ``(rows, size)``: the fixed ones, then modes.

    ``history`` is its sample on the trials, and ``gram`` and ``energy`` are the L2 product and
    the shifted operator on ``fields``. ``error`` estimates the relative error in time.
    """

    fields: Array
    modal: Modal
    history: Array
    gram: Array
    energy: Array
    error: float


class FullOrder:
    """Solves at one point after another, keeping the symbolic factorizations."""

    def __init__(self, operators: Operators) -> None:
        self.operators = operators
        t_end = operators.system.t_end
        self.shift = 0.0 if t_end is None else LOWEST_FREQUENCY / t_end
        self.frequencies = np.zeros(0)
        self.solvers: list[Solver] = []
        self._factored: bytes | None = None
        self._fixed = operators.fixed.toarray()

    def release(self) -> None:
        """Free the factorizations."""
        while self.solvers:
            self.solvers.pop().destroy()
        self._factored = None

    def factor(self, point: Array) -> None:
        """Make ``solvers`` apply ``(A + s M)^-1`` for each s in ``frequencies``."""
        operators, system = self.operators, self.operators.system
        affine = (system.stiffness, system.mass)
        key = b"".join(each.coefficients(point[None]).tobytes() for each in affine)
        if key == self._factored:
            return
        self._factored = None
        self._stiffness, self._mass = operators.stiffness(point), operators.mass(point)
        self.frequencies = np.zeros(1)
        if system.t_end is not None:
            fastest = operators.fastest_rate(self._stiffness, self._mass)
            ratio = max(FREQUENCY_RATIO, (fastest / self.shift) ** (1 / (MOST_FREQUENCIES - 1)))
            self.frequencies = frequency_ladder(self.shift, fastest, ratio)
        try:
            for index, frequency in enumerate(self.frequencies):
                matrix = operators.shifted(self._stiffness, self._mass, frequency)
                if index < len(self.solvers):
                    self.solvers[index].update(matrix)
                else:
                    self.solvers.append(operators.solver(matrix))
                if index == 0:
                    self._require_regular(matrix)
        except SingularError as error:
            raise SingularError(self._singular_message(point)) from error
        self._factored = key

    def _require_regular(self, matrix: sparse.csr_array) -> None:
        """Rounding usually hides a zero pivot, but not from two steps of inverse iteration."""
        layout = self.operators.layout
        sizes = self.operators.row_sizes(matrix)
        sizes[layout.owned :] = 0
        field = (1.5 + np.sin(layout.indices)) * self.operators.free
        for _ in range(2):
            before = layout.max(abs(field).max(initial=0.0))
            if before == 0:
                return
            field = self.solvers[0].solve(sizes * field / before)
        if (
            not layout.max(np.nan_to_num(abs(field), nan=np.inf).max(initial=0))
            < SINGULAR_CONDITION
        ):
            raise SingularError

    def _singular_message(self, point: Array) -> str:
        system = self.operators.system
        where = f" at {system.parameters.describe(point)}" if len(point) else ""
        remedy = (
            "A steady problem needs a Dirichlet, Robin or reaction term that fixes the level of "
            "every connected piece, and a non-zero coefficient in every subdomain."
            if system.t_end is None
            else "Every unknown must occur in a or m with a non-zero coefficient, and a "
            "constraint's multiplier must be fixed by a boundary condition."
        )
        return f"The system is singular{where}. {remedy}"

    def solve(self, point: Array, trials: Trials, accuracy: float) -> FullSolution:
        """Converge the response to each of ``trials``."""
        self.factor(point)
        operators, data = self.operators, self._data(point)
        solvers = [solver.solve for solver in self.solvers[: len(self.frequencies)]]
        loads = data.columns[0]
        loads = loads[:, operators.layout.sum(abs(loads[operators.free]).sum(axis=0)) > 0]
        space = RationalKrylov(solvers, self._mass, loads, operators.product)
        limit = MOST_VECTORS + MOST_VECTORS_PER_LOAD * loads.shape[1]
        projections = [np.zeros((0, 0))] * 3
        newest = [slice(0)] * len(solvers)
        active, steps = list(range(len(solvers))), 1 if self.shift == 0 else 3
        history, changes = np.zeros((0, 0)), []
        while True:
            for _ in range(steps):
                for frequency in active:
                    newest[frequency] = space.step(frequency)
            fields = (
                np.hstack([self._fixed, space.vectors]) if self._fixed.shape[1] else space.vectors
            )
            projections = [
                extend_projection(known, matrix, fields, operators.layout.dot, operators.symmetric)
                for known, matrix in zip(
                    projections, (self._stiffness, self._mass, operators.norm), strict=True
                )
            ]
            stiffness, mass, gram = projections
            modal = self._project(space.vectors, stiffness, mass, data, trials)
            previous, history = history, trials.sample(modal)[0]
            if self.shift == 0:
                changes.append(0.0)
                break
            squares = squares_in(gram, history)
            if np.isfinite(squares).all():
                scaled = history * trials.unit_scale(squares)
                step = scaled.copy()
                if previous.size and np.isfinite(previous).all():
                    step[: len(previous)] -= previous * trials.unit_scale(squares)
                changes.append(trials.worst(squares_in(gram, step)))
                shares = scaled[self._fixed.shape[1] :]
                slow = [trials.worst((shares[new] ** 2).sum(axis=0)) for new in newest]
            else:
                changes.append(np.inf)
                slow = [np.inf] * len(solvers)
            everywhere = len(active) == len(solvers)
            if changes[-1] <= accuracy and (everywhere or max(slow) <= accuracy):
                break
            stalled = len(changes) > 3 and min(changes[:-3]) < 2 * min(changes[-3:])
            if space.size >= limit or (len(history) == len(previous) and everywhere):
                break
            if stalled and changes[-1] < ROUNDING_LEVEL:
                break
            active = [f for f, share in enumerate(slow) if share > accuracy / 10]
            if not active or len(history) == len(previous):
                active = list(range(len(solvers)))
            steps = max(2, space.size // (5 * len(active) * max(loads.shape[1], 1)))
        if not np.isfinite(changes[-1]):
            raise ValueError(
                f"The solution at {operators.system.parameters.describe(point)} grows past the "
                "range of floating point numbers. Check the signs in a and m: the equation is "
                "m(du/dt, v) + a(u, v) = L(v)."
            )
        return FullSolution(
            fields, modal, history, gram, stiffness + self.shift * mass, changes[-1]
        )

    def _data(self, point: Array) -> RightHandSide:
        excitation = self.operators.excitation
        loads = self.operators.system.loads.vectors @ excitation.load_weights(point[None])[0]
        if not excitation.fixed:
            return RightHandSide(loads[None])
        stiffness, mass = (matrix @ self._fixed for matrix in (self._stiffness, self._mass))
        weights = excitation.fixed_weights(point[None])
        return RightHandSide.lifted(loads[None], stiffness[None], mass[None], weights)

    def _project(
        self, modes: Array, stiffness: Array, mass: Array, data: RightHandSide, trials: Trials
    ) -> Modal:
        own = np.s_[None, self._fixed.shape[1] :, self._fixed.shape[1] :]
        if self.shift == 0:
            # The solves are the answer already; a projection of an indefinite operator is not.
            solved = self.operators.product(modes, self.solvers[0].solve(data.loads[0]))
            return Modal.steady(solved[None], data, trials.drive)
        data = data.with_columns(self.operators.layout.dot(modes, data.columns[0])[None])
        system = diagonalise(stiffness[own], mass[own], self.shift, self.operators.symmetric)
        return Modal.transient(system, data, trials.drive)
