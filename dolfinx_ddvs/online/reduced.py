"""What every kind of model has in common: coordinates over time, outputs, a training record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, cast

from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.descriptor import Descriptor
from dolfinx_ddvs.signals.inputs import read_input
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.excitation import Excitation

FOURIER = (
    "a model made by FTVS or FTDDVS with given frequencies is a Fourier sum, with no state that "
    "evolves in time. Reduce with no method."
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
class Output:
    """``sum_j coefficients_j(p) functionals[j] @ coordinates``, one row for each term."""

    coefficients: Coefficients
    functionals: Array | sparse.csr_array

    def __call__(self, points: Array) -> Array:
        """The functional ``(samples or 1, size)`` at ``points``."""
        weights = self.coefficients(points[:1] if self.coefficients.constant else points)
        return weights @ self.functionals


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


@dataclass(frozen=True, eq=False)
class Reduced:
    """All of a model that does not grow with the mesh."""

    parameters: ParameterSpace
    inputs: tuple[str, ...]
    t_end: float | None
    rom: ReducedSystem
    outputs: Mapping[str, Output]
    estimator: Estimator | None = None
    training: Training | None = None

    def read(self, values: Any, many: bool) -> tuple[Array, dict[str, Any]]:
        """Points ``(samples, parameters)`` and inputs, checked and copied from a user's values."""
        read = self.parameters.read_points if many else self.parameters.read_point
        points, inputs = read(values, self.inputs)
        return points, {name: read_input(name, each, self.t_end) for name, each in inputs.items()}

    def descriptor(self, point: Array, purpose: str) -> Descriptor:
        """The linear system at ``point`` ``(1, parameters)``, or an error about ``purpose``."""
        return self.linear(purpose).descriptor(point)

    def linear(self, purpose: str) -> LinearSystem:
        """The reduced system, if it is linear with a constant operator."""
        if not hasattr(self.rom, "descriptor"):
            reason = getattr(self.rom, "no_descriptor", FOURIER)
            raise ValueError(f"There is no {purpose} here: {reason}")
        return cast(LinearSystem, self.rom)

    def output(self, name: str) -> Output:
        if name not in self.outputs:
            raise ValueError(
                f"There is no output {name!r}; the outputs are {list(self.outputs)}. "
                "Name it in Problem(..., outputs=...) before reducing."
            )
        return self.outputs[name]
