"""Forms as sums of coefficient x signal x something that can be assembled."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, Protocol, TypeVar

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.sorting import canonicalize_metadata

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Template, Values
from dolfinx_ddvs.forms.discrete.regions import Region, Regions, Rule
from dolfinx_ddvs.forms.discrete.sides import covered
from dolfinx_ddvs.forms.separation import graph, products
from dolfinx_ddvs.forms.separation.graph import Derivative, Node, apply, total
from dolfinx_ddvs.forms.separation.products import Product, Role, Sum, joined, select
from dolfinx_ddvs.forms.separation.reader import UflReader, lowered
from dolfinx_ddvs.forms.separation.split import NONLINEAR, Separator
from dolfinx_ddvs.forms.symbols import symbol_of

MAX_TERMS = 10_000
"""The most affine terms in one form. 256 subdomains with eight terms each make 2048."""

Source = TypeVar("Source")
Key = tuple[Node, Node, Node]
"""The coefficient, signal and mixed factor of a term."""
Place = tuple[Region, Rule]
Gathered = dict[Key, dict[Place, list[tuple[Product, float]]]]
"""The products of each term, by where and how they are integrated."""


@dataclass(frozen=True, eq=False)
class Family:
    """Terms that are linear in some ``components``, which change with the mesh's shape.

    ``factor`` is the sum of those times their ``selectors``. ``held`` has the indices of the
    components at each place, and ``place`` moves the mesh for an assembly.
    """

    factor: Node
    selectors: tuple[Node, ...]
    components: tuple[Node, ...]
    held: Mapping[Place, list[int]]
    place: Callable[[Values], None]


class Mapper(Protocol):
    """Writes expressions of a moved mesh on the unmoved one. See `PullBack`."""

    def components(self, expression: Any, where: str) -> list[Node]: ...

    def integrands(
        self, integrand: Any, places: list[Place], where: str
    ) -> Iterator[tuple[Node, list[Place]]]: ...

    def family(self, product: Product) -> Node: ...

    def explicit(self, node: Node) -> Node: ...


@dataclass(frozen=True, eq=False)
class Term(Generic[Source]):
    """``coefficient * signal * sum(sources)``.

    The sources hold the factor ``mixed`` of position with parameters or time. It is the number
    1 in a term that separates exactly, and that of its ``family`` in one that a shape changes.
    """

    coefficient: Node
    signal: Node
    mixed: Node
    sources: tuple[Source, ...]
    family: Family | None = None

    @property
    def exact(self) -> bool:
        return self.mixed == graph.ONE


@dataclass(frozen=True, eq=False)
class Integral:
    """One integrand over one region. ``nature`` says in a word or two what it models."""

    integrand: Sum
    template: Template
    rule: Rule
    region: Region
    nature: str
    rank: int

    @property
    def label(self) -> str:
        return self.region.label

    @property
    def couples(self) -> bool:
        """Whether, as a bilinear one, it joins rows that no one cell has."""
        return self.rule.kind == "interior_facet" or len(set(self.template.factors)) > 1

    def add_to(self, vector: Array, kernels: Kernels, values: Values, where: str) -> None:
        """Assemble a linear form. An output's term without the field goes to the last row."""
        kernels.compile(self.template, self.rule, where)
        if not len(self.region.entities):
            return
        form = kernels.bind(self.template, self.rule, self.region.entities, values)
        if self.rank:
            kernels.spaces.add_load(
                vector[: kernels.spaces.layout.size], form, *self.template.factors
            )
        else:
            vector[-1] += fem.assemble_scalar(form).real


class Splitter:
    """Splits the forms and expressions of one problem into terms."""

    def __init__(self, reader: UflReader, t_end: float | None) -> None:
        self.reader = reader
        self.stepped = False
        """Whether terms are for a time stepper. It is set before anything is split."""
        self.mapper: Mapper | None = None
        """For all that is split once it is set."""
        self._separate = Separator(t_end)
        self._regions = cache(Regions)
        self._t_end = t_end
        # By identity, since UFL compares whole trees. Each entry keeps its expression alive.
        self._lowered: dict[int, tuple[Any, Any]] = {}

    def components(self, expression: Any, where: str) -> list[Node]:
        """A node for each component of a UFL expression, which is read only the first time."""
        ready = self._admit(expression, where)
        if self.mapper is not None:
            return self.mapper.components(ready, where)
        return [self.reader.read(ready, index) for index in np.ndindex(expression.ufl_shape)]

    def _admit(self, expression: Any, where: str) -> Any:
        """The `lowered` expression, with its terminals checked."""
        if id(expression) not in self._lowered:
            symbols, ready = self.reader.survey(expression, where), lowered(expression)
            # ufl.derivative of a residual still holds its load, until the derivative is taken.
            left = {symbol_of(each) for each in traverse_unique_terminals(ready)}
            if any(each.kind == "time" and each in left for each in symbols):
                self.require_window(where)
            self._lowered[id(expression)] = expression, ready
        return self._lowered[id(expression)][1]

    def at_instant(self, node: Node) -> Node:
        """If ``stepped``, time and inputs count as parameters: a step takes one value of each."""

        def leaf(each: Node) -> Node:
            if not each.depends & varying:
                return each
            return Node("parameter", data=each.data, kind=each.op, key=each.data.name)

        varying = graph.TIME | graph.INPUT
        return graph.fold(node, leaf, apply) if self.stepped and node.depends & varying else node

    def require_window(self, where: str) -> None:
        if self._t_end is None:
            raise FormError(
                f"Time stands in {where}, but the problem has no t_end and so is steady. Give "
                "Problem(..., t_end=...), or take Time out."
            )

    def split(self, node: Node, where: str) -> dict[Key, Sum]:
        """For each term, what multiplies its coefficient and signal."""
        found: dict[Key, Sum] = {}
        for product, scale in self._separate(self.at_instant(node), where).items():
            coefficient, rest = select(product, Role.COEFFICIENT)
            signal, rest = select(rest, Role.SIGNAL, Role.INPUT)
            inputs, signal = select(signal, Role.INPUT)
            # Positive coefficients leave the signs to the matrices, where bounds look for them.
            sign = self._separate.sign(joined(coefficient)) if coefficient else 1.0
            timing = apply("mul", joined(inputs), joined(signal))
            mixed = graph.ONE if self.mapper is None else self.mapper.family(rest)
            mixed = joined(select(rest, Role.MIXED)[0]) if mixed == graph.ONE else mixed
            key = (joined(coefficient, sign), timing, mixed)
            terms = found.setdefault(key, {})
            terms[rest] = terms.get(rest, 0.0) + sign * scale
        return found

    def form(self, form: Any, where: str, rank: int) -> list[Term[Integral]]:
        """The terms of a form with ``rank`` arguments."""
        found: Gathered = {}
        for node, places in self.integrands(form, where):
            gather(found, self.split(node, where), places, where)
        return terms_of(found, where, rank)

    def integrands(self, form: Any, where: str) -> Iterator[tuple[Node, list[Place]]]:
        """Each integrand of a form, with the places at which it is integrated."""
        integrals = [] if form is None else form.integrals()
        integrands = [self._admit(each.integrand(), where) for each in integrals]
        meshes = [self.reader.meshes.of(x.ufl_domain(), f"A measure of {where}") for x in integrals]
        rules = _rules(integrals, integrands, meshes)
        shared_data = {
            (each.ufl_domain(), each.integral_type()): each.subdomain_data()
            for each in reversed(integrals)
            if each.subdomain_data() is not None
        }
        found = []
        for integral, integrand, mesh in zip(integrals, integrands, meshes, strict=True):
            kind, data = integral.integral_type(), integral.subdomain_data()
            tags = shared_data.get((integral.ufl_domain(), kind)) if data is None else data
            places = [
                (self._regions(mesh).find(kind, tag, tags, where), rules[_group(integral, tag)])
                for tag in _tags(integral)
            ]
            if self.mapper is None:
                found.append((self.reader.read(integrand), places))
            else:
                found += self.mapper.integrands(integrand, places, where)
        for node, places in covered(self.reader.meshes, found, where):
            yield self.at_instant(node), places


def gather(found: Gathered, split: dict[Key, Sum], places: list[Place], where: str) -> None:
    for place in places:
        for key, terms in split.items():
            found.setdefault(key, {}).setdefault(place, []).extend(terms.items())
    check_count(len(found), where)


def terms_of(found: Gathered, where: str, rank: int) -> list[Term[Integral]]:
    result = []
    for key, places in found.items():
        sources = [
            _integral(own, *place, where, rank)
            for place, terms in places.items()
            for own in _by_factors(products.add(terms))
        ]
        result += [Term(*key, tuple(sources))] if sources else []
    return result


def _by_factors(terms: Sum) -> Iterable[Sum]:
    """The parts of a sum that one kernel can assemble."""
    parts: dict[frozenset[tuple[int, int]], Sum] = {}
    for product, scale in terms.items():
        held = (node.data for node, _ in select(product, Role.ARGUMENT)[0])
        key = frozenset((each.terminal.number(), each.factor) for each in held)
        parts.setdefault(key, {})[product] = scale
    return parts.values()


def check_count(count: int, where: str) -> None:
    if count > MAX_TERMS:
        raise FormError(
            f"{where} separates into more than the limit of {MAX_TERMS} terms. Use fewer "
            "distinct products of parameters and signals."
        )


def summed(terms: Iterable[tuple[Product, float]]) -> Node:
    """One node for a sum, built alike for all sums of one shape whatever their scales."""
    parts = sorted(
        ((joined(product), scale) for product, scale in terms), key=lambda each: each[0].shape
    )
    return total("add", [Node("mul", (graph.number(scale), node)) for node, scale in parts])


def _tags(integral: ufl.Integral) -> tuple[Any, ...]:
    tags = integral.subdomain_id()
    tags = tags if isinstance(tags, tuple) else (tags,)
    return tuple(tag if isinstance(tag, str) else int(tag) for tag in tags)


def _group(integral: ufl.Integral, tag: Any) -> tuple[Any, ...]:
    metadata = canonicalize_metadata(integral.metadata())
    return integral.ufl_domain(), integral.integral_type(), tag, metadata


def _rules(
    integrals: list[ufl.Integral], integrands: list[Any], meshes: list[Mesh]
) -> dict[tuple[Any, ...], Rule]:
    """The rules that FFCx picks for the unseparated form.

    It adds up the integrands that share a kind, a tag and metadata, and gives the sum one rule,
    whose degree is that of the sum plus that of the Jacobian determinant.
    """
    kinds = {(each.ufl_domain(), each.integral_type()): each for each in integrals}
    of_domain = {mesh.ufl_domain(): mesh for mesh in meshes}
    geometry = {kind: compute_integrand_scaling_factor(each)[1] for kind, each in kinds.items()}
    groups: dict[tuple[Any, ...], tuple[dict[str, Any], list[Any]]] = {}
    for integral, integrand in zip(integrals, integrands, strict=True):
        for tag in _tags(integral):
            groups.setdefault(_group(integral, tag), (integral.metadata(), []))[1].append(integrand)
    rules = {}
    for group, (metadata, summands) in groups.items():
        degree = metadata.get("quadrature_degree", -1)
        if degree < 0:
            degree = max(np.max(estimate_total_polynomial_degree(each)) for each in summands)
            degree += np.max(geometry[group[:2]])
        scheme, custom = metadata.get("quadrature_rule", "default"), None
        if scheme == "custom":
            custom = metadata["quadrature_points"], metadata["quadrature_weights"]
        for element in (element for each in summands for element in extract_elements(each)):
            custom = element.custom_quadrature() if element.has_custom_quadrature else custom
        rule = rules[group] = Rule(of_domain[group[0]], group[1], int(degree), scheme)
        if custom is not None:
            points = tuple(map(tuple, np.asarray(custom[0]).tolist()))
            rules[group] = replace(rule, scheme="custom", points=points, weights=tuple(custom[1]))
    return rules


def _integral(terms: Sum, region: Region, rule: Rule, where: str, rank: int) -> Integral:
    orders = set()
    for product in terms:
        arguments = select(product, Role.ARGUMENT)[0]
        data: list[Derivative] = [node.data for node, power in arguments for _ in range(power)]
        numbers = sorted(each.terminal.number() for each in data)
        if len(set(numbers)) < len(numbers):
            raise FormError(
                f"{where} is nonlinear in its test or trial function, in "
                f"{graph.text(joined(arguments))}. {NONLINEAR}"
            )
        if numbers != list(range(rank)):
            kind = "bilinear" if rank == 2 else "linear"
            remedy = "Split a residual F with ufl.lhs(F) and ufl.rhs(F)."
            raise FormError(
                f"{where} must be {kind}, but its term on {region.label} has {len(numbers)} of "
                f"the test and trial functions. {remedy}"
            )
        orders.add(sum(each.order > 0 for each in data))
    names = ("reaction", "advection", "diffusion") if where == "a" else ("", "", "")
    nature = " + ".join(filter(None, (names[order] for order in sorted(orders, reverse=True))))
    return Integral(terms, Template([summed(terms.items())]), rule, region, nature, rank)
