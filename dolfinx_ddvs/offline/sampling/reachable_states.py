"""The states that a linear model can reach, with its inputs in their ranges.

Cut the past into intervals that grow geometrically with their age. A signal held at ``w`` over one
of them adds ``w`` times an increment of its step response to the present state. So the states at
one time are a zonotope: a base, plus each increment times a level in range.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.offline.reachable import Reachable
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.system import ReducedSystem

AGE_RATIO = 2.0
"""A step response is smooth in the logarithm of time, and changes little over this ratio."""
YOUNGEST = 1e-9
"""The shortest interval, as a share of the window. Faster modes count as immediate."""
SETTLED = 8.0
"""After this many time constants nothing moves any more."""
TIMES = 48
"""Random times in the window, at each point."""


def reachable_states(
    rom: ReducedSystem, design: InputDesign, random: np.random.Generator, count: int
) -> Iterator[Reachable]:
    """At ``count`` points: inside the ranges, on their faces, and near their low ends."""
    space = design.system.parameters
    unit = random.random((count, len(space))) ** random.choice([1, 1, 5], (count, 1))
    pinned = random.random(unit.shape) < random.choice([0, 0, 0.5, 1], (count, 1))
    for point in space.from_unit(np.where(pinned, random.integers(2, size=unit.shape), unit)):
        inputs = design.at(point)
        yield from _at(rom.respond(point[None], inputs.drive), inputs, design, random)


def _at(
    modal: ModalSolution, inputs: TrainingInputs, design: InputDesign, random: np.random.Generator
) -> Iterator[Reachable]:
    t_end, later = design.system.t_end, inputs.later
    ages = times = late = np.zeros(1)
    if t_end is not None:
        rates = modal.rates[0].real
        first = max(0.1 / max(rates.max(initial=0.0), 1 / t_end), YOUNGEST * t_end)
        slowest = max(rates.min(initial=np.inf), SETTLED / design.last_time)
        last = max(SETTLED / slowest, t_end)
        steps = np.arange(np.log(last / first) / np.log(AGE_RATIO) + 1) + random.random()
        ages = np.minimum(first * AGE_RATIO**steps, last)
        even = (np.arange(TIMES) + random.random(TIMES)) / TIMES
        times = t_end * np.concatenate([[0.0, 1.0], even, 1e-6 ** even[::4]])
        times, late = np.append(ages[ages < t_end], times), np.append(ages[ages > t_end], last)
    window = _zonotope(modal, inputs, 0, modal.coordinates(times)[0], times, ages)
    if later is None:
        yield window
        return
    run = modal.held(later.levels[:, :1], late)[0, :, 0]
    after = _zonotope(modal, inputs, 1, run, late, ages)
    if not np.array_equal(window.increments, after.increments):
        yield from (window, after)
        return
    yield replace(
        window,
        bases=np.hstack([window.bases, after.bases]),
        past=np.hstack([window.past, after.past]),
        inside=np.append(window.inside, ~after.inside),
    )


def _zonotope(
    modal: ModalSolution, inputs: TrainingInputs, phase: int, run: Array, times: Array, ages: Array
) -> Reachable:
    """About the ``run`` at ``times``, with the swings within the window (0) or after it (1)."""
    inside = np.ones(len(times), bool)
    if not (channels := inputs.channels) or not channels.swing[phase].any():
        return Reachable(run, run[:, :0], np.zeros((0, len(times)), bool), inside)
    halves = (channels.mix * channels.swing[phase])[:, channels.swing[phase] > 0]
    bases = run - modal.held(halves.sum(axis=1, keepdims=True), times)[0, :, 0]
    increments = np.diff(modal.held(2 * halves, ages)[0], prepend=0.0).reshape(len(run), -1)
    past = np.tile(ages[:, None] <= times, (halves.shape[1], 1))
    return Reachable(bases, increments, past, inside, halves.shape[1])
