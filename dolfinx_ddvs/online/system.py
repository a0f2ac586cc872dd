"""The reduced system, from which solving, stepping, derivatives, estimates and exports start."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.following import Background, Follower, ModalFollower
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.online.sensitivity import Sensitivity
from dolfinx_ddvs.online.step_response import StepResponse
from dolfinx_ddvs.online.stepping import Dynamics, LinearDynamics
from dolfinx_ddvs.online.terms import Terms
from dolfinx_ddvs.online.trajectories import Trajectories
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.signals.timeline import clocks_of
from dolfinx_ddvs.symbolic.expressions import Expr, WithoutCaches
from dolfinx_ddvs.system.excitation import Excitation


@dataclass(frozen=True, eq=False)
class Simulator(WithoutCaches):
    """Gives trajectories of ``size`` coordinates, and has ``outputs`` that read them.

    Besides the `ReducedSystem`, so do a full-order solution and the paper's Fourier sum. What they
    cannot do is refused here, with their ``limitation``.
    """

    outputs: Mapping[str, Output | PeakOutput] = field(default_factory=dict, kw_only=True)

    limitation: ClassVar[str] = ""
    is_linear: ClassVar[bool] = False
    """Whether it is linear, with an operator that is constant in time."""
    is_diagonalised: ClassVar[bool] = False
    """Whether every solve finds its rates."""

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def fixed(self) -> int:
        """The number of leading coordinates that are data, and no modes."""
        return 0

    @property
    def batch(self) -> int:
        """How many samples to solve at once."""
        return 1

    @property
    def kept_batches(self) -> int:
        """The solved batches that a sweep keeps for its next output. Each takes a few MB."""
        return 64

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> Trajectories:
        """At ``points`` ``(samples, parameters)``, with inputs that have been read."""
        raise NotImplementedError

    def solve_many(self, points: Array, inputs: Mapping[str, Any]) -> Trajectories:
        """The same for a sweep, in which a sample that has no solution is NaN."""
        return self.solve(points, inputs)

    def linear(self, purpose: str) -> ReducedSystem:
        """Itself, if it `is_linear`, or else an error about ``purpose``."""
        raise ValueError(f"There is no {purpose} here: {self.limitation}")

    def sensitivities(
        self, points: Array, inputs: Mapping[str, Any], functionals: Array, times: Array
    ) -> Array:
        """Derivatives ``(samples, parameters, k, times)`` of ``functionals`` ``(k, size)``."""
        return self.linear("jacobian").sensitivities(points, inputs, functionals, times)

    @property
    def sensitivities_at_once(self) -> bool:
        """Whether `sensitivities` takes more than one sample."""
        return False

    def reduced(self, purpose: str) -> ReducedSystem:
        """Itself, if it is a `ReducedSystem`, or else an error about ``purpose``."""
        raise ValueError(f"There is no {purpose} here: {self.limitation}")


@dataclass(frozen=True, eq=False)
class ReducedSystem(Simulator):
    """``E(p) x' = -A(p) x + B(p) w`` and ``y = C(p) x + D(p) w``, on modes that do not depend on p.

    ``terms`` has the matrices of ``E`` and ``A`` and the vectors of ``B``, dense or sparse. The
    ``excitation`` has the signals ``w``, among them the named inputs, and the coefficients of
    ``B``. The named ``outputs`` are the rows of ``C`` and ``D``. Boundary and initial values are
    the leading, fixed coordinates of ``x``, which ``w`` sets.

    At a point the system is diagonalised. With a ``schedule`` it is first projected on a few solves
    at shifts, which is cheaper when it has many modes. A `SteppedSystem` adds nonlinear terms.
    """

    excitation: Excitation
    terms: Terms
    spectrum: Stability
    schedule: Schedule | None = None

    is_linear: ClassVar[bool] = True
    is_diagonalised: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.terms.size

    @property
    def fixed(self) -> int:
        return self.excitation.fixed

    @property
    def modes(self) -> int:
        return self.size - self.fixed

    @property
    def batch(self) -> int:
        return self.terms.batch(len(self.excitation.signals), self.schedule)

    @property
    def constant_operator(self) -> bool:
        return self.terms.stiffness.constant and self.terms.mass.constant

    def linear(self, purpose: str) -> ReducedSystem:
        return self if self.is_linear else super().linear(purpose)

    def reduced(self, purpose: str) -> ReducedSystem:
        return self

    def select(self, keep: Array) -> Self:
        """The system on the coordinates in the mask ``keep``, with no outputs."""
        return replace(self, terms=self.terms.select(keep), outputs={})

    def leading(self, modes: int) -> Self:
        """The same for the first ``modes`` modes."""
        return self.select(np.arange(self.size) < self.fixed + modes)

    def with_schedule(self, schedule: Schedule | None) -> Self:
        return replace(self, schedule=schedule)

    def at(self, points: Array, observed: Array | None = None) -> Descriptor:
        """The system at one point ``(1, parameters)``, or at many if its terms are vectorised.

        With the functionals ``observed`` ``(k, size)``, the solves of a schedule include their
        adjoints, which makes their derivatives as accurate as their values.
        """
        data = self.excitation, self.spectrum, self.schedule
        return next(self.terms.descriptors(*data, points, observed))

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> Any:
        return self.respond(points, self.excitation.signals.drive(points, inputs))

    def respond(self, points: Array, drive: Drive) -> ModalSolution:
        """The solution at ``points`` ``(samples, parameters)`` under a given drive."""
        found = self.terms.descriptors(self.excitation, self.spectrum, self.schedule, points, None)
        return ModalSolution.stack([each.respond(drive) for each in found])

    def transfer(self, point: Array, frequencies: Array, input: str, output: str) -> Array:
        """``C (s E + A)^-1 B + D`` from an input to an output, at the complex ``frequencies`` s."""
        return self.step_response(point, input, output).transfer(np.asarray(frequencies))[0]

    def step_response(self, point: Array, input: str, output: str) -> StepResponse:
        row, direct = self.outputs[output].gains(point, input)
        rates, slopes, jump = self._stepped(point, self.excitation.signals.gains(point, (input,)))
        return StepResponse(rates, row[None] @ slopes, np.array([row @ jump + direct]))

    def _stepped(self, point: Array, mix: Array) -> tuple[Array, Array, Array]:
        """After a step ``mix`` ``(signals, 1)``: the rates, each mode's slope, and the jump."""
        return self.at(point).diagonal.stepped(mix[:, 0])

    def dynamics(self, point: Array, names: tuple[str, ...]) -> Dynamics:
        """For steps at ``point`` ``(1, parameters)``, under the inputs ``names``."""
        return LinearDynamics(self.at(point), self.terms, self.excitation.signals, point, names)

    def follower(
        self, point: Array, inputs: Mapping[str, Any], names: tuple[str, ...], shown: Simulator
    ) -> Follower:
        """For the inputs ``names``. A linear one adds their changes to what ``shown`` gives."""
        mix = self.excitation.signals.gains(point, names)
        others, descriptor = background(shown, point, inputs, names), self.at(point)
        modal, inertia = descriptor.diagonal, self.terms.inertia(point)
        away = (0 if modal.initial is None else modal.initial[0]) - others.coordinates(np.zeros(1))[
            :, 0
        ]
        return ModalFollower(modal, mix, others, descriptor.modes_of(inertia @ away))

    def edges(self, point: Array, inputs: Mapping[str, Any]) -> Array:
        """The times in the window between which the signals are smooth."""
        sources = self.excitation.signals.drive(point, inputs).sources
        return np.unique(np.concatenate([each.pieces.edges[0] for each in sources]))

    @cached_property
    def clocks(self) -> tuple[Expr, ...]:
        """The formulas of time in the signals."""
        return clocks_of(self.excitation.signals.expressions)

    def over(self, t_end: float) -> Self:
        """With another window."""
        return replace(self, excitation=self.excitation.over(t_end))

    def finer(self, share: float) -> Self:
        """With this share of its error in time, if it has any."""
        return self

    def at_rest(self, time: Expr) -> Simulator:
        """The steady system, with the data as they are at ``time``."""
        outputs = {name: each.held_at(time) for name, each in self.outputs.items()}
        return replace(
            self, excitation=self.excitation.held_at(time), schedule=None, outputs=outputs
        )

    def cycle(self, point: Array, inputs: Mapping[str, Any]) -> Trajectories:
        """The solution that ends the window as it starts it. All modes must decay."""
        period, modal = self.excitation.signals.t_end, self.solve(point, inputs)
        assert period is not None
        ends = modal.drive.respond(modal.rates, modal.forcing, 0 * modal.start, np.array([period]))
        return replace(modal, start=ends[:, :, 0] / -np.expm1(-modal.rates * period), initial=None)

    def sensitivities(
        self, points: Array, inputs: Mapping[str, Any], functionals: Array, times: Array
    ) -> Array:
        return self._sensitivity(self.at(points, functionals), points, inputs, functionals, times)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self.excitation, self.terms, self.spectrum)

    @property
    def sensitivities_at_once(self) -> bool:
        return self.terms.vectorised and self.schedule is None and self.spectrum.symmetric


def background(
    shown: Simulator, point: Array, inputs: Mapping[str, Any], names: tuple[str, ...]
) -> Background:
    solved = shown.solve(point, inputs)
    levels = np.array([np.ravel(inputs[name])[0] for name in names])
    return Background(lambda times: solved.coordinates(times)[0], levels)


@dataclass(frozen=True, eq=False)
class Settled(Simulator):
    """Where ``system`` ends up: ``settle`` takes it, one point and the inputs."""

    system: ReducedSystem
    settle: Callable[[Any, Array, Mapping[str, Any]], Trajectories]

    @property
    def size(self) -> int:
        return self.system.size

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> Trajectories:
        return self.settle(self.system, points, inputs)


@dataclass(frozen=True, eq=False)
class KnownSolution(Simulator):
    """A problem that has been solved at its one point, on ``count`` fields."""

    trajectories: Trajectories
    count: int

    limitation: ClassVar[str] = (
        "this is a full-order solution. Use a model from dolfinx_ddvs.reduce(problem)."
    )

    @property
    def size(self) -> int:
        return self.count

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> Trajectories:
        return self.trajectories
