"""What checks and estimates ask of a linear Galerkin model, whatever its form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol, Self

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg.krylov import Schedule
from dolfinx_ddvs.linalg.stability import Stability
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.system.excitation import Excitation


class Responds(Protocol):
    """A `ReducedSystem` whose solutions are sums of modes."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def batch(self) -> int:
        """How many samples to solve at once."""

    def solve(self, points: Array, inputs: Mapping[str, Any]) -> ModalSolution:
        """Solve at ``points`` ``(samples, parameters)``, with inputs as users give them."""

    def respond(self, points: Array, drive: Drive) -> ModalSolution:
        """The same under a given drive."""


class GalerkinSystem(Responds, Protocol):
    """The same, with the data that training reads and changes."""

    @property
    def excitation(self) -> Excitation:
        """What drives it."""

    @property
    def spectrum(self) -> Stability:
        """What is known of its rates."""

    @property
    def schedule(self) -> Schedule | None:
        """The shifts at which it solves, or None if it is diagonalised whole."""

    def with_schedule(self, schedule: Schedule) -> Self:
        """The same system with other shifts."""
