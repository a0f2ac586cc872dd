"""What `Problem`, ``reduce`` and ``validate`` ask of a full-order model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.table import Table
from dolfinx_ddvs.forms.discrete.blocks import Blocks
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.ddvs.methods import FTDDVS, FTVS
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.trajectories import Trajectories
from dolfinx_ddvs.system.basis import Basis


@dataclass(frozen=True)
class TrainingOptions:
    """The arguments of ``reduce`` beside its tolerances, checked."""

    method: FTDDVS | FTVS | None
    form: str | None
    max_modes: int | None
    seed: int
    progress: bool | None


@dataclass(frozen=True, eq=False)
class Comparison:
    """A model's relative ``error`` against a full-order solution that took ``seconds``.

    ``reference`` gives that solution's outputs, which are to be compared at ``times``. It may be
    None if the model has no outputs, and ``times`` is None in a steady problem.
    """

    error: float
    seconds: float
    reference: Reduced | None
    times: Array | None


Compare = Callable[[Trajectories, Array, Mapping[str, Any]], Comparison]
"""Takes a model's solution, its point in the problem's order of parameters, and its inputs."""


class FullOrderModel(Protocol):
    """An equation at full order. Methods are collective, and modes are on its meshes' rows."""

    def solve(self, point: Array, inputs: Mapping[str, Any]) -> tuple[Reduced, Basis]:
        """The solution at ``point`` ``(parameters,)``, as a model that knows only that one."""

    def train(self, goal: Goal, options: TrainingOptions) -> tuple[Reduced, Basis]:
        """A reduced model and its modes. Its record has any shortfall."""

    def compare(self, reduced: Reduced, basis: Basis) -> Compare:
        """What measures the solutions of a model, against far more accurate ones."""


class MeshModel(FullOrderModel, Protocol):
    """That of a problem on one mesh."""

    summary: Table
    """What ``print(problem)`` shows."""

    def blocks(self, tag: int | None) -> Blocks:
        """A subdomain's matrices."""
