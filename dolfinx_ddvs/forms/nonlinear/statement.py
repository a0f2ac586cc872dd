"""A nonlinear or time-varying problem's statement, assembled for a time stepper."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.table import Table
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.affine import affine_output, affine_system
from dolfinx_ddvs.forms.discrete.assembler import MatrixAssembler
from dolfinx_ddvs.forms.interpolation.factors import Factors, Interpolation
from dolfinx_ddvs.forms.nonlinear.abrupt import check_abrupt_terms
from dolfinx_ddvs.forms.nonlinear.integrals import PointIntegral, Unknown, point_integral
from dolfinx_ddvs.forms.nonlinear.residual import Residual
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.statement import Column, FormTerms, Statement, check_finite
from dolfinx_ddvs.forms.summary import formula, summary
from dolfinx_ddvs.signals.timeline import TimedFactors
from dolfinx_ddvs.system.affine import AffineSystem

OUTPUT_ACCURACY = 1e-8
"""To which a shape's factor in an output is interpolated. It is below any tolerance."""


@dataclass(frozen=True, eq=False)
class ScaledVectors:
    """``vectors @ factors[index]``, with ``vectors`` ``(rows, terms)``."""

    index: Array
    vectors: sparse.csc_array


@dataclass(frozen=True, eq=False)
class ScaledMatrix:
    """``factors[index] * matrix``, which acts on the state or on its rate."""

    index: int
    of_rate: bool
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class SteppedStatement:
    """``sum(terms) + sum(integrals) = loads``, with ``lifts`` on the Dirichlet rows.

    ``frame`` has all that is as in a linear problem: the layout, the Dirichlet rows, the
    parameters, the outputs and the options. ``product`` is the L2 product. ``guess`` ``(rows,)``
    starts a steady solve. ``moving`` says that some integrand joins position with time or an input.

    All is on the system's rows but the ``integrals``, which are on the ``source``'s. ``tied`` takes
    a matrix from those to these.
    """

    frame: AffineSystem
    source: Statement
    tied: Callable[[sparse.csr_array], sparse.csr_array]
    unknown: Unknown
    factors: TimedFactors
    terms: tuple[ScaledMatrix, ...]
    integrals: tuple[PointIntegral, ...]
    loads: ScaledVectors
    lifts: ScaledVectors
    initial: ScaledVectors
    product: sparse.csr_array
    guess: Array
    moving: bool
    summary: Table

    @property
    def assembler(self) -> MatrixAssembler:
        return self.source.matrices

    @property
    def derived(self) -> int:
        """How many members, which come last, hold outputs."""
        return len(self.source.spaces) - len(self.source.shown)


def _require_ranges(inputs: tuple[str, ...], ranged: set[str]) -> None:
    for name in inputs:
        if name not in ranged:
            raise FormError(
                f"Input {name!r} has no range. Where the operator is nonlinear, or holds time or "
                "an input, responses do not scale with their inputs, and each needs one: "
                f"Input(mesh, {name!r}, low, high)."
            )


def _kinds(node: Node) -> set[str]:
    return {leaf.data.kind for leaf in graph.leaves(node, graph.SYMBOLS)}


def _check_terms(statement: Statement) -> None:
    for expansion in statement.expansions:
        for term in expansion.terms:
            if not term.exact and not (term.family and not _kinds(term.mixed) - {"parameter"}):
                held = "a factor that moves" if term.family else graph.text(term.mixed)
                raise FormError(
                    f"{expansion.where} holds {held}, which is no sum of "
                    "products of position and the rest. In a nonlinear or time-varying problem "
                    "only the equation may hold such a factor. Write it as such a sum."
                )
            if "input" not in _kinds(term.coefficient):
                check_finite(term.coefficient, term.coefficient, statement, expansion.where)


def stepped_statement(statement: Statement, residual: Residual) -> SteppedStatement:
    """Check and assemble a statement, whose ``residual`` this is. Collective."""
    _require_ranges(statement.inputs, {each.name for each in statement.parameters.input_ranges})
    _check_terms(statement)
    layout, factors, assembler = statement.layout, {graph.ONE: 0}, statement.matrices
    unknown, ties, guess = residual.unknown, statement.prolongation, np.zeros(layout.size)
    tied = ties.matrices(product := assembler.whole(statement.norm.columns[0].entries))
    for function, rows in zip(residual.functions, statement.spaces.rows, strict=False):
        guess[rows] = function.x.array[: len(rows)]

    def acting(expansion: FormTerms) -> list[tuple[int, Column]]:
        return [
            (factors.setdefault(each.coefficient, len(factors)), each)
            for each in expansion.columns
            if layout.max(len(each.entries.values))
        ]

    def vectors(expansion: FormTerms, mapped: Callable[[Array], Array]) -> ScaledVectors:
        found = acting(expansion)
        dense = np.zeros((layout.size, len(found)))
        for at, (_, column) in enumerate(found):
            dense[column.entries.indices, at] = column.entries.values
        return ScaledVectors(
            np.array([index for index, _ in found], int), sparse.csc_array(mapped(dense))
        )

    terms = tuple(
        ScaledMatrix(index, expansion is statement.mass, tied(assembler.whole(column.entries)))
        for expansion in (statement.stiffness, statement.mass)
        for index, column in acting(expansion)
    )
    loads, initial = vectors(statement.loads, ties.loads), vectors(statement.initial, ties.restrict)
    lifts = vectors(statement.lifts, ties.spread)
    integrals = tuple(
        point_integral(*place, fluxes, unknown, factors)
        for place, fluxes in residual.fluxes.items()
    )
    if statement.t_end is not None:
        check_abrupt_terms(integrals, layout)
    lines = [
        f"{formula(graph.apply('mul', flux, test))}  [{region.label}]"
        for (region, _), fluxes in residual.fluxes.items()
        for test, flux in fluxes.items()
    ]
    moving = any(
        _kinds(flux) - {"parameter"} and integral.fields
        for integral, fluxes in zip(integrals, residual.fluxes.values(), strict=True)
        for flux in fluxes.values()
    )
    title = "NonlinearProblem: F(u; v) = 0, steady"
    if statement.t_end is not None:
        title = f"NonlinearProblem: m(du/dt, v) + F(u; v) = 0, 0 < t <= {statement.t_end:g}"
    expressions = tuple(map(graph.expression, factors))
    return SteppedStatement(
        frame=_frame(statement),
        source=statement,
        tied=tied,
        unknown=unknown,
        factors=TimedFactors(
            expressions, statement.parameters.names, statement.inputs, statement.t_end
        ),
        terms=terms,
        integrals=integrals,
        loads=loads,
        lifts=lifts,
        initial=initial,
        product=tied(product),
        guess=ties.restrict(guess),
        moving=moving,
        summary=summary(statement, title if residual.functions else "", lines),
    )


def _frame(statement: Statement) -> AffineSystem:
    """The system with no equation. An output's factor that varies becomes its signal."""

    def timed(column: Column) -> Column:
        if _kinds(column.coefficient) <= {"parameter"}:
            return column
        return Column(graph.ONE, column.coefficient, column.entries)

    names = ("stiffness", "mass", "loads", "lifts", "initial")
    empty: dict[str, Any] = {name: replace(getattr(statement, name), terms=[]) for name in names}
    expand = Interpolation(Factors(replace(statement, **empty))).expansion(OUTPUT_ACCURACY)[0]
    outputs = {
        name: affine_output(
            [*map(timed, chain(each.columns, *map(expand, each.inexact)))],
            statement.parameters.names,
            statement.layout,
        )
        for name, each in statement.outputs.items()
        if name not in statement.peaks
    }
    bare = affine_system(replace(statement, outputs={}, **empty), lambda _: [])
    for name, each in outputs.items():
        outputs[name] = replace(
            each, vectors=sparse.csc_array(statement.prolongation.loads(each.vectors))
        )
    return replace(bare, outputs=outputs)
