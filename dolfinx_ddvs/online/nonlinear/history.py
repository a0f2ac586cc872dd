"""The states of a batch over time, as a cubic on each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array

NODES = np.array([0.0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
"""Where in a step its cubic is known: the start, and the three Radau points."""
_POWERS = np.arange(4)
_TO_POWERS = np.linalg.inv(NODES[:, None] ** _POWERS)
_GAUSS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_STEADY = np.array([[0.0, 1.0, np.inf]])
"""The edges and the age of the one step of a steady solution."""
GATHERED = 2**20
"""Values that are gathered from the steps at once: 8 MB."""


def cubic(places: Array) -> Array:
    """The weights ``(..., 4)`` of the values at `NODES`, at ``places`` of the unit step."""
    return places[..., None] ** _POWERS @ _TO_POWERS


def cubic_slope(places: Array) -> Array:
    """The same for the derivative."""
    return (_POWERS[1:] * places[..., None] ** _POWERS[:-1]) @ _TO_POWERS[1:]


@dataclass(frozen=True, eq=False)
class History:
    """Step ``k`` of a sample spans ``(edges[k], edges[k + 1]]``, and has ``values`` at `NODES`.

    ``edges`` is ``(samples, steps + 1)`` and ``values`` ``(samples, steps, 4, n)``. A sample with
    fewer steps ends with empty ones. ``ages`` ``(samples, steps)`` is the time from the latest
    jump of the data to a step's end. At time 0 the states are ``initial`` ``(samples, n)``.
    ``failures`` ``(samples,)`` is the time at which a sample could not go on, or NaN; all its
    states are then NaN. A steady solution is one constant step. ``window`` is the problem's
    ``t_end``, which a sample may pass.
    """

    edges: Array
    values: Array
    ages: Array
    initial: Array
    failures: Array
    window: float = np.inf

    @staticmethod
    def steady(states: Array, converged: Array) -> History:
        states = np.where(converged[:, None], states, np.nan)
        spans, values = _STEADY.repeat(len(states), axis=0), states[:, None, None].repeat(4, axis=2)
        edges, ages = spans[:, :2], spans[:, 2:]
        return History(edges, values, ages, states, np.where(converged, np.nan, 0.0))

    @staticmethod
    def stack(parts: Sequence[History]) -> History:
        """The samples of all parts in turn. States that are too short end with zeros."""
        steps, size = (max(each.values.shape[axis] for each in parts) for axis in (1, 3))
        count, first = sum(map(len, parts)), 0
        edges, ages = np.empty((count, steps + 1)), np.empty((count, steps))
        values, initial = np.zeros((count, steps, len(NODES), size)), np.zeros((count, size))
        for each in parts:
            rows, own = slice(first, first := first + len(each)), each.ages.shape[1]
            edges[rows], ages[rows] = each.edges[:, -1:], each.ages[:, -1:]
            edges[rows, : own + 1], ages[rows, :own] = each.edges, each.ages
            values[rows, :own, :, : each.size] = each.values
            initial[rows, : each.size] = each.initial
        failures = np.concatenate([each.failures for each in parts])
        return History(edges, values, ages, initial, failures, parts[0].window)

    def __len__(self) -> int:
        return len(self.edges)

    @property
    def size(self) -> int:
        return self.initial.shape[1]

    @property
    def failed(self) -> Array:
        return ~np.isnan(self.failures)

    def take(self, rows: slice | Array) -> History:
        edges = self.edges[rows]
        steps = max(int((edges < edges[:, -1:]).sum(axis=1).max()), 1)
        values, ages = self.values[rows, :steps], self.ages[rows, :steps]
        initial, failures = self.initial[rows], self.failures[rows]
        return History(edges[:, : steps + 1], values, ages, initial, failures, self.window)

    def mapped(self, matrix: Array) -> History:
        """The history of ``states @ matrix``."""
        values = self.values.reshape(-1, self.size) @ matrix
        values = values.reshape(*self.values.shape[:3], matrix.shape[1])
        return replace(self, values=values, initial=self.initial @ matrix)

    @property
    def step_weights(self) -> Array:
        """What each step counts for, ``(samples, steps)``. A sample's weights add up to 1.

        Up to one window after a jump they go by time. Later they go by its logarithm, so that
        a long rest does not drown the way there.
        """
        weights = np.diff(self.edges)
        if self.window < np.inf:
            weights /= np.maximum(self.ages, self.window)
        return weights / weights.sum(axis=1, keepdims=True)

    def quadrature(self) -> tuple[Array, Array]:
        """Times ``(samples, 3 steps)`` inside the steps, and weights that add up to 1."""
        times = self.edges[:, :-1, None] + np.diff(self.edges)[:, :, None] * (1 + _GAUSS) / 2
        weights = self.step_weights[:, :, None] * _GAUSS_WEIGHTS / 2
        return times.reshape(len(self), -1), weights.reshape(len(self), -1)

    def moments(self) -> Array:
        """Times that show all of one sample: both ends, and three in each step."""
        return np.concatenate([[0.0], self.quadrature()[0][0], self.edges[0, -1:]])

    def states(self, times: Array) -> Array:
        """Shape ``(samples, k, n)``, at ``times`` ``(samples or 1, k)``."""
        if not times.any():
            return self.initial[:, None].repeat(times.shape[1], axis=1)
        times = np.broadcast_to(times, (len(self), times.shape[1]))
        states = np.empty((*times.shape, self.size))
        width = max(1, GATHERED // (4 * self.size + 1))
        for row, (edges, values) in enumerate(zip(self.edges, self.values, strict=True)):
            own = times[row].clip(edges[0], edges[-1])
            steps = edges[1:].searchsorted(own)
            weights = cubic((own - edges[steps]) / (edges[steps + 1] - edges[steps]))[:, None]
            for first in range(0, len(own), width):
                part = slice(first, first + width)
                states[row, part] = (weights[part] @ values[steps[part]])[:, 0]
        rows, columns = np.nonzero(times == 0)
        states[rows, columns] = self.initial[rows]
        return states

    def coordinates(self, times: Array) -> Array:
        """Shape ``(samples, size, times)``."""
        return self.states(times[None]).swapaxes(1, 2)

    def at(self, t: float) -> Array:
        """For one sample, the coordinates ``(size,)`` at one time."""
        return self.states(np.array([[t]]))[0, 0]

    def observe(self, functionals: Any, times: Array) -> Array:
        return np.array([functionals @ each for each in self.coordinates(times)])

    def project(self, functionals: Array, times: Array) -> Array:
        """Linear functionals ``(samples or 1, size)`` of the coordinates: ``(samples, times)``."""
        initial = (self.initial * functionals).sum(axis=1, keepdims=True)
        if not times.any():
            return initial.repeat(len(times), axis=1)
        values = self.values @ functionals[:, None, :, None]
        return replace(self, values=values, initial=initial).states(times[None])[:, :, 0]
