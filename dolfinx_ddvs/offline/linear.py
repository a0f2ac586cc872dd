"""From an affine system and a goal to a reduced model, with the record of its training."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_ddvs.fom.conditioning import conditioned
from dolfinx_ddvs.fom.full_order import FullOrder
from dolfinx_ddvs.offline import default
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.lasting import lasting_rate
from dolfinx_ddvs.offline.reach import check_reach
from dolfinx_ddvs.online.hot_nodes import ATOL_SHARE
from dolfinx_ddvs.online.packaging import package
from dolfinx_ddvs.online.reduced import Reduced, Training
from dolfinx_ddvs.progress import Meter, bar
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.members import Members


def reduce(
    system: AffineSystem,
    members: Members,
    goal: Goal,
    form: str | None,
    max_modes: int | None,
    seed: int,
    progress: bool | None,
    kind: Callable[[FullOrder, Goal, int, Meter], Context] = Context,
) -> tuple[Reduced, Basis]:
    """Train with the default method, or on the material of another ``kind``. Collective."""
    # A peak keeps only some of its nodes, which takes a share of its atol.
    peaks = {name: (1 - ATOL_SHARE) * goal.atol[name] for name in system.peaks if name in goal.atol}
    own = replace(goal, atol={**goal.atol, **peaks})
    with bar(progress, "training", unit=" full solves") as shown:
        meter = Meter(shown)
        meter.stage("first full solve")
        operators = conditioned(system, members, system.parameters.centre)
        suspect = check_reach(operators)
        unranged = len(system.signals.inputs) > len(system.parameters.input_ranges)
        context = kind(FullOrder(operators, meter.step, unranged), own, seed, meter)
        trained = default.train(context, form, max_modes)
        meter.stage("outputs")
        reduced, lasting = None, np.inf
        with suppress(KeyboardInterrupt):  # the model is whole without these two
            reduced = package(operators.system, trained.rom, trained.basis, goal.tol, goal.atol)
            lasting = lasting_rate(context, trained)
        reduced = reduced or package(operators.system, trained.rom, trained.basis)
    errors = np.append(trained.errors[0] * context.loosened, trained.errors[1:])
    missed = own.share(errors) > 1
    shortfall = trained.obstacle if missed or trained.interrupted else ""
    if missed and not shortfall:
        shortfall = suspect or context.diagnosis()
    training = Training(
        method=context.name(trained.form),
        tol=goal.tol,
        error=float(errors[0]),
        seconds=0.0,
        unknowns=system.layout.global_size,
        full_solves=context.solves,
        sizes=trained.sizes + context.sizes(),
        history=trained.history + context.curves(),
        shortfall=shortfall,
        output_errors=dict(zip(goal.outputs, errors[1:].tolist(), strict=True)),
        lasting=lasting == 0,
        lasting_rate=lasting,
        offsets=context.full_order.offsets,
    )
    return replace(reduced, estimator=trained.estimator, training=training), trained.basis
