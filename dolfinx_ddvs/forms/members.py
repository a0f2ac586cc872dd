"""The members and scalar components of a function space."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np

from dolfinx_ddvs.forms.product_space import ProductSpace, is_lumped, simple_spaces
from dolfinx_ddvs.system.members import Members


def members_of(spaces: ProductSpace, steady: bool) -> Members:
    """A vector or a tensor is one member.

    A ``steady`` Real is a constant and nothing else, so its level does not count as an offset.
    """
    size = spaces.layout.size
    of_row, component, of_component = np.zeros(size, int), np.full(size, -1), list[int]()
    members = [(k, sub) for k, space in enumerate(spaces) for _, sub in simple_spaces(space)]
    for index, (factor, member) in enumerate(members):
        lumped = is_lumped(member)
        of_row[spaces.rows[factor] if lumped else spaces.cell_rows(factor, member)] = index
        if lumped:
            for row in () if steady else spaces.rows[factor]:
                component[row] = len(of_component)
                of_component.append(index)
        elif _has_point_values(member.ufl_element()):
            for scalar in [member.sub(i) for i in range(member.num_sub_spaces)] or [member]:
                component[spaces.cell_rows(factor, scalar)] = len(of_component)
                of_component.append(index)
    reals = tuple(index for index, (_, each) in enumerate(members) if is_lumped(each))
    return Members(len(members), of_row, component, np.array(of_component, int), reals)


def _has_point_values(element: Any) -> bool:
    """Whether the coefficients are values at points, so that all ones are the constant 1."""
    scalar = element.sub_elements[0] if element.sub_elements else element
    try:
        found = scalar.basix_element
    except NotImplementedError:  # quadrature elements
        return False
    identity = found.interpolation_is_identity and found.map_type == basix.MapType.identity
    return bool(identity and found.embedded_subdegree >= 0)
