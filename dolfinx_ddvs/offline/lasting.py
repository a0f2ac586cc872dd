"""Whether a model stays accurate past ``t_end``, where a stepper may go.

By then only the slowest modes move, on their way to the steady state. So the model's steady state
is compared with the full order's, at a few of the points that have not settled within the window.

Under switching inputs, an output's error is at most the window's plus what a step response's error
``e`` changes by later. The transform ``s E(s)`` at ``s = 1 / t_end`` weighs each change of ``e`` by
``exp(-t / t_end)``, so ``e(inf) - s E(s)`` holds at least `LATER` of every later one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import cast

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.solver import SingularError, SolverError
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.trained import Trained
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.norms import relative
from dolfinx_ddvs.online.outputs import Formulas
from dolfinx_ddvs.online.reduced import LinearSystem
from dolfinx_ddvs.online.stepping import DRIFTING, SETTLED

CANDIDATES = 8
"""Corners, and as many other points, whose slowest rates are looked at."""
CHECKED = (0.5, 0.2, 0.0)
"""Of those that have not settled, these quantiles of the rates are checked in turn. Each costs
two factorizations."""
LATER = 1 - np.exp(-1)

Solve = Callable[[sparse.csr_array, Array], Array]


def lasting_rate(context: Context, trained: Trained) -> float:
    """The goal holds for all times where the slowest rate is above this, in units of 1 / t_end.

    It is 0 if that is wherever the solution settles, and infinite if nothing is known. Collective.
    """
    system, least = context.operators.system, np.inf
    timed = any(each.names("time") for each in system.signals.expressions)
    if system.t_end is None or timed or trained.interrupted:
        return least
    points = np.vstack([context.sampler.corners(CANDIDATES), context.sampler.fresh(CANDIDATES)])
    points = np.unique(points, axis=0) if points.size else points[:1]
    failures = suppress(SingularError, SolverError, np.linalg.LinAlgError)
    with failures, _solving(context.operators) as solve:
        rates = [_diagonal(trained, point).rates.real.min(initial=np.inf) for point in points]
        slowest = system.t_end * np.array(system.layout.gather(rates)[0])
        order = [index for index in slowest.argsort() if DRIFTING < slowest[index] <= SETTLED]
        for index in dict.fromkeys(order[int(share * len(order))] for share in CHECKED if order):
            errors = _errors(context, trained, points[index], solve)
            if system.layout.max(float(context.goal.share(errors))) > 1:
                break
            least = 0.0 if index == order[0] else float(slowest[index])
    return least


@contextmanager
def _solving(operators: Operators) -> Iterator[Solve]:
    """Solves with one matrix after another, which share their ordering or their coarse spaces."""
    solver: AnySolver | None = None

    def solve(matrix: sparse.csr_array, loads: Array) -> Array:
        nonlocal solver
        if solver is None:
            solver = operators.solver(matrix)
        else:
            solver.update(matrix)
        return solver.solve(loads)

    try:
        yield solve
    finally:
        if solver is not None:
            solver.destroy()


def _diagonal(trained: Trained, point: Array) -> ModalSolution:
    return cast(LinearSystem, trained.rom).descriptor(point[None]).diagonal


def _errors(context: Context, trained: Trained, point: Array, solve: Solve) -> Array:
    """The field's relative error and each output's largest, over the inputs' ranges."""
    operators, system = context.operators, context.operators.system
    assert system.t_end is not None
    exact, gaps = _transforms(context, trained, point, 0.0, solve)
    early, early_gaps = _transforms(context, trained, point, 1 / system.t_end, solve)
    ranges = {each.name: each for each in system.parameters.input_ranges}
    names = system.signals.inputs
    middles = np.array([(ranges[n].low + ranges[n].high) / 2 if n in ranges else 0 for n in names])
    swings = np.array([(ranges[n].high - ranges[n].low) / 2 if n in ranges else 1 for n in names])
    # The signals with all inputs at their middles, and then what each input's swing adds.
    levels = middles[:, None] + swings[:, None] * np.eye(len(names) + 1)[1:]
    signals = Formulas(system.signals.expressions, system.parameters.names)(
        point[None].repeat(len(names) + 1, axis=0),
        dict(zip(names, levels, strict=True)),
        np.zeros(1),
    )[:, :, 0].T
    signals[:, 1:] -= signals[:, :1]
    signals = np.vstack([signals, np.eye(1, len(names) + 1)])
    gaps, late = gaps @ signals, (gaps - early_gaps) @ signals / LATER

    # Ranged inputs are judged together against the largest response, and the others singly.
    together = np.array([True, *(name in ranges for name in names)])
    ends = np.column_stack([together, np.append(1, -1.0 * together[1:])])
    cases = np.hstack([ends, np.eye(len(together))[:, ~together]])
    # A size leaves out a level that is constant in time, so it needs the window's state too.
    norm = operators.field_norm(np.hstack([early @ signals, exact @ signals]), context.floor)
    history = np.stack([np.vstack([cases, 0 * cases]), np.vstack([0 * cases, cases])], axis=2)
    sizes = norm.sizes_of(history / np.sqrt(2), np.ones(2) / np.sqrt(2))
    norms = np.sqrt(np.maximum(operators.member_squares(gaps), 0))
    field = max(
        relative(norms[:, together].sum(axis=1), sizes[:, :2].max(axis=1)).max(),
        relative(norms[:, ~together], sizes[:, 2:]).max(initial=0.0),
    )
    outputs = operators.observation(Observation.of(system, {}), late)
    linear = outputs.combine(abs(outputs.rows(point)).sum(axis=1))
    nodal = abs(late).sum(axis=1)
    peaks = [system.layout.max(nodal[each.rows].max(initial=0.0)) for each in system.peaks.values()]
    return np.append(field, trained.errors[1:] + np.append(linear, peaks))


def _transforms(
    context: Context, trained: Trained, point: Array, s: float, solve: Solve
) -> tuple[Array, Array]:
    """``s`` times the full order's Laplace transform at ``s``, and the model's error in it.

    Both are ``(rows, signals + 1)``: for a unit step of each signal, and for the initial value.
    The error is only meant for sums in which the constant signal and the initial value both act.
    """
    operators, excitation = context.operators, context.operators.excitation
    modal = _diagonal(trained, point)
    driving = np.column_stack([modal.forcing[0], s * modal.start[0]])
    coordinates = np.zeros((trained.rom.size, driving.shape[1]))
    coordinates[excitation.fixed :] = (modal.shapes[0] / (modal.rates[0] + s) @ driving).real
    if modal.direct is not None:
        coordinates[:, :-1] += modal.direct[0]
    mass = operators.mass(point)
    matrix = operators.shifted(operators.stiffness(point), mass, s)
    lifted = operators.fixed @ excitation.fixed_weights(point[None])[0]
    loads = operators.system.loads.vectors @ excitation.load_weights(point[None])[0]
    loads = np.column_stack([loads, s * (mass @ lifted[:, -1])])
    lifted[:, -1] = 0
    exact = lifted + solve(matrix, loads - matrix @ lifted)
    return exact, exact - trained.basis.expand(coordinates)
