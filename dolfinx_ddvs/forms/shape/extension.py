"""The motion of all nodes, from that of some faces.

One direction at a time, it is harmonic along the edges of the faces that are free in that
direction, then in those faces, and then in the cells. So a free face keeps its shape as far as its
neighbours allow, and a motion that is linear on each layer of a stack comes out so. Harmonic in the
cells alone, with the free faces left natural, it inverts cells at the roots of fins.

A harmonic motion strains the cells most at a bore or an inner corner, and no bore could double.
So it is found twice, the second time with those cells stiffer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, exterior_facet_indices
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dolfinx_ddvs.base.arrays import Array

SHARP = np.cos(np.radians(30))
"""Facets whose normals have a smaller product meet in an edge."""
ENTITIES_AT_ONCE = 4096


class WholeMesh:
    """All ranks' nodes ``x`` and cells, on every rank. ``own`` has this rank's nodes among them.

    ``faces`` has the nodes ``(facets, k)`` of each of some tags, and under None those of the rest
    of the boundary.
    """

    def __init__(self, mesh: Mesh, facet_tags: MeshTags, tags: list[int]) -> None:
        geometry, topology, self.dim = mesh.geometry, mesh.topology, mesh.topology.dim
        nodes = geometry.index_map()
        self.own = nodes.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element

        def gathered(rows: Array) -> Array:
            return np.concatenate(mesh.comm.allgather(rows))

        self.x = gathered(geometry.x[: nodes.size_local])
        self._cells = gathered(
            self.own[geometry.dofmaps[0][: topology.index_map(self.dim).size_local]]
        )
        topology.create_connectivity(self.dim - 1, self.dim)
        topology.create_entity_permutations()
        facets: dict[int | None, Array] = {
            tag: facet_tags.indices[facet_tags.values == tag] for tag in tags
        }
        named = np.concatenate([*facets.values()])
        facets[None] = np.setdiff1d(exterior_facet_indices(topology), named)
        self.faces: dict[int | None, Array] = {}
        for tag, own in facets.items():
            own = own[own < topology.index_map(self.dim - 1).size_local].astype(np.int32)
            self.faces[tag] = gathered(
                self.own[entities_to_geometry(mesh, self.dim - 1, own, True)]
            )
        self._solvers: dict[bytes, Callable[[Array], Array]] = {}

    def extended(self, values: Array, fixed: Array, free: Mapping[Any, Array]) -> Array:
        """``values`` ``(nodes, k)``, from those in the mask ``fixed``, across ``free`` faces."""
        values, known = values * fixed[:, None], fixed.copy()
        stages: list[Callable[[], sparse.csr_array]] = [lambda: self._in_cells]
        if free and self.dim > 1:
            stages.insert(0, lambda: self._laplacian(self.dim - 1, np.vstack([*free.values()])))
        if free and self.dim > 2:
            stages.insert(0, lambda: self._laplacian(1, self._edges(free)))
        for stage in stages if values.any() else ():
            matrix = stage()
            pieces = connected_components(matrix, directed=False)[1]
            reached = np.isin(pieces, pieces[known]) & ~known
            if reached.any():
                values[reached] = self._solver(matrix, reached)(-matrix[reached] @ values)
            known |= reached
        return values

    def stiffen(self, values: Array) -> None:
        """Where the motions ``values`` ``(nodes, k)`` have more than their mean slope."""
        squares, sizes = [], []
        for cells, blocks, own in self._blocks(self.dim, self._cells):
            moves = values[cells] - values[cells[:, :1]]
            squares.append((moves * (blocks @ moves)).sum(axis=(1, 2)) / own)
            sizes.append(own)
        slopes = np.sqrt(abs(np.concatenate(squares)))
        if mean := np.average(slopes, weights=np.concatenate(sizes)):
            self._in_cells = self._laplacian(self.dim, self._cells, np.maximum(slopes / mean, 1))
            self._solvers.clear()

    def _solver(self, matrix: sparse.csr_array, rows: Array) -> Callable[[Array], Array]:
        """The directions mostly leave the same nodes to the cells, which is the large solve."""
        key = np.int64(matrix.nnz).tobytes() + rows.tobytes()
        if key not in self._solvers or matrix is not vars(self).get("_in_cells"):
            block, options = matrix[rows][:, rows].tocsc(), {"SymmetricMode": True}
            self._solvers[key] = splu(block, "MMD_AT_PLUS_A", 0.0, options=options).solve
        return self._solvers[key]

    @cached_property
    def _in_cells(self) -> sparse.csr_array:
        return self._laplacian(self.dim, self._cells)

    def _element_on(self, dim: int) -> Any:
        own = self._element
        kind = basix.cell.subentity_types(own.cell_type)[dim][0]
        return basix.create_element(basix.ElementFamily.P, kind, own.degree, own.lagrange_variant)

    def _blocks(self, dim: int, entities: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Some ``entities`` at a time, with their matrices of the Laplacian and their sizes."""
        element = self._element_on(dim)
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        slopes = element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
        for some in np.array_split(entities, 1 + len(entities) // ENTITIES_AT_ONCE):
            tangents = slopes @ self.x[some][:, None]
            metric = tangents @ tangents.swapaxes(2, 3)
            sizes = weights * np.sqrt(np.linalg.det(metric))
            blocks = slopes.swapaxes(1, 2) @ (sizes[..., None, None] * np.linalg.inv(metric))
            yield some, (blocks @ slopes).sum(axis=1), sizes.sum(axis=1)

    def _laplacian(self, dim: int, entities: Array, stiffness: Any = 1.0) -> sparse.csr_array:
        """That of Laplace and Beltrami, on entities of any dimension."""
        blocks = np.concatenate([each for _, each, _ in self._blocks(dim, entities)])
        blocks, size = blocks * np.reshape(stiffness, (-1, 1, 1)), len(self.x)
        rows, columns = np.broadcast_arrays(entities[:, :, None], entities[:, None])
        return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))

    def _edges(self, faces: Mapping[Any, Array]) -> Array:
        """Where some ``faces`` end, bend sharply or meet another."""
        facets = np.vstack([*faces.values()])
        sides = facets[:, self._element_on(2).entity_closure_dofs[1]]
        owners, sides = (
            np.arange(len(facets)).repeat(sides.shape[1]),
            sides.reshape(-1, sides.shape[2]),
        )
        _, first, edge, counts = np.unique(np.sort(sides[:, :2]), True, True, True, axis=0)
        normals = np.cross(*(self.x[facets[:, k]] - self.x[facets[:, 0]] for k in (1, 2)))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        tags = np.arange(len(faces)).repeat([*map(len, faces.values())])
        others = owners[first][edge]
        bent = abs((normals[owners] * normals[others]).sum(axis=1)) < SHARP
        return sides[
            first[(counts != 2) | (np.bincount(edge, bent | (tags[owners] != tags[others])) > 0)]
        ]
