"""Where in frequency and parameters a compact model leaves the largest residual.

At each shift s, the model's residual ``r`` is tested with ``(A0 + s M0)^-1 w``, where ``A0`` and
``M0`` are taken at the centre and ``w`` is white noise. That costs a few solves once, and nothing
of mesh size for each point. Where a coefficient is far below its central value, a small residual
means a large error. So the norm is calibrated at each point on a field whose image is known: the
part ``y`` of the solution that the newest modes hold::

    indicator^2 = sum_s (s_0 / s) |r|^2 |y|^2 / |(A + s M) y|^2  /  sum_s (s_0 / s) |u|^2

A free channel takes its worst shift instead. The indicator only chooses where to solve
next: full-order solves decide when to stop.
"""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.shifted import shifted_solves
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.space import GlobalSpace
from dolfinx_ddvs.offline.residual import TESTS, random_tests
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.system.norms import relative

REFRESHED_AT_ONCE = 24
TEST_ACCURACY = 1e-2
"""Of an iterative solver. The calibration makes up for rough tests."""
MOST_WORK = 4e9
"""Candidates times shifts times the cube of the size: about 0.1 s of dense solves."""
NEWEST = 1 / 3
"""The share of the modes on which the norm is calibrated."""
NEIGHBOURS = 8
"""Points near each worst one join the candidates, so that the search climbs to a maximum."""
MOMENTS = 8
"""Signals that hold parameters, as those of a travelling source do, differ from point to point. So
the run also counts each point's own signals, frozen at so many times."""


class Indicator:
    """Ranks up to ``most`` candidates, and the neighbours of those that it has given out."""

    def __init__(self, context: Context, space: GlobalSpace, most: int) -> None:
        operators, full_order = context.operators, context.full_order
        self._context, self._space, self._most = context, space, most
        self._candidates = np.zeros((0, len(operators.system.parameters)))
        self._values, self._sizes = np.zeros(0), np.zeros(0, int)
        factor = full_order.factor_for_corrections if context.corrects else full_order.factor
        factor(operators.system.parameters.centre)
        self._tests = np.ascontiguousarray(random_tests(full_order, TEST_ACCURACY))
        self._shifts = full_order.shifts
        self._loads = operators.layout.dot(operators.system.loads.vectors, self._tests).T
        self._norm = space.norm(context.floor)
        self._terms = np.zeros((operators.terms.count - 1, self._tests.shape[1], 0))

        # Each signal stands in as a step of its own size; each channel gets a column to itself.
        inputs = context.design.at(operators.system.parameters.centre)
        levels = np.linalg.norm(inputs.drive.values(inputs.times)[0] * inputs.roots, axis=1)
        self._mix = np.append(levels / np.linalg.norm(inputs.roots), 1)[:, None]
        self._free = np.zeros(1, bool)
        if channels := inputs.channels:
            self._free = np.arange(-1, len(channels)) >= channels.bounded
            self._mix = np.hstack([self._mix, channels.mix])

    def pop_worst(self, rom: ReducedSystem) -> Array | None:
        """The worst candidate at which the full order has not been solved."""
        sampler, work = self._context.sampler, len(self._shifts) * max(rom.modes, 1) ** 3
        room = int(np.clip(MOST_WORK / work, REFRESHED_AT_ONCE, self._most))
        if not len(self._candidates):
            self._add(sampler.candidates(room))
        self._values[np.argsort(-self._values, kind="stable")[2 * room :]] = -1
        at_once = int(np.clip(room / 8, 2, REFRESHED_AT_ONCE))
        while True:
            # Residuals mostly shrink as modes are added, so only the leaders need a new look.
            order = np.argsort(-self._values, kind="stable")
            if not len(order) or self._values[order[0]] < 0:
                return None
            if self._sizes[order[0]] == rom.modes:
                self._values[order[0]], worst = -1, self._candidates[order[0]]
                if self._context.is_new(worst):
                    self._add(sampler.near(worst[None], min(NEIGHBOURS, at_once)))
                    return worst
                continue
            stale = order[(self._sizes[order] != rom.modes) & (self._values[order] >= 0)][:at_once]
            self._context.meter.step("searching for the worst point")
            self._values[stale] = self.residuals(rom, self._candidates[stale]).max(axis=1)
            self._sizes[stale] = rom.modes

    def _add(self, points: Array) -> None:
        points = points[[self._context.is_new(point) for point in points]]
        self._candidates = np.vstack([self._candidates, points])
        self._values = np.append(self._values, np.full(len(points), np.inf))
        self._sizes = np.append(self._sizes, np.full(len(points), -1))

    def _catch_up(self) -> None:
        space, known = self._space, self._terms.shape[2]
        if not (new := np.ascontiguousarray(space.fields[:, known:])).shape[1]:
            return
        self._norm = space.norm(self._context.floor)
        columns = [
            space.operators.layout.dot(self._tests[term.rows], term.matrix @ new[term.rows])
            for term in space.operators.local_terms[:-1]
        ]
        self._terms = np.concatenate([self._terms, np.array(columns)], axis=2)

    def _sizes_of(self, coordinates: Array) -> Array:
        """The smallest member's size ``(points, columns)`` in ``(points, size, columns)``."""
        points, size, columns = coordinates.shape
        flat = coordinates.swapaxes(0, 1).reshape(size, points * columns)
        sizes = self._norm.sizes(*self._norm.moments(flat))
        return sizes.min(axis=0).reshape(points, columns)

    def residuals(self, rom: ReducedSystem, points: Array) -> Array:
        """The squared indicator ``(points, 1 + channels)`` of the run and of each channel."""
        self._catch_up()
        excitation, fixed = rom.excitation, rom.excitation.fixed
        weights = rom.terms.stiffness(points), rom.terms.mass(points)
        *terms, vectors = rom.terms.projected(None)
        stiffness, mass = (np.tensordot(*pair, 1) for pair in zip(weights, terms, strict=True))
        mix, own_columns = self._mix[None], self._mix.shape[1]
        if excitation.signals.parametric:
            moments = self._context.design.frozen(points, MOMENTS)
            moments = np.pad(moments, [(0, 0), (0, 1), (0, 0)], constant_values=1)
            mix = np.dstack([mix.repeat(len(points), axis=0), moments])
        loads = excitation.load_weights(points) @ mix[:, :-1]
        known = excitation.fixed_weights(points)
        lifts, initial = known[:, :, :-1] @ mix[:, :-1], known[:, :, -1:] @ mix[:, -1:]
        # Arrays from here on are (points, shifts, rows, columns).
        s, split = self._shifts[:, None, None], weights[0].shape[1]
        shape = len(points), len(self._shifts), TESTS, rom.size
        tested_mass = np.tensordot(weights[1], self._terms[split:], 1).reshape(shape)
        tested = np.tensordot(weights[0], self._terms[:split], 1).reshape(shape) + s * tested_mass
        started = initial - lifts
        right = (vectors @ loads - stiffness[:, :, :fixed] @ lifts)[:, None]
        right = right + s * (mass[:, :, :fixed] @ started)[:, None]
        own = np.s_[:, :, fixed:]
        try:
            solved = shifted_solves(
                stiffness[own], mass[own], self._shifts, right, rom.spectrum.symmetric
            )
        except np.linalg.LinAlgError:
            return np.full((len(points), own_columns), np.inf)
        whole = np.concatenate([lifts[:, None].repeat(len(s), axis=1), solved], axis=2)
        residual = (self._loads @ loads).reshape(*shape[:3], -1) - tested @ whole
        residual += s * tested_mass[..., :fixed] @ initial[:, None]
        start = fixed + int((1 - NEWEST) * rom.modes)
        newest, gram = whole[:, :, start:], self._space.projection.gram[start:, start:]
        known = (newest * (gram @ newest)).sum(axis=2)
        imaged = ((tested[..., start:] @ newest) ** 2).sum(axis=2) / TESTS
        calibration = np.divide(known, imaged, out=np.ones(known.shape), where=imaged > 0)
        errors = calibration * (residual**2).sum(axis=2) / TESTS
        sizes = self._sizes_of(whole.reshape(len(points) * len(s), *whole.shape[2:])) ** 2
        sizes = sizes.reshape(errors.shape)
        for each in errors, sizes:
            each[:, :, 0] += each[:, :, own_columns:].sum(axis=2)
        errors, sizes = errors[:, :, :own_columns], sizes[:, :, :own_columns]
        # A step's power in each band, up to each horizon: the window's, or a slower shift's.
        shares = 1 / self._shifts if self._shifts[0] else np.ones(1)
        horizons = max(int(self._shifts.searchsorted(self._context.full_order.shift, "right")), 1)
        bands = np.triu(np.tile(shares, (horizons, 1)))
        together = relative(bands @ errors, bands @ sizes).max(axis=1)
        return np.where(self._free, relative(errors, sizes).max(axis=1), together)
