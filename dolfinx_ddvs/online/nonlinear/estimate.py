"""The error of a stepped system, from a second one with more modes, points and steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.signals.timeline import Timeline
from dolfinx_ddvs.system.norms import MemberNorms

ROUGH = 1e-2
"""The tolerance of the solves that only find how large a response is."""
MARGIN = 1.2
"""Covers the quadrature in time, and the rough size of the largest response."""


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


def largest_responses(system: SteppedSystem, points: Array) -> Array:
    """Sizes ``(samples, members)`` that the ranges of the inputs allow at ``points``.

    They are the largest under inputs that are held at the ends of their ranges: all low, all
    high, or all alike but one. With no inputs they are zero.
    """
    ranges, norms = system.parameters.input_ranges, system.equation.norms
    if not ranges:
        return np.zeros((len(points), len(norms.grams)))
    single = np.eye(len(ranges) + 1, len(ranges), dtype=bool)
    corners = np.unique(np.vstack([~single, single if len(ranges) < 4 else single[-1:]]), axis=0)
    rough = replace(system, control=replace(system.control, tolerance=ROUGH))
    sizes, step = [], max(1, system.batch // len(corners))
    for first in range(0, len(points), step):
        some = points[first : first + step]
        inputs = {
            each.name: np.tile(np.where(column, each.high, each.low), len(some))
            for each, column in zip(ranges, corners.T, strict=True)
        }
        history = rough.run(Timeline(system.factors, some.repeat(len(corners), axis=0), inputs))
        found = np.nan_to_num(responses(history, norms))
        sizes.append(found.reshape(len(some), len(corners), -1).max(axis=1))
    return np.vstack(sizes)


@dataclass(frozen=True, eq=False)
class SteppedEstimator:
    """The distance to ``rom``, which has the model's modes and more, plus ``floor``.

    That is the largest error of ``rom`` itself on the full solves that it had not been trained on,
    as a share of the largest response. The estimate is relative to the solution's own.
    """

    rom: SteppedSystem
    floor: float

    def certifies(self) -> bool:
        return False

    def estimate(self, rom: Any, point: Array, inputs: Mapping[str, Any]) -> float:
        timeline, norms = Timeline(self.rom.factors, point[None], inputs), self.rom.equation.norms
        richer = self.rom.run(timeline)
        sizes = responses(richer, norms)
        rest = self.floor * np.maximum(sizes, largest_responses(self.rom, point[None]))
        error = (
            (MARGIN * distances(rom.run(timeline), richer, norms) + rest) / (sizes + TINY)
        ).max()
        return float(error) if np.isfinite(error) else np.inf
