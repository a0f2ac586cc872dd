"""A space for each copy in a network, and the joined system on those."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.tiles import Tiles
from dolfinx_ddvs.system.basis import Basis, Block
from dolfinx_ddvs.system.network import Body, Network
from dolfinx_ddvs.system.norms import FieldNorm, Share

ROUNDING = 1e-14
"""Modes whose product is below this share of their norms are orthogonal, as they are in the mass
of a uniform part."""


@dataclass(frozen=True, eq=False)
class Space:
    """A body's fixed fields, and then its ``modes`` ``(rows, n)`` or else all its unknowns.

    Modes are orthogonal in L2, and span the initial value. They are the first of a ``parent``'s.
    The first ``pinned`` ones are never cut.
    """

    body: Body
    modes: Array | None = None
    pinned: int = 0
    parent: Space | None = None
    _known: dict[Any, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def trial(self) -> Any:
        """The fields ``(rows, size)``: dense with modes, and sparse without."""
        if self.modes is not None:
            return np.hstack([self.body.fixed.toarray(), self.modes])
        own = sparse.eye_array(len(self.body.free), format="csc")[:, self.body.free]
        return sparse.csr_array(sparse.hstack([self.body.fixed, own]))

    @property
    def fixed(self) -> int:
        return int(self.body.fixed.shape[1])

    @cached_property
    def count(self) -> int:
        """Of the unknown coordinates."""
        return int(self.body.free.sum() if self.modes is None else self.modes.shape[1])

    @property
    def size(self) -> int:
        return self.fixed + self.count

    def leading(self, count: int) -> Space:
        if self.modes is None or count >= self.count:
            return self
        if count not in self._known:
            modes = self.modes[:, :count]
            self._known[count] = Space(self.body, modes, self.pinned, self.parent or self)
        return self._known[count]

    def tested(self, matrix: sparse.csr_array, other: Space) -> Any:
        """``matrix`` on the fields of ``other``, tested with these."""
        if self.parent or other.parent:
            whole = (self.parent or self).tested(matrix, other.parent or other)
            return whole[: self.size, : other.size]
        key = id(matrix), other
        if key not in self._known:
            rows = np.flatnonzero(np.diff(matrix.indptr))
            found = self.trial[rows].T @ (matrix[rows] @ other.trial)
            dense = self.modes is not None and other.modes is not None
            if dense and other is self:
                norms = np.sqrt(abs(found.diagonal()))
                found *= abs(found) > ROUNDING * np.outer(norms, norms)
            self._known[key] = found if dense else sparse.csr_array(found)
        return self._known[key]

    @cached_property
    def gram(self) -> sparse.csr_array:
        """The L2 product."""
        return sparse.csr_array(self.tested(self.body.norm, self))

    @cached_property
    def integrals(self) -> Array:
        """Of each field."""
        return self.trial.T @ self.body.norm.sum(axis=1)

    def unknowns_of(self, fields: Array) -> Array:
        """The coordinates ``(count, k)`` nearest to ``fields`` off their boundary conditions."""
        if self.modes is None:
            return fields[self.body.free]
        loads = self.modes.T @ (self.body.norm @ (fields * self.body.free[:, None]))
        return loads / self.gram.diagonal()[self.fixed :, None]

    @cached_property
    def data(self) -> tuple[Array, Array, Array]:
        """On the unknowns: the load terms, the terms of the initial value, and the constant 1."""
        body = self.body
        starts, ones = body.fixed[:, body.lifts :].toarray(), np.ones((len(body.free), 1))
        loads = self.trial.T @ body.loads.toarray()
        return loads[self.fixed :], self.unknowns_of(starts), self.unknowns_of(ones)

    def readings(self, output: str) -> Any:
        """The functionals ``(terms or nodes, size)`` of one of the body's outputs."""
        if output not in self._known:
            if output in self.body.peaks:
                rows = self.body.peaks[output].rows
                whole = len(rows) == len(self.body.free)
                self._known[output] = self.trial if whole else self.trial[rows]
            else:
                self._known[output] = self.body.functionals[output] @ self.trial
        return self._known[output]


class Joined:
    """Copy ``i`` of the ``network`` is on ``spaces[space_of[i]]``.

    All lifts come first, then all initial values, and then the unknowns of one copy after another.
    """

    def __init__(self, network: Network, spaces: Sequence[Space], space_of: Array) -> None:
        self.network, self.spaces, self.space_of = network, spaces, space_of
        own = [(each.body.lifts, each.fixed - each.body.lifts, each.count) for each in spaces]
        self._counts = counts = np.array(own)[space_of]
        self._firsts = firsts = (np.cumsum(counts.T) - counts.T.ravel()).reshape(3, -1).T
        self.starts = np.append(0, np.cumsum(counts.sum(axis=1)))
        self.size, self.fixed = int(self.starts[-1]), network.excitation.fixed
        shifts = firsts.ravel() - (np.cumsum(counts) - counts.ravel())
        self.places = (np.arange(self.size) + shifts.repeat(counts.ravel())).astype(np.int32)

    @staticmethod
    def uniform(network: Network, spaces: Sequence[Space]) -> Joined:
        """With one space for each body."""
        return Joined(network, spaces, network.body_of)

    def space(self, copy: int) -> Space:
        return self.spaces[self.space_of[copy]]

    def columns(self, copy: int) -> Array:
        return self.places[self.starts[copy] : self.starts[copy + 1]]

    def groups(self, mask: Array) -> Iterator[tuple[Space, Array, Array]]:
        """Each space, its copies in the ``mask``, and their coordinates ``(copies, size)``."""
        for index, space in enumerate(self.spaces):
            if len(copies := np.flatnonzero(mask & (self.space_of == index))):
                yield space, copies, self.places[self.starts[copies, None] + np.arange(space.size)]

    @cached_property
    def tiles(self) -> Tiles:
        network, table = self.network, self.network.table.copy()
        shape = len(network.matrices), len(self.spaces), len(self.spaces)
        keys = np.ravel_multi_index((table[:, 1], *self.space_of[table[:, 2:].T]), shape)
        distinct, table[:, 1] = np.unique(keys, return_inverse=True)
        blocks = tuple(
            self.spaces[rows].tested(network.matrices[matrix], self.spaces[columns])
            for matrix, rows, columns in zip(*np.unravel_index(distinct, shape), strict=True)
        )
        terms = len(network.stiffness) + len(network.mass)
        return Tiles(blocks, self.places, self.starts, table, terms)

    def _vectors(self, copies: Array, columns: Array, kind: int) -> sparse.csr_array:
        """A vector for each of ``copies``: a column of that kind of its space's data."""
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for index in np.unique(self.space_of[copies]):
            terms, space = np.flatnonzero(self.space_of[copies] == index), self.spaces[index]
            rows = self._firsts[copies[terms], 2:] + np.arange(space.count)
            values = space.data[kind][:, columns[terms]].T
            entries.append((values.ravel(), rows.ravel(), terms.repeat(space.count)))
        values, rows, terms = map(np.concatenate, zip(*entries, strict=True))
        found = sparse.csr_array((values, (rows, terms)), (self.size, len(copies)))
        found.eliminate_zeros()
        return found

    @cached_property
    def loads(self) -> sparse.csr_array:
        """Shape ``(size, load terms)``."""
        return self._vectors(self.network.load_table[:, 0], self.network.load_table[:, 1], 0)

    @cached_property
    def initial(self) -> sparse.csr_array:
        """The terms ``(size, terms)`` of the initial value, in the unknowns."""
        copies = np.arange(len(self.space_of)).repeat(self._counts[:, 1])
        columns = self._firsts[0, 1] + np.arange(len(copies)) - self._firsts[copies, 1]
        return self._vectors(copies, columns, 1)

    @cached_property
    def ones(self) -> Array:
        """The unknowns of the field that is 1 everywhere."""
        copies = np.arange(len(self.space_of))
        return self._vectors(copies, 0 * copies, 2).sum(axis=1)

    @cached_property
    def means(self) -> sparse.csr_array:
        """The mean ``(copies, size)`` of each copy's field."""
        own = [
            x.integrals / x.body.volume if x.body.volume else np.ones(x.size) for x in self.spaces
        ]
        values = np.concatenate([own[index] for index in self.space_of])
        return sparse.csr_array((values, self.places, self.starts), (len(self.space_of), self.size))

    def matrices(self, point: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Stiffness and mass on one pattern, at ``point`` ``(1, parameters)``."""
        network = self.network
        both = self.tiles.combine(np.append(network.stiffness(point), 1j * network.mass(point)))
        stiffness, mass = (
            sparse.csr_array((values.copy(), both.indices, both.indptr), both.shape)
            for values in (both.data.real, both.data.imag)
        )
        return stiffness, mass

    def norm(self, floor: Share) -> FieldNorm:
        """Over all parts."""
        copies = np.arange(len(self.space_of))
        table = np.column_stack([0 * copies, self.space_of, copies, copies])
        blocks = tuple(each.gram for each in self.spaces)
        gram = Tiles(blocks, self.places, self.starts, table, 1).combine(np.ones(1))
        volumes = self.network.volumes
        means = volumes[None] @ self.means / np.sqrt(volumes.sum())
        return FieldNorm((gram,), means, np.zeros(1, int), floor)

    def basis(self) -> Basis:
        """On the rows of one part after another, with a block for each."""
        blocks, rows = [], 0
        for copy in np.flatnonzero(self.network.is_part).tolist():
            trial = self.space(copy).trial
            blocks.append(
                Block(np.arange(rows, rows := rows + trial.shape[0]), self.columns(copy), trial)
            )
        return Basis(rows, self.size, tuple(blocks))
