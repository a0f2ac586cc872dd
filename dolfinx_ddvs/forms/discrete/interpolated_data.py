"""Initial and boundary values: expressions that are interpolated into the space."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Template, Values
from dolfinx_ddvs.forms.discrete.terms import Key, Splitter, Term, check_count
from dolfinx_ddvs.forms.product_space import (
    Path,
    ProductSpace,
    cell_rows,
    descend,
    is_lumped,
    same_space,
    simple_spaces,
)
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.separation.products import Sum, joined
from dolfinx_ddvs.forms.separation.reader import real_values
from dolfinx_ddvs.system.parallel import collective


@dataclass(frozen=True, eq=False)
class Patch:
    """Some ``rows`` of a factor, in a sub-space that is not mixed, and the ``cells`` they touch."""

    factor: int
    path: Path
    space: fem.FunctionSpace
    rows: Array
    cells: Array


@dataclass(frozen=True, eq=False)
class Interpolant:
    """An expression, one node for each component, on a patch."""

    components: tuple[Node, ...]
    patch: Patch

    def add_to(self, vector: Array, kernels: Kernels, values: Values, where: str) -> None:
        patch, spaces = self.patch, kernels.spaces
        function = fem.Function(spaces[patch.factor], dtype=np.float64)
        source = self._interpolable(kernels, values, where)
        descend(function, patch.path).interpolate(source, patch.cells)
        vector[spaces.rows[patch.factor][patch.rows]] += function.x.array[patch.rows]

    def _interpolable(self, kernels: Kernels, values: Values, where: str) -> Any:
        if all(node.op == "number" for node in self.components):  # needs no compiler
            levels = np.array([node.data for node in self.components])
            return lambda x: np.repeat(levels[:, None], x.shape[1], axis=1)
        space = self.patch.space
        template, points = Template(self.components), space.element.interpolation_points
        return kernels.expression(
            template, tuple(space.value_shape), space.mesh, points, values, where
        )


NodalSource = Interpolant | SparseVector
"""Values of unknowns, yet to be interpolated or known already."""


def as_expression(value: Any, shape: tuple[int, ...], where: str) -> Any:
    """``value`` in UFL, with the ``shape`` of the space. One number stands for all components."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, numbers.Number) and shape:
        value = np.full(shape, value).tolist()
    try:
        expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, ValueError):
        expression = None
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(
            f"{where} must be a number, a Function or a UFL expression, not "
            f"{type(value).__name__}. Write position as ufl.SpatialCoordinate(mesh)."
        )
    if expression.ufl_shape != shape or expression.ufl_free_indices:
        raise FormError(
            f"{where} has shape {expression.ufl_shape}, but its space has values of shape "
            f"{shape}. Give one entry for each component, with ufl.as_vector."
        )
    if ufl.algorithms.extract_arguments(expression):
        raise FormError(f"{where} holds a test or trial function. It must be plain data.")
    return expression


def nodal_terms(
    splitter: Splitter,
    components: Sequence[Node],
    spaces: ProductSpace,
    factor: int,
    path: Path,
    mask: Array,
    where: str,
) -> list[Term[NodalSource]]:
    """The terms of an expression on a factor's sub-space ``path``, at the rows in ``mask``."""
    terms: list[Term[NodalSource]] = []
    remaining, space, own = list(components), spaces[factor], mask[spaces.rows[factor]]
    for leaf in (each for each in graph.walk(components) if each.op == "field"):
        if is_lumped(space):
            raise FormError(
                f"{where} holds position, but a Real has one value for all of its mesh."
            )
        terminal = leaf.data.terminal
        mine = isinstance(terminal, ufl.SpatialCoordinate)
        if not mine and ufl.domain.extract_unique_domain(terminal) != space.ufl_domain():
            raise FormError(f"{where} holds {terminal}, which is on another mesh than its space.")
    for sub_path, sub in simple_spaces(space, path):
        rows = cell_rows(sub)
        chosen = own[rows]
        cells = np.flatnonzero(chosen.any(axis=1)).astype(np.int32)
        patch = Patch(factor, sub_path, sub, np.unique(rows[chosen]), cells)
        found: dict[Key, list[Sum]] = {}
        for index in range(sub.value_size):
            for key, rest in splitter.split(remaining.pop(0), where).items():
                found.setdefault(key, [{}] * sub.value_size)[index] = rest
        for key, sums in found.items():
            parts = [graph.total("add", [joined(*one) for one in each.items()]) for each in sums]
            terms.append(Term(*key, (Interpolant(tuple(parts), patch),)))
    return terms


def merged(terms: Sequence[Term[Any]], where: str) -> list[Term[Any]]:
    """With one term for each coefficient, signal and mixed factor."""
    found: dict[Key, Term[Any]] = {}
    for term in terms:
        key = (term.coefficient, term.signal, term.mixed)
        found[key] = (
            replace(term, sources=found[key].sources + term.sources) if key in found else term
        )
    check_count(len(found), where)
    return list(found.values())


def known(values: Array) -> Term[NodalSource]:
    return Term(graph.ONE, graph.ONE, graph.ONE, (SparseVector.of(values),))


def initial_values(u0: Any, spaces: ProductSpace) -> list[Any]:
    """One for each factor. A number, or an expression of one, stands for all."""
    if not spaces.listed or u0 is None:
        return [u0] * len(spaces)
    if isinstance(u0, numbers.Number) or (isinstance(u0, fem.Constant) and not u0.ufl_shape):
        return [u0] * len(spaces)
    if not isinstance(u0, list | tuple) or len(u0) != len(spaces):
        raise FormError(f"u0 must be a list with one entry for each of the {len(spaces)} spaces.")
    return list(u0)


def initial_terms(
    splitter: Splitter, values: Sequence[Any], spaces: ProductSpace
) -> list[Term[NodalSource]]:
    """The terms of the `initial_values`. Time, if it stands there, is zero."""
    given = [(factor, u0) for factor, u0 in enumerate(values) if u0 is not None]
    return merged([x for each in given for x in _initial_terms(splitter, spaces, *each)], "u0")


def _initial_terms(
    splitter: Splitter, spaces: ProductSpace, factor: int, u0: Any
) -> list[Term[NodalSource]]:
    space = spaces[factor]
    if callable(u0) and not isinstance(u0, ufl.core.expr.Expr):
        if splitter.mapper is not None:
            raise TypeError(
                "With a shape, give u0 as a UFL expression, which follows the moved position, or "
                "as a Function, whose values stay with their nodes. A callable could mean either."
            )
        function = fem.Function(space)
        with collective(space.mesh.comm):
            function.interpolate(u0)
            real_values(function.x.array, "u0")
        u0 = function
    if isinstance(u0, np.ndarray) and u0.size > max(1, np.prod(space.value_shape, dtype=int)):
        raise TypeError(
            f"u0 is an array of {u0.size} numbers. For values of the unknowns, put them in the "
            "x.array of a fem.Function, and give that."
        )
    if isinstance(u0, fem.Function) and same_space(u0.function_space, space):
        values, rows = np.zeros(spaces.layout.size), spaces.rows[factor]
        owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        values[rows[:owned]] = splitter.reader.copy(u0, "u0").x.array[:owned]
        return [known(spaces.layout.spread(values[: spaces.layout.owned]))]
    components = splitter.components(as_expression(u0, tuple(space.value_shape), "u0"), "u0")
    for index, node in enumerate(components):
        if inputs := graph.leaves(node, graph.INPUT):
            raise FormError(
                f"{inputs[0].data} stands in u0, but inputs belong in L and in boundary values. "
                "Use a Parameter."
            )
        components[index] = graph.substitute(node, dict.fromkeys(graph.leaves(node, graph.TIME), 0))
    everywhere = np.ones(spaces.layout.size, bool)
    return nodal_terms(splitter, components, spaces, factor, (), everywhere, "u0")


class Interpolator:
    """Gives the values of unknowns, equal on all ranks that hold them."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels = kernels

    def __call__(self, sources: Sequence[NodalSource], values: Values, where: str) -> SparseVector:
        layout = self.kernels.spaces.layout
        total = np.zeros(layout.size)
        for source in sources:
            source.add_to(total, self.kernels, values, where)
        return SparseVector.of(layout.spread(total[: layout.owned]))
