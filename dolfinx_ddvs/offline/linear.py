"""From an affine system and a goal to a reduced model, with the record of its training."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_ddvs.base.progress import Meter, bar
from dolfinx_ddvs.fom.conditioning import conditioned
from dolfinx_ddvs.fom.full_order import FullOrder
from dolfinx_ddvs.offline import default
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.hot_nodes import ATOL_SHARE
from dolfinx_ddvs.offline.saddle_points import check_saddle_point
from dolfinx_ddvs.offline.sampling.reachable_states import reachable_states
from dolfinx_ddvs.offline.sampling.training_inputs import SETTLING
from dolfinx_ddvs.offline.trained import Horizon
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.members import Members

logger = logging.getLogger(__name__)


def reduce(
    system: AffineSystem,
    members: Members,
    goal: Goal,
    form: str | None,
    max_modes: int | None,
    seed: int,
    progress: bool | None,
    kind: Callable[[FullOrder, Goal, int, Meter, bool], Context] = Context,
) -> tuple[Reduced, Basis]:
    """Train with the default method, or on the material of another ``kind``. Collective.

    The model is for all times if it can meet the goal for those, and otherwise for the window.
    """
    # A peak keeps only some of its nodes, which takes a share of its atol.
    peaks = {name: (1 - ATOL_SHARE) * goal.atol[name] for name in system.peaks if name in goal.atol}
    own = replace(goal, atol={**goal.atol, **peaks})
    with bar(progress, "training", unit=" full solves") as shown:
        meter = Meter(shown)
        meter.stage("first full solve")
        operators = conditioned(system, members, system.parameters.centre)
        suspect = check_saddle_point(operators)
        unranged = len(system.signals.inputs) > len(system.parameters.input_ranges)
        for lasting in True, False:
            full_order = FullOrder(operators, meter.step, unranged)
            with operators.helped():
                context = kind(full_order, own, seed, meter, lasting)
                trained = default.train(context, form, max_modes)
            errors = np.append(trained.errors[0] * context.loosened, trained.errors[1:])
            lasting = context.design.settling is not None
            if own.share(trained.errors) <= 1 or not lasting or trained.interrupted or max_modes:
                break
            logger.info("The goal is out of reach for all times: training for the window alone.")
        meter.stage("outputs")
        missed = own.share(errors) > 1
        shortfall = trained.obstacle if missed or trained.interrupted else ""
        if missed and not shortfall:
            shortfall = suspect or context.diagnosis()
        trained = replace(
            trained,
            errors=errors,
            sizes=trained.sizes + context.sizes(),
            history=trained.history + context.curves(),
            obstacle=shortfall,
            horizon=_horizon(context),
        )
        visits = partial(reachable_states, trained.rom, context.design, np.random.default_rng(0))
        record = context.name(trained.form), context.solves
        return trained.packaged(operators.system, goal, *record, visits, goal.atol), trained.basis


def _horizon(context: Context) -> Horizon:
    design, system = context.design, context.operators.system
    if design.settling is None or system.t_end is None:
        return Horizon()
    points = context.visited if system.signals.parametric else context.visited[:1]
    bounded = all(design.extent(point).bounded for point in points)
    if design.settling.complete:
        return Horizon(0.0, all_times=bounded)
    rate = SETTLING * system.t_end / design.last_time
    return Horizon(rate, checked_until=bounded * design.last_time)
