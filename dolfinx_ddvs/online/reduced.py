"""All of a model that does not grow with the mesh: its system, its estimator and its record."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import ToleranceError
from dolfinx_ddvs.online.outputs import Output, PeakOutput, Stack
from dolfinx_ddvs.online.system import ReducedSystem, Settled, Simulator
from dolfinx_ddvs.signals.inputs import read_values
from dolfinx_ddvs.symbolic.expressions import WithoutCaches, number
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range
from dolfinx_ddvs.system.norms import Share

GROWING = 1e-2
"""A mode that grows by this share over the window does so in earnest."""
STILL = 1e-7
"""A mode with this share of the slowest rate that was checked stands still."""
LATE, NEVER = 1e9, 1e-9
"""Formulas of time have come to rest after so many windows. A mode whose rate is the second share
of the window's never does."""
UNSEEN = 1 / 4
"""The share of ``tol`` that training leaves to the richer model."""
KEPT_WINDOWS = 8
MOST_LISTED, FEW_LISTED = 40, 4
WINDOW_ONLY = (
    "its solutions or its data do not come to rest, or training could not follow them that far, or "
    "an earlier release made it"
)


Change = Callable[[ReducedSystem], Simulator]
"""Asks a system in another way: over another window, at rest, or in a cycle."""


def worst_outputs(errors: Mapping[str, float], atol: Mapping[str, float]) -> list[str]:
    """For a report: all outputs in their order, or of many those nearest to their ``atol``."""
    ranks = {name: (error / atol.get(name, math.inf), error) for name, error in errors.items()}
    if len(errors) <= MOST_LISTED:
        return list(errors)
    distinct = {rank: name for name, rank in reversed(ranks.items())}
    return [distinct[rank] for rank in sorted(distinct, reverse=True)[:FEW_LISTED]]


@dataclass(frozen=True, eq=False)
class Richer:
    """A system whose ``kept`` coordinates are the model's. Both share the error ``unseen``."""

    rom: ReducedSystem
    kept: Array
    unseen: float = 0.0


class Estimator(Protocol):
    """Estimates a reduced system's error. Implementations are frozen plain data."""

    def certifies(self) -> bool:
        """Whether the estimate is a proven bound."""

    def norm_floor(self) -> Share:
        """The least size that the model's errors are relative to, as a share of the norm."""

    def estimate(self, rom: Simulator, point: Array, inputs: Mapping[str, Any]) -> float:
        """The relative error in L2(0, t_end; L2) at ``point`` ``(parameters,)``."""

    def share(
        self, reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool
    ) -> float:
        """The largest ratio of an error to its tolerance, at a point outside the ranges.

        With ``lasting`` the inputs are numbers, and the times after the window count too.
        """

    def holds(self, rom: Simulator, point: Array, inputs: Mapping[str, Any], most: float) -> bool:
        """Whether the model means anything at a rare draw, where ``most`` is too large an error."""

    def richer(self, rom: Simulator) -> Richer | None:
        """The system that the model's ``rom`` is compared with."""

    def changed(self, change: Change, unseen: float) -> Estimator | None:
        """For the model after a ``change``, which may leave its richer one ``unseen`` off."""


@dataclass(frozen=True, eq=False)
class Curve:
    """One line of the convergence plot: ``errors`` against a count of modes or terms."""

    label: str
    sizes: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Training:
    """How a model was made.

    ``error`` is the largest relative error seen in the final check. ``sizes`` and ``notes`` are
    lines for ``print(model)``. ``shortfall`` is the reason why ``tol`` was missed, if it was.
    Outputs with no ``atol`` are held to ``swing_tol`` of their swing. ``output_errors`` are the
    largest absolute errors seen, over all signals in range and a unit step of each input with none.

    The tolerances hold at ``all_times``, or else up to ``t_end`` or ``checked_until``. A linear
    model's response to signals in range also holds at all times wherever its slowest rate is above
    ``lasting_rate / t_end``. Step responses are right to 1% from ``t_min`` on.

    With a ``worst_draw``, which is the field's largest error, the others are root mean squares.
    """

    method: str
    tol: float
    error: float
    seconds: float
    unknowns: int
    full_solves: int
    sizes: tuple[str, ...]
    history: tuple[Curve, ...]
    notes: tuple[str, ...] = ()
    shortfall: str = ""
    atol: Mapping[str, float] = field(default_factory=dict)
    output_errors: Mapping[str, float] = field(default_factory=dict)
    lasting_rate: float = math.inf
    swing_tol: float = math.inf
    all_times: bool = False
    checked_until: float = 0.0
    t_min: float = math.inf
    worst_draw: float = 0.0


@dataclass(frozen=True, eq=False)
class Reduced(WithoutCaches):
    """All of a model that does not grow with the mesh.

    Its shape inverts no cell while the parameters stay in the ``upright`` ranges. Each of
    its ``probes`` has three coordinates, and then its component.
    """

    parameters: ParameterSpace
    inputs: tuple[str, ...]
    t_end: float | None
    rom: Simulator
    estimator: Estimator | None = None
    training: Training | None = None
    upright: tuple[Range, ...] = ()
    probes: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    @property
    def outputs(self) -> Mapping[str, Output | PeakOutput]:
        return self.rom.outputs

    @cached_property
    def stack(self) -> Stack:
        return Stack(self.outputs)

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """What later layers have worked out from the model, and keep for their next call."""
        return {}

    @cached_property
    def richer(self) -> tuple[Reduced, Richer] | None:
        """The estimator's system, as a model too."""
        if self.estimator is None or (found := self.estimator.richer(self.rom)) is None:
            return None
        return replace(self, rom=found.rom, estimator=None), found

    @property
    def horizon(self) -> float:
        """The time up to which the tolerance holds. It is at least ``t_end``."""
        if self.t_end is None or self.training is None:
            return self.t_end or math.inf
        return math.inf if self.training.all_times else max(self.t_end, self.training.checked_until)

    def horizon_at(self, point: Array) -> float:
        """The same at one point ``(1, parameters)``, where the solution may settle sooner."""
        if self.horizon == math.inf or not self.rom.is_diagonalised:
            return self.horizon
        timed = any(
            each.names("time") for each in self.rom.linear("").excitation.signals.expressions
        )
        return math.inf if not timed and self.has_lasting_dynamics(point) else self.horizon

    def has_lasting_dynamics(self, point: Array) -> bool:
        """Whether the response to signals in range is right at all times, at ``point``."""
        least = math.inf if self.training is None else self.training.lasting_rate
        if self.t_end is None or least in (0, math.inf):
            return self.t_end is None or least == 0
        rates = self.t_end * self.rom.linear("state space").at(point).diagonal.rates.real
        return bool(np.all((rates > least) | (abs(rates) < STILL * least)))

    def require_lasting_dynamics(self, point: Array, purpose: str) -> None:
        """For an export with no clock. One that grows has no rest state to be wrong about."""
        if not self.has_lasting_dynamics(point) and not self._grows(point):
            raise ToleranceError(
                f"A {purpose} has no clock, but this model is accurate only up to the time "
                f"{self.horizon:g}: {WINDOW_ONLY}. Export an .fmu, which stops there, or reduce "
                "again with a range for each input, a looser tol, or parameter ranges in which "
                "every solution comes to rest."
            )

    def _grows(self, point: Array) -> bool:
        growth = self.rom.linear("state space").at(point).diagonal.growth
        return growth * (self.t_end or 0.0) > GROWING

    def past_horizon(self, t: float) -> ToleranceError:
        return ToleranceError(
            f"The time {t:g} is past {self.horizon:g}, and this model is accurate only up to "
            f"there: {WINDOW_ONLY}. Make the problem with t_end = {t:g} or more, and reduce again."
        )

    def require_settling(self, point: Array, what: str) -> None:
        """For a transient model that is asked ``what`` it comes to at ``point``."""
        assert self.t_end is not None
        rom = self.rom.reduced(what)
        if rom.is_diagonalised and (rom.at(point).diagonal.rates.real * self.t_end < NEVER).any():
            raise ToleranceError(
                f"At these parameters the body never settles, so it has no {what} of its own: it "
                "is insulated, or its solutions grow. Use model.solve with a t_end."
            )
        if self.horizon_at(point) < math.inf:
            raise ToleranceError(
                f"Training covered no {what}, and this model is accurate only up to t = "
                f"{self.horizon:g}. The body never settles somewhere in the ranges, or its data do "
                "not, or an earlier release made the model. Mend that, and reduce again."
            )

    def over(self, t_end: float) -> Reduced:
        """With another window. The horizon stays, unless it lies in that."""
        if t_end == self.t_end:
            return self
        windows = self.derived.setdefault("windows", {})
        if (found := windows.get(t_end)) is None:
            assert self.training is not None and self.t_end is not None
            rate = self.training.lasting_rate * t_end / self.t_end
            training = replace(self.training, lasting_rate=rate, checked_until=self.horizon)
            found = self._changed("other window", t_end, lambda x: x.over(t_end))
            if len(windows) >= KEPT_WINDOWS:
                windows.clear()
            found = windows[t_end] = replace(found, training=training)
        return found

    @cached_property
    def at_rest(self) -> Reduced:
        late = number(LATE * (self.t_end or 0.0))
        return self._changed("state at rest", None, lambda x: x.at_rest(late))

    @cached_property
    def in_cycle(self) -> Reduced:
        """With the window as the period."""
        return self._changed(
            "cycle", self.t_end, lambda x: Settled(x, type(x).cycle, outputs=x.outputs)
        )

    def _changed(self, purpose: str, t_end: float | None, change: Change) -> Reduced:
        assert self.training is not None
        rom, estimator = change(self.rom.reduced(purpose)), self.estimator
        estimator = estimator and estimator.changed(change, UNSEEN * self.training.tol)
        return replace(self, t_end=t_end, rom=rom, estimator=estimator)

    def read_parameters(self, values: Any) -> Array:
        """One point ``(1, parameters)``. Inputs among the ``values`` are passed over."""
        if isinstance(values, Mapping):
            values = {name: each for name, each in values.items() if name not in self.inputs}
        return self.parameters.read_point(values, ())[0]

    def read_levels(self, values: Any) -> tuple[Array, dict[str, Any]]:
        """As `read`, for a stepper."""
        point, inputs = self.read(values, many=False)
        for name, each in inputs.items():
            if not isinstance(each, float):
                raise TypeError(
                    f"Input {name!r} of a stepper must be one number, which each step may change. "
                    "To go on from a signal's end, use model.solve(values).stepper(t)."
                )
        return point, inputs

    def read(
        self, values: Any, many: bool, more: tuple[str, ...] = ()
    ) -> tuple[Array, dict[str, Any]]:
        """Points ``(samples, parameters)`` and inputs, checked and copied from a user's values.

        Those have ``more`` signals than the model has inputs.
        """
        return read_values(self.parameters, self.inputs + more, self.t_end, values, many)

    def output(self, name: str) -> Output | PeakOutput:
        if name not in self.outputs:
            raise ValueError(
                f"There is no output {name!r}; the outputs are {list(self.outputs)}. "
                "Name it in Problem(..., outputs=...) before reducing."
            )
        return self.outputs[name]

    def peak(self, name: str) -> PeakOutput:
        output = self.output(name)
        if not isinstance(output, PeakOutput):
            peaks = [key for key, each in self.outputs.items() if isinstance(each, PeakOutput)]
            raise ValueError(f"Output {name!r} is no Peak, so has no location; those are {peaks}.")
        return output
