"""How large the solutions so far have been, which turns the goal into errors to aim at."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.outputs import Output
from dolfinx_ddvs.system.affine import AffineSystem

LOOSEST, TIGHTEST = 3e-3, 1e-8
"""The relative accuracy of the field that is aimed at for ``atol``."""
NEGLIGIBLE = 1e-8
"""A response counts as at least this share of the largest, so that one may vanish."""
LEAST_SWING = 0.05
"""An output counts as swinging by what this share of the field's root mean square response would
make of it. A steady one has no swing in time, and gets the whole response."""
LIMITS_SPREAD = 0.1
"""Steps and quadrature aim at one limit for each output: its least, down to this share of its
largest. The checks use each scenario's own."""


class ResponseScales:
    """All arrays over outputs are in the order of ``goal.outputs``.

    ``largest`` ``(members,)`` and ``swings`` ``(outputs,)`` are the largest responses that full
    solves have shown inside the window. ``weights`` has, for each output, the largest factor of
    each of its functionals. The members' responses times ``swing_floors`` are the least swings that
    count. Making one is collective.
    """

    def __init__(self, goal: Goal, mesh: MeshEquation, probes: Sequence[Scenario]) -> None:
        """The ``probes`` show how large the factors of the outputs get."""
        frame, self.goal = mesh.statement.frame, goal
        self.weights = {name: _weights(frame, name, probes) for name in goal.outputs}
        gains = [_gains(mesh, name, self.weights[name]) for name in goal.outputs]
        share = 1.0 if frame.t_end is None else LEAST_SWING
        self.swing_floors = share * np.reshape(gains, (-1, mesh.members.count)).T
        self._atol = atol = goal.limits[1 : 1 + len(goal.outputs)]
        self.largest, self.swings = np.zeros(mesh.members.count), np.zeros(len(atol))
        self._seen: list[Array] = []
        self._for_atol = LOOSEST if goal.atol else np.inf
        self._for_all = min(goal.tol, goal.swing_tol if np.isinf(atol).any() else np.inf)

    def learn(self, sizes: Array, swings: Array) -> None:
        """From the responses of the members and of the outputs, in one full solve."""
        self.largest, self.swings = np.maximum(self.largest, sizes), np.maximum(self.swings, swings)
        of_swing = self.goal.swing_tol * self.counted_swings(swings, sizes)
        self._seen.append(np.where(np.isinf(self._atol), of_swing, self._atol))
        needed = np.min(self._atol / (swings + TINY), initial=np.inf)
        self._for_atol = min(self._for_atol, max(float(needed), TIGHTEST))

    @property
    def resolution(self) -> float:
        """The relative accuracy of the field that all limits together need."""
        return min(self._for_all, self._for_atol)

    @property
    def typical(self) -> Array:
        """One limit ``(outputs,)`` for all scenarios. It is infinite until a swing is known."""
        if not self._seen or not self.largest.any():
            return self._atol
        return np.maximum(np.min(self._seen, axis=0), LIMITS_SPREAD * np.max(self._seen, axis=0))

    def sizes(self, sizes: Array) -> Array:
        return np.maximum(sizes, NEGLIGIBLE * self.largest) + TINY

    def counted_swings(self, swings: Array, sizes: Array) -> Array:
        """What the outputs' errors ``(..., outputs)`` are relative to, beside these responses."""
        return np.maximum(swings, self.sizes(sizes) @ self.swing_floors) + TINY

    def fields(self, sizes: Array) -> Array:
        """The errors to aim at in the fields whose responses are ``sizes`` ``(..., members)``."""
        errors = self.sizes(sizes) * self._for_all
        if self.goal.atol:
            return np.minimum(errors, self._for_atol * self.largest + TINY)
        return errors


def _weights(frame: AffineSystem, name: str, probes: Sequence[Scenario]) -> Array:
    """The largest factor ``(terms,)`` of each functional of an output."""
    if name in frame.peaks:
        return np.ones(1)
    own, times = frame.outputs[name], np.linspace(0, frame.t_end or 0, 17)
    weights = Output(own.coefficients, np.zeros((0, 0)), own.factors, own.offset).weights
    found = [abs(weights(each.point[None], each.inputs, times)[0, :-1]) for each in probes]
    return np.nanmax(np.hstack(found), axis=1)


def _gains(mesh: MeshEquation, name: str, weights: Array) -> Array:
    """What a smooth field of unit norm in each member ``(members,)`` would make of an output.

    That is the output of a constant. A flux gives 0 for one, and the entries of its functional
    grow as the cells shrink, so their sizes count over the number of cells across the mesh.
    """
    frame, layout = mesh.statement.frame, mesh.layout
    members = np.eye(mesh.members.count)[mesh.members.of_row]
    lengths = np.sqrt(mesh.norms.squares(members.sum(axis=1)[None])[0]) + TINY
    if name in frame.peaks:
        return (layout.sum(members[frame.peaks[name].rows].sum(axis=0)) > 0) / lengths
    vectors, dimension = frame.outputs[name].vectors, mesh.statement.source.space.mesh.topology.dim
    level, spread = abs(layout.sum(vectors.T @ members)), layout.sum(abs(vectors).T @ members)
    return weights @ np.maximum(level, spread / layout.global_size ** (1 / dimension)) / lengths
