"""A field on any element, as real values at the Lagrange nodes that files and pictures hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fields.functions import FieldList, Fields


class Nodal:
    """One real Function for each member of a mixed field, or one for any other field.

    They are on Lagrange elements of one degree, high enough to lose nothing, and discontinuous
    if any member is. ``on_geometry`` asks for the mesh's own nodes instead, and for cell values
    where a member is constant in each cell: XDMF holds nothing else.
    """

    def __init__(self, named: Sequence[tuple[Fields, str]], *, on_geometry: bool = False) -> None:
        """The fields lie on one mesh."""
        mesh, self.cell_parts = named[0][0].space.mesh, named[0][0].cell_parts
        # Writers split a complex Function in two, so these are real on either PETSc build.
        self._sources = [
            (each.basis, fem.Function(each.space, name=name, dtype=np.float64))
            for each, name in named
        ]
        members = [member for _, source in self._sources for member in _members(source)]
        elements = [member.ufl_element() for member in members]
        degree = geometry_degree(mesh)
        if not on_geometry:
            degree = max(degree, *(element.embedded_superdegree for element in elements))
        family = "P" if all(element in ufl.H1 for element in elements) else "DG"

        self.functions: list[fem.Function] = []
        self._transfers: list[tuple[fem.Function | _Average, fem.Function | fem.Expression]] = []
        for member, element in zip(members, elements, strict=True):
            if not on_geometry:
                function = _like(member, family, degree)
            elif element.embedded_superdegree == 0:
                function = _like(member, "DG", 0)
            else:
                function = _like(member, "P", degree)
            target = function
            if function.ufl_element() in ufl.H1 and element not in ufl.H1:
                target = _Average(_like(member, "DG", degree), function)
            if element.is_symmetric:  # DOLFINx interpolates these only into symmetric elements.
                points = function.function_space.element.interpolation_points
                member = fem.Expression(member, points, dtype=np.float64)
            self.functions.append(function)
            self._transfers.append((target, member))

    def update(self, coordinates: Array) -> None:
        """Set the Functions to the field with reduced ``coordinates`` ``(size,)``."""
        for basis, source in self._sources:
            basis.expand(coordinates, source.x.array)
        for target, member in self._transfers:
            target.interpolate(member)
        for function in self.functions:
            function.x.scatter_forward()


class _Average:
    """Gives a node the mean of its cells' values. Interpolation would take any one of them."""

    def __init__(self, broken: fem.Function, joined: fem.Function) -> None:
        self._broken, self._joined = broken, joined
        mesh = joined.function_space.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        self._sources = broken.function_space.dofmap.list[:cells].ravel()
        self._targets = joined.function_space.dofmap.list[:cells].ravel()
        self._counts = self._sum(np.ones_like(node_values(broken))).copy()

    def _sum(self, values: Array) -> Array:
        total = node_values(self._joined)
        total[:] = 0
        np.add.at(total, self._targets, values[self._sources])
        self._joined.x.scatter_reverse(la.InsertMode.add)
        self._joined.x.scatter_forward()
        return total

    def interpolate(self, member: fem.Function | fem.Expression) -> None:
        self._broken.interpolate(member)
        total = self._sum(node_values(self._broken))
        total /= self._counts


def by_mesh(fields: Fields | FieldList, name: str, on_geometry: bool = False) -> list[Nodal]:
    groups: dict[ufl.Mesh, list[tuple[Fields, str]]] = {}
    for each in fields.named(name):
        groups.setdefault(each[0].space.ufl_domain(), []).append(each)
    return [Nodal(each, on_geometry=on_geometry) for each in groups.values()]


def node_values(function: fem.Function) -> Array:
    """A view ``(nodes, components)`` of a Lagrange Function's values, ghosts included."""
    return function.x.array.reshape(-1, function.function_space.dofmap.index_map_bs)


def geometry_degree(mesh: ufl.Mesh) -> int:
    return mesh.geometry.cmaps[0].degree


def _members(function: fem.Function) -> Iterator[fem.Function]:
    if function.ufl_element().is_mixed:
        for index in range(function.function_space.num_sub_spaces):
            yield from _members(function.sub(index))
    else:
        yield function


def lagrange_space(
    mesh: ufl.Mesh, family: str, degree: int, shape: tuple[int, ...] = ()
) -> fem.FunctionSpace:
    """A space with evenly spaced nodes, as VTK and gmsh have them. DOLFINx's default has not."""
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element(family, mesh.basix_cell(), degree, variant, shape=shape or None)
    return fem.functionspace(mesh, element)


def _like(member: fem.Function, family: str, degree: int) -> fem.Function:
    space = lagrange_space(member.function_space.mesh, family, degree, member.ufl_shape)
    return fem.Function(space, name=member.name, dtype=np.float64)
