"""The problem in the frequency domain, as affine sums: the paper's equation (3.3)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.offline.ddvs.affine import Samples, SeparatedTerm, combine, negated_product
from dolfinx_ddvs.offline.ddvs.complex_solves import solve_once
from dolfinx_ddvs.offline.ddvs.separation import Equation
from dolfinx_ddvs.online.ddvs.factors import FIRST_ROW, DataFactors
from dolfinx_ddvs.online.ddvs.transforms import Signal
from dolfinx_ddvs.symbolic.expressions import Coefficients
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.parallel import Layout


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Some of the unknowns: this rank's ``rows`` of them, and a ``layout`` that numbers them."""

    rows: Array
    layout: Layout

    @staticmethod
    def where(layout: Layout, mask: Array) -> Unknowns:
        owned = mask[: layout.owned]
        before = sum(layout.comm.allgather(int(owned.sum()))[: layout.comm.rank])
        numbers = layout.spread(before + np.cumsum(owned) - 1)
        ghosts = numbers[layout.owned :][mask[layout.owned :]]
        return Unknowns(np.flatnonzero(mask), Layout(layout.comm, int(owned.sum()), ghosts))

    def restrict(self, load: Sequence[SeparatedTerm]) -> list[SeparatedTerm]:
        """A load's terms on these unknowns, without those that vanish there."""
        return nonzero(
            self.layout, [SeparatedTerm(t.array[self.rows], t.first, t.second) for t in load]
        )


def nonzero(layout: Layout, terms: Sequence[SeparatedTerm]) -> list[SeparatedTerm]:
    """The dense terms that are not zero on all ranks."""
    found = layout.sum(np.array([float(term.array.any()) for term in terms]))
    return [term for term, count in zip(terms, found, strict=True) if count]


class FrequencyOperator:
    """``A(p) + s M(p)`` as terms, whose factors are the rows of the table from `FIRST_ROW` on.

    ``load`` holds the terms of a right-hand side, if it is known. ``on_solve`` is called after
    each sparse factorization on the mesh or on a subdomain, which ``solve`` makes in place of
    `solve_once`.
    """

    def __init__(
        self,
        operators: Operators,
        on_solve: Callable[[], Any] = lambda: None,
        solve: Callable[..., Array] = solve_once,
    ) -> None:
        self.system, self.operators, self._solve = operators.system, operators, solve
        self.solves, self._on_solve = 0, on_solve
        self.load: list[SeparatedTerm] = []

        shape = (operators.layout.size,) * 2
        self.operator = []
        for index in range(operators.terms.count - 1):
            rows, columns, values = operators.terms.entries(index)
            matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
            self.operator.append(SeparatedTerm(matrix, FIRST_ROW + index))

    def count_solve(self) -> None:
        self.solves += 1
        self._on_solve()

    def equation(
        self,
        name: str,
        layout: Layout,
        operator: Sequence[SeparatedTerm],
        load: Sequence[SeparatedTerm],
    ) -> Equation:
        """An equation on a part of the mesh, solved with the problem's own solver options."""
        symmetric, options = self.operators.symmetric, self.system.petsc_options

        def solve(matrix: Any, loads: Array) -> Array:
            self.count_solve()
            return self._solve(layout, matrix, loads, symmetric=symmetric, options=options)

        return Equation(name, layout, operator, load, solve)

    def undivided(self) -> tuple[Unknowns, Equation]:
        """The free unknowns, and their equation on the whole domain."""
        free = Unknowns.where(self.system.layout, self.system.free)
        operator = [SeparatedTerm(t.array[free.rows][:, free.rows], t.first) for t in self.operator]
        return free, self.equation("whole domain", free.layout, operator, free.restrict(self.load))


class FrequencyProblem(FrequencyOperator):
    """``(A(p) + i ω M(p)) û = f̂(ω, p)`` on the free rows.

    ``lifts`` are the transformed boundary values, as fields ``(rows, 1)`` whose factors are real
    and imaginary by turns. They are part of the solution, and ``load`` holds their effect.
    """

    def __init__(
        self, system: AffineSystem, extension: str, on_solve: Callable[[], Any] = lambda: None
    ) -> None:
        super().__init__(Operators(system), on_solve)
        self.data = data = _data_factors(system, extension)
        vectors = np.hstack([system.loads.vectors.toarray(), system.lifts.vectors.toarray()])
        sources = [
            SeparatedTerm(vectors[:, source : source + 1], row)
            for source in range(len(data.sources))
            for row in data.source_rows(source)
        ]
        first_lift = 2 * len(system.loads.coefficients)
        self.lifts = sources[first_lift:]
        self.load = sources[:first_lift] + negated_product(self.operator, self.lifts)

    def solve(self, point: Array, frequencies: Array) -> Array:
        """The exact ``û``, boundary values included: complex, ``(rows, frequencies)``."""
        samples = Samples.of(self.data, frequencies, np.tile(point, (len(frequencies), 1)))
        spectrum = np.zeros((self.system.layout.size, len(frequencies)), complex)
        if self.lifts:
            spectrum += combine(self.lifts, samples.coefficients(self.lifts))
        free, equation = self.undivided()
        if equation.load:
            loads = combine(equation.load, samples.coefficients(equation.load))
            for k, weights in enumerate(samples.coefficients(equation.operator).T):
                matrix = combine(equation.operator, weights)
                spectrum[free.rows, k] = equation.solve(matrix, loads[:, k])
        return spectrum


def _data_factors(system: AffineSystem, extension: str) -> DataFactors:
    assert system.t_end is not None
    sources = system.loads.coefficients.expressions + system.lifts.coefficients.expressions
    indices = np.concatenate([system.loads.signals, system.lifts.signals]).astype(int)
    used, signal_of = np.unique(indices, return_inverse=True)
    signals = []
    for index in used:
        expression = system.signals.expressions[index]
        kind = "" if expression.names("time") else " (a constant)"
        place = "the load" if index in system.loads.signals else "a boundary value"
        signals.append(
            Signal(expression, f"{expression}{kind} in {place}", system.t_end, extension)
        )
    return DataFactors(
        system.stiffness.coefficients,
        system.mass.coefficients,
        Coefficients(sources, system.parameters.names),
        signal_of,
        tuple(signals),
    )
