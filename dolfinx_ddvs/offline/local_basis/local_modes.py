"""Modes for each cross point, edge, face and interior, from the traces of snapshots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.linalg.gram_schmidt import GRAM_FLOOR
from dolfinx_ddvs.linalg.pod import pod, rank_for
from dolfinx_ddvs.offline.snapshots import Snapshot

RIDGE = 1e-2
"""Modes of a cross point or edge weaker than this share of the strongest are not continued."""
ROWS_AT_ONCE = 1024
EXTENDED_AT_ONCE = 32
"""Interface modes of each subdomain that one solve extends into all interiors together."""


@dataclass(eq=False)
class Group:
    """The modes of one group of unknowns.

    ``shares`` ``(modes, columns)`` are the snapshots' coefficients. ``values`` holds the modes on
    this group's rows and on those of the interface groups that they are continued into.
    ``importance`` ``(modes,)`` is the share of the snapshots' energy norm that each carries.
    """

    rows: Array
    weights: Array
    shares: Array
    values: dict[int, Array]
    importance: Array

    @property
    def count(self) -> int:
        return len(self.shares)


@dataclass(frozen=True, eq=False)
class LocalModes:
    """``fields[p]`` ``(rows of part p, modes)`` holds the modes of the groups ``members[p]``."""

    groups: list[Group]
    members: list[list[int]]
    fields: list[Array]


class Interiors:
    """Solves in all interiors at once, with the operator at the centre and ``shift``.

    Its factors serve every build of modes until `release`.
    """

    def __init__(self, operators: Operators, shift: float) -> None:
        self.operators, self.shift = operators, shift
        centre = operators.system.parameters.centre
        self.matrix = operators.shifted(operators.stiffness(centre), operators.mass(centre), shift)
        self._solver: AnySolver | None = None

    def solve(self, loads: Array) -> Array:
        if self._solver is None:
            partition = self.operators.system.partition
            alone = [g for g, parts in enumerate(partition.groups) if len(parts) == 1]
            self._solver = self.operators.solver(self.matrix, np.isin(partition.group_of, alone))
        return self._solver.solve(loads)

    def release(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None


def local_modes(interiors: Interiors, snapshots: list[Snapshot], floor: float) -> LocalModes:
    """All modes down to the relative size ``floor``, each group's in order of importance.

    A cross point's or an edge's mode is continued along its faces as the snapshots suggest, and
    every interface mode into the interiors by a solve with the operator at the centre. What that
    leaves of the snapshots gives the next level's modes.
    """
    return _LocalModeBuilder(interiors, snapshots, floor).build()


class _LocalModeBuilder:
    def __init__(self, interiors: Interiors, snapshots: list[Snapshot], floor: float) -> None:
        operators, self.reference, self.solve = (
            interiors.operators,
            interiors.matrix,
            interiors.solve,
        )
        self.operators, self.layout, self.floor = operators, operators.layout, floor
        system = operators.system
        self.partition = partition = system.partition
        points = np.array([system.parameters.centre, *(snapshot.point for snapshot in snapshots)])
        self.matrices, strengths = self._by_part(points, interiors.shift)

        columns = [self._columns(snapshot) for snapshot in snapshots]
        self.widths = np.cumsum([0, *(block.shape[1] for block in columns)])
        self.snapshots = list(zip(snapshots, columns, strict=True))
        # Where a subdomain is stiffer than at the centre, the same error costs more energy.
        stiffer = np.repeat(strengths[:, 1:] / strengths[:, :1], np.diff(self.widths), axis=1)
        weights = np.sqrt((1 + stiffer) / len(snapshots))

        order = np.argsort(partition.group_of, kind="stable")
        ends = np.searchsorted(partition.group_of[order], np.arange(len(partition.groups) + 1))
        none = np.zeros((0, self.widths[-1]))
        self.groups = [
            Group(
                order[ends[g] : ends[g + 1]], weights[list(parts)].max(axis=0), none, {}, none[:, 0]
            )
            for g, parts in enumerate(partition.groups)
        ]
        self.by_size = sorted(range(len(self.groups)), key=lambda g: -len(partition.groups[g]))
        self.interfaces: list[list[int]] = [[] for _ in partition.parts]
        self.interiors: dict[int, int] = {}
        for g in self.by_size:
            if len(partition.groups[g]) == 1:
                self.interiors[partition.groups[g][0]] = g
            else:
                for part in partition.groups[g]:
                    self.interfaces[part].append(g)

    def _by_part(self, points: Array, shift: float) -> tuple[list[sparse.csr_array], Array]:
        """Each subdomain's matrix at the first point, and its size ``(parts, points)`` at all."""
        system, parts = self.operators.system, self.partition.parts
        matrices = [sparse.csr_array((len(part.rows),) * 2) for part in parts]
        strengths = np.zeros((len(parts), len(points)))
        for affine, factor in ((system.stiffness, 1.0), (system.mass, shift)):
            weights = factor * affine.coefficients(points)
            for piece in affine.pieces:
                matrices[piece.part] += weights[0, piece.term] * piece.matrix
                strengths[piece.part] += abs(weights[:, piece.term]) * abs(piece.matrix.data).sum()
        strengths = self.layout.sum(strengths)
        return matrices, np.where(strengths[:, :1] > 0, strengths, 1.0)

    def _columns(self, snapshot: Snapshot) -> Array:
        """Combinations of a snapshot's modes that hold its inputs with like energy, 1 in all."""
        directions, sizes = pod(snapshot.time * snapshot.energy_scale)
        mix = directions * sizes
        gram = mix.T @ self.layout.dot(snapshot.modes, self.reference @ snapshot.modes) @ mix
        energies, vectors = np.linalg.eigh(-(gram + gram.T) / 2)
        # With boundary values the unknown part is steep beside them, which the solution is not.
        unit = 1.0 if len(self.operators.excitation.lifts) else np.sqrt(1 + abs(energies).sum())
        rank = rank_for(np.sqrt(abs(energies)), 0.1 * self.floor * unit)
        return mix @ vectors[:, :rank] / unit

    def _traces(self, groups: list[int]) -> Iterator[Array]:
        """The snapshots' columns on the rows of each group in turn, found for many at once."""
        rows = [self.groups[g].rows for g in groups]
        batches = np.cumsum([len(each) for each in rows]) // ROWS_AT_ONCE
        for _, batch in groupby(zip(batches, rows, strict=True), itemgetter(0)):
            own = [each for _, each in batch]
            joined = np.concatenate(own)
            traces = np.hstack([snapshot.modes[joined] @ mix for snapshot, mix in self.snapshots])
            yield from np.split(traces, np.cumsum([len(each) for each in own])[:-1])

    def build(self) -> LocalModes:
        sizes = np.sqrt(self.operators.row_sizes(self.reference))
        shared = [g for g in self.by_size if len(self.partition.groups[g]) > 1]
        for g, traces in zip(shared, self._traces(shared), strict=True):
            self._interface_modes(g, traces, sizes)
        fields = self._extended()
        self._order_by_energy(fields)
        members = [list(each) for each in self.interfaces]
        inside = self._traces([*self.interiors.values()])
        for (part, g), traces in zip(self.interiors.items(), inside, strict=True):
            own = self._interior_modes(part, traces, fields[part])
            fields[part] = np.hstack([fields[part], own])
            members[part].append(g)
        return LocalModes(self.groups, members, fields)

    def _interface_modes(self, g: int, traces: Array, sizes: Array) -> None:
        group, parts = self.groups[g], set(self.partition.groups[g])
        scale = sizes[group.rows, None]
        above = [h for h in self.interfaces[min(parts)] if parts < set(self.partition.groups[h])]
        whole = self._singular(group, scale * traces * group.weights)[1].max(initial=0.0)
        above = [h for h in above if self.groups[h].count]
        if above:
            shares = np.vstack([self.groups[h].shares for h in above])
            weighted = shares * group.weights
            normal = weighted @ weighted.T
            normal += RIDGE**2 * normal.diagonal().max() * np.eye(len(normal))
            continued = traces * group.weights @ np.linalg.solve(normal, weighted).T
            traces = traces - continued @ shares
            splits = np.cumsum([self.groups[h].count for h in above])[:-1]
            for h, values in zip(above, np.split(continued, splits, axis=1), strict=True):
                self.groups[h].values[g] = values
        directions, values = self._singular(group, scale * traces * group.weights)
        keep = values > self.floor * whole
        group.values[g] = traces * group.weights @ (directions[:, keep] / values[keep])
        group.shares = (directions[:, keep] * values[keep]).T / group.weights

    def _singular(self, group: Group, traces: Array) -> tuple[Array, Array]:
        """Right singular vectors and singular values of traces whose rows lie on several ranks."""
        owned = traces[group.rows < self.layout.owned]
        if len(owned) > owned.shape[1]:
            owned = np.linalg.qr(owned, mode="r")
        return pod(np.vstack(self.layout.gather(owned)).T)

    def _columns_of(self, part: int) -> dict[int, slice]:
        ends = np.cumsum([0, *(self.groups[g].count for g in self.interfaces[part])])
        return {g: slice(ends[i], ends[i + 1]) for i, g in enumerate(self.interfaces[part])}

    def _extended(self) -> list[Array]:
        """Each subdomain's interface modes on all its rows."""
        parts, fields = self.partition.parts, []
        for index, part in enumerate(parts):
            count = sum(self.groups[g].count for g in self.interfaces[index])
            field = np.zeros((len(part.rows), count))
            for g, columns in self._columns_of(index).items():
                for h, values in self.groups[g].values.items():
                    if index in self.partition.groups[h]:
                        field[np.searchsorted(part.rows, self.groups[h].rows), columns] = values
            fields.append(field)
        for start in range(0, max(field.shape[1] for field in fields), EXTENDED_AT_ONCE):
            blocks = [field[:, start : start + EXTENDED_AT_ONCE] for field in fields]
            loads = np.zeros((self.layout.size, max(block.shape[1] for block in blocks)))
            for part, matrix, block in zip(parts, self.matrices, blocks, strict=True):
                loads[part.rows, : block.shape[1]] -= matrix @ block
            solved = self.solve(loads)
            for part, block in zip(parts, blocks, strict=True):
                block += solved[part.rows, : block.shape[1]]
        return fields

    def _order_by_energy(self, fields: list[Array]) -> None:
        """Recombine each interface group's modes into its POD in the energy of the extensions."""
        grams = [np.zeros((group.count,) * 2) for group in self.groups]
        for part, field in enumerate(fields):
            gram = self.layout.dot(field, self.matrices[part] @ field)
            for g, columns in self._columns_of(part).items():
                grams[g] += gram[columns, columns]
        changes = {}
        for g, (group, gram) in enumerate(zip(self.groups, grams, strict=True)):
            if group.count:
                energies, vectors = np.linalg.eigh((gram + gram.T) / 2)
                roots = np.sqrt(np.maximum(abs(energies), GRAM_FLOOR * abs(energies).max()))
                shares = (vectors * roots).T @ group.shares
                rotation, group.importance = pod(shares * group.weights)
                group.shares, changes[g] = rotation.T @ shares, vectors / roots @ rotation
        for part, field in enumerate(fields):
            for g, columns in self._columns_of(part).items():
                if g in changes:
                    field[:, columns] = field[:, columns] @ changes[g]

    def _interior_modes(self, part: int, traces: Array, interface: Array) -> Array:
        group, rows = self.groups[self.interiors[part]], self.partition.parts[part].rows
        own = np.searchsorted(rows, group.rows)
        shares = np.vstack([group.shares, *(self.groups[g].shares for g in self.interfaces[part])])
        left = (traces - interface[own] @ shares) * group.weights
        counts = self.layout.gather(len(own))
        if 0 < sum(counts) < left.shape[1]:  # as many columns as rows have the same POD
            fewer = np.linalg.qr(np.vstack(self.layout.gather(left)).T, mode="r").T
            left = fewer[sum(counts[: self.layout.comm.rank]) :][: len(own)]
        matrix = self.matrices[part][own][:, own]
        modes = np.zeros((len(own), 0))
        # A Gram matrix resolves half the digits, so what the first pass leaves gets a second.
        for _ in range(2):
            gram = self.layout.dot(left, matrix @ left)
            energies, vectors = np.linalg.eigh(-(gram + gram.T) / 2)
            sizes = np.sqrt(np.maximum(-energies, 0))
            resolved = 1e-6 * sizes.max(initial=0.0)
            wanted = self.floor / np.sqrt(len(self.partition.parts))
            keep = sizes > max(wanted, resolved)
            modes = np.hstack([modes, left @ (vectors[:, keep] / sizes[keep])])
            group.importance = np.concatenate([group.importance, sizes[keep]])
            if wanted >= resolved:
                break
            left = left - (left @ vectors[:, keep]) @ vectors[:, keep].T
        group.shares = np.zeros((modes.shape[1], 0))
        field = np.zeros((len(rows), modes.shape[1]))
        field[own] = modes
        return field
