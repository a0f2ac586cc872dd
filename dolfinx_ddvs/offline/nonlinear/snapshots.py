"""One space that holds all full-order solutions, and the modes that are drawn from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct, Subspace, extend_projection
from dolfinx_ddvs.linalg.pod import pod
from dolfinx_ddvs.offline.nonlinear.scenarios import Scenario
from dolfinx_ddvs.online.nonlinear.equation import ROUNDING, TINY
from dolfinx_ddvs.online.nonlinear.history import NODES, History
from dolfinx_ddvs.signals.timeline import SIDE, Timeline
from dolfinx_ddvs.system.norms import FieldNorm

AT_ONCE = 96
"""Snapshots that are compressed together."""
GRAM_FLOOR = 1e-12
"""A Gram matrix resolves eigenvalues down to this share of its largest; a second pass goes on."""
ENERGY_SHARE = 0.3
"""The weight of the energy beside the L2 norm, for snapshots that have both of size 1. A Galerkin
solution is as good as its modes are in energy."""
SPARE, SPENT = 0.15, 0.01
"""This share of modes is added for the solutions that have not been seen, as long as the snapshots
leave more than the second share of what is allowed."""


@dataclass(frozen=True, eq=False)
class StoredSolution:
    """A solution in the coordinates of a `SnapshotSpace`, as large as that was then."""

    scenario: Scenario
    history: History


@dataclass(frozen=True, eq=False)
class PodBasis:
    """Maps between a model's coordinates and those of a `SnapshotSpace`, which has k.

    The columns of ``embedding`` ``(k, n)`` are the model's fields, and those of ``projection``
    ``(k, n)`` give their coefficients. ``members`` has each mode's member.
    """

    embedding: Array
    projection: Array
    members: Array

    def project(self, history: History) -> History:
        rows = np.zeros((history.size, self.projection.shape[1]))
        rows[: len(self.projection)] = self.projection[: history.size]
        return history.mapped(rows)


class SnapshotSpace:
    """Coordinates are those of the ``fixed`` fields, then of orthonormal vectors that grow.

    The fixed fields are the lifts and the terms of the initial value. Each vector vanishes on the
    Dirichlet rows, and lies in one member of the mixed space. All methods are collective.
    """

    def __init__(self, equation: MeshEquation) -> None:
        statement, layout = equation.statement, equation.layout
        self._equation, self._layout = equation, layout
        self.fixed = sparse.hstack([statement.lifts.vectors, statement.initial.vectors]).toarray()
        product = InnerProduct(
            statement.product, layout.dot, lambda fields: layout.spread(fields[: layout.owned])
        )
        self._space, self._members = Subspace(layout.size, product), np.zeros(0, int)
        self._laplacian, self._energy = sparse.csr_array((layout.size,) * 2), np.zeros((0, 0))
        # A body with no boundary value conserves its heat only if the constant is a mode.
        members = equation.members
        for field, member in zip(members.constants.T, members.of_component, strict=True):
            if not layout.max(field[~equation.free].any()):
                self._extend(field[:, None], member)
        for field in members.lumped_fields(layout, equation.free).T:
            self._extend(field[:, None], int(layout.max(members.of_row[field > 0].max(initial=0))))
        self._constants = len(self._members)

    @property
    def size(self) -> int:
        return self.fixed.shape[1] + self._space.size

    def adapt(self, history: History, timeline: Timeline) -> None:
        """Take the energy and smooth lifts from the operator at the end of the first solution.

        A lift that is one cell wide has a huge energy, which the modes would have to cancel.
        """
        equation, t_end = self._equation, timeline.factors.t_end
        factors = timeline(np.zeros(1, int), np.full((1, 1), (t_end or 0) * (1 - SIDE)))[0, 0]
        state = history.values[0, -1, -1]
        matrix, mass = equation.matrices(factors, state, 0 * state)
        of_row, entries = equation.members.of_row, matrix.tocoo()
        # The Laplacian of the matrix's graph is semidefinite for any operator.
        links = abs(entries.data) * (of_row[entries.row] == of_row[entries.col])
        graph = sparse.csr_array((links, (entries.row, entries.col)), matrix.shape)
        graph = graph + graph.T
        self._laplacian = sparse.csr_array(sparse.diags_array(graph.sum(axis=1)) - graph)
        lifts = self.fixed[:, : len(equation.statement.lifts.index)]
        matrix.data += mass.data / (t_end or 1.0)
        try:
            if lifts.shape[1] and (solver := equation.factor(matrix)):
                held = self._layout.sum(np.eye(equation.members.count)[of_row].T @ abs(lifts)) > 0
                lifts -= solver.solve(matrix @ lifts) * held[of_row]
        except SingularError:
            pass  # the narrow lifts are as right, and only need more modes
        finally:
            equation.release()

    def add(
        self,
        history: History,
        timeline: Timeline,
        errors: Array,
        gauges: sparse.csc_array | None = None,
    ) -> History:
        """One solution in coordinates, to within ``errors`` ``(members,)`` at each time.

        The ``gauges`` ``(rows, k)`` of what is lost stay below 1.
        """
        equation, row = self._equation, np.zeros(1, int)
        edges, lifts, count = history.edges[0], equation.statement.lifts.index, self.fixed.shape[1]
        times = edges[:-1, None] + np.diff(edges)[:, None] * NODES
        times += np.minimum(SIDE * edges[-1], np.diff(edges) / 8)[:, None] * np.array([1, 0, 0, -1])
        known = np.zeros((times.size, count))
        known[:, : len(lifts)] = timeline(row, times.reshape(1, -1))[0][:, lifts]
        states, found = history.values[0].reshape(times.size, -1), []
        for first in range(0, len(states), AT_ONCE):
            part = slice(first, first + AT_ONCE)
            fields = (states[part].T - self.fixed @ known[part].T) * equation.free[:, None]
            floors = ROUNDING * np.sqrt(equation.norms.squares(states[part]).max(axis=0))
            while True:
                for member, error in enumerate(np.maximum(errors, floors)):
                    own = (equation.members.of_row == member)[:, None]
                    self._absorb(fields * own, member, error)
                if gauges is None or (errors <= floors).all():
                    break
                lost = equation.norms.readings(self._space.remainder(fields).T[None], gauges)[0]
                if not lost > 1:
                    break
                errors = errors / (2 * lost)
            if not self._space.size:  # a solution that is zero still has a mode
                self._extend(1.0 * (equation.free & (equation.members.of_row == 0))[:, None], 0)
            found.append(self._space.product(self._space.vectors, fields).T)
        unknown = np.vstack(
            [np.pad(x, ((0, 0), (0, self._space.size - x.shape[1]))) for x in found]
        )
        values = np.hstack([known, unknown]).reshape(1, *times.shape, self.size)
        initial = np.zeros((1, self.size))
        starts = equation.statement.initial.index
        initial[:, len(lifts) : count] = timeline(row, np.zeros((1, 1)))[0][:, starts]
        derived = (history.initial[0] * equation.derived_rows)[:, None]
        initial[:, count:] = self._space.product(self._space.vectors, derived).T
        steady = timeline.factors.t_end is None
        return replace(history, values=values, initial=values[:, 0, 0] if steady else initial)

    def _absorb(self, fields: Array, member: int, error: float) -> None:
        for _ in range(3):
            fields = self._space.remainder(fields)
            values, vectors = np.linalg.eigh(self._space.product(fields, fields))
            new = values > max(error**2, GRAM_FLOOR * values[-1])
            if new.any():
                self._extend(fields @ (vectors[:, new] / np.sqrt(values[new])), member)
            if GRAM_FLOOR * values[-1] <= error**2:
                break

    def _extend(self, fields: Array, member: int) -> None:
        added = self._space.extend(fields).shape[1]
        self._members = np.append(self._members, [member] * added).astype(int)

    def fields(self, embedding: Array | None = None) -> Array:
        """The fields ``(rows, n)`` of some `PodBasis`, or of all coordinates."""
        count, vectors = self.fixed.shape[1], self._space.vectors
        if embedding is not None:
            vectors = vectors[:, : len(embedding) - count] @ embedding[count:, count:]
        return np.hstack([self.fixed, vectors])

    def restrict(self, loads: Array | sparse.sparray) -> Array:
        """This rank's summand ``(k, size)`` of the products with ``loads`` ``(rows, k)``."""
        return np.hstack([loads.T @ self.fixed, loads.T @ self._space.vectors])

    def rows(self, rows: Array) -> Array:
        """The values ``(rows, size)`` of some unknowns of this rank."""
        return np.hstack([self.fixed[rows], self._space.vectors[rows]])

    def norms(self) -> FieldNorm:
        mesh, count, grams = self._equation.norms, self.fixed.shape[1], []
        for member, product in enumerate(mesh.grams):
            gram = np.diag(np.append(np.zeros(count), self._members == member))
            gram[:count] = self._layout.sum(self.restrict(product @ self.fixed))
            gram[:, :count] = gram[:count].T
            grams.append(gram)
        means = self._layout.sum(self.restrict(mesh.means.T))
        return mesh.like(tuple(grams), means)

    def modes(
        self, runs: Sequence[StoredSolution], allowed: Array, brief: float, most: int
    ) -> PodBasis:
        """The proper orthogonal decomposition of each member, merged in order of importance.

        There are enough modes, up to ``most``, to leave of each run ``allowed``
        ``(runs, members)``. A snapshot weighs by its span of time, and by ``brief`` over all.
        """
        self._energy = extend_projection(
            self._energy, self._laplacian, self._space.vectors, self._layout.dot, True
        )
        count, snapshots = self.fixed.shape[1], []
        for each in runs:
            times, weights = each.history.quadrature()
            roots = np.sqrt(weights[0] + brief / weights.size)[:, None]
            states = each.history.states(times)[0] * roots
            snapshots.append(np.pad(states, ((0, 0), (0, self.size - states.shape[1])))[:, count:])
        starts = np.cumsum([0, *map(len, snapshots)])
        stacked, found = np.vstack(snapshots), []
        for member, errors in enumerate(allowed.T):
            own = np.flatnonzero(self._members == member)
            scaled = stacked[:, own].T / (errors + TINY).repeat(np.diff(starts))
            for importance, mode, dual in self._pod(own, scaled, starts[:-1]):
                pair = np.zeros((2, self.size))
                pair[:, count + own] = mode, dual
                found.append((importance, member, pair))
        found = sorted(found, key=lambda each: -each[0])[:most]
        fixed = np.eye(count, self.size)
        return PodBasis(
            np.vstack([fixed, *(each[2][0] for each in found)]).T,
            np.vstack([fixed, *(each[2][1] for each in found)]).T,
            np.array([each[1] for each in found], int),
        )

    @cached_property
    def unknowns(self) -> int:
        """The free ones of the mesh."""
        return sum(self._layout.gather(int(self._equation.free[: self._layout.owned].sum())))

    def whole(self) -> PodBasis:
        """All that the mesh can hold."""
        equation, layout = self._equation, self._layout
        units = layout.indices[:, None] == np.arange(layout.global_size)
        for member in range(equation.members.count):
            own = equation.free & (equation.members.of_row == member)
            for column in (1.0 * (units & own[:, None])).T:
                if self._space.size < self.unknowns:
                    self._extend(column[:, None], member)
        return PodBasis(np.eye(self.size), np.eye(self.size), self._members.copy())

    def _pod(self, own: Array, snapshots: Array, starts: Array) -> list[tuple[float, Array, Array]]:
        """Modes of the vectors ``own``: what each finds left, itself, and its projector."""
        if not len(own):
            return []
        constant = own < self._constants
        unit = np.eye(len(own))
        found = [(np.inf, each, each) for each in unit[constant]]
        snapshots = snapshots * ~constant[:, None]
        energy = self._energy[np.ix_(own, own)] * np.outer(~constant, ~constant)
        # The leading direction may be an offset, so the two norms are balanced on the rest.
        directions, values = pod(snapshots)
        rest = directions[:, 1:] * values[1:]
        balance = np.vdot(rest, rest) / (abs(np.vdot(rest, energy @ rest)) + TINY)
        metric = unit + ENERGY_SHARE * balance * energy
        root = linalg.cholesky(metric + 1e-13 * np.diag(metric.diagonal()))
        needed = 0
        for index, direction in enumerate(pod(root @ (directions * values))[0].T):
            left = np.add.reduceat((snapshots**2).sum(axis=0), starts).max()
            needed += left > 1
            if found and (index > (1 + SPARE) * needed or left < SPENT**2):
                break
            mode, dual = linalg.solve_triangular(root, direction), direction @ root
            snapshots = snapshots - np.outer(mode, dual @ snapshots)
            found.append((min(left, found[-1][0]) if found else left, mode, dual))
        return found
