"""Dirichlet conditions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.interpolated_data import (
    NodalSource,
    as_expression,
    known,
    merged,
    nodal_terms,
)
from dolfinx_ddvs.forms.discrete.terms import Splitter, Term
from dolfinx_ddvs.forms.meshes import another_mesh
from dolfinx_ddvs.forms.product_space import ProductSpace, cell_rows, unrolled
from dolfinx_ddvs.forms.separation.reader import real_values
from dolfinx_ddvs.forms.symbols import symbol_of
from dolfinx_ddvs.system.parallel import collective


@dataclass(frozen=True, eq=False)
class DirichletBC:
    """What `dirichletbc` returns. ``rows`` are indices into the array of a Function."""

    value: Any
    rows: Array = field(repr=False)
    function_space: fem.FunctionSpace = field(repr=False)


def dirichletbc(value: Any, dofs: Any, V: fem.FunctionSpace | None = None) -> DirichletBC:
    """A Dirichlet condition whose value may depend on position, parameters, time and inputs.

    ``value`` is a UFL expression, a Function or a number, and is interpolated into ``V``, which
    may be a sub-space. ``dofs`` is what ``fem.locate_dofs_topological`` or
    ``fem.locate_dofs_geometrical`` returns, for ``V`` or for ``(V, collapsed V)``.
    """
    if V is None and isinstance(value, fem.Function):
        V = value.function_space
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            "dirichletbc(value, dofs, V) needs the function space, or a sub-space of it, as V; "
            f"got {type(V).__name__}."
        )
    expression = as_expression(value, tuple(V.value_shape), "The boundary value")
    with collective(V.mesh.comm):
        return DirichletBC(expression, _rows(dofs, V), V)


def _rows(dofs: Any, space: fem.FunctionSpace) -> Array:
    indices = np.asarray(dofs)
    paired = indices.ndim == 2 and len(indices) == 2
    if (indices.size and indices.dtype.kind not in "iu") or not (paired or indices.ndim == 1):
        raise TypeError(
            "dofs must be an array of integers, or a pair of them, as fem.locate_dofs_topological "
            f"returns; got an array of {indices.dtype} with shape {indices.shape}."
        )
    indices = indices.astype(np.int64)
    rows = indices[0] if paired else unrolled(indices, space.dofmap.bs)
    if not np.isin(rows, cell_rows(space)).all():
        raise FormError(
            "Some of the dofs of this boundary condition are not in its space V. Locate them in "
            "the same space or sub-space."
        )
    return rows


def lift_terms(
    splitter: Splitter, conditions: list[Any], spaces: ProductSpace
) -> tuple[list[Term[NodalSource]], Array]:
    """The terms of the boundary values, and a mask of the rows that they fix."""
    layout, factors = (
        spaces.layout,
        [_factor_of(bc, spaces, at) for at, bc in enumerate(conditions)],
    )
    last = np.full(layout.size, -1)
    for index, bc in enumerate(conditions):
        each = bc.rows if isinstance(bc, DirichletBC) else bc.dof_indices()[0]
        last[spaces.rows[factors[index]][each]] = index
        if not layout.max(len(each)):
            raise FormError(
                f"bcs[{index}] has no dofs, so it fixes nothing. Check the tag or the marker "
                "that located them, or leave the condition out."
            )
    last = layout.spread(layout.collect(last, np.maximum))

    terms: list[Term[NodalSource]] = []
    for index, bc in enumerate(conditions):
        where, mask = f"bcs[{index}]", last == index
        if isinstance(bc, DirichletBC):
            components = splitter.components(bc.value, where)
            path = tuple(bc.function_space.component())
            terms += nodal_terms(splitter, components, spaces, factors[index], path, mask, where)
        elif (symbol := symbol_of(bc.g)) is not None:
            splitter.reader.check_mesh(symbol.domain, f"{symbol} in {where}")
            if symbol.kind == "time":
                splitter.require_window(where)
            for key, rest in splitter.split(splitter.reader.symbol(symbol), where).items():
                terms.append(Term(*key, (SparseVector.of(rest[()] * mask),)))
        else:
            values = _fixed_values(bc, spaces, factors[index], where)
            terms.append(known(np.where(mask, values, 0.0)))
    return merged(terms, "bcs"), last >= 0


def boundary_values(conditions: list[Any]) -> dict[str, Any]:
    """The values that are UFL expressions, by their names in errors."""
    return {
        f"bcs[{index}]": bc.value
        for index, bc in enumerate(conditions)
        if isinstance(bc, DirichletBC)
    }


def read_conditions(bcs: Any) -> list[Any]:
    """``bcs`` as a list."""
    if bcs is None:
        return []
    conditions = list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for index, bc in enumerate(conditions):
        if not isinstance(bc, DirichletBC | fem.DirichletBC):
            raise TypeError(
                f"bcs[{index}] is a {type(bc).__name__}. Make each condition with "
                "fem.dirichletbc or ddvs.dirichletbc."
            )
    return conditions


def _factor_of(bc: Any, spaces: ProductSpace, index: int) -> int:
    own = getattr(bc.function_space, "_cpp_object", bc.function_space)
    if not any(own.mesh is each.mesh._cpp_object for each in spaces):
        raise another_mesh(f"bcs[{index}]")
    found = [factor for factor, each in enumerate(spaces) if each._cpp_object.contains(own)]
    if not found:
        raise FormError(
            f"bcs[{index}] is not on the space of the unknown or on a sub-space of it, so "
            "DOLFINx would ignore it. Pass V or V.sub(i) as the condition's last argument."
        )
    if len(found) > 1:
        raise FormError(
            f"bcs[{index}] may be meant for any of the spaces {found}, which are one object. Make "
            "each further one with V.clone()."
        )
    return found[0]


def _fixed_values(bc: fem.DirichletBC, spaces: ProductSpace, factor: int, where: str) -> Array:
    """An ordinary condition's present values: the owner's, or those of a rank that lists it."""
    data, layout = bc.g.x.array if hasattr(bc.g, "x") else bc.g.value, spaces.layout
    given = np.full(len(spaces.rows[factor]), -np.inf, data.dtype)
    bc.set(given)
    values = np.full(layout.size, -np.inf)
    with collective(layout.comm):
        values[spaces.rows[factor]] = real_values(given, f"The value of {where}")
    mine = values[: layout.owned]
    return layout.spread(np.where(mine == -np.inf, layout.collect(values, np.maximum), mine))
