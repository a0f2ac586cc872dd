"""From cell tags to subdomains, and unknowns grouped by the subdomains that they touch."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.regions import check_tags
from dolfinx_ddvs.forms.discrete.terms import Integral
from dolfinx_ddvs.forms.meshes import ABSENT, all_cells
from dolfinx_ddvs.forms.product_space import ProductSpace
from dolfinx_ddvs.system.affine import Partition
from dolfinx_ddvs.system.grouping import group_rows, incidence
from dolfinx_ddvs.system.parallel import collective


def owned_cells(mesh: Mesh) -> Array:
    return all_cells(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]


@dataclass(frozen=True, eq=False)
class Subdomains:
    """Their ``tags``, untagged cells last, and for each factor its cells' indices into those."""

    spaces: ProductSpace
    tags: tuple[int | None, ...]
    cell_parts: tuple[Array, ...]

    @staticmethod
    def read(spaces: ProductSpace, tags: MeshTags | None) -> Subdomains:
        """The cells of a submesh take the tags of the parent's that hold them or lie beside."""
        if tags is None:
            return Subdomains(spaces, (None,), tuple(0 * all_cells(each.mesh) for each in spaces))
        topology = tags._cpp_object.topology if isinstance(tags, MeshTags) else None
        own: Any = (
            topology if spaces.meshes.names(topology) else spaces[0].mesh.topology._cpp_object
        )
        check_tags(tags, own, own.dim, "The subdomains")
        values = la.vector(own.index_map(own.dim), dtype=np.float64)
        values.array[:] = np.inf
        values.array[tags.indices] = tags.values
        values.scatter_forward()
        with collective(spaces.comm):
            if (values.array != np.round(values.array)).any():
                raise FormError("The subdomains' tags must be integers.")
        table = np.append(values.array, np.inf)
        found = [table[spaces.meshes.tagged_cells(each.mesh, own)] for each in spaces]
        known = np.unique(np.concatenate(spaces.comm.allgather(np.unique(np.concatenate(found)))))
        names = tuple(int(tag) if tag < np.inf else None for tag in known)
        return Subdomains(
            spaces, names, tuple(known.searchsorted(x).astype(np.int32) for x in found)
        )

    def of_sides(self, integral: Integral) -> Array:
        """The parts ``(entities, sides)`` of the test function's cells, or `ABSENT`."""
        test = integral.template.factors[0]
        cells = self.spaces.cells(test, integral.rule.mesh, integral.region.entities)
        return np.append(self.cell_parts[test], ABSENT)[cells]

    def partition(self, couplings: Iterable[Integral], fixed: Array) -> Partition:
        """The ``couplings`` join the rows of two cells, and ``fixed`` masks the Dirichlet rows."""
        spaces, touching = self.spaces, []
        for factor, space in enumerate(spaces):
            cells = owned_cells(space.mesh)
            touching.append((spaces.cell_rows(factor)[cells], self.cell_parts[factor][cells]))
        for each in couplings:
            for factor in dict.fromkeys(each.template.factors):
                rows = spaces.entity_rows(factor, each.rule.mesh, each.region.entities)
                flat = rows.reshape(len(rows), rows.shape[1] * rows.shape[2])
                touching += [(flat, parts) for parts in self.of_sides(each).T]
        rows = np.concatenate([x.ravel() for x, _ in touching])
        parts = np.concatenate([own.repeat(x.shape[1]) for x, own in touching])
        held = (rows != ABSENT) & (parts != ABSENT)
        touches = incidence(rows[held], parts[held], spaces.layout, len(self.tags))
        return group_rows(touches, spaces.layout, self.tags, fixed)
