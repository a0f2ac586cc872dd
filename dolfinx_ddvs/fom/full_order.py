"""The full-order solution at one parameter point, converged in time to a given accuracy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.regularity import require_regular
from dolfinx_ddvs.fom.solver import SingularError, Solver
from dolfinx_ddvs.linalg.eigen import diagonalise
from dolfinx_ddvs.linalg.gram_schmidt import extend_projection
from dolfinx_ddvs.linalg.krylov import RationalKrylov, shift_ladder
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.sampled import TrainingInputs, squares_in
from dolfinx_ddvs.system.excitation import RightHandSide

LOWEST_FREQUENCY = 2 * np.e
"""Times ``1 / t_end``. Irrational, so that it meets no growth rate that a user would type."""
FREQUENCY_RATIO = 150.0
"""Closer frequencies cost more factorizations and save hardly any solves."""
MOST_FREQUENCIES = 8
FIRST_STEPS, SKETCH_STEPS = 2, 3
ROUNDING_LEVEL = 1e-5
"""Changes below this that no longer shrink are rounding, not slow convergence."""
MOST_VECTORS, MOST_VECTORS_PER_LOAD = 300, 40


@dataclass(frozen=True, eq=False)
class FullSolution:
    """``modal`` gives coordinates on ``fields`` ``(rows, size)``: the fixed ones, then modes.

    ``history`` is its sample on the trials, and the matrices, with ``gram`` the L2 product,
    are on ``fields``. ``error`` estimates the relative error in time.
    """

    fields: Array
    modal: ModalSolution
    history: Array
    stiffness: Array
    mass: Array
    gram: Array
    error: float = 0.0


class FullOrder:
    """Solves at one point after another, keeping the symbolic factorizations."""

    def __init__(self, operators: Operators) -> None:
        self.operators = operators
        t_end = operators.system.t_end
        self.shift = 0.0 if t_end is None else LOWEST_FREQUENCY / t_end
        self.shifts = np.zeros(0)
        self.solvers: list[Solver] = []
        self._plans: dict[int, list[int]] = {}
        self._factored: bytes | None = None
        self._fixed = operators.fixed.toarray()

    def release(self) -> None:
        """Free the factorizations."""
        while self.solvers:
            self.solvers.pop().destroy()
        self._factored = None

    def factor(self, point: Array, lowest_only: bool = False) -> None:
        """Make ``solvers`` apply ``(A + s M)^-1`` for each s in ``frequencies``."""
        operators, system = self.operators, self.operators.system
        affine = (system.stiffness, system.mass)
        key = bytes([lowest_only]) + b"".join(
            each.coefficients(point[None]).tobytes() for each in affine
        )
        if key == self._factored:
            return
        self._factored = None
        self._stiffness, self._mass = operators.stiffness(point), operators.mass(point)
        self.shifts = np.array([self.shift])
        if system.t_end is not None and not lowest_only:
            fastest = operators.fastest_rate(self._stiffness, self._mass)
            ratio = max(FREQUENCY_RATIO, (fastest / self.shift) ** (1 / (MOST_FREQUENCIES - 1)))
            self.shifts = shift_ladder(self.shift, fastest, ratio)
        try:
            for index, frequency in enumerate(self.shifts):
                matrix = operators.shifted(self._stiffness, self._mass, frequency)
                if index < len(self.solvers):
                    self.solvers[index].update(matrix)
                else:
                    self.solvers.append(operators.solver(matrix))
                # With the L2 product as its mass, a problem cannot be singular.
                if index == 0 and not operators.is_norm(self._mass):
                    require_regular(operators.layout, matrix, operators.free, self.solvers[0])
        except SingularError as error:
            raise SingularError(self._singular_message(point)) from error
        self._factored = key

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

    def solve(self, point: Array, trials: TrainingInputs, accuracy: float) -> FullSolution:
        """Converge the response to each of ``trials``."""
        self.factor(point)
        space, data = self._start(point)
        if self.shift == 0:
            space.step(0)
            return self._project(space, data, trials)
        everywhere = list(range(len(self.shifts)))
        limit = MOST_VECTORS + MOST_VECTORS_PER_LOAD * space.width
        newest, active = [slice(0)] * len(everywhere), everywhere
        plan = self._plans.get(len(everywhere), everywhere * FIRST_STEPS)
        solution: FullSolution | None = None
        changes: list[float] = []
        done: list[int] = []
        while True:
            for frequency in plan:
                newest[frequency] = space.step(frequency)
            previous, solution = solution, self._project(space, data, trials, solution)
            change, shares = self._progress(previous, solution, trials, newest)
            changes.append(change)
            grew = previous is None or len(previous.gram) < len(solution.gram)
            converged = change <= accuracy and (active == everywhere or max(shares) <= accuracy)
            stalled = len(changes) > 3 and min(changes[:-3]) < 2 * min(changes[-3:])
            spent = space.size >= limit or (not grew and active == everywhere)
            if converged or spent or (stalled and change < ROUNDING_LEVEL):
                break
            done += plan
            active = [f for f in everywhere if grew and shares[f] > accuracy / 3] or everywhere
            plan = active * max(2, space.size // (5 * len(active) * max(space.width, 1)))
        # The next point will need nearly as much. One step fewer lets the plan shrink again.
        self._plans[len(everywhere)] = (
            done[: max(len(done) - 1, FIRST_STEPS * len(everywhere))] or plan
        )
        if not np.isfinite(change):
            raise ValueError(
                f"The solution at {self.operators.system.parameters.describe(point)} grows past "
                "the range of floating point numbers. Check the signs in a and m: the equation is "
                "m(du/dt, v) + a(u, v) = L(v). The method is for parabolic problems: undamped "
                "waves, and constraints such as incompressibility, also end here."
            )
        return replace(solution, error=change)

    def sketch(self, point: Array, trials: TrainingInputs) -> FullSolution:
        """The slow part of the response, from one factorization. Its error is not known."""
        self.factor(point, lowest_only=True)
        space, data = self._start(point)
        for _ in range(SKETCH_STEPS if self.shift else 1):
            space.step(0)
        return self._project(space, data, trials)

    def _start(self, point: Array) -> tuple[RationalKrylov, RightHandSide]:
        operators, excitation = self.operators, self.operators.excitation
        data = RightHandSide(
            (operators.system.loads.vectors @ excitation.load_weights(point[None])[0])[None]
        )
        if excitation.fixed:
            stiffness, mass = (matrix @ self._fixed for matrix in (self._stiffness, self._mass))
            weights = excitation.fixed_weights(point[None])
            data = RightHandSide.lifted(data.loads, stiffness[None], mass[None], weights)
        loads = data.columns[0]
        loads = loads[:, operators.layout.sum(abs(loads[operators.free]).sum(axis=0)) > 0]
        solvers = [solver.solve for solver in self.solvers[: len(self.shifts)]]
        return RationalKrylov(solvers, self._mass, loads, operators.product), data

    def _progress(
        self,
        old: FullSolution | None,
        new: FullSolution,
        trials: TrainingInputs,
        newest: list[slice],
    ) -> tuple[float, list[float]]:
        """The relative change of the solution, and the share of each chain's newest vectors."""
        squares = squares_in(new.gram, new.history)
        if not np.isfinite(squares).all():
            return np.inf, [np.inf] * len(newest)
        scale = trials.unit_scale(squares)
        step = new.history * scale
        shares = [trials.worst((step[self._fixed.shape[1] :][n] ** 2).sum(axis=0)) for n in newest]
        if old is not None and np.isfinite(old.history).all():
            with np.errstate(over="ignore"):
                step[: len(old.history)] -= old.history * scale
        return trials.worst(squares_in(new.gram, step)), shares

    def _project(
        self,
        space: RationalKrylov,
        data: RightHandSide,
        trials: TrainingInputs,
        earlier: FullSolution | None = None,
    ) -> FullSolution:
        """The Galerkin solution on ``space``, whose first vectors are those of ``earlier``."""
        operators, modes, fixed = self.operators, space.vectors, self._fixed.shape[1]
        fields = np.hstack([self._fixed, modes]) if fixed else modes
        known = (earlier.stiffness, earlier.mass, earlier.gram) if earlier else (np.eye(0),) * 3
        stiffness, mass, gram = (
            extend_projection(old, matrix, fields, operators.layout.dot, operators.symmetric)
            for old, matrix in zip(
                known, (self._stiffness, self._mass, operators.norm), strict=True
            )
        )
        if self.shift == 0:
            # The solves are the answer already; a projection of an indefinite operator is not.
            solved = operators.product(modes, self.solvers[0].solve(data.loads[0]))
            modal = ModalSolution.steady(solved[None], data, trials.drive)
        else:
            own = np.s_[None, fixed:, fixed:]
            system = diagonalise(stiffness[own], mass[own], self.shift, operators.symmetric)
            data = data.with_columns(operators.layout.dot(modes, data.columns[0])[None])
            modal = ModalSolution.transient(system, data, trials.drive)
        return FullSolution(fields, modal, trials.sample(modal)[0], stiffness, mass, gram)
