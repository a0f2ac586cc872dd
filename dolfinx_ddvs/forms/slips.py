"""Refusals of forms that were copied from a time loop, in which a Function followed the solution.

Here a Function is fixed data. Two signs show that it may not have been meant so: it stands where
a time step has the previous solution, or it is ``u0``. Both are read from the forms' structure
and their Constants, never from names or a Function's values, and so every rank finds the same.
``ufl.variable(f)`` declares that ``f`` is data.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.expand_indices import IndexExpander
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.separation.reader import lowered
from dolfinx_ddvs.forms.symbols import symbol_of

MOST_TERMS = 1000
"""What would multiply out to more terms stays one factor. No time difference is so long."""
_UNKNOWN = "unknown"
_Products = list[tuple[complex, tuple[Any, ...]]]


@dataclass(frozen=True, eq=False)
class _Monomial:
    """``number`` times a product, in the residual ``a - L``.

    ``pattern`` is equal for products that differ only in which fields they hold, and ``fields``
    counts those. Scalar Constants are part of ``number``, so that ``dt`` may be spelt in two ways.
    """

    number: float
    pattern: Any
    fields: Counter[Any]
    in_cells: bool
    differentiated: bool


def refuse_slips(
    forms: Mapping[str, Any], spaces: Sequence[Any], u: Sequence[Any], u0: Sequence[Any]
) -> None:
    """Check a transient problem's ``m``, and its ``F`` in ``u`` or else its ``a`` and ``L``.

    ``u`` and ``u0`` have an entry for each of the ``spaces``, but a linear problem has no ``u``.
    """
    integrals = {
        where: form.integrals() for where, form in forms.items() if isinstance(form, ufl.Form)
    }
    nodes = [
        node
        for listed in integrals.values()
        for integral in listed
        for node in unique_post_traversal(integral.integrand())
    ]
    declared = {node.ufl_operands[0] for node in nodes if isinstance(node, classes.Variable)}
    elements = [x for V in spaces for x in (V.ufl_element(), *V.ufl_element().sub_elements)]
    fields: dict[Any, Any] = {
        node: node
        for node in nodes
        if isinstance(node, fem.Function) and node not in {*u, *declared}
        if node.ufl_element() in elements or _among(node, u0)
    }
    if not fields:
        return
    trials = (node for node in nodes if isinstance(node, classes.Argument) and node.number() == 1)
    reader = _SlipFinder(fields | dict.fromkeys(u or trials, _UNKNOWN))
    terms = {
        where: [term for each in listed for term in reader.read(each, -1 if where == "L" else 1)]
        for where, listed in integrals.items()
    }
    residual = [term for where, listed in terms.items() if where != "m" for term in listed]
    differences = list(_differences(residual))
    for new, old, *_ in differences:
        # Even u v = f v may be a step of length 1, as well as a reaction and a source.
        if new.in_cells and not new.differentiated:
            raise _pasted_step(next(iter(old.fields - new.fields)))
    if not u:
        # A body may well start at the temperature of its surroundings: h (u - u0) v ds.
        ambient = {old for new, *olds in differences if not new.in_cells for old in olds}
        for where, listed in terms.items():
            for held in (w for each in listed if each not in ambient for w in each.fields):
                if _among(held, u0):
                    raise _frozen(held, where)


def _pasted_step(previous: fem.Function) -> FormError:
    return FormError(
        "The forms are those of one time step: they hold the difference between the unknown and "
        f"the Function {previous.name!r}, which would never advance, and the problem adds a time "
        "derivative of its own. Leave out that difference and dt, and give the capacity as m and "
        "the first values as u0. If the Function is fixed data, such as a source or an ambient "
        "temperature, write ufl.variable(f) in place of f in the forms."
    )


def _frozen(u0: fem.Function, where: str) -> FormError:
    return FormError(
        f"The Function {u0.name!r} is u0 and also stands in {where}, where it would be frozen at "
        "its initial values. If it is the unknown, write the trial function in its place, or use "
        "NonlinearProblem if the form is not linear in it. If it is fixed data, write "
        "ufl.variable(f) in place of f in the forms."
    )


def _among(function: Any, u0: Sequence[Any]) -> bool:
    """Whether a Function is an initial value, or a view of one such as ``u0.sub(0)``."""
    arrays = (each.x._cpp_object for each in u0 if isinstance(each, fem.Function))
    return isinstance(function, fem.Function) and any(function.x._cpp_object is x for x in arrays)


def _differences(residual: list[_Monomial]) -> Iterator[tuple[_Monomial, ...]]:
    """A term in the unknown, then those that would cancel it if their Functions were the unknown.

    One such term makes ``c (u - w)``, and two make the ``c (3 u - 4 w + w')`` of BDF2.
    """
    groups = defaultdict(list)
    for each in residual:
        groups[each.in_cells, each.pattern].append(each)
    for group in groups.values():
        for new in (each for each in group if _UNKNOWN in each.fields and each.number):
            olds = [
                each
                for each in group
                if set(new.fields - each.fields) == {_UNKNOWN} and each.fields - new.fields
            ]
            signs = [e for e in olds if e.number > 0], [e for e in olds if e.number < 0]
            for chosen in (*product(olds), *product(*signs)):
                if math.isclose(-new.number, sum(each.number for each in chosen)):
                    yield new, *chosen


class _Expander(IndexExpander):
    """UFL's expansion into components, but with one visit to a scalar that is used often."""

    def __init__(self) -> None:
        super().__init__()
        self._scalars: dict[Any, Any] = {}

    def visit(self, node: Any) -> Any:
        if not node.ufl_operands or node.ufl_shape or node.ufl_free_indices:
            return super().visit(node)
        if node not in self._scalars:
            self._scalars[node] = super().visit(node)
        return self._scalars[node]

    def variable(self, node: Any) -> Any:
        return self.visit(node.ufl_operands[0])


class _SlipFinder:
    """Multiplies integrands out. ``fields`` maps terminals to what they are counted as."""

    def __init__(self, fields: Mapping[Any, Any]) -> None:
        self._fields = fields
        self._numbering: dict[Any, int] = {}
        self._patterns: dict[Any, int] = {}
        self._held: dict[Any, frozenset[Any]] = {}
        self._products: dict[Any, _Products] = {}

    def read(self, integral: ufl.Integral, sign: int) -> Iterator[_Monomial]:
        integrand = _Expander().visit(lowered(integral.integrand()))
        for node in unique_post_traversal(integrand):
            self._visit(node)
        for number, factors in self._products[integrand]:
            held = [self._held[each] for each in factors]
            yield _Monomial(
                number=sign * number.real,
                pattern=tuple(sorted(self._patterns[each] for each in factors)),
                fields=Counter(each for one in held for each in one),
                in_cells=integral.integral_type() == "cell",
                differentiated=any(map(_is_derivative, factors)),
            )

    def _visit(self, node: Any) -> None:
        key: Any
        operands = node.ufl_operands
        whole = operands[0] if isinstance(node, classes.Indexed) else node
        if whole in self._fields:
            key, held = _UNKNOWN, frozenset([self._fields[whole]])
        else:
            inner = [self._patterns[each] for each in operands]
            commutes = isinstance(node, classes.Sum | classes.Product)
            key = (type(node), *(sorted(inner) if commutes else inner)) if operands else node
            held = frozenset().union(*(self._held[each] for each in operands))
        self._patterns[node] = self._numbering.setdefault(key, len(self._numbering))
        self._held[node] = held
        self._products[node] = self._multiplied_out(node)

    def _multiplied_out(self, node: Any) -> _Products:
        inner = [self._products[each] for each in node.ufl_operands]
        if isinstance(node, classes.ScalarValue):
            return [(complex(node), ())]
        if isinstance(node, fem.Constant) and not node.ufl_shape and symbol_of(node) is None:
            return [(complex(node.value), ())]
        if isinstance(node, classes.Sum) and len(inner[0]) + len(inner[1]) <= MOST_TERMS:
            return inner[0] + inner[1]
        if isinstance(node, classes.Conj | classes.Real):
            return inner[0]
        if isinstance(node, classes.Division) and (divisor := _number_of(inner[1])):
            inner[1] = [(1 / divisor, ())]
        elif isinstance(node, classes.Division) and not _is_reciprocal(node):
            self._visit(one := classes.IntValue(1))
            self._visit(reciprocal := one / node.ufl_operands[1])
            inner[1] = self._products[reciprocal]
        elif not isinstance(node, classes.Product):
            return [(1, (node,))]
        if len(inner[0]) * len(inner[1]) > MOST_TERMS:
            return [(1, (node,))]
        return [(a * b, left + right) for a, left in inner[0] for b, right in inner[1]]


def _is_reciprocal(node: classes.Division) -> bool:
    return node.ufl_operands[0] == classes.IntValue(1)


def _number_of(products: _Products) -> complex:
    """Their sum if they are all numbers, and otherwise 0."""
    return 0 if any(factors for _, factors in products) else sum(number for number, _ in products)


def _is_derivative(factor: Any) -> bool:
    return any(isinstance(each, classes.Grad) for each in unique_post_traversal(factor))
