"""The meshes of one problem, and the cells of one that lie under the entities of another."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx.mesh import EntityMap, Mesh

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError

ABSENT = -1
"""The cell of a submesh where it has none."""


def another_mesh(what: str) -> FormError:
    return FormError(
        f"{what} belongs to a different mesh than the unknown. Make all forms, tags, parameters "
        "and data on one mesh, or give the maps of submeshes as entity_maps."
    )


def all_cells(mesh: Mesh) -> Array:
    """This rank's, ghosts last."""
    numbering = mesh.topology.index_map(mesh.topology.dim)
    return np.arange(numbering.size_local + numbering.num_ghosts, dtype=np.int32)


class Meshes:
    """Those of the unknown, and then those that the ``entity_maps`` name, as forms bring them."""

    def __init__(self, own: Iterable[Mesh], entity_maps: Any = None) -> None:
        given = [entity_maps] if isinstance(entity_maps, EntityMap) else entity_maps or []
        if not isinstance(given, list | tuple) or not all(isinstance(x, EntityMap) for x in given):
            raise TypeError(
                "entity_maps must be a list of the EntityMaps that mesh.create_submesh returns "
                f"after each submesh, not {entity_maps!r:.60}."
            )
        self.maps = list(given)
        self.known = list({mesh.ufl_domain(): mesh for mesh in own}.values())

    def of(self, domain: Any, what: str) -> Mesh:
        """The mesh of a UFL domain. ``what`` lies on it."""
        for mesh in self.known:
            if mesh.ufl_domain() == domain:
                return mesh
        cargo = domain.ufl_cargo()
        if cargo is None or not self.names(cargo.topology):
            raise another_mesh(what)
        self.known.append(Mesh(cargo, domain))
        return self.known[-1]

    def names(self, topology: Any) -> bool:
        """Whether a C++ topology is that of one of the meshes."""
        ends = (end for each in self.maps for end in (each.topology, each.sub_topology))
        own = (mesh.topology for mesh in self.known)
        return any(each._cpp_object is topology for each in (*own, *ends))

    def number(self, domain: Any) -> str:
        """What tells a mesh from the others on every rank. It is empty for the first."""
        return str(self.known.index(self.of(domain, "A term")) or "")

    def link(self, sub: Any, parent: Any) -> EntityMap | None:
        """The map between two C++ topologies, if the first is a submesh's of the second."""
        for each in self.maps:
            if each.sub_topology._cpp_object is sub and each.topology._cpp_object is parent:
                return each
        return None

    def cells(self, target: Mesh, mesh: Mesh, entities: Array) -> Array | None:
        """The cells ``(entities, sides)`` of ``target`` at the entities of a `Region` of ``mesh``.

        There are none if no map joins the two, or if the cells of ``target`` cannot be those.
        """
        cells = entities[:, ::2]
        if target.ufl_domain() == mesh.ufl_domain():
            return cells
        ours, theirs, top = (
            mesh.topology._cpp_object,
            target.topology._cpp_object,
            mesh.topology.dim,
        )
        down = self.link(theirs, ours)
        link = down or self.link(ours, theirs)
        if link is None or (link.dim < top and entities.shape[1] == 1) or theirs.dim > top:
            return None
        if link.dim < top:
            mesh.topology.create_connectivity(top, link.dim)
            faces = mesh.topology.connectivity(top, link.dim)
            cells = faces.array[faces.offsets[cells] + entities[:, 1::2]]
        flat = np.ascontiguousarray(cells, np.int32).ravel()
        return np.reshape(link.sub_topology_to_topology(flat, down is not None), cells.shape)

    def tagged_cells(self, mesh: Mesh, topology: Any) -> Array:
        """For each cell of ``mesh``, that of a C++ topology which holds it or lies beside it."""
        cells, own = all_cells(mesh), mesh.topology._cpp_object
        if own is topology:
            return cells
        if link := self.link(own, topology):
            cells = np.asarray(link.sub_topology_to_topology(cells, False))
            if link.dim == topology.dim:
                return cells
            topology.create_connectivity(link.dim, topology.dim)
            beside = topology.connectivity(link.dim, topology.dim)
            return beside.array[beside.offsets[cells]]
        if (link := self.link(topology, own)) and link.dim == own.dim:
            return np.asarray(link.sub_topology_to_topology(cells, True))
        return np.full(len(cells), ABSENT)
