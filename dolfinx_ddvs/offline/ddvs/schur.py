"""Algorithms 2 and 3 of the paper: the interface system ``S û_Γ = F`` as affine sums.

The interface system is small and dense, and every rank holds all of it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_ddvs.offline.ddvs.affine import SeparatedTerm, negated_product
from dolfinx_ddvs.offline.ddvs.complex_solves import solve_once
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyOperator, Unknowns
from dolfinx_ddvs.offline.ddvs.separation import Equation
from dolfinx_ddvs.offline.ddvs.subdomains import Subdomain, selection
from dolfinx_ddvs.system.parallel import Layout


class Separated(Protocol):
    @property
    def modes(self) -> Sequence[SeparatedTerm]:
        """The terms of a separated representation."""


Separate = Callable[[Equation], Separated]
"""Algorithm 1, with its samples and its rule for stopping."""


def affine_schur(
    problem: FrequencyOperator, part: Subdomain, separate: Separate
) -> list[SeparatedTerm]:
    """Algorithm 2 for one subdomain: ``S_j = A_ΓΓ - A_ΓI X``, where ``A_II X = A_IΓ``.

    All columns of ``X`` share their coefficients. The terms are dense, on ``part.boundary``.
    """
    terms = _dense(part.gg) + _eliminate(problem, part, "S", _dense(part.ig), separate)
    return _summed(part.interior.layout, terms)


def affine_load(
    problem: FrequencyOperator, part: Subdomain, separate: Separate
) -> list[SeparatedTerm]:
    """Algorithm 3 for one subdomain: ``F_j - f_Γ = -A_ΓI Y``, where ``A_II Y = f_I``."""
    return _summed(part.interior.layout, _eliminate(problem, part, "F", part.load, separate))


def interface_equation(
    problem: FrequencyOperator,
    interface: Unknowns,
    subdomains: Sequence[Subdomain],
    separate_schur: Separate,
    separate_load: Separate,
) -> Equation:
    """Equation (4.12): the sums of ``R_j^T S_j R_j`` and of ``R_j^T F_j``."""
    size = interface.layout.global_size
    scatter = selection(interface.layout.indices, size).T
    own = [
        SeparatedTerm(scatter @ t.array, t.first, t.second)
        for t in interface.restrict(problem.load)
    ]
    operator, load = [], _summed(interface.layout, own)
    for part in subdomains:
        pick = selection(part.boundary, size)
        for term in affine_schur(problem, part, separate_schur):
            matrix = sparse.csr_array(pick.T @ sparse.csr_array(term.array) @ pick)
            operator.append(SeparatedTerm(matrix, term.first, term.second))
        for term in affine_load(problem, part, separate_load):
            load.append(SeparatedTerm(pick.T @ term.array, term.first, term.second))
    layout = Layout(MPI.COMM_SELF, size, np.zeros(0, int))
    return Equation("interface", layout, operator, load, lambda a, b: solve_once(layout, a, b))


def _eliminate(
    problem: FrequencyOperator,
    part: Subdomain,
    symbol: str,
    load: list[SeparatedTerm],
    separate: Separate,
) -> list[SeparatedTerm]:
    """Equation (4.8): ``-A_ΓI A_II^-1 load``, from a separated form of the solve."""
    if not (len(part.boundary) and part.interior.layout.global_size):
        return []
    equation = problem.equation(f"{symbol} of {part.name}", part.interior.layout, part.ii, load)
    return negated_product(part.gi, separate(equation).modes)


def _dense(terms: Sequence[SeparatedTerm]) -> list[SeparatedTerm]:
    return [SeparatedTerm(term.array.toarray(), term.first, term.second) for term in terms]


def _summed(layout: Layout, terms: Sequence[SeparatedTerm]) -> list[SeparatedTerm]:
    return [SeparatedTerm(layout.sum(term.array), term.first, term.second) for term in terms]
