"""Solves with a decomposed model's matrix, by condensing one level of blocks after another.

This is a multifrontal factorization. A *front* is the dense matrix ``[[P, U], [L, S]]`` on a block
of pivots and its border. It passes ``S - L P^-1 U`` on to the front that is the first to eliminate
a part of that border. The fronts of one round are independent, so NumPy takes them as a batch, and
all indices are found once for a pattern. With Numba, `Supernodes` takes large definite matrices.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.linalg import compiled
from dolfinx_ddvs.linalg.gram_schmidt import DEPENDENT
from dolfinx_ddvs.linalg.ordering import Round, rounds
from dolfinx_ddvs.linalg.sparse_terms import SparseTerms
from dolfinx_ddvs.linalg.supernodes import Supernodes

FIXED, INTERFACE = -2, -1
"""The owners of the coordinates that are no subdomain's interior modes."""
MOST_PADDING = 30_000
"""Entries of padding that cost as much time as the calls for one more batch."""
SMALLEST_SPLIT = 20
"""Up to this size LAPACK inverts as fast as matrix products do. At 130 it takes 4 times as long."""
COMPILED_FROM = 50_000
"""Entries of the fronts. A smaller model would need thousands of solves to repay loading Numba."""
BACKWARD_ERROR = 1e-13
"""The largest residual of a row, over its size times the solution's. Pivoting gives about 1e-15."""


@dataclass(frozen=True, eq=False)
class _Batch:
    """Fronts padded to one shape, with their ``pivots`` first.

    ``slots`` ``(fronts, width)`` holds their unknowns' places in a work vector, in which the
    pivots fill ``span``, and ``border`` the rest of them, flattened.

    Entry ``sources[k]`` of the matrix goes to ``targets[k]`` of the flattened fronts, and
    ``padding`` gets ones. Each of ``updates`` is a later batch, the fronts that pass their
    complements on to it, and the flat places of those.
    """

    pivots: int
    span: slice
    slots: Array
    border: Array
    sources: Array
    targets: Array
    padding: Array
    updates: tuple[tuple[int, slice, Array], ...]


class Condensation:
    """The order and the index arrays that factor any matrix on the pattern of ``terms``."""

    def __init__(self, terms: SparseTerms, owners: Array) -> None:
        self.terms, self.active = terms, owners != FIXED
        pattern = terms.matrix(np.ones(len(terms.indices), bool))
        self._rounds = rounds(pattern, self.active)
        self._groups = [group for each in self._rounds for group in _padded(each)]
        shapes = [(*own.shape, own.shape[1] + border.shape[1]) for own, border in self._groups]
        self.front_entries = sum(count * width**2 for count, _, width in shapes)
        """The entries of all fronts, which a factorization writes."""
        self.factor_entries = sum(count * pivots * width for count, pivots, width in shapes)
        """The entries of one triangular factor, which a solve reads twice."""

    @cached_property
    def batched(self) -> tuple[list[_Batch], Array, int]:
        """The batches, each unknown's place in the work vector, and the length of that."""
        return _plan(self.terms, self._groups)

    @cached_property
    def _supernodes(self) -> Supernodes:
        return Supernodes(self.terms, self._rounds)

    def factor(self, entries: Array, symmetric: bool) -> list[Callable[..., Array]]:
        """A solver for each row of ``entries`` ``(frequencies, entries)``, as `Factors` is one."""
        kernels = compiled.kernels() if symmetric and self.front_entries >= COMPILED_FROM else None
        return [
            (kernels and self._supernodes.factor(kernels, row)) or Factors(self, row, symmetric)
            for row in entries
        ]


class Factors:
    """One factored matrix. Call it with loads ``(size, k)``; the fixed coordinates come out zero.

    No rows are exchanged between fronts, which an indefinite matrix may not survive. So the first
    solve is checked, and SuperLU takes over if it was inaccurate.
    """

    def __init__(self, plan: Condensation, entries: Array, symmetric: bool) -> None:
        self._plan, self._entries = plan, entries
        self._batches, self._places, self._length = plan.batched
        self._checked = False
        self._pivoted: Any = None
        self._spaces: dict[tuple[int, bool], tuple[Array, list[tuple[Array, ...]]]] = {}
        for step in (_cholesky_step, _general_step) if symmetric else (_general_step,):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                self._blocks = list(_eliminate(self._batches, entries, step))
                return
        self._pivot()

    def __call__(self, loads: Array, transposed: bool = False) -> Array:
        active = self._plan.active
        if self._pivoted is not None:
            solved = np.zeros(loads.shape)
            solved[active] = self._pivoted.solve(loads[active], "T" if transposed else "N")
            return solved
        if self._checked:
            return self._substitute(loads, transposed)
        with np.errstate(all="ignore"):
            solved = self._substitute(loads, transposed)
            if self._accurate(solved, loads, transposed):
                self._checked = bool(solved.any())
                return solved
        self._pivot()
        return self(loads, transposed)

    def _accurate(self, solved: Array, loads: Array, transposed: bool) -> bool:
        terms, active = self._plan.terms, self._plan.active
        matrix, sizes = terms.matrix(self._entries), terms.matrix(abs(self._entries))
        if transposed:
            matrix, sizes = matrix.T, sizes.T
        limits = np.outer(sizes @ active.astype(float), BACKWARD_ERROR * abs(solved).max(axis=0))
        within = abs(matrix @ solved - loads) <= limits
        return bool(np.isfinite(limits).all() and within[active].all())

    def _pivot(self) -> None:
        active = self._plan.active
        try:
            self._pivoted = splu(self._plan.terms.matrix(self._entries)[active][:, active].tocsc())
        except RuntimeError as error:
            raise np.linalg.LinAlgError("The reduced system is singular.") from error

    def _workspace(self, width: int, transposed: bool) -> tuple[Array, list[tuple[Array, ...]]]:
        """A work vector and, for each batch, its views and matrices. Later solves reuse them."""
        if (width, transposed) not in self._spaces:
            work = np.empty((self._length + 1, width))
            steps: list[tuple[Array, ...]] = []
            for batch, (down, up) in zip(self._batches, self._blocks, strict=True):
                if transposed:
                    down, up = up.swapaxes(1, 2), down.swapaxes(1, 2)
                own = work[batch.span].reshape(len(down), batch.pivots, width)
                where = batch.border
                if width != 1:
                    where = (where[:, None] * width + np.arange(width)).reshape(-1)
                steps.append((own, down, up, where, batch.slots))
            self._spaces[width, transposed] = work, steps
        return self._spaces[width, transposed]

    def _substitute(self, loads: Array, transposed: bool) -> Array:
        places, (work, steps) = self._places, self._workspace(loads.shape[1], transposed)
        work.fill(0)
        work[places] = loads
        work[-1] = 0
        flat = work.reshape(-1)
        for own, down, _, where, _ in steps:
            passed, pivots = down @ own, own.shape[1]
            own[...] = passed[:, :pivots]
            if len(where):
                np.add.at(flat, where, passed[:, pivots:].reshape(-1))
        for own, _, up, _, slots in reversed(steps):
            np.matmul(up, work.take(slots, axis=0), out=own)
        return work.take(places, axis=0)


def _eliminate(
    batches: list[_Batch], entries: Array, step: Callable[[Array, int], tuple[Array, Array, Array]]
) -> Iterator[tuple[Array, Array]]:
    """For each batch the matrices of the forward and of the backward substitution.

    With ``P^-1 = Y X`` they are ``[X; -L P^-1]`` and ``[Y, -P^-1 U]``. A ``step`` takes the fronts
    and the number of pivots, and gives those two and ``-L P^-1 U``.
    """
    waiting: dict[int, Array] = {}

    def fronts_of(index: int) -> Array:
        if index not in waiting:
            batch = batches[index]
            waiting[index] = np.zeros(batch.slots.size * batch.slots.shape[1])
            waiting[index][batch.targets] = entries.take(batch.sources)
            waiting[index][batch.padding] = 1
        return waiting[index]

    for index, batch in enumerate(batches):
        count, width = batch.slots.shape
        fronts = fronts_of(index).reshape(count, width, width)
        del waiting[index]
        down, up, schur = step(fronts, batch.pivots)
        schur += fronts[:, batch.pivots :, batch.pivots :]
        for later, members, places in batch.updates:
            np.add.at(fronts_of(later), places, schur[members].reshape(-1))
        yield down, up


def _cholesky_step(fronts: Array, pivots: int) -> tuple[Array, Array, Array]:
    """Through the root of ``P^-1``, which loses half as many digits as that inverse would."""
    up = np.zeros((len(fronts), pivots, fronts.shape[1]))
    root = _inverse_root(fronts[:, :pivots, :pivots], up[:, :, :pivots])
    coupling = root.swapaxes(1, 2) @ fronts[:, :pivots, pivots:]
    negated = -coupling
    np.matmul(root, negated, out=up[:, :, pivots:])
    return up.swapaxes(1, 2), up, coupling.swapaxes(1, 2) @ negated


def _inverse_root(matrices: Array, out: Array) -> Array:
    """Fill the zeros ``out`` with the upper triangular ``Y`` for which ``Y.T @ P @ Y = I``."""
    size = matrices.shape[1]
    if size <= SMALLEST_SPLIT:
        out[...] = np.linalg.inv(np.linalg.cholesky(matrices).swapaxes(1, 2))
        return out
    top, end = slice(size // 2), slice(size // 2, size)
    first = _inverse_root(matrices[:, top, top], out[:, top, top])
    coupling = first.swapaxes(1, 2) @ matrices[:, top, end]
    negated = -coupling
    schur = matrices[:, end, end] + coupling.swapaxes(1, 2) @ negated
    np.matmul(first @ negated, _inverse_root(schur, out[:, end, end]), out=out[:, top, end])
    return out


def _general_step(fronts: Array, pivots: int) -> tuple[Array, Array, Array]:
    """Through ``P = Q R``, whose factors can be inverted one by one with little loss."""
    orthogonal, triangle = np.linalg.qr(fronts[:, :pivots, :pivots])
    sizes = abs(triangle)
    if (sizes.diagonal(0, 1, 2) <= DEPENDENT * sizes.max(axis=1)).any():
        raise np.linalg.LinAlgError
    first, second = orthogonal.swapaxes(1, 2), np.linalg.inv(triangle)
    left, right = -(fronts[:, pivots:, :pivots] @ second), first @ fronts[:, :pivots, pivots:]
    return np.hstack([first, left @ first]), np.dstack([second, second @ -right]), left @ right


def _padded(blocks: Round) -> Iterator[tuple[Array, Array]]:
    """A round's blocks in groups of like size: pivots and borders, padded with -1."""
    pivots, borders = np.diff(blocks.pivots.indptr), np.diff(blocks.borders.indptr)
    order = np.argsort(-(pivots + borders), kind="stable")
    while len(order):
        own, border = pivots[order], borders[order]
        widths = np.maximum.accumulate(own) + np.maximum.accumulate(border)
        padding = np.arange(1, len(order) + 1) * widths**2 - np.cumsum((own + border) ** 2)
        group, order = np.split(order, [np.count_nonzero(padding <= MOST_PADDING)])
        yield _table(blocks.pivots[group]), _table(blocks.borders[group])


def _table(marks: sparse.csr_array) -> Array:
    counts = np.diff(marks.indptr)
    table = np.full((len(counts), counts.max()), -1)
    table[np.arange(table.shape[1]) < counts[:, None]] = marks.sorted_indices().indices
    return table


def _plan(terms: SparseTerms, groups: list[tuple[Array, Array]]) -> tuple[list[_Batch], Array, int]:
    """Padded borders and fixed coordinates share a place after the end, which holds zero."""
    size, never = terms.size, len(groups)
    # The last item of each of these arrays answers for the padding, -1.
    batch_of, front_of = np.full(size + 1, never), np.zeros(size + 1, int)
    for index, (pivots, _) in enumerate(groups):
        batch_of[pivots[pivots >= 0]] = index
    starts = np.cumsum([0, *(pivots.size for pivots, _ in groups)])
    places, fronts, heirs = np.full(size + 1, starts[-1]), [], []
    for start, (pivots, borders) in zip(starts, groups, strict=False):
        # A front's heir is the first of its border to go. Fronts are sorted by that one's batch.
        borders_or_none = np.pad(borders, [(0, 0), (0, 1)], constant_values=-1)
        heir = borders_or_none[np.arange(len(borders)), batch_of[borders_or_none].argmin(axis=1)]
        order = np.argsort(batch_of[heir], kind="stable")
        pivots = pivots[order]
        front_of[pivots[pivots >= 0]] = np.nonzero(pivots >= 0)[0]
        places[pivots[pivots >= 0]] = start + np.flatnonzero(pivots >= 0)
        fronts.append(np.hstack([pivots, borders[order]]))
        heirs.append(heir[order])

    lookups = [_Positions(unknowns, size) for unknowns in fronts]
    rows, columns = terms.rows, terms.indices
    first = np.where(batch_of[rows] <= batch_of[columns], rows, columns)
    homes = np.where(np.maximum(batch_of[rows], batch_of[columns]) < never, batch_of[first], never)
    batches = []
    for index, (unknowns, heir) in enumerate(zip(fronts, heirs, strict=True)):
        pivots, width = groups[index][0].shape[1], unknowns.shape[1]
        span = slice(int(starts[index]), int(starts[index + 1]))
        slots = places[unknowns]
        slots[:, :pivots] = np.arange(span.start, span.stop).reshape(-1, pivots)
        sources = np.flatnonzero(homes == index)
        targets = lookups[index].flat(front_of[first[sources]], rows[sources], columns[sources])
        front, spare = np.nonzero(unknowns[:, :pivots] < 0)
        updates = []
        for later in np.unique(batch_of[heir[heir >= 0]]).tolist():
            members = slice(*np.searchsorted(batch_of[heir], [later, later + 1]))
            border, parent = unknowns[members, pivots:], front_of[heir[members], None, None]
            flat = lookups[later].flat(parent, border[:, :, None], border[:, None])
            updates.append((later, members, flat.reshape(-1)))
        padding = (front * width + spare) * width + spare
        border = slots[:, pivots:].flatten()
        batches.append(_Batch(pivots, span, slots, border, sources, targets, padding, (*updates,)))
    return batches, places[:-1], int(starts[-1])


class _Positions:
    """Where entries lie in the flattened fronts on ``unknowns`` ``(fronts, width)``."""

    def __init__(self, unknowns: Array, size: int) -> None:
        self._width, self._stride = unknowns.shape[1], size + 1
        keys = (np.arange(len(unknowns))[:, None] * self._stride + unknowns).reshape(-1)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def flat(self, front: Array, row: Array, column: Array) -> Array:
        """Padding gets some place in its front, which is harmless: it only ever adds zero."""
        i, j = (
            self._order[np.searchsorted(self._keys, front * self._stride + each)] % self._width
            for each in (row, column)
        )
        return (front * self._width + i) * self._width + j
