"""The error of a stepped system, from a second one with more modes, points and steps.

It is a hierarchical estimate, as `HierarchicalEstimator` is.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import FOR_EVER, TINY
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.online.reduced import Change, Reduced, Richer, Training
from dolfinx_ddvs.online.system import Simulator
from dolfinx_ddvs.signals.timeline import Timeline
from dolfinx_ddvs.system.norms import FieldNorm, Share

ROUGH = 1e-2
"""The tolerance of the solves that only find how large a response is."""
MARGIN = 1.2
"""Covers the quadrature in time, and the rough size of the largest response."""
SWING_TIMES = np.linspace(0, 1, 25) ** 2
"""The shares of the window at which the swing under held inputs is read."""
REST_STEPS, REST_STEPS_PER_STEP = 200, 4
"""From a switch to rest it may take so many steps, and so many more for each of a whole window."""

Outputs = Mapping[str, Output | PeakOutput]


def steps_to_rest(window: History) -> int:
    """More steps than these mean that a solution like ``window`` does not settle."""
    return REST_STEPS + REST_STEPS_PER_STEP * window.ages.shape[1]


def responses(history: History, norms: FieldNorm) -> Array:
    """The sizes ``(samples, members)`` that errors are relative to."""
    times, weights = history.quadrature()
    return norms.size(history.states(times), weights)


def distances(history: History, reference: History, norms: FieldNorm) -> Array:
    """The root mean squares ``(samples, members)`` over time of the difference.

    ``history`` has the leading coordinates of ``reference``.
    """
    times, weights = reference.quadrature()
    differences = reference.states(times)
    differences[:, :, : history.size] -= history.states(times)
    return np.sqrt((weights[:, :, None] * norms.squares(differences)).sum(axis=1))


def output_values(
    outputs: Outputs, history: History, points: Array, inputs: Mapping[str, Any], times: Array
) -> Array:
    """Shape ``(samples, outputs, times)``. ``history`` may have only the leading coordinates."""
    values = np.empty((len(history), len(outputs), len(times)))
    states = history.coordinates(times) if outputs else values
    for index, output in enumerate(outputs.values()):
        terms = np.array([output.functionals[:, : len(each)] @ each for each in states])
        values[:, index] = output.combine(terms, points, inputs, times)
    return values


def largest_responses(
    system: SteppedSystem, points: Array, outputs: Outputs
) -> tuple[Array, Array]:
    """The sizes ``(samples, members)`` and swings ``(samples, outputs)`` that inputs can cause.

    They are those in the window at ``points``, under inputs that are held at the ends of their
    ranges: all low, all high, or all alike but one. With no inputs they are zero.
    """
    ranges, norms = system.parameters.input_ranges, system.norm
    if not ranges:
        return np.zeros((len(points), len(norms.grams))), np.zeros((len(points), len(outputs)))
    single = np.eye(len(ranges) + 1, len(ranges), dtype=bool)
    corners = np.unique(np.vstack([~single, single if len(ranges) < 4 else single[-1:]]), axis=0)
    rough = replace(system, control=replace(system.control, tolerance=ROUGH))
    times = np.unique(SWING_TIMES * (system.factors.t_end or 0.0))
    sizes, swings, step = [], [], max(1, system.batch // len(corners))
    for first in range(0, len(points), step):
        count = len(some := points[first : first + step])
        inputs = {
            each.name: np.tile(np.where(column, each.high, each.low), count)
            for each, column in zip(ranges, corners.T, strict=True)
        }
        some = some.repeat(len(corners), axis=0)
        history = rough.run(Timeline(system.factors, some, inputs))
        found = np.nan_to_num(responses(history, norms))
        sizes.append(found.reshape(count, len(corners), -1).max(axis=1))
        values = output_values(outputs, history, some, inputs, times)
        values = values.reshape(count, len(corners), *values.shape[1:])
        swings.append(np.fmax.reduce(values, (1, 3)) - np.fmin.reduce(values, (1, 3)))
    return np.vstack(sizes), np.nan_to_num(np.vstack(swings))


@dataclass(frozen=True, eq=False)
class SteppedEstimator:
    """The distance to ``rom``, which has the model's modes and more, plus that one's own error.

    ``rich_errors`` are the largest of ``rom`` on the full solves that it had not been trained on,
    in the order of a `Goal`'s limits. The field's is a share of the largest response. The members'
    responses times ``swing_floors`` ``(members, outputs)`` are the least swings that count.
    """

    rom: SteppedSystem
    rich_errors: Array
    swing_floors: Array

    def holds(self, rom: Simulator, point: Array, inputs: Mapping[str, Any], most: float) -> bool:
        return self.estimate(rom, point, inputs) < most

    def richer(self, rom: Simulator) -> Richer:
        return Richer(self.rom, np.arange(rom.size))

    def certifies(self) -> bool:
        return False

    def norm_floor(self) -> Share:
        return self.rom.norm.floor

    def changed(self, change: Change, unseen: float) -> SteppedEstimator | None:
        rom = change(self.rom)
        return replace(self, rom=rom) if isinstance(rom, SteppedSystem) else None

    def estimate(self, rom: Any, point: Array, inputs: Mapping[str, Any]) -> float:
        """Relative to the solution's own response."""
        timeline = Timeline(self.rom.factors, point[None], inputs)
        richer, history = self.rom.run(timeline), rom.run(timeline)
        if richer.failed[0] or history.failed[0]:
            return np.inf
        own = responses(richer, self.rom.norm)
        sizes = np.maximum(own, largest_responses(self.rom, point[None], {})[0])
        return float((self._field_errors(history, richer, sizes) / (own + TINY)).max())

    def share(
        self, reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool
    ) -> float:
        """As in training, the window and the way to rest each count beside their own response."""
        training, rich, t_end = reduced.training, self.rom, reduced.t_end
        assert training is not None
        systems: list[Any] = [reduced.rom, rich]
        spans: list[Array | None] = [None]
        if lasting and t_end is not None and training.all_times:
            spans.append(np.array([FOR_EVER * t_end]))
        largest, shares = largest_responses(rich, point[None], rich.outputs), list[float]()
        for ends in spans:
            timeline = Timeline(rich.factors, point[None], inputs, ends)
            history, richer = (each.run(timeline) for each in systems)
            if richer.failed[0] or history.failed[0]:
                return np.inf
            shares += self._shares(training, history, richer, point, inputs, *largest)
            most = steps_to_rest(richer)
            systems = [replace(x, control=replace(x.control, most_steps=most)) for x in systems]
        return float(np.max(shares))

    def _field_errors(self, history: History, richer: History, sizes: Array) -> Array:
        return MARGIN * distances(history, richer, self.rom.norm) + self.rich_errors[0] * sizes

    def _shares(
        self,
        training: Training,
        history: History,
        richer: History,
        point: Array,
        inputs: Mapping[str, Any],
        sizes: Array,
        swings: Array,
    ) -> list[float]:
        """The errors over their tolerances, beside at least these ``sizes`` and ``swings``."""
        outputs, sizes = self.rom.outputs, np.maximum(sizes, responses(richer, self.rom.norm))
        shares: list[float] = [
            (self._field_errors(history, richer, sizes) / (sizes + TINY)).max() / training.tol
        ]
        ours, theirs = (
            output_values(outputs, each, point[None], inputs, richer.moments())[0]
            for each in (history, richer)
        )
        gaps, (absolute, of_swing) = (
            abs(ours - theirs).max(axis=1),
            np.split(self.rich_errors[1:], 2),
        )
        swings = np.max([swings[0], np.ptp(theirs, axis=1), sizes[0] @ self.swing_floors], axis=0)
        for k, name in enumerate(outputs):
            if name in training.atol:
                shares.append((gaps[k] + absolute[k]) / training.atol[name])
            else:
                shares.append((gaps[k] / (swings[k] + TINY) + of_swing[k]) / training.swing_tol)
        return shares
