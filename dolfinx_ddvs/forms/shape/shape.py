"""The public `Shape`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.meshes import Meshes
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.shape.motion import Motion
from dolfinx_ddvs.forms.shape.moves import read_motion
from dolfinx_ddvs.forms.symbols import real_number


class Shape:
    """How a mesh moves with parameters. The mesh itself is never changed.

    Args:
        facet_tags: Tags of facets, on the boundary or inside.
        moves: For some tags, the displacement in each direction: a number, an expression of
            Parameters and of the unmoved position, or None for free. Boundary facets that are not
            named stay put.
        mesh: By default, that of the Parameters.
    """

    def __init__(
        self, facet_tags: MeshTags, moves: Mapping[int, Sequence[Any]], mesh: Mesh | None = None
    ) -> None:
        with graph.deep_recursion():
            self._motion = read_motion(facet_tags, moves, mesh)
        self._x = self._motion.mesh.geometry.x.copy()

    def __repr__(self) -> str:
        return f"<Shape with the parameters {list(self._motion.parameters.names)}>"

    def coordinates(self, values: Mapping[str, Any]) -> Array:
        """The moved nodes, in the layout of ``mesh.geometry.x``. Other values are passed over."""
        names = self._motion.parameters.names
        if missing := [name for name in names if name not in values]:
            raise ValueError(f"Got no values for the shape's parameters {missing}.")
        own = {name: real_number(values[name], f"Parameter {name!r}") for name in names}
        return self._x + self._motion.geometry.displacement(own)


def motion_of(shape: Any, meshes: Meshes) -> Motion | None:
    """That of a problem's ``shape`` argument, checked. Collective."""
    if shape is None:
        return None
    if not isinstance(shape, Shape):
        raise TypeError(f"shape must be a dolfinx_ddvs.Shape, not {type(shape).__name__}.")
    if meshes.maps or len(meshes.known) > 1:
        raise FormError("A Shape moves one mesh, so a problem with submeshes cannot have one.")
    (mesh,) = meshes.known
    if shape._motion.mesh.ufl_domain() != mesh.ufl_domain():
        raise FormError("The shape belongs to a different mesh than the unknown.")
    if not all(mesh.comm.allgather(np.array_equal(shape._x, mesh.geometry.x))):
        raise ValueError(
            "The mesh's coordinates have changed since the Shape was made. Move or scale the mesh "
            "first, and then make the Shape."
        )
    shape._motion.require_upright()
    return shape._motion
