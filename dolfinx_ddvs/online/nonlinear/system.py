"""The reduced system of a nonlinear or time-varying problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError, ToleranceWarning, warn
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.dense_terms import DenseTerms
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.nonlinear.chord import ChordMethod
from dolfinx_ddvs.online.nonlinear.equation import FOR_EVER, ROUNDING, Control
from dolfinx_ddvs.online.nonlinear.following import SteppedFollower
from dolfinx_ddvs.online.nonlinear.galerkin import GalerkinEquation
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.integrator import Progress
from dolfinx_ddvs.online.nonlinear.methods import integrate, method_for
from dolfinx_ddvs.online.nonlinear.newton import newton
from dolfinx_ddvs.online.nonlinear.points import PointRule
from dolfinx_ddvs.online.system import ReducedSystem, Settled, Simulator
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.signals.timeline import TimedFactors, Timeline
from dolfinx_ddvs.symbolic.expressions import Expr
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.norms import FieldNorm

WORK = 2**19
"""Entries of the largest array of a batch, so that it stays in the cache: 4 MB."""
LARGEST_BATCH = 256
STEADY_SHARE = 0.1
"""One more Newton iteration costs little, so a steady solve goes this far below the tolerance."""
DIFFERENCE = 1e-4
"""The step of a central difference, as a share of the parameter's size or of its range. It leaves
an error of 1e-8, and is far above the rounding in a field with an offset."""

NO_SPECTRUM = Stability(symmetric=False, shift=0.0)
"""A stepped system is never diagonalised."""


class DivergenceError(ValueError, RuntimeError):
    """A solution blows up, or Newton's method finds none."""


def divergence(timeline: Timeline, row: int, t: float) -> str:
    """What happened to one sample."""
    factors = timeline.factors
    given = zip(factors.names + factors.inputs, timeline.levels[row].tolist(), strict=True)
    values = [f"{name} = {value:.6g}" for name, value in given if name not in timeline.varying]
    values += [f"the given signal of {name}" for name in timeline.varying]
    at = f" with {', '.join(values)}" if values else ""
    if factors.t_end is None:
        return (
            f"Newton's method finds no steady solution{at}. There may be none, as in thermal "
            "runaway, or the first guess may be where a term is not finite"
        )
    return (
        f"The solution{at} cannot be followed past t = {t:.6g}. It blows up there, as in thermal "
        "runaway, or a term is no longer finite, or has a peak too narrow to follow"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SteppedSystem(ReducedSystem):
    """``E x' = -A x + B g - f(x, x')``: a `ReducedSystem` plus the sampled terms ``f``.

    The ``rules`` give ``f`` at a few quadrature points. The coefficients of ``E`` and ``A`` may
    hold time and inputs too; they and the signals are the ``factors``. So it is solved by time
    steps under the ``control``, in the ``norm`` of its coordinates, or by Newton's method if it is
    steady. ``members`` ``(modes,)`` has the member of the mixed space that each mode lies in, and
    it is ``algebraic`` if some unknowns have no time derivative. The last ``derived`` members hold
    outputs that are nonlinear in the others.

    A steady solve starts from the one of ``guesses`` ``(k, size)`` whose parameters and inputs,
    ``anchors`` ``(k, parameters + inputs)``, are nearest.
    """

    terms: DenseTerms
    spectrum: Stability = NO_SPECTRUM
    rules: tuple[PointRule, ...] = ()
    norm: FieldNorm
    members: Array
    algebraic: bool
    derived: int = 0
    parameters: ParameterSpace
    factors: TimedFactors
    control: Control
    anchors: Array
    guesses: Array

    is_linear: ClassVar[bool] = False
    is_diagonalised: ClassVar[bool] = False
    limitation: ClassVar[str] = (
        "this model is nonlinear or its operator varies, so that no fixed matrices A, B, C and D "
        "describe it. Use model.stepper, or export it as an .fmu."
    )

    @cached_property
    def equation(self) -> GalerkinEquation:
        parts = self.excitation, self.terms, self.rules
        return GalerkinEquation(*parts, self.norm, self.members, self.algebraic, self.derived)

    @property
    def batch(self) -> int:
        largest = self.size * max([self.size, *map(len, self.rules)])
        return int(np.clip(WORK // max(largest, 1), 8, LARGEST_BATCH))

    @property
    def sensitivities_at_once(self) -> bool:
        return False

    def select(self, keep: Array) -> Self:
        """With the same quadrature points."""
        modes, gauges = keep[self.fixed :], self.control.gauges
        return replace(
            super().select(keep),
            rules=tuple(each.select(keep, modes) for each in self.rules),
            norm=self.norm.on(np.eye(len(keep))[:, keep]),
            members=self.members[modes],
            control=replace(self.control, gauges=None if gauges is None else gauges[keep]),
            guesses=self.guesses.compress(keep, axis=1),
        )

    def at(self, points: Array, observed: Array | None = None) -> Descriptor:
        return self.linear("state space").at(points, observed)

    def respond(self, points: Array, drive: Drive) -> ModalSolution:
        return self.linear("modal solution").respond(points, drive)

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> History:
        """As `run`, but a sample that fails raises a `DivergenceError`."""
        timeline = Timeline(self.factors, points, inputs)
        return checked(self.run(timeline), timeline)

    def solve_many(self, points: Array, inputs: Mapping[str, Any]) -> History:
        """For a sweep: samples that fail are NaN, with a warning."""
        timeline = Timeline(self.factors, points, inputs)
        history = self.run(timeline)
        if len(failed := np.flatnonzero(history.failed)):
            others = f", and for {len(failed) - 1} more like it" if len(failed) > 1 else ""
            warn(
                f"{divergence(timeline, failed[0], history.failures[failed[0]])}. The sweep gives "
                f"NaN for this sample{others}.",
                ToleranceWarning,
            )
        return history

    def run(self, timeline: Timeline, together: bool = False) -> History:
        if self.factors.t_end is not None:
            return integrate(self.equation, timeline, self.control, together)
        anchors, halves = self._anchors
        nearest = (self._unit(timeline.levels) @ anchors - halves).argmax(axis=1)
        guess = self.guesses.take(nearest, axis=0)
        with np.errstate(all="ignore"):
            if together:
                return History.steady(*newton(self.equation, timeline.constant, guess, 0.0))
            return History.steady(*self._chord(timeline.constant, guess))

    @cached_property
    def _chord(self) -> ChordMethod:
        return ChordMethod(self.equation, self.guesses, STEADY_SHARE * self.control.tolerance)

    @cached_property
    def _box(self) -> tuple[Array, Array, Array, Array]:
        """Which ranges are logarithmic, the lows of those, and all starts and widths."""
        ranges = self.parameters.ranges + self.parameters.input_ranges
        ends = np.array([(each.low, each.high) for each in ranges]).reshape(-1, 2)
        log = np.flatnonzero([each.log for each in ranges])
        lows, ends[log] = ends[log, 0], np.log(ends[log])
        return log, lows, ends[:, 0], ends[:, 1] - ends[:, 0]

    @cached_property
    def _anchors(self) -> tuple[Array, Array]:
        unit = self._unit(self.anchors)
        return unit.T.copy(), (unit * unit).sum(axis=1) / 2

    def _unit(self, levels: Array) -> Array:
        """Parameters and inputs, mapped from their ranges to [0, 1]."""
        log, lows, starts, widths = self._box
        if len(log):
            levels = levels.copy()
            levels[:, log] = np.log(np.maximum(levels[:, log], lows))
        return (levels - starts) / widths

    def sensitivities(
        self, points: Array, inputs: Mapping[str, Any], functionals: Array, times: Array
    ) -> Array:
        """Derivatives ``(1, parameters, k, times)`` of ``functionals`` ``(k, size)``.

        They are central differences of solutions that share all decisions of the stepper.
        """
        point = points[:1]
        low, high, size = self.parameters.low, self.parameters.high, abs(point[0])
        steps = DIFFERENCE * np.where(low * high > 0, np.minimum(size, high - low), high - low)
        # A root or a logarithm may end with the range, so a difference there stays inside it.
        inside = (low <= point[0]) & (point[0] <= high)
        shift = 1.0 * (inside & (point[0] - steps < low)) - (inside & (point[0] + steps > high))
        places = shift + np.array([[-1.0], [0.0], [1.0]])
        points = point + (places[:, :, None] * np.diag(steps)).reshape(-1, len(steps))
        timeline = Timeline(self.factors, points, {k: _one(v) for k, v in inputs.items()})
        history = self.run(timeline, together=True)
        values = history.mapped(functionals.T).coordinates(times)
        below, middle, above = values.reshape(3, len(steps), *values.shape[1:])
        slopes = (above - below) / 2 - shift[:, None, None] * (above - 2 * middle + below)
        return (slopes / steps[:, None, None])[None]

    def dynamics(self, point: Array, names: tuple[str, ...]) -> SteppedDynamics:
        return SteppedDynamics(self, point, names)

    def follower(
        self, point: Array, inputs: Mapping[str, Any], names: tuple[str, ...], shown: Simulator
    ) -> SteppedFollower:
        return SteppedFollower(self.equation, self.factors, self.control, point, inputs, names)

    def edges(self, point: Array, inputs: Mapping[str, Any]) -> Array:
        timeline = Timeline(self.factors, point, inputs)
        return np.unique(np.append(0.0, timeline.stops(0.0, np.array([self.factors.t_end]))))

    def over(self, t_end: float) -> Self:
        return replace(super().over(t_end), factors=self.factors.over(t_end))

    def finer(self, share: float) -> Self:
        return replace(
            self, control=replace(self.control, tolerance=share * self.control.tolerance)
        )

    def at_rest(self, time: Expr) -> Simulator:
        outputs = {name: each.held_at(time) for name, each in self.outputs.items()}
        return Settled(self, SteppedSystem._rest, outputs=outputs)

    def _rest(self, point: Array, inputs: Mapping[str, Any]) -> History:
        """Where the steps from the initial value end, so that it is stable."""
        end = FOR_EVER * self.factors.window
        timeline = Timeline(self.factors, point, inputs, np.array([end]))
        states = checked(self.run(timeline), timeline).states(np.array([[0, end / 10, end]]))[0]
        moved, moving = self.norm.squares(states[2] - states[:2])
        if (
            moving > self.control.tolerance**2 * moved + ROUNDING**2 * self.norm.squares(states[2:])
        ).any():
            raise ToleranceError(
                "At these values the body never settles, so it has no state at rest."
            )
        return History.steady(states[2:], np.ones(1, bool))

    def cycle(self, point: Array, inputs: Mapping[str, Any]) -> History:
        period, follower = self.factors.t_end, self.follower(point, inputs, (), self)
        assert period is not None
        return follower.cycle(period)


def _one(given: Any) -> Any:
    return float(given[0]) if isinstance(given, np.ndarray) and given.ndim else given


def checked(history: History, timeline: Timeline, advice: str = "") -> History:
    """``history``, if no sample has failed."""
    for row in history.failed.nonzero()[0].tolist():
        raise DivergenceError(f"{divergence(timeline, row, history.failures[row])}.{advice}")
    return history


class SteppedDynamics:
    """The `Dynamics` of a stepper. A state is the `Progress` of one sample."""

    def __init__(self, system: SteppedSystem, point: Array, names: tuple[str, ...]) -> None:
        self._system, self._point, self._names = system, point, names

    def state(self, inputs: Mapping[str, Any], t: float) -> Progress:
        system = self._system
        timeline = Timeline(system.factors, self._point, {k: _one(v) for k, v in inputs.items()})
        progress = Progress.initial(system.equation, timeline, system.control)
        if t > 0:
            self._run(timeline, progress, t)
        return progress

    def advance(self, state: Progress, t: float, dt: float, levels: tuple[float, ...]) -> Progress:
        system, progress = self._system, state.copy()
        timeline = Timeline(
            system.factors, self._point, dict(zip(self._names, levels, strict=True))
        )
        progress.t[0] = t
        if t + dt > t:
            self._run(timeline, progress, t + dt)
        return progress

    def moved(self, state: Progress, coordinates: Array) -> Progress:
        return state.moved(self._system.equation, coordinates[None])

    def _run(self, timeline: Timeline, progress: Progress, until: float) -> None:
        equation, control = self._system.equation, self._system.control
        checked(method_for(equation)(equation, timeline, control, progress).run(until), timeline)

    def observer(self, functionals: Any) -> Callable[[Progress, float, Any], Array]:
        if functionals is None:
            return lambda state, t, levels: state.states[0]
        return lambda state, t, levels: functionals @ state.states[0]
