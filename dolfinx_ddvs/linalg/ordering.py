"""An order of elimination for a sparse matrix, in few rounds of independent dense blocks.

Unknowns with the same neighbours are one node, and a round eliminates many nodes that do not touch.
On a decomposed model the first round takes the interiors, and each later one joins the pieces in
pairs, along their longest common sides. So ``n`` subdomains need about ``log2(n)`` rounds, and a
grid of them gets the order of nested dissection. No coordinates are needed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array

LAST_BLOCK = 100
"""So few unknowns are inverted at once: further rounds would cost more calls than they save."""
ZERO_COST = 3.0
"""The time for one more entry of the factors, in all solves, over that for passing one on."""


@dataclass(frozen=True, eq=False)
class Round:
    """Row ``k`` of ``pivots`` marks the unknowns of block ``k``, and of ``borders`` those that
    it touches once the earlier rounds are eliminated. Both are ``(blocks, unknowns)``."""

    pivots: sparse.csr_array
    borders: sparse.csr_array

    @property
    def factor_entries(self) -> int:
        own, border = (np.diff(each.indptr).astype(int) for each in (self.pivots, self.borders))
        return int(own @ (own + border))

    @property
    def passed_entries(self) -> int:
        """The entries of the Schur complements."""
        return int((np.diff(self.borders.indptr).astype(int) ** 2).sum())

    def with_earlier(self, earlier: Round) -> Round:
        """One round for both: each earlier block joins the one here that it touches, if any."""
        joins = self.pivots @ earlier.borders.T
        alone = joins.sum(axis=0) == 0
        return Round(
            sparse.vstack([self.pivots + joins @ earlier.pivots, earlier.pivots[alone]], "csr"),
            sparse.vstack([self.borders, earlier.borders[alone]], "csr"),
        )


def rounds(pattern: sparse.csr_array, active: Array) -> list[Round]:
    """The rounds that eliminate the unknowns in the mask ``active``, from a boolean ``pattern``."""
    found: list[Round] = []
    for each in _pairings(pattern, active):
        if found:
            both = each.with_earlier(found[-1])
            zeros = both.factor_entries - each.factor_entries - found[-1].factor_entries
            saved = each.passed_entries + found[-1].passed_entries - both.passed_entries
            if ZERO_COST * zeros <= saved:
                found[-1] = both
                continue
        found.append(each)
    return found


def _pairings(pattern: sparse.csr_array, active: Array) -> Iterator[Round]:
    """``members`` marks each node's unknowns, and ``pieces`` the nodes around each hole so far."""
    members = sparse.eye_array(len(active), dtype=bool, format="csr")[active]
    graph = pattern[active][:, active]
    graph = graph + graph.T + sparse.eye_array(graph.shape[0], dtype=bool, format="csr")
    pieces, lengths = graph[:0], None
    while members.nnz:
        merge = _alike(graph, everything=members.nnz <= LAST_BLOCK)
        back = merge.T.tocsr()
        graph, members, pieces = merge @ graph @ back, merge @ members, pieces @ back
        if lengths is None:
            # Lengths count the first nodes, not unknowns, whose uneven numbers would break a grid.
            lengths, meeting = np.ones(graph.shape[0]), np.diff(graph.indptr)
        else:
            lengths, meeting = merge @ lengths, np.maximum(pieces.sum(axis=0), 2)
        chosen = _independent(graph, np.lexsort([-lengths, meeting]))
        if pieces.shape[0]:  # a cross point waits until its pieces have been joined
            chosen &= meeting <= np.median(meeting[chosen])
        rest = ~chosen
        touched = graph[chosen][:, rest]
        yield Round(members[chosen], touched @ members[rest])
        pieces = sparse.vstack([pieces[~(pieces @ chosen)][:, rest], touched], "csr")
        graph = graph[rest][:, rest] + touched.T.tocsr() @ touched
        members, lengths = members[rest], lengths[rest]


def _alike(graph: sparse.csr_array, everything: bool) -> sparse.csr_array:
    """Marks ``(groups, nodes)`` of the nodes with the same neighbours, in their first order.

    Sums of random keys stand for the sets. A collision would only add some zeros to a block.
    """
    size = graph.shape[0]
    keys = np.random.default_rng(0).integers(2**40, size=size)
    sums = np.zeros(size) if everything else graph @ keys
    _, first, group = np.unique(sums, return_index=True, return_inverse=True)
    rank = np.argsort(np.argsort(first))
    return sparse.csr_array((np.ones(size, bool), (rank[group], np.arange(size))))


def _independent(graph: sparse.csr_array, order: Array) -> Array:
    """A mask of nodes that do not touch, chosen greedily in ``order``."""
    chosen, blocked = np.zeros((2, len(order)), bool)
    starts, neighbours = graph.indptr.tolist(), graph.indices
    for node in order.tolist():
        if not blocked[node]:
            chosen[node] = True
            blocked[neighbours[starts[node] : starts[node + 1]]] = True
    return chosen
