"""An element's name, and how its coefficients change with the orientation of a cell."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from dolfinx_ddvs.base.arrays import Array

ROUNDING = 1e-11
"""Entries of a change of basis this close to a whole number are that number."""
_SAME_TO_DEGREE_2 = ("unset", "equispaced", "gll_warped", "gll_isaac", "gll_centroid")
"""Lagrange variants that differ only from degree 3 on."""


def describe(element: Any) -> str:
    """All that decides the meaning of a UFL element's coefficients, as text."""
    if element.is_mixed:
        return f"mixed({'; '.join(map(describe, element.sub_elements))})"
    if element.sub_elements:
        symmetric = "symmetric " * element.is_symmetric
        shape = tuple(element.reference_value_shape)
        return f"{describe(element.sub_elements[0])}, {symmetric}shape {shape}"
    inner = _basix(element)
    if inner is None:
        return f"{element.family_name} with {element.dim} values"
    family = "Lagrange" if inner.family == basix.ElementFamily.P else inner.family.name
    text = f"{'discontinuous ' * inner.discontinuous}{family} of degree {inner.degree}"
    for variant in (inner.lagrange_variant.name, inner.dpc_variant.name):
        if variant != "unset" and not (inner.degree <= 2 and variant in _SAME_TO_DEGREE_2):
            text += f" ({variant})"
    if inner.dof_ordering:
        text += f" in the order {list(inner.dof_ordering)}"
    if element.is_custom_element:
        point = np.array([[0.13, 0.29, 0.41]], inner.dtype)[:, : inner.points.shape[1]]
        values = inner.tabulate(0, point).ravel()
        text += f" with {inner.dim} functions (mark {values @ np.sqrt(range(len(values))):.4g})"
    return text


def _basix(element: Any) -> Any:
    """The Basix element, which quadrature and real elements lack."""
    try:
        return element.basix_element
    except NotImplementedError:
        return None


def _leaves(element: Any, places: Array) -> Iterator[tuple[Any, Array]]:
    """Each Basix element inside, with the places of its coefficients among a cell's."""
    subs = element.sub_elements
    if element.is_mixed:
        ends = np.cumsum([_size(each) for each in subs])
        for each, own in zip(subs, np.split(places, ends[:-1]), strict=True):
            yield from _leaves(each, own)
    elif subs:
        for component in range(element.block_size):
            yield from _leaves(subs[0], places[component :: element.block_size])
    else:
        yield _basix(element), places


def _size(element: Any) -> int:
    if element.is_mixed:
        return sum(map(_size, element.sub_elements))
    return (
        element.block_size * _size(element.sub_elements[0]) if element.sub_elements else element.dim
    )


def _oriented(inner: Any) -> bool:
    """DOLFINx folds a mere permutation into the dofmap, but no other transformation."""
    return inner is not None and not inner.dof_transformations_are_permutations


def needs_orientations(element: Any) -> bool:
    """Whether coefficients depend on the numbering of the mesh's vertices."""
    return any(_oriented(inner) for inner, _ in _leaves(element, np.arange(_size(element))))


def change_of_basis(element: Any, vertices: Array, before: int, after: int) -> Array:
    """The matrix from a cell's saved coefficients to those of the same field in its new form.

    The new cell's vertex ``i`` was the saved cell's ``vertices[i]``. ``before`` and ``after``
    are DOLFINx's permutation info of each.
    """
    matrix = np.eye(_size(element))
    for inner, places in _leaves(element, np.arange(len(matrix))):
        own = np.eye(len(places))
        if inner is not None and (vertices != np.arange(len(vertices))).any():
            own = _turned(inner, vertices)
        if _oriented(inner):
            own = np.linalg.solve(
                _transformation(inner, after).T, own @ _transformation(inner, before).T
            )
        matrix[np.ix_(places, places)] = own
    return np.where(abs(matrix - matrix.round()) < ROUNDING, matrix.round(), matrix)


def _transformation(inner: Any, info: int) -> Array:
    matrix = np.eye(inner.dim, dtype=inner.dtype)
    inner.T_apply(matrix.reshape(-1), inner.dim, int(info))
    return matrix


def _turned(inner: Any, vertices: Array) -> Array:
    """Interpolate each basis function, seen through the map between the two reference cells."""
    corners = basix.geometry(inner.cell_type)
    affine = np.linalg.lstsq(np.c_[corners, np.ones(len(corners))], corners[vertices], rcond=None)[
        0
    ]
    values = inner.tabulate(0, (inner.points @ affine[:-1] + affine[-1]).astype(inner.dtype))[0]
    if inner.map_type != basix.MapType.identity:
        jacobians = np.tile(affine[:-1].T, (len(values), 1, 1)).astype(inner.dtype)
        values = inner.pull_back(
            values, jacobians, np.linalg.det(jacobians), np.linalg.inv(jacobians)
        )
    return inner.interpolation_matrix @ values.transpose(2, 0, 1).reshape(-1, inner.dim)
