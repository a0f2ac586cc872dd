"""A problem's forms and data, separated, checked and ready to assemble."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms import checks
from dolfinx_ddvs.forms.assembly.ports import Port, read_ports
from dolfinx_ddvs.forms.discrete.assembler import MatrixAssembler, SparseVector, VectorAssembler
from dolfinx_ddvs.forms.discrete.boundary import boundary_values, lift_terms, read_conditions
from dolfinx_ddvs.forms.discrete.interpolated_data import Interpolator, initial_terms
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Values
from dolfinx_ddvs.forms.discrete.partition import layout_of, partition_of, read_subdomains
from dolfinx_ddvs.forms.discrete.terms import Splitter, Term
from dolfinx_ddvs.forms.members import members_of
from dolfinx_ddvs.forms.nonlinear.integrals import Unknown
from dolfinx_ddvs.forms.nonlinear.residual import Residual
from dolfinx_ddvs.forms.outputs.kind import OutputContext
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.shape.families import with_families
from dolfinx_ddvs.forms.shape.motion import Motion
from dolfinx_ddvs.forms.shape.pull_back import PullBack
from dolfinx_ddvs.forms.shape.shape import motion_of
from dolfinx_ddvs.forms.slips import refuse_slips
from dolfinx_ddvs.forms.stepping import needs_stepping
from dolfinx_ddvs.forms.watch import Watch
from dolfinx_ddvs.symbolic.bounds import find_nonfinite
from dolfinx_ddvs.symbolic.parameters import ParameterSpace
from dolfinx_ddvs.system.affine import Nodes, Partition
from dolfinx_ddvs.system.members import Members
from dolfinx_ddvs.system.parallel import Layout
from dolfinx_ddvs.system.prolongation import Constrained, Prolongation


@dataclass(frozen=True, eq=False)
class Column:
    """``coefficient * signal * entries``: one assembled term."""

    coefficient: Node
    signal: Node
    entries: SparseVector
    symmetric: bool = False
    """Whether it combines symmetric matrices, and so is one but for rounding that has grown."""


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
        if term.family is not None:
            term.family.place(values)
        entries = self.assembler(term.sources, values, self.where)
        comm = self.assembler.kernels.space.mesh.comm
        if not all(comm.allgather(np.isfinite(entries.values).all())):
            place = ", ".join(f"{leaf.data.name} = {value:g}" for leaf, value in values.items())
            factor = graph.apply("mul", term.coefficient, graph.ONE if term.family else term.mixed)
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
class ProblemData:
    """A problem's arguments beside its forms, not yet checked.

    ``prolongation`` is the matrix that `Constrained.of` takes.
    """

    bcs: Any
    u0: Any
    subdomains: Any
    outputs: Any
    petsc_options: Any
    ports: Any = None
    shape: Any = None
    prolongation: sparse.csr_array | None = None


@dataclass(frozen=True, eq=False)
class Statement:
    """All that a problem was given, on the rows of its ``space``.

    A problem that is stepped has a ``residual``, with the terms that are evaluated at points. Time
    and inputs then stand in the coefficients, and all signals are 1.
    """

    space: fem.FunctionSpace
    layout: Layout
    partition: Partition
    cell_parts: Array
    prolongation: Prolongation
    motion: Motion | None
    parameters: ParameterSpace
    inputs: tuple[str, ...]
    t_end: float | None
    matrices: MatrixAssembler
    stiffness: FormTerms
    mass: FormTerms
    norm: FormTerms
    loads: FormTerms
    lifts: FormTerms
    initial: FormTerms
    outputs: Mapping[str, FormTerms]
    peaks: Mapping[str, Nodes]
    ports: Mapping[str, Port]
    petsc_options: Mapping[str, Any]
    residual: Residual | None
    watch: Watch

    @property
    def expansions(self) -> list[FormTerms]:
        data = [self.stiffness, self.mass, self.loads, self.lifts, self.initial]
        return [*data, *self.outputs.values()]

    @property
    def exact(self) -> bool:
        return not any(each.inexact for each in self.expansions)

    @property
    def output_names(self) -> tuple[str, ...]:
        """The linear outputs and then the peaks, which is the order in which training has them."""
        return (*(name for name in self.outputs if name not in self.peaks), *self.peaks)

    @property
    def comm(self) -> Any:
        return self.layout.comm

    def require_unchanged(self) -> None:
        self.watch.require_unchanged()

    @cached_property
    def members(self) -> Members:
        """Those of the full-order system's rows."""
        return self.prolongation.members(members_of(self.space))


def read_statement(weak: checks.WeakForm, data: ProblemData) -> Statement:
    """Check and separate a problem's arguments. Nothing is compiled yet. Collective."""
    space, t_end, forms = weak.space, weak.t_end, weak.forms
    outputs = checks.read_outputs(data.outputs, space, data.shape is not None)
    petsc_options = checks.read_options(data.petsc_options)
    conditions = read_conditions(data.bcs, space)
    tags, cell_parts = read_subdomains(space.mesh, data.subdomains)
    layout, kernels, splitter = layout_of(space), Kernels(space), Splitter(space.mesh, t_end)

    named = {**forms, **{f"Output {name!r}": each.form for name, each in outputs.items()}}
    splitter.stepped = weak.u is not None or needs_stepping(
        splitter, named, boundary_values(conditions)
    )
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx(space.mesh)
    norm, motion = splitter.form(product, "The L2 product", 2), motion_of(data.shape, space.mesh)
    if pull_back := motion and PullBack(motion, splitter.reader):
        splitter.mapper = pull_back
        forms = {**forms, "m": product if forms["m"] is None and t_end else forms["m"]}
    residual = _residual(splitter, weak, product) if splitter.stepped else None
    stiffness, mass, loads = (
        residual.terms(name) if residual else splitter.form(forms[name], name, rank)
        for name, rank in (("a", 2), ("m", 2), ("L", 1))
    )
    lifts, fixed = lift_terms(splitter, conditions, space, layout)
    initial = initial_terms(splitter, data.u0, space)
    context = OutputContext(
        space, layout, tags, cell_parts, splitter, motion.geometry if motion else None
    )
    read = {name: each.read(context, f"Output {name!r}") for name, each in outputs.items()}
    terms: dict[Any, Any] = {(name,): each.terms for name, each in read.items()}
    if pull_back:
        terms = with_families(terms | {"a": stiffness, "m": mass, "L": loads}, pull_back)
        stiffness, mass, loads = terms["a"], terms["m"], terms["L"]
    parameters, inputs = checks.read_symbols(splitter.reader.symbols)
    if t_end is not None:
        refuse_slips(weak.forms, space, weak.u, data.u0)

    facets = [one for term in stiffness + mass for one in term.sources if one.rule.kind != "cell"]
    couplings = dict.fromkeys(one.region for one in facets if one.rule.kind == "interior_facet")
    partition = partition_of(space, layout, tags, cell_parts, couplings, fixed)
    matrices = MatrixAssembler(kernels, partition, cell_parts, [*norm[0].sources, *facets])
    interpolator, functionals = Interpolator(kernels), VectorAssembler(kernels, layout.size + 1)
    unit = FormTerms("The L2 product", norm, matrices)
    unit_mass = forms["m"] is None and t_end is not None and residual is None
    watched = {**forms, **{f"the output {name!r}": each.form for name, each in outputs.items()}}
    return Statement(
        space=space,
        layout=layout,
        partition=partition,
        cell_parts=cell_parts,
        prolongation=_prolongation(data.prolongation, layout, partition, splitter.stepped),
        motion=motion,
        parameters=parameters,
        inputs=inputs,
        t_end=t_end,
        matrices=matrices,
        stiffness=FormTerms("a", stiffness, matrices),
        mass=unit if unit_mass else FormTerms("m", mass, matrices),
        norm=unit,
        loads=FormTerms("L", loads, VectorAssembler(kernels, layout.size)),
        lifts=FormTerms("A boundary value", lifts, interpolator),
        initial=FormTerms("u0", initial, interpolator),
        outputs={k: FormTerms(f"Output {k!r}", terms[k,], functionals) for k in read},
        peaks={name: each.nodes for name, each in read.items() if each.nodes is not None},
        ports=read_ports(data.ports, space),
        petsc_options=petsc_options,
        residual=residual,
        watch=Watch(space.mesh, watched, conditions, weak.u),
    )


def _residual(splitter: Splitter, weak: checks.WeakForm, product: ufl.Form) -> Residual:
    function = None if weak.u is None else splitter.reader.copy(weak.u, "F")
    residual, forms = Residual(splitter, Unknown(weak.space), function), dict(weak.forms)
    mass = forms.pop("m")
    residual.add(product if mass is None and weak.t_end is not None else mass, "m")
    for where, form in forms.items():
        residual.add(form, where)
    return residual


def _prolongation(
    matrix: sparse.csr_array | None, layout: Layout, partition: Partition, stepped: bool
) -> Prolongation:
    if matrix is None:
        return Prolongation()
    if stepped:
        raise FormError(
            "Constraints between unknowns need a linear problem whose operator is constant in "
            "time. Impose them weakly in the forms."
        )
    return Constrained.of(matrix, layout, partition)


def require_finite(statement: Statement) -> None:
    """Refuse a linear problem's coefficients and signals unless they are finite in range."""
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
