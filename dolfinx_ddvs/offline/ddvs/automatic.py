"""`FTDDVS` and `FTVS` with no settings: the default's training, on the paper's modes.

The default's loops choose the training points and check each model against converged solves in
time. Those solves give no mode here. At a point where the model falls short, the paper's stages
separate the solution over a range of frequencies, and the problem is projected on the real and
imaginary parts of the result and integrated in time. That trajectory is what the loops learn from.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.progress import Meter
from dolfinx_ddvs.fom.full_order import CANCELLED, FullOrder, FullSolution
from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.linalg.gram_schmidt import DEPENDENT
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.checks import responses
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.ddvs.complex_solves import ComplexSolver
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyOperator
from dolfinx_ddvs.offline.ddvs.methods import FTDDVS, FTVS
from dolfinx_ddvs.offline.ddvs.stages import LOOSEST, Batch, Decomposition, WholeDomain
from dolfinx_ddvs.offline.global_basis.space import GlobalSpace
from dolfinx_ddvs.offline.snapshots import Snapshot
from dolfinx_ddvs.online.reduced import Curve

logger = logging.getLogger(__name__)

RESIDUAL, LEAST_RESIDUAL = 4e-2, 1e-13
"""The tolerance of Algorithm 1 at first, as a share of the resolution, and its floor, rounding."""
SOLVES = 0.03
"""The share of that tolerance for a solve that iterates, so that its error becomes no mode."""
LOOSENING = 0.5
"""The power of a bounded signal falls with frequency, so the tolerance may rise as this power of
it, up to `LOOSEST`. Inputs and ``atol`` ask for all frequencies alike."""
PER_DECADE = 2.0
"""Frequencies at first. Each gives two modes, and a decade of rates takes four at 1e-6."""
FAITHFUL = 2 * budget.ENRICHMENT
"""The share of the goal that a trajectory may differ by from the converged solve at its point."""
TIGHTER, DENSER, MOST_TRIES = 30.0, 1.6, 7
"""If it differs more, the tolerance and the frequencies are refined by these factors."""
AFFINE_TRIES = 3
"""Later tries apply ``S`` by solves: at high contrast its small part is lost in the affine sum."""
RETRIES = 3
"""When so many more points have needed a second try than not, later ones start from its effort.
One hard corner should not make every later point dear."""
BELOW_LOWEST = 30.0
"""No frequency is so many times below the lowest shift."""
SPANNED = 1e-3
"""Of the residual that a separation aims at. What is smaller in a field is mostly rounding, which
would put directions of its own among the paper's modes."""
SPANNED_AT_ONCE = 10
SKETCH_FREQUENCIES = 3
"""The lowest ones hold the slow part of a response, which is all that a sketch is for."""
SINGULAR = "no decomposition, since a subdomain's own problem is singular"


@dataclass(frozen=True)
class Effort:
    """The tolerance of Algorithm 1 over the resolution, and the frequencies in a decade."""

    residual: float = RESIDUAL
    per_decade: float = PER_DECADE

    def raised(self) -> Effort:
        return Effort(self.residual / TIGHTER, self.per_decade * DENSER)


class SeparatingContext(Context):
    """A training whose material for modes comes from the paper's offline phase."""

    def __init__(
        self,
        method: FTDDVS | FTVS,
        full_order: FullOrder,
        goal: budget.Goal,
        seed: int,
        meter: Meter,
        lasting: bool = True,
    ) -> None:
        super().__init__(full_order, goal, seed, meter, lasting)
        self._solver, self.corrects = ComplexSolver(), False
        self._problem = FrequencyOperator(
            self.operators, lambda: meter.step("complex solves"), self._solver
        )
        self._method = type(method).__name__
        self._stages = (Decomposition if method.decomposed else WholeDomain)(self._problem)
        self._effort, self._retries, self._notes = Effort(), 0, list[str]()
        self._material: dict[Snapshot, Snapshot] = {}
        self._highest, self._most_frequencies = 0.0, 0

    def name(self, form: str) -> str:
        return f"{self._stages.name} ({self._method}), {form} form"

    def sizes(self) -> tuple[str, ...]:
        lines = [*self._stages.describe(), *self._notes]
        if self._highest:
            count, points = self._most_frequencies, len(self._material) + len(self.sketches)
            where = "one training point" if points == 1 else f"{points} training points"
            lines.append(f"{where}, {count} frequencies up to {self._highest:.2g}")
        return tuple(lines)

    def curves(self) -> tuple[Curve, ...]:
        return self._stages.curves()

    def material(self, snapshot: Snapshot) -> Snapshot:
        """The paper's solution at the point of ``snapshot``, which only checks it."""
        if snapshot not in self._material:
            self._material[snapshot] = self._checked_solution(snapshot)
        return self._material[snapshot]

    def sketch(self, point: Array) -> None:
        frequencies = self._frequencies(self._effort)[: SKETCH_FREQUENCIES + len(self._late)]
        space = self._space(point, frequencies, self._effort)
        inputs = self.design.at(point)
        if solution := self._trajectory(space, point, inputs):
            self.meter.count()
            self.sketches.append(self.snapshot(point, solution))

    def _checked_solution(self, check: Snapshot) -> Snapshot:
        point = check.point
        best, share = self._refined(check)
        if share > max(1.0, 10 * self.time_share) and self._stages.decomposed:
            # A constraint can leave an interior's problem singular but for rounding.
            decomposition, self._stages = self._stages, WholeDomain(self._problem)
            undivided, other = self._refined(check)
            if other < share / TIGHTER:
                best = undivided
                self._notes.append(SINGULAR)
            else:
                self._stages = decomposition
        if best is None:
            raise ValueError(
                f"The projection on the modes of {self._method} has no solution at "
                f"{self.operators.system.parameters.describe(point)}, as happens with an operator "
                "that is not dissipative (a saddle point, say). Reduce with no method."
            )
        return self.snapshot(point, best)

    def _refined(self, check: Snapshot) -> tuple[FullSolution | None, float]:
        """A trajectory and its share of the goal, after raising the effort while that helps."""
        point, effort, best, least = check.point, self._effort, None, np.inf
        for attempt in range(MOST_TRIES):
            frequencies = self._frequencies(effort)
            space = self._space(point, frequencies, effort, attempt >= AFFINE_TRIES)
            rom = space.projection.rom(self.spectrum, self.design.scales.fastest)
            errors = check.errors(self.operators, space.basis(), rom)
            share = float(self.goal.share(errors))
            logger.debug("%s at %s leaves %.1e of the goal", effort, point, share)
            better = best is None or share < least / 2
            if better and (solution := self._trajectory(space, point, check.inputs)):
                best, least = solution, share
                self._most_frequencies = max(self._most_frequencies, len(frequencies))
            settled = attempt > AFFINE_TRIES or least <= budget.RICH["compact"] / 2
            if least <= max(FAITHFUL, 2 * self.time_share) or (settled and not better):
                break
            effort = effort.raised()
        helped = 0 < attempt < AFFINE_TRIES and least <= FAITHFUL
        self._retries = max(self._retries + (1 if helped else -1), 0)
        if self._retries == RETRIES:
            self._effort, self._retries = self._effort.raised(), 0
        return best, least

    def _frequencies(self, effort: Effort) -> Array:
        """``σ + i ω`` up to the mesh's fastest rate. With ``σ`` right of all growth, an insulated
        or a growing body has a transform too. A steady problem has the one frequency 0."""
        t_end, covered = self.operators.system.t_end, self.design.frequencies
        if t_end is None:
            return covered
        self._highest = highest = float(covered.imag.max())
        count = int(np.ceil(effort.per_decade * np.log10(highest * t_end))) + 1
        window = covered[0].real + self.growth + 1j * np.geomspace(1 / t_end, highest, count)
        return np.append(self._late, window)

    @property
    def _late(self) -> Array:
        """For the times after the window, short of rest, where ``A`` may be singular."""
        late = self.design.late_frequencies[::-1]
        return late[abs(late) > self.full_order.lowest / BELOW_LOWEST]

    def _space(
        self, point: Array, frequencies: Array, effort: Effort, by_solves: bool = False
    ) -> GlobalSpace:
        """The span of the real and imaginary parts of the separated solution at one point."""
        operators, system = self.operators, self.operators.system
        space, loads = GlobalSpace(operators, self.conserved), self._loads(point)
        if not loads.shape[1]:
            return space
        stiffness, mass = (
            each.coefficients(point[None]).T for each in (system.stiffness, system.mass)
        )
        ones = np.ones((1, len(frequencies)))
        factors = np.vstack([ones, stiffness * ones, mass * frequencies])
        fields = self._separated(
            Batch(factors, loads, self._tolerances(frequencies, effort)), by_solves
        )
        starts = range(0, fields.shape[1], SPANNED_AT_ONCE)
        blocks = (fields[:, start : start + SPANNED_AT_ONCE] for start in starts)
        share = max(SPANNED * effort.residual * self.resolution, DEPENDENT)
        space.span((np.hstack([each.real, each.imag]) for each in blocks), share)
        return space

    def _tolerances(self, frequencies: Array, effort: Effort) -> Array:
        system = self.operators.system
        tol = np.full(len(frequencies), max(effort.residual * self.resolution, LEAST_RESIDUAL))
        if system.t_end is None or system.signals.inputs or self.goal.atol:
            return tol
        rising = np.maximum(frequencies.imag * system.t_end, 1) ** LOOSENING
        return np.minimum(tol * rising, LOOSEST)

    def _separated(self, batch: Batch, by_solves: bool) -> Array:
        self._solver.accuracy = SOLVES * float(batch.tol.min())
        try:
            return self._stages.solve(batch, by_solves)
        except SingularError:
            if not self._stages.decomposed:
                raise
        self._stages = WholeDomain(self._problem)
        self._notes.append(SINGULAR)
        return self._stages.solve(batch)

    def _loads(self, point: Array) -> Array:
        """The loads ``(rows, k)`` through which signals, boundary values and ``u0`` act."""
        operators, excitation = self.operators, self.operators.excitation
        loads = (operators.system.loads.vectors @ excitation.load_weights(point[None])[0])[None]
        columns, rounding = loads[0], np.zeros(loads.shape[1:])
        if excitation.fixed:
            stiffness, mass = operators.stiffness(point), operators.mass(point)
            fixed, weights = operators.fixed.toarray(), excitation.fixed_weights(point[None])
            data = excitation.lifted(
                loads, (stiffness @ fixed)[None], (mass @ fixed)[None], weights
            )
            columns, sizes = data.columns[0], abs(fixed) @ abs(weights[0])
            rounding = CANCELLED * np.hstack([abs(stiffness) @ sizes[:, :-1], abs(mass) @ sizes])
        acting = operators.layout.sum((abs(columns) > rounding)[operators.free].sum(axis=0) * 1.0)
        return columns[:, acting > 0]

    def _trajectory(
        self, space: GlobalSpace, point: Array, inputs: TrainingInputs
    ) -> FullSolution | None:
        """The Galerkin solution on ``space``, exact in time from ``t = 0``, if it is finite."""
        rom = space.projection.rom(self.spectrum, self.design.scales.fastest)
        [solved] = responses(rom, [(point, inputs)])
        if solved is None or not np.isfinite(solved[1]).all():
            return None
        fixed = self.operators.excitation.fixed
        stiffness, mass = (np.pad(each, (fixed, 0)) for each in space.projection.at(point))
        fields, norm = space.fields, space.norm(self.floor)
        solution = FullSolution.of(fields, solved[0], stiffness, mass, norm, inputs)
        return solution if solution.finite else None
