"""A problem's forms and data, separated, checked and ready to assemble."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms import checks
from dolfinx_ddvs.forms.assembly.ports import Port, read_ports
from dolfinx_ddvs.forms.constraints import read_constraints
from dolfinx_ddvs.forms.discrete.assembler import MatrixAssembler, SparseVector, VectorAssembler
from dolfinx_ddvs.forms.discrete.boundary import boundary_values, lift_terms, read_conditions
from dolfinx_ddvs.forms.discrete.interpolated_data import (
    Interpolator,
    initial_terms,
    initial_values,
    merged,
)
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Values
from dolfinx_ddvs.forms.discrete.partition import Subdomains
from dolfinx_ddvs.forms.discrete.terms import Splitter, Term
from dolfinx_ddvs.forms.members import members_of
from dolfinx_ddvs.forms.nonlinear.integrals import Unknown
from dolfinx_ddvs.forms.nonlinear.residual import Residual
from dolfinx_ddvs.forms.outputs.derived import Derived, derived_outputs
from dolfinx_ddvs.forms.outputs.kind import OutputContext, OutputTerms
from dolfinx_ddvs.forms.point_sources import read_point_sources
from dolfinx_ddvs.forms.product_space import ProductSpace
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.separation.reader import UflReader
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
from dolfinx_ddvs.system.prolongation import Prolongation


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
        comm = self.assembler.kernels.comm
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
    """A problem's arguments beside its forms, not yet checked."""

    bcs: Any
    u0: Any
    subdomains: Any
    outputs: Any
    petsc_options: Any
    ports: Any = None
    shape: Any = None
    mpc: Any = None
    point_sources: Any = ()


@dataclass(frozen=True, eq=False)
class Statement:
    """All that a problem was given, on the rows of its ``spaces``.

    Those begin with the user's, which are ``shown``, and end with the Reals of `Derived` outputs.

    A problem that is stepped has a ``residual``, with the terms that are evaluated at points. Time
    and inputs then stand in the coefficients, and all signals are 1.
    """

    spaces: ProductSpace
    shown: ProductSpace
    partition: Partition
    subdomains: Subdomains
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
    probes: Mapping[str, tuple[float, ...]]
    ports: Mapping[str, Port]
    petsc_options: Mapping[str, Any]
    residual: Residual | None
    watch: Watch

    @property
    def space(self) -> fem.FunctionSpace:
        """The first, which is the only one of a part of an assembly."""
        return self.spaces[0]

    @property
    def layout(self) -> Layout:
        return self.spaces.layout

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
        return self.prolongation.members(members_of(self.spaces, self.t_end is None))


def read_statement(weak: checks.WeakForm, data: ProblemData) -> Statement:
    """Check and separate a problem's arguments. Nothing is compiled yet. Collective."""
    shown, t_end, forms, meshes = weak.spaces, weak.t_end, weak.forms, weak.spaces.meshes
    outputs = checks.read_outputs(data.outputs, shown, data.shape is not None)
    petsc_options = checks.read_options(data.petsc_options)
    conditions, sources = read_conditions(data.bcs), read_point_sources(data.point_sources)
    u0, splitter = (
        initial_values(data.u0, shown),
        Splitter(UflReader(meshes, shown.factor_of), t_end),
    )
    derived = derived_outputs(splitter, outputs)
    spaces = ProductSpace([*shown, *(each.space for each in derived)], shown.listed, meshes)
    subdomains, layout, kernels = (
        Subdomains.read(spaces, data.subdomains),
        spaces.layout,
        Kernels(spaces),
    )

    named = {**forms, **{f"Output {name!r}": each.form for name, each in outputs.items()}}
    strengths = {each.where: each.strength for each in sources}
    splitter.stepped = bool(weak.u or derived) or needs_stepping(
        splitter, named, boundary_values(conditions) | strengths
    )
    splitter.reader.factor_of = spaces.factor_of
    norm = splitter.form(_product(spaces, range(len(spaces))), "The L2 product", 2)
    identities, read = _derived_terms(splitter, spaces, derived)
    product, motion = _product(spaces, range(len(shown))), motion_of(data.shape, meshes)
    if pull_back := motion and PullBack(motion, splitter.reader):
        splitter.mapper = pull_back
        forms = {**forms, "m": product if forms["m"] is None and t_end else forms["m"]}
    residual = _residual(splitter, weak, spaces, product, derived) if splitter.stepped else None
    stiffness, mass, loads = (
        residual.terms(name) if residual else splitter.form(forms[name], name, rank)
        for name, rank in (("a", 2), ("m", 2), ("L", 1))
    )
    lifts, fixed = lift_terms(splitter, conditions, spaces)
    initial = initial_terms(splitter, u0, spaces)
    context = OutputContext(shown, subdomains, splitter, motion.geometry if motion else None)
    read = {k: read.get(k) or each.read(context, f"Output {k!r}") for k, each in outputs.items()}
    terms: dict[Any, Any] = {(name,): each.terms for name, each in read.items()}
    if pull_back:
        terms = with_families(terms | {"a": stiffness, "m": mass, "L": loads}, pull_back)
        stiffness, mass, loads = terms["a"], terms["m"], terms["L"]
    at_points: list[Term[Any]] = [term for each in sources for term in each.terms(context)]
    parameters, inputs = checks.read_symbols(splitter.reader.symbols)
    if t_end is not None:
        refuse_slips(weak.forms, shown, weak.u, u0)

    bilinear = [one for term in stiffness + mass for one in term.sources]
    couplings = [
        one for one in bilinear + (residual.couplings() if residual else []) if one.couples
    ]
    partition = subdomains.partition(couplings, fixed)
    matrices = MatrixAssembler(kernels, partition, subdomains, [*norm[0].sources, *couplings])
    interpolator, functionals = Interpolator(kernels), VectorAssembler(kernels, layout.size + 1)
    unit = FormTerms("The L2 product", norm, matrices)
    unit_mass = forms["m"] is None and t_end is not None and residual is None
    watched = {**forms, **{f"the output {name!r}": each.form for name, each in outputs.items()}}
    return Statement(
        spaces=spaces,
        shown=shown,
        partition=partition,
        subdomains=subdomains,
        prolongation=read_constraints(data.mpc, spaces, partition),
        motion=motion,
        parameters=parameters,
        inputs=inputs,
        t_end=t_end,
        matrices=matrices,
        stiffness=FormTerms("a", stiffness + identities, matrices),
        mass=unit if unit_mass else FormTerms("m", mass, matrices),
        norm=unit,
        loads=FormTerms("L", merged(loads + at_points, "L"), VectorAssembler(kernels, layout.size)),
        lifts=FormTerms("A boundary value", lifts, interpolator),
        initial=FormTerms("u0", initial, interpolator),
        outputs={k: FormTerms(f"Output {k!r}", terms[k,], functionals) for k in read},
        peaks={name: each.nodes for name, each in read.items() if each.nodes is not None},
        probes={name: each.place for name, each in read.items() if each.place},
        ports=read_ports(data.ports, spaces[0]),
        petsc_options=petsc_options,
        residual=residual,
        watch=Watch(meshes.known, watched | strengths, conditions, weak.u),
    )


def _product(spaces: ProductSpace, factors: Iterable[int]) -> ufl.Form:
    """The L2 product of some factors, each on its own mesh."""
    pairs = [(ufl.TrialFunction(spaces[k], k), ufl.TestFunction(spaces[k], k)) for k in factors]
    forms = [ufl.inner(u, v) * ufl.dx(v.ufl_function_space().mesh) for u, v in pairs]
    return ufl.Form([integral for each in forms for integral in each.integrals()])


def _derived_terms(
    splitter: Splitter, spaces: ProductSpace, derived: list[Derived]
) -> tuple[list[Term[Any]], dict[str, OutputTerms]]:
    """The terms of their Reals in ``a``, and the outputs. No shape moves those."""
    factors, outputs = range(len(spaces) - len(derived), len(spaces)), dict[str, OutputTerms]()
    for factor, each in zip(factors, derived, strict=True):
        total = ufl.TestFunction(each.space, factor) * ufl.dx(each.space.mesh)
        outputs.setdefault(each.name, OutputTerms([])).terms.extend(splitter.form(total, "", 1))
    return splitter.form(_product(spaces, factors), "", 2), outputs


def _residual(
    splitter: Splitter,
    weak: checks.WeakForm,
    spaces: ProductSpace,
    product: ufl.Form,
    derived: list[Derived],
) -> Residual:
    functions = [splitter.reader.copy(each, "F") for each in weak.u]
    residual, forms = Residual(splitter, Unknown(spaces), functions), dict(weak.forms)
    mass = forms.pop("m")
    residual.add(product if mass is None and weak.t_end is not None else mass, "m")
    for where, form in forms.items():
        residual.add(form, where)
    for factor, each in enumerate(derived, len(weak.spaces)):
        residual.add_derived(each.form, factor, f"Output {each.name!r}")
    return residual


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
