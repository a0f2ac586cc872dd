"""What the training of any kind of model hands back, and the record that is made of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.hot_nodes import Visits
from dolfinx_ddvs.offline.packaging import package
from dolfinx_ddvs.online.reduced import Curve, Estimator, Reduced, Training
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis

INTERRUPTED = "training was interrupted"


@dataclass(frozen=True)
class Horizon:
    """The times for which a model was checked, as `Training` has them. By default, its window."""

    lasting_rate: float = math.inf
    all_times: bool = False
    checked_until: float = 0.0


@dataclass(frozen=True, eq=False)
class Trained:
    """``errors`` are the largest seen, in the order of a `Goal`'s limits.

    ``obstacle`` says what stopped the training short, and is empty if nothing did.
    """

    form: str
    rom: ReducedSystem
    basis: Basis
    estimator: Estimator
    errors: Array
    sizes: tuple[str, ...]
    history: tuple[Curve, ...]
    obstacle: str = ""
    horizon: Horizon = field(default_factory=Horizon)
    worst_draw: float = 0.0

    @property
    def interrupted(self) -> bool:
        return self.obstacle == INTERRUPTED

    def packaged(
        self,
        system: AffineSystem,
        goal: Goal,
        method: str,
        full_solves: int,
        visits: Visits,
        limits: Mapping[str, float],
    ) -> Reduced:
        """The model with its outputs and the record of its training. Collective.

        A peak keeps the nodes that matter to its entry of ``limits``, in the states that the model
        ``visits``.
        """
        model, reduced = (system, self.rom, self.basis), None
        with suppress(KeyboardInterrupt):  # the model is whole with all the nodes of its peaks
            # Early in a step response, or in a rare draw, any node may be the hottest.
            if goal.t_min == math.inf and not system.parameters.random:
                reduced = package(*model, goal.tol, limits, visits, goal.swing_tol)
        shortfall = self.obstacle
        if shortfall and (missed := goal.missed_swings(self.errors)):
            shortfall += (
                f". The outputs {missed} are held to {goal.swing_tol:g} of their swing, which "
                "they miss; an atol for them takes the place of that"
            )
        if shortfall and goal.misses_steps(self.errors):
            shortfall += f". Step responses are {self.errors[-1]:.1%} off, so ask for a later t_min"
        training = Training(
            method=method,
            tol=goal.tol,
            error=float(self.errors[0]),
            seconds=0.0,
            unknowns=system.layout.global_size,
            full_solves=full_solves,
            sizes=self.sizes,
            history=self.history,
            shortfall=shortfall,
            atol=dict(goal.atol),
            output_errors=goal.absolute(self.errors),
            swing_tol=goal.swing_tol,
            lasting_rate=self.horizon.lasting_rate,
            worst_draw=self.worst_draw,
            all_times=self.horizon.all_times,
            checked_until=self.horizon.checked_until,
        )
        return replace(reduced or package(*model), estimator=self.estimator, training=training)
