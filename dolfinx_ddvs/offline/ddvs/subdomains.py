"""Each subdomain's four blocks as affine sums: the paper's equations (4.4) and (4.10)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.ddvs.affine import SeparatedTerm
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyOperator, Unknowns
from dolfinx_ddvs.online.ddvs.factors import FIRST_ROW


@dataclass(frozen=True, eq=False)
class Subdomain:
    """The blocks of one subdomain, as this rank's sparse summands. ``g`` stands for Γ.

    Interior rows and columns are this rank's. Interface rows and columns are the same on all
    ranks: ``boundary`` gives their numbers on the whole interface, as the paper's ``R_j`` does.
    """

    name: str
    interior: Unknowns
    boundary: Array
    ii: list[SeparatedTerm]
    ig: list[SeparatedTerm]
    gi: list[SeparatedTerm]
    gg: list[SeparatedTerm]
    load: list[SeparatedTerm]


def split(problem: FrequencyOperator) -> tuple[Unknowns, list[Subdomain]]:
    """The interface, and the subdomains."""
    system, first_mass = problem.system, FIRST_ROW + problem.operators.first_mass
    layout, partition = system.layout, system.partition
    shared = [index for index, group in enumerate(partition.groups) if len(group) > 1]
    interface = Unknowns.where(layout, np.isin(partition.group_of, shared))
    numbers = np.full(layout.size, -1)
    numbers[interface.rows] = interface.layout.indices

    pieces: list[list[SeparatedTerm]] = [[] for _ in partition.parts]
    for affine, row in ((system.stiffness, FIRST_ROW), (system.mass, first_mass)):
        for piece in affine.pieces:
            pieces[piece.part].append(SeparatedTerm(piece.matrix, row + piece.term))

    subdomains = []
    for index, (part, terms) in enumerate(zip(partition.parts, pieces, strict=True)):
        own = [number for number, group in enumerate(partition.groups) if group == (index,)]
        inside = np.isin(partition.group_of, own)
        interior = Unknowns.where(layout, inside)
        local = numbers[part.rows]
        boundary = np.unique(np.concatenate(layout.comm.allgather(local[local >= 0])))
        i = selection(np.flatnonzero(inside[part.rows]), len(part.rows))
        g = sparse.csr_array(
            selection(np.searchsorted(boundary, local[local >= 0]), len(boundary)).T
            @ selection(np.flatnonzero(local >= 0), len(part.rows))
        )
        blocks = (
            [SeparatedTerm(sparse.csr_array(test @ t.array @ trial.T), t.first) for t in terms]
            for test in (i, g)
            for trial in (i, g)
        )
        ii, ig, gi, gg = blocks
        name = "untagged cells" if part.tag is None else f"subdomain {part.tag}"
        load = interior.restrict(problem.load)
        subdomains.append(Subdomain(name, interior, boundary, ii, ig, gi, gg, load))
    return interface, subdomains


def selection(indices: Array, size: int) -> sparse.csr_array:
    """The matrix that picks ``indices`` from a vector of length ``size``."""
    count = len(indices)
    return sparse.csr_array((np.ones(count), (np.arange(count), indices)), shape=(count, size))
