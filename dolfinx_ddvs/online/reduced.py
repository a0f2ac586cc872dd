"""What every kind of model has in common: coordinates over time, outputs, a training record."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, cast

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.online.outputs import Output, PeakOutput, Stack
from dolfinx_ddvs.signals.inputs import read_values
from dolfinx_ddvs.symbolic.expressions import WithoutCaches
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.excitation import Excitation

FULL_ORDER = "this is a full-order solution. Use a model from dolfinx_ddvs.reduce(problem)."
FOURIER = (
    "a model made by FTVS or FTDDVS with given frequencies is a Fourier sum, with no state that "
    "evolves in time. Reduce with no frequencies, or with no method."
)


class Trajectories(Protocol):
    """The reduced coordinates of a batch of samples, as functions of time.

    A steady problem is asked for the one time 0.
    """

    def coordinates(self, times: Array) -> Array:
        """Shape ``(samples, size, times)``."""

    def at(self, t: float) -> Array:
        """For one sample, the coordinates ``(size,)`` at one time."""

    def project(self, functionals: Array, times: Array) -> Array:
        """Linear functionals ``(samples or 1, size)`` of the coordinates: ``(samples, times)``."""


class ReducedSystem(Protocol):
    """Turns parameters into reduced coordinates. Implementations are frozen plain data."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def batch(self) -> int:
        """How many samples to solve at once: enough to vectorise, few enough for the cache."""

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> Trajectories:
        """Solve at ``points`` ``(samples, parameters)``, with inputs as users give them."""


class LinearSystem(ReducedSystem, Protocol):
    """A reduced system that is linear, with an operator that is constant in time.

    Any other may say in ``no_descriptor`` why it is not one, and what to do instead.
    """

    @property
    def excitation(self) -> Excitation:
        """What drives it."""

    def descriptor(self, points: Array, observed: Array | None = None) -> Descriptor:
        """The small dense system at ``points`` ``(1, parameters)``."""


class Estimator(Protocol):
    """Estimates a reduced system's error. Implementations are frozen plain data."""

    def certifies(self) -> bool:
        """Whether the estimate is a proven bound."""

    def estimate(self, rom: ReducedSystem, point: Array, inputs: Mapping[str, Any]) -> float:
        """The relative error in L2(0, t_end; L2) at ``point`` ``(parameters,)``."""


@dataclass(frozen=True, eq=False)
class Curve:
    """One line of the convergence plot: ``errors`` against a count of modes or terms."""

    label: str
    sizes: Array
    errors: Array


@dataclass(frozen=True)
class Offsets:
    """``levels`` holds the inputs' values that keep the field at the offset of the own data.

    A steady problem may have no such offset. Each of its ``sums`` gives the values of inputs with
    no range that make the field 1 by themselves.
    """

    levels: Mapping[str, float] = field(default_factory=dict)
    sums: tuple[Mapping[str, float], ...] = ()


@dataclass(frozen=True, eq=False)
class Training:
    """How a model was made.

    ``error`` is the largest relative error seen in the final check. ``sizes`` and ``notes`` are
    lines for ``print(model)``. ``shortfall`` is the reason why ``tol`` was missed, if it was.
    ``lasting`` says that the accuracy was checked past ``t_end`` too, up to the steady state.
    If not, it still holds there for slowest rates above ``lasting_rate / t_end``.
    ``tol`` is None if only ``atol`` was given. ``output_errors`` are the largest absolute errors
    seen, over all signals in range and a unit step of each input with no range.
    """

    method: str
    tol: float | None
    error: float
    seconds: float
    unknowns: int
    full_solves: int
    sizes: tuple[str, ...]
    history: tuple[Curve, ...]
    notes: tuple[str, ...] = ()
    shortfall: str = ""
    lasting: bool = False
    atol: Mapping[str, float] = field(default_factory=dict)
    output_errors: Mapping[str, float] = field(default_factory=dict)
    lasting_rate: float = math.inf
    offsets: Offsets = field(default_factory=Offsets)
    all_times: bool = False


@dataclass(frozen=True, eq=False)
class Reduced(WithoutCaches):
    """All of a model that does not grow with the mesh."""

    parameters: ParameterSpace
    inputs: tuple[str, ...]
    t_end: float | None
    rom: ReducedSystem
    outputs: Mapping[str, Output | PeakOutput]
    estimator: Estimator | None = None
    training: Training | None = None

    @cached_property
    def stack(self) -> Stack:
        return Stack(self.outputs)

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """What later layers have worked out from the model, and keep for their next call."""
        return {}

    @property
    def horizon(self) -> float:
        """The time up to which the tolerance holds: ``t_end``, or infinity."""
        lasts = self.t_end is None or (self.training is not None and self.training.all_times)
        return math.inf if lasts else cast(float, self.t_end)

    def read(self, values: Any, many: bool) -> tuple[Array, dict[str, Any]]:
        """Points ``(samples, parameters)`` and inputs, checked and copied from a user's values."""
        return read_values(self.parameters, self.inputs, self.t_end, values, many)

    def descriptor(self, point: Array, purpose: str) -> Descriptor:
        """The linear system at ``point`` ``(1, parameters)``, or an error about ``purpose``."""
        return self.linear(purpose).descriptor(point)

    @property
    def is_linear(self) -> bool:
        return hasattr(self.rom, "descriptor")

    def linear(self, purpose: str) -> LinearSystem:
        """The reduced system, if it is linear with a constant operator."""
        if not self.is_linear:
            reason = getattr(self.rom, "no_descriptor", FOURIER)
            reason = FULL_ORDER if self.training is None else reason
            raise ValueError(f"There is no {purpose} here: {reason}")
        return cast(LinearSystem, self.rom)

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
