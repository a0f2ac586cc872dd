"""Where in frequency and parameters a compact model leaves the largest residual."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.global_basis.space import GlobalSpace
from dolfinx_ddvs.offline.snapshots import Snapshots
from dolfinx_ddvs.online.compact import CompactSystem

SKETCH = 12
"""Random test fields for each frequency. They give a norm to about 20 %, enough to rank by."""
REFRESHED_AT_ONCE = 24


class Indicator:
    """Ranks ``candidates`` by ``|(A0 + s M0)^-1 r|``, with r the residual at frequency s.

    ``A0`` and ``M0`` are taken at the centre, and the norm is sketched with random fields, so
    that it costs a few solves once and nothing of mesh size for each candidate. It only chooses
    where to solve next: full-order solves decide when to stop.
    """

    def __init__(self, snapshots: Snapshots, space: GlobalSpace, candidates: Array) -> None:
        operators, full_order = snapshots.operators, snapshots.full_order
        layout, centre = operators.layout, operators.system.parameters.centre
        self._space, self._candidates = space, candidates
        self._values = np.full(len(candidates), np.inf)
        self._sizes = np.full(len(candidates), -1)

        full_order.factor(centre)
        self._frequencies = full_order.shifts
        # Seeded by rank: it is the owned rows that are drawn.
        noise = np.random.default_rng(layout.comm.rank).standard_normal((layout.size, SKETCH))
        noise *= np.sqrt(operators.row_sizes(operators.norm))[:, None]
        noise[layout.owned :] = 0
        solvers = full_order.solvers[: len(self._frequencies)]
        self._tests = np.hstack([solver.solve(noise) for solver in solvers])
        self._loads = layout.dot(operators.system.loads.vectors, self._tests).T
        self._terms = np.zeros((operators.terms.count - 1, self._tests.shape[1], 0))

        # Each signal stands in as a step of its own size; each input gets a column to itself.
        trial = snapshots.scenarios.at(centre).each[0]
        levels = np.linalg.norm(trial.drive.values(trial.times)[0] * trial.roots, axis=1)
        of_inputs = snapshots.scenarios.of_inputs.values()
        self._mix = np.zeros((len(levels) + 1, 1 + len(of_inputs)))
        self._mix[:, 0] = [*levels / np.linalg.norm(trial.roots), 1]
        for column, (signals, _) in enumerate(of_inputs, start=1):
            self._mix[signals, column] = 1

    def pop_worst(self, rom: CompactSystem) -> Array | None:
        """The worst candidate that has not been given out yet."""
        self._catch_up()
        while True:
            # Residuals mostly shrink as modes are added, so only the leaders need a new look.
            order = np.argsort(-self._values, kind="stable")
            if self._values[order[0]] < 0:
                return None
            if self._sizes[order[0]] == rom.modes:
                self._values[order[0]] = -1
                return self._candidates[order[0]]
            stale = order[(self._sizes[order] != rom.modes) & (self._values[order] >= 0)]
            stale = stale[:REFRESHED_AT_ONCE]
            self._values[stale] = self._residuals(rom, self._candidates[stale])
            self._sizes[stale] = rom.modes

    def discard(self, point: Array) -> None:
        self._values[(self._candidates == point).all(axis=1)] = -1

    def _catch_up(self) -> None:
        space, known = self._space, self._terms.shape[2]
        fixed = space.fixed.shape[1]
        new = np.hstack([space.fixed[:, known:], space.modes[:, max(known - fixed, 0) :]])
        columns = [
            space.operators.layout.dot(self._tests[term.rows], term.matrix @ new[term.rows])
            for term in space.operators.local_terms[:-1]
        ]
        self._terms = np.concatenate([self._terms, np.array(columns)], axis=2)

    def _residuals(self, rom: CompactSystem, points: Array) -> Array:
        excitation, fixed = rom.excitation, rom.excitation.fixed
        weights = rom.stiffness.coefficients(points), rom.mass.coefficients(points)
        stiffness, mass = rom.stiffness.combine(weights[0]), rom.mass.combine(weights[1])
        loads = excitation.load_weights(points) @ self._mix[:-1]
        known = excitation.fixed_weights(points)
        lifts, initial = known[:, :, :-1] @ self._mix[:-1], known[:, :, -1:] @ self._mix[-1:]
        errors, sizes = np.zeros((2, len(points), self._mix.shape[1]))
        for index, s in enumerate(self._frequencies):
            rows = slice(index * SKETCH, (index + 1) * SKETCH)
            split = weights[0].shape[1]
            tested_mass = np.tensordot(weights[1], self._terms[split:, rows], 1)
            tested = np.tensordot(weights[0], self._terms[:split, rows], 1) + s * tested_mass
            matrix = stiffness + s * mass
            right = rom.loads @ loads - matrix[:, :, :fixed] @ lifts
            right += s * mass[:, :, :fixed] @ initial
            try:
                solved = np.linalg.solve(matrix[:, :, fixed:], right)
            except np.linalg.LinAlgError:
                return np.full(len(points), np.inf)
            residual = self._loads[rows] @ loads + s * tested_mass[:, :, :fixed] @ initial
            residual -= tested @ np.concatenate([lifts, solved], axis=1)
            share = self._frequencies[0] / s if s else 1.0  # a step's power in this band
            errors = errors + share * (residual**2).sum(axis=1)
            sizes = sizes + share * (solved**2).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.divide(errors, sizes), nan=0.0).max(axis=1)
