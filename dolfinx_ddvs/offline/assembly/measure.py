"""The errors that a neighbourhood's modes cause, for the worst traces in range.

An error is at most that under the middle of the ranges, plus half of each range times the total
variation of the error in that signal's step response. What errors do far away, as in a coolant
downstream, adds up: a part gets about as much from all distant ones as it gives to all of those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.network import pencil_of
from dolfinx_ddvs.fom.scales import LEAST_SWING, OUTPUT_ROUNDING
from dolfinx_ddvs.offline.assembly.neighbourhoods import Neighbourhood, Ranges
from dolfinx_ddvs.offline.assembly.residuals import Allowance
from dolfinx_ddvs.offline.assembly.responses import Ladder
from dolfinx_ddvs.offline.budget import ROUNDING_MARGIN, Goal
from dolfinx_ddvs.online.marching.pencil import Pencil
from dolfinx_ddvs.online.step_response import step_error
from dolfinx_ddvs.symbolic.expressions import Expr
from dolfinx_ddvs.system.network import Network
from dolfinx_ddvs.system.norms import relative, squares_in
from dolfinx_ddvs.system.spaces import Joined, Space

VALUES_AT_ONCE = 2**22


def reach(responses: Array) -> Array:
    """From steps ``(..., k, times)``, the most that traces add to the first: ``(..., times)``."""
    return abs(np.diff(responses[..., 1:, :], prepend=0.0)).sum(axis=-2).cumsum(axis=-1)


def worst(errors: Array) -> Array:
    return abs(errors[..., 0, :]) + reach(errors)


def _applied(rows: Any, states: Array) -> Array:
    return (rows @ states.reshape(len(states), -1)).reshape(-1, *states.shape[1:])


class Reference:
    """A neighbourhood's step responses on spaces that others are compared with.

    At each time, ``rounding`` of the matrices leaves this share of a field's level open.
    """

    def __init__(
        self, measure: Measure, place: Neighbourhood, joined: Joined, ladder: Ladder, pencil: Pencil
    ) -> None:
        self.place, self.joined, self.ladder, self._measure = place, joined, ladder, measure
        leaks = joined.means.T @ measure.leaks(place.point)
        self.states, noise = ladder.responses_and_noise(pencil, place.mix, leaks)
        self.rounding = self._running(abs(joined.means @ noise).max(axis=0))
        self._nodes = joined.places[joined.starts[measure.nodes + 1] - 1]
        self._outputs = [k for k in measure.of_parts if place.focus[measure.outputs[k].copy]]
        self._weights = abs(measure.weights.at(place.point))

    def _rows(self, index: int) -> tuple[int, list[Any]]:
        """An output's copy, and functionals whose errors add up to a bound of its own."""
        output = self._measure.outputs[index]
        rows = self.joined.space(output.copy).readings(output.own)
        if output.own in self.joined.network.body(output.copy).peaks:
            return output.copy, [rows]
        weights = output.coefficients(self.place.point)[0]
        factors = self._measure.factors
        return output.copy, [
            (
                self._weights[:, factors[factor]].max()
                * weights
                * [each == factor for each in output.factors]
            )[None]
            @ rows
            for factor in dict.fromkeys(output.factors)
        ]

    def _running(self, values: Array) -> Array:
        """The largest so far, but at least that in the window."""
        found = np.maximum.accumulate(values, axis=-1)
        found[..., : self.ladder.inside] = found[..., self.ladder.inside - 1, None]
        return found

    @cached_property
    def sizes(self) -> Array:
        """The field's root mean square size over the window, and at the last time."""
        joined, ladder, goal = self.joined, self.ladder, self._measure.goal
        moved = self.states[:, 1:].sum(axis=1)
        extremes = np.array([(self.states[:, 0] + sign * moved).T for sign in (1, -1)])
        norm = joined.norm(goal.floor(self.rounding[0]))
        window = norm.size(extremes[:, : ladder.inside], ladder.weights[None]).max()
        norm = replace(norm, floor=goal.floor(self.rounding[-1]))
        late = norm.size(extremes[:, [0, -1]], np.full((1, 2), 0.5)).max()
        return np.array([window, max(window, late)]) / np.sqrt(joined.network.volumes.sum())

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """For the outputs that are measured, their swings over time, and their values of 1."""
        highs, lows, units = [], [], []
        for index in self._outputs:
            copy, parts = self._rows(index)
            own, space = self.states[self.joined.columns(copy)], self.joined.space(copy)
            ends = np.zeros((2, len(self.ladder.times)))
            for rows in parts:
                values = _applied(rows[:: 1 + rows.shape[0] * own[0].size // VALUES_AT_ONCE], own)
                ends += [(values[:, 0] + sign * reach(values)).max(axis=0) for sign in (1, -1)]
            highs.append(ends[0])
            lows.append(ends[1])
            units.append(sum(abs(rows[:, space.fixed :] @ space.data[2]).max() for rows in parts))
        nodes = self.states[self._nodes]
        high, low = (
            np.vstack([*highs, nodes[:, 0] + reach(nodes)]),
            np.vstack([*lows, nodes[:, 0] - reach(nodes)]),
        )
        gains = np.append(units, np.ones(len(nodes)))
        swings, unit = self._running(high) + self._running(-low), gains[:, None] * self.sizes[0]
        level = np.maximum(high, -low)
        if self.ladder.window is None:
            swings = np.maximum(swings, np.minimum(level, unit))
        least = np.maximum(OUTPUT_ROUNDING, ROUNDING_MARGIN * self.rounding)
        rounding = least * level / self._measure.goal.swing_tol
        return abs(np.maximum(swings, np.maximum(LEAST_SWING * unit, rounding))), gains

    @cached_property
    def _finest(self) -> tuple[float, float]:
        """The least relative and the least absolute tolerance, as shares of what they are for."""
        goal, swings = self._measure.goal, self._scales[0][:, self.ladder.inside - 1]
        limits = goal.limits[1 : 1 + 2 * len(goal.outputs)].reshape(2, -1)[:, self._measured]
        return limits[1].min(initial=goal.tol), relative(limits[0], swings).min(initial=np.inf)

    @property
    def resolution(self) -> float:
        """The least tolerance, as a share of what it is for."""
        return float(min(*self._finest, 1))

    @property
    def allowance(self) -> Allowance:
        share, absolute = self._finest
        most = absolute * self.sizes[0] if self.sizes[0] else np.inf
        return Allowance(share, most, float(self._measure.goal.floor(self.rounding[0])))

    @property
    def _measured(self) -> Array:
        return np.append(self._outputs, self._measure.of_nodes).astype(int)

    def against(self, spaces: Sequence[Space]) -> Array:
        """The errors, as a `Goal` has them, with the focus on one of ``spaces`` for each body."""
        ours, focus, network = self.joined, self.place.focus, self.joined.network
        space_of = np.where(focus, len(ours.spaces) + network.body_of, ours.space_of)
        theirs = Joined(network, [*ours.spaces, *spaces], space_of)
        states = self.ladder.responses(pencil_of(theirs, self.place.point), self.place.mix)
        gaps = self.states.copy()
        kept = [each.places[~focus.repeat(np.diff(each.starts))] for each in (ours, theirs)]
        gaps[kept[0]] -= states[kept[1]]
        for space, copies, columns in theirs.groups(focus):
            assert space.modes is not None
            embedding = ours.space(copies[0]).unknowns_of(space.modes)
            for copy, own in zip(copies, columns, strict=True):
                fixed, unknowns = np.split(ours.columns(copy), [space.fixed])
                gaps[fixed] = 0
                gaps[unknowns] -= _applied(embedding, states[own[space.fixed :]]).reshape(
                    len(unknowns), *gaps.shape[1:]
                )
        return self._errors(gaps)

    @property
    def first_step(self) -> float:
        """All that happens in it, as a share of the goal."""
        gaps = np.zeros(self.states.shape)
        gaps[:, :, 1] = self.states[:, :, 1] - self.states[:, :, 0]
        return float(self._measure.goal.share(self._errors(gaps, 2)))

    def _errors(self, gaps: Array, times: int | None = None) -> Array:
        """From the differences ``(size, k, times)`` of the states, at the first ``times``."""
        joined, ladder, network = self.joined, self.ladder, self.joined.network
        drift = np.zeros(len(ladder.times))
        if self.place.distant.any() and not times:
            means = joined.means[np.flatnonzero(self.place.distant)]
            drift = worst(_applied(means, gaps)).sum(axis=0) / self.place.focus.sum()
        squares, volume = np.zeros(len(ladder.times)), 0.0
        for copy in np.flatnonzero(self.place.focus).tolist():
            own = gaps[joined.columns(copy)]
            own[:, 1:] = np.diff(own[:, 1:], prepend=0.0)
            norms = np.sqrt(abs(squares_in(joined.space(copy).gram, own.reshape(len(own), -1))))
            norms = norms.reshape(own.shape[1:])
            squares += (norms[0] + norms[1:].sum(axis=0).cumsum()) ** 2
            volume += network.body(copy).volume
        field = np.sqrt(squares / volume) + drift
        counted = np.arange(len(field)) < (times or len(field))
        field *= counted
        mean = np.sqrt(ladder.weights @ field[: ladder.inside] ** 2)
        found = []
        for index in self._outputs:
            copy, parts = self._rows(index)
            own, total = gaps[joined.columns(copy)], np.zeros(len(ladder.times))
            width = max(1, VALUES_AT_ONCE // own[0].size)
            for rows in parts:
                some = (rows[at : at + width] for at in range(0, rows.shape[0], width))
                total += np.max([worst(_applied(each, own)).max(axis=0) for each in some], axis=0)
            found.append(total)
        swings, gains = self._scales
        outputs = np.vstack([*found, worst(gaps[self._nodes])]) + gains[:, None] * drift
        outputs *= counted
        errors = np.zeros((2, len(self._measure.outputs)))
        errors[:, self._measured] = outputs.max(axis=1), relative(outputs, swings).max(axis=1)
        errors = np.append(relative(np.array([mean, field[-1]]), self.sizes).max(), errors)
        if self._measure.goal.t_min == np.inf:
            return errors
        return np.append(errors, 0.0 if times else self._step_error(gaps))

    def _step_error(self, gaps: Array) -> float:
        """A signal's largest response may be outside the focus, where the parts' means show it."""

        def readings(states: Array) -> Array:
            found = []
            for copy, parts in map(self._rows, self._outputs):
                own = states[self.joined.columns(copy), 1:].swapaxes(0, 1)
                found += [[sum(abs(rows @ x).max(axis=0) for rows in parts) for x in own]]
            return np.concatenate(
                [np.reshape(found, (len(found), *shape)), states[self._nodes, 1:]]
            )

        shape, means = gaps[0, 1:].shape, _applied(self.joined.means, self.states)[:, 1:]
        return step_error(
            np.concatenate([readings(gaps), 0 * means]),
            np.concatenate([readings(self.states), means]),
            np.append(self._scales[1], np.ones(len(means)))[:, None],
            self.ladder.times,
            self._measure.goal.t_min,
        )


class Measure:
    """The ``goal``, and the outputs in its order: those of parts, and those of free nodes."""

    def __init__(self, network: Network, goal: Goal) -> None:
        self.goal, self.outputs = goal, [network.outputs[name] for name in goal.outputs]
        copies = np.array([each.copy for each in self.outputs], int)
        is_free = network.each([body.free.all() for body in network.bodies])
        self.of_parts = np.flatnonzero(network.is_part[copies]).tolist()
        self.of_nodes = np.flatnonzero((is_free & ~network.is_part)[copies])
        self.nodes = copies[self.of_nodes]
        distinct = dict.fromkeys(factor for each in self.outputs for factor in each.factors)
        self.factors: dict[Expr, int] = {factor: index for index, factor in enumerate(distinct)}
        self.weights, self._network = Ranges(tuple(distinct), network), network
        self._norms = np.array([np.linalg.norm(abs(x).sum(axis=1)) for x in network.matrices])

    def leaks(self, point: Array) -> Array:
        """What rounding takes from each copy of the field 1. Copies round alike, so it adds up."""
        network = self._network
        terms, matrices, rows, _ = network.table[network.table[:, 0] < len(network.stiffness)].T
        sizes = abs(network.stiffness(point)[0, terms]) * self._norms[matrices]
        return np.finfo(float).eps * np.bincount(rows, sizes, len(network.names))
