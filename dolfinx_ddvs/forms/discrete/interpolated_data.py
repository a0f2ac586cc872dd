"""Initial and boundary values: expressions that are interpolated into the space."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Template, Values
from dolfinx_ddvs.forms.discrete.partition import cell_rows
from dolfinx_ddvs.forms.discrete.terms import Key, Splitter, Term, check_count
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.separation.products import Sum, joined
from dolfinx_ddvs.forms.separation.reader import real_values
from dolfinx_ddvs.system.parallel import collective

Path = tuple[int, ...]
"""A sub-space: ``(1, 0)`` is ``V.sub(1).sub(0)``."""


@dataclass(frozen=True, eq=False)
class Patch:
    """Some ``rows`` of a sub-space that is not mixed, and the ``cells`` that they touch."""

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
        patch, function = self.patch, fem.Function(kernels.space, dtype=np.float64)
        source = self._interpolable(kernels, values, where)
        descend(function, patch.path).interpolate(source, patch.cells)
        vector[patch.rows] += function.x.array[patch.rows]

    def _interpolable(self, kernels: Kernels, values: Values, where: str) -> Any:
        if all(node.op == "number" for node in self.components):  # needs no compiler
            levels = np.array([node.data for node in self.components])
            return lambda x: np.repeat(levels[:, None], x.shape[1], axis=1)
        space = self.patch.space
        template, points = Template(self.components), space.element.interpolation_points
        return kernels.expression(template, tuple(space.value_shape), points, values, where)


NodalSource = Interpolant | SparseVector
"""Values of unknowns, yet to be interpolated or known already."""


def descend(whole: Any, path: Path) -> Any:
    """A sub-space of a space, or a sub-function of a Function."""
    for index in path:
        whole = whole.sub(index)
    return whole


def simple_spaces(space: fem.FunctionSpace, path: Path) -> Iterator[tuple[Path, Any]]:
    """The sub-spaces under ``path`` that are not mixed, in the order of their components."""
    sub = descend(space, path)
    if not sub.ufl_element().is_mixed:
        yield path, sub
        return
    for index in range(sub.num_sub_spaces):
        yield from simple_spaces(space, (*path, index))


def same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether two spaces number the same unknowns alike, if perhaps made apart."""
    if first.ufl_domain() != second.ufl_domain() or first.ufl_element() != second.ufl_element():
        return False
    if first.component() or second.component():
        return False
    return all(first.mesh.comm.allgather(np.array_equal(first.dofmap.list, second.dofmap.list)))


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
    space: fem.FunctionSpace,
    path: Path,
    mask: Array,
    where: str,
) -> list[Term[NodalSource]]:
    """The terms of an expression on the sub-space ``path``, at the rows in ``mask``."""
    terms: list[Term[NodalSource]] = []
    remaining = list(components)
    for sub_path, sub in simple_spaces(space, path):
        rows = cell_rows(sub)
        chosen = mask[rows]
        cells = np.flatnonzero(chosen.any(axis=1)).astype(np.int32)
        patch = Patch(sub_path, sub, np.unique(rows[chosen]), cells)
        found: dict[Key, list[Sum]] = {}
        for index in range(sub.value_size):
            for key, rest in splitter.split(remaining.pop(0), where).items():
                found.setdefault(key, [{}] * sub.value_size)[index] = rest
        for key, sums in found.items():
            parts = [graph.total("add", [joined(*one) for one in each.items()]) for each in sums]
            terms.append(Term(*key, (Interpolant(tuple(parts), patch),)))
    return terms


def merged(terms: Sequence[Term[NodalSource]], where: str) -> list[Term[NodalSource]]:
    sources: dict[Key, tuple[NodalSource, ...]] = {}
    for term in terms:
        key = (term.coefficient, term.signal, term.mixed)
        sources[key] = sources.get(key, ()) + term.sources
    check_count(len(sources), where)
    return [Term(*key, each) for key, each in sources.items()]


def known(values: Array) -> Term[NodalSource]:
    return Term(graph.ONE, graph.ONE, graph.ONE, (SparseVector.of(values),))


def initial_terms(splitter: Splitter, u0: Any, space: fem.FunctionSpace) -> list[Term[NodalSource]]:
    """The terms of the initial value. Time, if it stands there, is zero."""
    if u0 is None:
        return []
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
        return [known(splitter.reader.copy(u0, "u0").x.array)]
    components = splitter.components(as_expression(u0, tuple(space.value_shape), "u0"), "u0")
    for index, node in enumerate(components):
        if inputs := graph.leaves(node, graph.INPUT):
            raise FormError(
                f"{inputs[0].data} stands in u0, but inputs belong in L and in boundary values. "
                "Use a Parameter."
            )
        components[index] = graph.substitute(node, dict.fromkeys(graph.leaves(node, graph.TIME), 0))
    everywhere = np.ones(len(fem.Function(space).x.array), bool)
    return merged(nodal_terms(splitter, components, space, (), everywhere, "u0"), "u0")


class Interpolator:
    """Gives the values of unknowns, equal on all ranks that hold them."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels = kernels

    def __call__(self, sources: Sequence[NodalSource], values: Values, where: str) -> SparseVector:
        dofmap = self.kernels.space.dofmap
        total = la.vector(dofmap.index_map, dofmap.index_map_bs, np.float64)
        for source in sources:
            source.add_to(total.array, self.kernels, values, where)
        total.scatter_forward()
        return SparseVector.of(total.array)
