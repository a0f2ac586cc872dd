"""The members and scalar components of a function space."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.system.members import Members


def members_of(space: Any) -> Members:
    """Those of a ``fem.FunctionSpace``. A vector or a tensor is one member."""
    index_map = space.dofmap.index_map
    size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
    of_row, component, of_component = np.zeros(size, int), np.full(size, -1), list[int]()
    members = list(_members(space))
    for index, member in enumerate(members):
        of_row[_rows(member)] = index
        if _has_point_values(member.ufl_element()):
            for scalar in [member.sub(i) for i in range(member.num_sub_spaces)] or [member]:
                component[_rows(scalar)] = len(of_component)
                of_component.append(index)
    return Members(len(members), of_row, component, np.array(of_component, int))


def _members(space: Any) -> Iterator[Any]:
    if space.ufl_element().is_mixed:
        for index in range(space.num_sub_spaces):
            yield from _members(space.sub(index))
    else:
        yield space


def _rows(space: Any) -> Array:
    block = space.dofmap.bs
    return (space.dofmap.list.reshape(-1, 1) * block + np.arange(block)).ravel()


def _has_point_values(element: Any) -> bool:
    """Whether the coefficients are values at points, so that all ones are the constant 1."""
    scalar = element.sub_elements[0] if element.sub_elements else element
    try:
        found = scalar.basix_element
    except NotImplementedError:  # quadrature and real elements
        return False
    identity = found.interpolation_is_identity and found.map_type == basix.MapType.identity
    return bool(identity and found.embedded_subdegree >= 0)
