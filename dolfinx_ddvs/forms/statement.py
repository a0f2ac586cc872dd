"""A problem's forms and data, separated, checked and ready to assemble."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms import checks
from dolfinx_ddvs.forms.discrete.assembler import MatrixAssembler, SparseVector, VectorAssembler
from dolfinx_ddvs.forms.discrete.boundary import lift_terms
from dolfinx_ddvs.forms.discrete.interpolated_data import Interpolator, initial_terms
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Values
from dolfinx_ddvs.forms.discrete.partition import layout_of, partition_of, read_subdomains
from dolfinx_ddvs.forms.discrete.terms import Splitter, Term
from dolfinx_ddvs.forms.functionals import OutputAssembler, output_terms
from dolfinx_ddvs.forms.outputs import Probe, Prober
from dolfinx_ddvs.forms.peaks import Peak, peak_nodes
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.symbolic.bounds import find_nonfinite
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.affine import Nodes, Partition
from dolfinx_ddvs.system.parallel import Layout


@dataclass(frozen=True, eq=False)
class Column:
    """``coefficient * signal * entries``: one assembled term."""

    coefficient: Node
    signal: Node
    entries: SparseVector


@dataclass(frozen=True, eq=False)
class FormTerms:
    """The terms of one form or datum, with what assembles them. ``where`` is its name."""

    where: str
    terms: list[Term[Any]]
    assembler: MatrixAssembler | VectorAssembler | Interpolator

    @property
    def inexact(self) -> list[Term[Any]]:
        return [term for term in self.terms if not term.exact]

    def assemble(self, term: Term[Any], values: Values) -> SparseVector:
        """A term without its coefficient and signal. Its mixed factor is taken at ``values``."""
        entries = self.assembler(term.sources, values, self.where)
        comm = self.assembler.kernels.space.mesh.comm
        if not all(comm.allgather(np.isfinite(entries.values).all())):
            place = ", ".join(f"{leaf.data.name} = {value:g}" for leaf, value in values.items())
            factor = graph.apply("mul", term.coefficient, term.mixed)
            raise FormError(
                f"{self.where} is not finite somewhere on the mesh"
                + (f", in its term with {graph.text(factor)}" if factor != graph.ONE else "")
                + (f" at {place}" if place else "")
                + ". Look for a NaN in a Function, a division by zero, or a root or logarithm of "
                "a negative number."
            )
        return entries

    @cached_property
    def columns(self) -> list[Column]:
        """The terms that separate exactly."""
        return [
            Column(term.coefficient, term.signal, self.assemble(term, {}))
            for term in self.terms
            if term.exact
        ]


@dataclass(frozen=True, eq=False)
class Statement:
    """All that a `Problem` was given."""

    space: fem.FunctionSpace
    layout: Layout
    partition: Partition
    cell_parts: Array
    parameters: ParameterSpace
    inputs: tuple[str, ...]
    t_end: float | None
    stiffness: FormTerms
    mass: FormTerms
    norm: FormTerms
    loads: FormTerms
    lifts: FormTerms
    initial: FormTerms
    outputs: Mapping[str, FormTerms]
    petsc_options: Mapping[str, Any]
    peaks: Mapping[str, Nodes] = field(default_factory=dict)

    @property
    def expansions(self) -> list[FormTerms]:
        data = [self.stiffness, self.mass, self.loads, self.lifts, self.initial]
        return [*data, *self.outputs.values()]

    @property
    def exact(self) -> bool:
        return not any(each.inexact for each in self.expansions)


def read_statement(
    a: Any,
    L: Any,
    m: Any,
    t_end: Any,
    bcs: Any,
    u0: Any,
    subdomains: Any,
    outputs: Any,
    petsc_options: Any,
) -> Statement:
    """Check and separate a Problem's arguments. Nothing is compiled yet."""
    t_end = checks.read_window(t_end, m, u0)
    a, L = checks.read_form(a, "a"), checks.read_form(L, "L")
    if m is not None and (m := checks.read_form(m, "m")) is None:
        raise FormError("m is zero. For a steady problem, leave out m and t_end.")
    space = checks.space_of(a, L)
    for form, rank, where in ((a, 2, "a"), (m, 2, "m"), (L, 1, "L")):
        checks.check_arguments(form, space, rank, where)
    outputs = checks.read_outputs(outputs, space)
    petsc_options = checks.read_options(petsc_options)
    tags, cell_parts = read_subdomains(space.mesh, subdomains)
    layout = layout_of(space)

    splitter = Splitter(space.mesh, t_end)
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx(space.mesh)
    stiffness = splitter.form(a, "a", 2, signals=False)
    mass = splitter.form(m, "m", 2, signals=False)
    norm = splitter.form(product, "The L2 product", 2, signals=False)
    loads = splitter.form(L, "L", 1, signals=True)
    lifts, fixed = lift_terms(splitter, bcs, space, layout)
    initial = initial_terms(splitter, u0, space)

    kernels = Kernels(space)
    vectors, interpolator = VectorAssembler(kernels, layout.size), Interpolator(kernels)
    functionals, peaks = expand_outputs(outputs, splitter, kernels, layout, tags, cell_parts)
    parameters, inputs = checks.read_symbols(splitter.reader.symbols)

    facets = [one for term in stiffness + mass for one in term.sources if one.rule.kind != "cell"]
    couplings = dict.fromkeys(one.region for one in facets if one.rule.kind == "interior_facet")
    partition = partition_of(space, layout, tags, cell_parts, couplings, fixed)
    matrices = MatrixAssembler(kernels, partition, cell_parts, [*norm[0].sources, *facets])
    unit = FormTerms("The L2 product", norm, matrices)
    statement = Statement(
        space=space,
        layout=layout,
        partition=partition,
        cell_parts=cell_parts,
        parameters=parameters,
        inputs=inputs,
        t_end=t_end,
        stiffness=FormTerms("a", stiffness, matrices),
        mass=unit if m is None and t_end is not None else FormTerms("m", mass, matrices),
        norm=unit,
        loads=FormTerms("L", loads, vectors),
        lifts=FormTerms("A boundary value", lifts, interpolator),
        initial=FormTerms("u0", initial, interpolator),
        outputs=functionals,
        petsc_options=petsc_options,
        peaks=peaks,
    )
    _check_finite(statement)
    return statement


def expand_outputs(
    outputs: Mapping[str, Any],
    splitter: Splitter,
    kernels: Kernels,
    layout: Layout,
    tags: tuple[int | None, ...],
    cell_parts: Array,
) -> tuple[dict[str, FormTerms], dict[str, Nodes]]:
    """The terms of each output, and the nodes of those that are peaks."""
    assembler, prober = OutputAssembler(kernels, layout.size), Prober(kernels.space)
    expansions, peaks = {}, {}
    for name, output in outputs.items():
        where, terms = f"Output {name!r}", list[Term[Any]]()
        if isinstance(output, Peak):
            peaks[name] = nodes = peak_nodes(output, where, kernels.space, layout, tags, cell_parts)
            marks = SparseVector(nodes.rows, np.ones(len(nodes.rows)), repr(output))
            terms = [Term(graph.ONE, graph.ONE, graph.ONE, (marks,))]
        elif isinstance(output, Probe):
            terms = [Term(graph.ONE, graph.ONE, graph.ONE, (prober(output, where),))]
        else:
            terms = output_terms(splitter, output, where)
        expansions[name] = FormTerms(where, terms, assembler)
    return expansions, peaks


def _check_finite(statement: Statement) -> None:
    factors = {
        node: each.where
        for each in reversed(statement.expansions)
        for term in each.terms
        for node in (term.coefficient, term.signal)
        if node.args
    }
    for node, where in factors.items():
        check_finite(node, node, statement, where)


def check_finite(node: Node, shown: Node, statement: Statement, where: str) -> None:
    """Refuse a function of parameters and time that is not finite, under the name ``shown``."""
    place = find_nonfinite(graph.expression(node), statement.parameters, statement.t_end)
    if place is not None:
        raise not_finite(shown, place, where)


def not_finite(factor: Node, place: Mapping[str, float], where: str) -> FormError:
    at = ", ".join(f"{name} = {value:g}" for name, value in place.items())
    return FormError(
        f"{where} holds the factor {graph.text(factor)}, which is not finite at {at or 'all'}. "
        "Narrow the range, or guard the factor with ufl.conditional."
    )
