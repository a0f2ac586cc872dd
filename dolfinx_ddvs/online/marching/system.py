"""A reduced system whose cost must grow with its size alone, and not with its inputs as well."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.online.block_terms import BlockTerms
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.marching.following import EARLY, MarchedFollower, settled_march, stepped
from dolfinx_ddvs.online.marching.pencil import Pencil
from dolfinx_ddvs.online.marching.sensitivity import Slopes, derivatives
from dolfinx_ddvs.online.marching.solution import MarchedSolution
from dolfinx_ddvs.online.marching.stepping import MarchedDynamics
from dolfinx_ddvs.online.marching.stretch import Demand
from dolfinx_ddvs.online.outputs import Formulas
from dolfinx_ddvs.online.stepping import Dynamics
from dolfinx_ddvs.online.system import ReducedSystem, Simulator, background
from dolfinx_ddvs.system.excitation import finite

MOST_STATES = 2000
"""Of a dense system, which takes minutes to diagonalise at this size."""
DENSE_ACCURACY = 3.0
"""What a dense system may differ by, as a multiple of the accuracy in time."""
KEPT_COORDINATES = 2**18
"""A sweep keeps the solutions of so many coordinates. Each takes a few kilobytes."""
STEP, FINEST = 1e-5, 1e-9
"""For a parameter in a signal: the step of a difference, and the accuracy of its two solves."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MarchedSystem(ReducedSystem):
    """It is solved by `MarchedSolution`, to ``accuracy`` of the largest change of a coordinate.

    So all coordinates must be in one unit. ``starts`` ``(size, terms)`` has the terms of the
    initial value in the modes. What needs dense matrices gets them from `linear`: a projection on
    solves at ``shifts``, which is checked at the ``points`` with signals between their ``ends``.
    """

    terms: BlockTerms = field(kw_only=False)
    starts: sparse.csr_array
    accuracy: float
    shifts: Array
    points: Array
    ends: Array

    is_diagonalised: ClassVar[bool] = False

    @property
    def batch(self) -> int:
        return 1

    @property
    def kept_batches(self) -> int:
        return max(1, min(super().kept_batches, KEPT_COORDINATES // self.size))

    def pencil(self, point: Array) -> Pencil:
        terms, matrices = self.terms, self.terms.expanded
        stiffness = matrices.combine(finite(terms.stiffness(point))[0])
        mass = matrices.combine(finite(terms.mass(point))[0], len(terms.stiffness))
        data = self.excitation, terms.loads, self.starts
        return Pencil.at(point, (stiffness, mass), terms.solver.factor, *data)

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> MarchedSolution:
        return self._solution(self.pencil(points), points, inputs, self.accuracy)

    def _solution(
        self, pencil: Pencil, point: Array, inputs: Mapping[str, Any], accuracy: float
    ) -> MarchedSolution:
        signals = self.excitation.signals
        drive = signals.drive(point, inputs)
        return MarchedSolution(pencil, self.spectrum, drive, accuracy, signals.t_end)

    def dynamics(self, point: Array, names: tuple[str, ...]) -> Dynamics:
        signals = self.excitation.signals
        return MarchedDynamics(self.pencil, self.spectrum, signals, self.accuracy, point, names)

    def follower(
        self, point: Array, inputs: Mapping[str, Any], names: tuple[str, ...], shown: Simulator
    ) -> MarchedFollower:
        mix = self.excitation.signals.gains(point, names)
        others = background(shown, point, inputs, names)
        return MarchedFollower(self.pencil(point), self.spectrum, self._demand, mix, others)

    @property
    def _demand(self) -> Demand:
        return Demand(self.accuracy, self.excitation.signals.t_end or 0.0)

    def finer(self, share: float) -> Self:
        return replace(self, accuracy=max(share * self.accuracy, FINEST))

    def cycle(self, point: Array, inputs: Mapping[str, Any]) -> MarchedSolution:
        pencil, drive = self.pencil(point), self.excitation.signals.drive(point, inputs)
        first = settled_march(pencil, self.spectrum, drive, self._demand)
        return MarchedSolution(
            pencil, self.spectrum, drive, self.accuracy, self._demand.window, first
        )

    def _stepped(self, point: Array, mix: Array) -> tuple[Array, Array, Array]:
        accuracy = max(self.accuracy, FINEST / EARLY)
        return stepped(self.pencil(point), self.spectrum, mix[:, 0], accuracy, self.shifts.min())

    @cached_property
    def _coefficients(self) -> tuple[Formulas, Array]:
        """All of them, and where each kind ends."""
        excitation, terms = self.excitation, self.terms
        kinds = terms.stiffness, terms.mass, excitation.loads, excitation.lifts, excitation.initial
        expressions = tuple(each for kind in kinds for each in kind.expressions)
        return Formulas(expressions, excitation.signals.names), np.cumsum([*map(len, kinds[:-1])])

    def sensitivities(
        self, points: Array, inputs: Mapping[str, Any], functionals: Array, times: Array
    ) -> Array:
        signals, pencil = self.excitation.signals, self.pencil(points)
        result = np.zeros((points.shape[1], len(functionals), len(times)))
        formulas, ends = self._coefficients
        if (values := formulas.slopes(points, {}, times)) is not None:
            a, m, loads, lifts, initial = np.split(values[0, :, :, 0], ends, axis=1)
            data = self.terms.expanded, self.terms.loads, self.excitation
            slopes = Slopes(a, m, loads, lifts, initial, *data)
            accuracy = max(self.accuracy / 100, FINEST)
            demand = None if signals.t_end is None else Demand(accuracy, signals.t_end)
            solution = self._solution(pencil, points, inputs, accuracy)
            result += derivatives(solution, slopes, self.spectrum, demand, functionals, times)
        for name in {name for each in signals.expressions for name in each.names("parameter")}:
            step, column = np.zeros(points.shape), signals.names.index(name)
            step[0, column] = STEP * (abs(points[0, column]) or 1)
            above, below = (
                self._solution(pencil, moved, inputs, FINEST).observe(functionals, times)[0]
                for moved in (points + step, points - step)
            )
            result[column] += (above - below) / (2 * step[0, column])
        return result[None]

    def at(self, points: Array, observed: Array | None = None) -> Descriptor:
        return self.linear("state space").at(points, observed)

    def linear(self, purpose: str) -> ReducedSystem:
        if self._dense is None:
            raise ValueError(
                f"A {purpose} has dense matrices, and with {len(self.excitation.signals)} signals "
                f"this model would need more than {MOST_STATES} states. Share inputs between "
                "parts, or use model.stepper."
            )
        return self._dense

    @cached_property
    def _dense(self) -> ReducedSystem | None:
        """With the fewest solves at each shift that are as accurate as a `solve`."""
        plain = ReducedSystem(self.excitation, self.terms, self.spectrum, outputs=self.outputs)
        if self.excitation.signals.t_end is None:
            return plain
        each = len(self.shifts) * len(self.excitation.acting)
        for steps in range(2, 1 + min(MOST_STATES, self.modes) // each):
            candidate = plain.with_schedule(Schedule(self.shifts, steps))
            if all(self._agrees(candidate, point) for point in self.points[:, None]):
                return candidate
        return plain if self.modes <= MOST_STATES else None

    def _agrees(self, candidate: ReducedSystem, point: Array) -> bool:
        """From the initial value with all signals high, and from 0 with steps of either sign."""
        signs = np.random.default_rng(0).choice([-1, 1], self.ends.shape[1])
        mix = np.array([[*self.ends[1], 1], [*signs * np.ptp(self.ends, axis=0), 0]]).T
        times = np.geomspace(0.3 / self.shifts.max(), 3 / self.shifts.min(), 3 * len(self.shifts))
        inputs = dict.fromkeys(self.excitation.signals.inputs, 0.0)
        exact = self._solution(self.pencil(point), point, inputs, self.accuracy / 10).held(
            mix, times
        )
        errors = abs(candidate.at(point).diagonal.held(mix, times) - exact).max(axis=(0, 1, 3))
        change = np.ptp(exact, axis=3).max() + FINEST * abs(exact).max() / self.accuracy
        return bool(errors.max() <= DENSE_ACCURACY * self.accuracy * change)
