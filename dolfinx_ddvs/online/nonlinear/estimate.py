"""The error of a stepped system, from a second one with more modes, points and steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.signals.timeline import Timeline
from dolfinx_ddvs.system.norms import MemberNorms

ROUGH = 1e-2
"""The tolerance of the solves that only find how large a response is."""
MARGIN = 1.2
"""Covers the quadrature in time, and the rough size of the largest response."""
SWING_TIMES = np.linspace(0, 1, 25) ** 2
"""The shares of the window at which the swing under held inputs is read."""

Outputs = Mapping[str, Output | PeakOutput]


def responses(history: History, norms: MemberNorms) -> Array:
    """The sizes ``(samples, members)`` that errors are relative to."""
    times, weights = history.quadrature()
    return norms.response(history.states(times), weights)


def distances(history: History, reference: History, norms: MemberNorms) -> Array:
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
        if isinstance(output, PeakOutput):
            values[:, index] = terms.max(axis=1)
        else:
            values[:, index] = output.combine(terms, points, inputs, times)
    return values


def largest_responses(
    system: SteppedSystem, points: Array, outputs: Outputs
) -> tuple[Array, Array]:
    """The sizes ``(samples, members)`` and swings ``(samples, outputs)`` that inputs can cause.

    They are those in the window at ``points``, under inputs that are held at the ends of their
    ranges: all low, all high, or all alike but one. With no inputs they are zero.
    """
    ranges, norms = system.parameters.input_ranges, system.equation.norms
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
class OutputLimits:
    """Each output is held to its ``atol`` or, if that is infinite, to ``swing_tol`` of its swing.

    The members' responses times ``floors`` ``(members, outputs)`` are the least swings that count.
    """

    atol: Array
    swing_tol: float
    floors: Array

    def __call__(self, swings: Array, sizes: Array) -> Array:
        """From ``swings`` ``(..., outputs)`` and the members' responses ``(..., members)``."""
        relative = self.swing_tol * np.maximum(swings, sizes @ self.floors) + TINY
        return np.where(np.isinf(self.atol), relative, self.atol)


@dataclass(frozen=True, eq=False)
class SolveErrors:
    """Estimates for one solve, which are infinite if it fails.

    ``field`` is relative to the solution's own response, and ``field_in_range`` to the largest that
    the inputs' ranges allow, as ``tol`` is. ``outputs`` has the largest absolute error of each
    output over the window, and ``limits`` what that output is held to at these parameters.
    """

    field: float
    field_in_range: float
    outputs: Mapping[str, float]
    limits: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class SteppedEstimator:
    """The distance to ``rom``, which has the model's modes and more, plus that one's own error.

    ``floor`` is the largest error of ``rom`` on the full solves that it had not been trained on,
    as a share of the largest response. ``output_floors`` is the same for the ``outputs``, which
    are in the coordinates of ``rom``, as shares of their ``limits``.
    """

    rom: SteppedSystem
    floor: float
    outputs: Mapping[str, Output | PeakOutput] = field(default_factory=dict)
    limits: OutputLimits | None = None
    output_floors: tuple[float, ...] = ()

    def certifies(self) -> bool:
        return False

    def estimate(self, rom: Any, point: Array, inputs: Mapping[str, Any]) -> float:
        return self.errors(rom, point, inputs).field

    def share(
        self, reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool
    ) -> float:
        assert reduced.training is not None
        errors = self.errors(reduced.rom, point, inputs)
        outputs = (errors.outputs[name] / limit for name, limit in errors.limits.items())
        return max([errors.field_in_range / reduced.training.tol, *outputs])

    def errors(self, rom: Any, point: Array, inputs: Mapping[str, Any]) -> SolveErrors:
        """For the solve of the model's system ``rom`` at ``point`` ``(parameters,)``."""
        timeline, norms = Timeline(self.rom.factors, point[None], inputs), self.rom.equation.norms
        richer, history = self.rom.run(timeline), rom.run(timeline)
        if richer.failed[0] or history.failed[0]:
            lost = dict.fromkeys(self.outputs, np.inf)
            return SolveErrors(np.inf, np.inf, lost, dict.fromkeys(self.outputs, TINY))
        own, (sizes, swings) = (
            responses(richer, norms),
            largest_responses(self.rom, point[None], self.outputs),
        )
        sizes = np.maximum(own, sizes)
        errors = MARGIN * distances(history, richer, norms) + self.floor * sizes
        ours, theirs = (
            output_values(self.outputs, each, point[None], inputs, richer.moments())
            for each in (history, richer)
        )
        swings = np.maximum(swings, np.ptp(theirs, axis=2))
        limits = (swings if self.limits is None else self.limits(swings, sizes))[0]
        gaps = abs(ours - theirs)[0].max(axis=1) + limits * self.output_floors
        return SolveErrors(
            float((errors / (own + TINY)).max()),
            float((errors / (sizes + TINY)).max()),
            dict(zip(self.outputs, gaps.tolist(), strict=True)),
            dict(zip(self.outputs, limits.tolist(), strict=True)),
        )
