"""A nonlinear or time-varying problem's forms and data, separated, checked and assembled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms import checks
from dolfinx_ddvs.forms.affine import affine_output, affine_system
from dolfinx_ddvs.forms.discrete.assembler import MatrixAssembler, VectorAssembler
from dolfinx_ddvs.forms.discrete.boundary import lift_terms
from dolfinx_ddvs.forms.discrete.interpolated_data import Interpolator, initial_terms
from dolfinx_ddvs.forms.discrete.kernels import Kernels
from dolfinx_ddvs.forms.discrete.partition import layout_of, partition_of, read_subdomains
from dolfinx_ddvs.forms.discrete.terms import Splitter
from dolfinx_ddvs.forms.nonlinear.abrupt import check_abrupt_terms
from dolfinx_ddvs.forms.nonlinear.integrals import PointIntegral, Unknown, point_integral
from dolfinx_ddvs.forms.nonlinear.residual import Residual
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.statement import Column, FormTerms, Statement, check_finite, expand_outputs
from dolfinx_ddvs.forms.summary import formula, summary
from dolfinx_ddvs.signals.timeline import TimedFactors
from dolfinx_ddvs.system.affine import AffineSystem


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
    """

    frame: AffineSystem
    cell_parts: Array
    assembler: MatrixAssembler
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
    summary: str

    @property
    def space(self) -> fem.FunctionSpace:
        return self.unknown.space


def read_stepped(
    forms: Mapping[str, Any],
    space: fem.FunctionSpace,
    u: fem.Function | None,
    t_end: float | None,
    bcs: Any,
    u0: Any,
    subdomains: Any,
    outputs: Any,
    petsc_options: Any,
) -> SteppedStatement:
    """``forms`` has ``"m"``, and ``"F"`` in the Function ``u`` or else ``"a"`` and ``"L"``."""
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx(space.mesh)
    if forms["m"] is None and t_end is not None:
        forms = {**forms, "m": product}
    outputs = checks.read_outputs(outputs, space)
    tags, cell_parts = read_subdomains(space.mesh, subdomains)
    layout, kernels, unknown = layout_of(space), Kernels(space), Unknown(space)

    splitter = Splitter(space.mesh, t_end, stepped=True)
    function = None if u is None else splitter.reader.copy(u, "F")
    residual = Residual(splitter, unknown, function)
    for where, form in forms.items():
        residual.add(form, where)
    stiffness, mass = residual.terms("a"), residual.terms("m")
    norm = splitter.form(product, "The L2 product", 2, signals=False)
    lifts, fixed = lift_terms(splitter, bcs, space, layout)
    initial = initial_terms(splitter, u0, space)
    functionals, peaks = expand_outputs(outputs, splitter, kernels, layout, tags, cell_parts)
    parameters, inputs = checks.read_symbols(splitter.reader.symbols)
    _require_ranges(inputs, {each.name for each in parameters.input_ranges})

    facets = [one for term in stiffness + mass for one in term.sources if one.rule.kind != "cell"]
    couplings = dict.fromkeys(one.region for one in facets if one.rule.kind == "interior_facet")
    partition = partition_of(space, layout, tags, cell_parts, couplings, fixed)
    matrices = MatrixAssembler(kernels, partition, cell_parts, [*norm[0].sources, *facets])
    statement = Statement(
        space=space,
        layout=layout,
        partition=partition,
        cell_parts=cell_parts,
        parameters=parameters,
        inputs=inputs,
        t_end=t_end,
        stiffness=FormTerms("a", stiffness, matrices),
        mass=FormTerms("m", mass, matrices),
        norm=FormTerms("The L2 product", norm, matrices),
        loads=FormTerms("L", residual.terms("L"), VectorAssembler(kernels, layout.size)),
        lifts=FormTerms("A boundary value", lifts, Interpolator(kernels)),
        initial=FormTerms("u0", initial, Interpolator(kernels)),
        outputs=functionals,
        petsc_options=checks.read_options(petsc_options),
        peaks=peaks,
    )
    _check_terms(statement)
    guess = np.zeros(layout.size) if function is None else function.x.array
    return _assembled(statement, residual, unknown, guess, linear=u is None)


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
            if not term.exact:
                raise FormError(
                    f"{expansion.where} holds {graph.text(term.mixed)}, which is no sum of "
                    "products of position and the rest. In a nonlinear or time-varying problem "
                    "only the equation may hold such a factor. Write it as such a sum."
                )
            if "input" not in _kinds(term.coefficient):
                check_finite(term.coefficient, term.coefficient, statement, expansion.where)
            elif expansion is statement.initial:
                raise FormError("An Input stands in u0, which is one state. Use a Parameter.")


def _assembled(
    statement: Statement, residual: Residual, unknown: Unknown, guess: Array, linear: bool
) -> SteppedStatement:
    layout, factors, assembler = statement.layout, {graph.ONE: 0}, statement.norm.assembler
    assert isinstance(assembler, MatrixAssembler)

    def acting(expansion: FormTerms) -> list[tuple[int, Column]]:
        return [
            (factors.setdefault(each.coefficient, len(factors)), each)
            for each in expansion.columns
            if layout.max(len(each.entries.values))
        ]

    def vectors(expansion: FormTerms) -> ScaledVectors:
        found = acting(expansion)
        dense = np.zeros((layout.size, len(found)))
        for at, (_, column) in enumerate(found):
            dense[column.entries.indices, at] = column.entries.values
        return ScaledVectors(np.array([index for index, _ in found], int), sparse.csc_array(dense))

    terms = tuple(
        ScaledMatrix(index, expansion is statement.mass, assembler.whole(column.entries))
        for expansion in (statement.stiffness, statement.mass)
        for index, column in acting(expansion)
    )
    loads, lifts, initial = map(vectors, (statement.loads, statement.lifts, statement.initial))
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
        cell_parts=statement.cell_parts,
        assembler=assembler,
        unknown=unknown,
        factors=TimedFactors(
            expressions, statement.parameters.names, statement.inputs, statement.t_end
        ),
        terms=terms,
        integrals=integrals,
        loads=loads,
        lifts=lifts,
        initial=initial,
        product=assembler.whole(statement.norm.columns[0].entries),
        guess=guess,
        moving=moving,
        summary=summary(statement, "" if linear else title, lines),
    )


def _frame(statement: Statement) -> AffineSystem:
    """The system with no equation. An output's factor that varies becomes its signal."""

    def timed(column: Column) -> Column:
        if _kinds(column.coefficient) <= {"parameter"}:
            return column
        return Column(graph.ONE, column.coefficient, column.entries)

    names = ("stiffness", "mass", "loads", "lifts", "initial")
    empty: dict[str, Any] = {name: replace(getattr(statement, name), terms=[]) for name in names}
    outputs = {
        name: affine_output(
            [*map(timed, each.columns)], statement.parameters.names, statement.layout
        )
        for name, each in statement.outputs.items()
        if name not in statement.peaks
    }
    bare = affine_system(replace(statement, outputs={}, **empty), lambda _: [])
    return replace(bare, outputs=outputs)
