"""Where a measure integrates, and with which quadrature rule."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.system.parallel import collective

MEASURES = {
    "cell": ("dx", "cell"),
    "exterior_facet": ("ds", "exterior facet"),
    "interior_facet": ("dS", "interior facet"),
    "ridge": ("dr", "ridge"),
    "vertex": ("dP", "vertex"),
}
"""For each kind of integral, its measure and its entities as users name them."""


@dataclass(frozen=True)
class Rule:
    """A kind of integral on a mesh, and its quadrature. A ``"custom"`` scheme lists points."""

    mesh: Mesh
    kind: str
    degree: int
    scheme: str = "default"
    points: tuple[tuple[float, ...], ...] = ()
    weights: tuple[float, ...] = ()

    def metadata(self) -> dict[str, Any]:
        metadata = {"quadrature_degree": self.degree, "quadrature_rule": self.scheme}
        if self.scheme == "custom":
            metadata["quadrature_points"] = np.array(self.points)
            metadata["quadrature_weights"] = np.array(self.weights)
        return metadata


@dataclass(frozen=True, eq=False)
class Region:
    """This rank's share of a measure's entities.

    A row of ``entities`` is (cell), (cell, local index), or two such pairs for an interior facet.
    They are ``given`` if the user listed them, and so chose the order of those two.
    """

    label: str
    entities: Array = field(repr=False)
    given: bool = False

    @property
    def cells(self) -> Array:
        """Shape ``(entities, 1 or 2)``."""
        return self.entities[:, ::2]


def check_tags(tags: Any, topology: Any, dim: int, what: str) -> None:
    """Refuse anything but tags on a topology's entities of dimension ``dim``."""
    if not isinstance(tags, MeshTags):
        raise TypeError(f"{what} must be a dolfinx.mesh.MeshTags, not {type(tags).__name__}.")
    if tags._cpp_object.topology is not getattr(topology, "_cpp_object", topology):
        raise FormError(
            f"{what} belong to a different mesh than the unknown. Make all forms, tags, "
            "parameters and data on one mesh."
        )
    if tags.dim != dim:
        names = {0: "vertex", 1: "edge", topology.dim - 1: "facet", topology.dim: "cell"}
        raise FormError(
            f"{what} are {names[tags.dim]} tags (dimension {tags.dim}), but must be "
            f"{names[dim]} tags (dimension {dim})."
        )


class Regions:
    """Finds each measure's entities once."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._found: dict[tuple[str, Any, int], tuple[Region, Any]] = {}
        self._allowed: dict[str, Array] = {}

    def find(self, kind: str, tag: Any, data: Any, where: str) -> Region:
        """``tag`` is an integer or ``"everywhere"``, and ``data`` the measure's subdomain data."""
        if kind not in MEASURES:
            raise FormError(f"{where} has a {kind} integral. Use dx, ds, dS, dP or dr.")
        key = (kind, tag, 0 if tag == "everywhere" else id(data))
        if key not in self._found:
            # Holding on to the data keeps its id from being reused.
            self._found[key] = self._region(kind, tag, data, where), data
        return self._found[key][0]

    def _owned(self, kind: str) -> Array:
        """A mask of this rank's entities (ghosts last) that it integrates ``kind`` over."""
        if kind not in self._allowed:
            topology, dim = self._mesh.topology, entity_dimension(kind, self._mesh)
            if kind != "cell":
                topology.create_entities(dim)
                topology.create_connectivity(dim, topology.dim)
                topology.create_connectivity(topology.dim, dim)
            index_map = topology.index_map(dim)
            mask = np.arange(index_map.size_local + index_map.num_ghosts) < index_map.size_local
            if kind.endswith("facet"):
                exterior = np.zeros_like(mask)
                exterior[exterior_facet_indices(topology)] = True
                mask &= exterior if kind == "exterior_facet" else ~exterior
            self._allowed[kind] = mask
        return self._allowed[kind]

    def _region(self, kind: str, tag: Any, data: Any, where: str) -> Region:
        measure, entity = MEASURES[kind]
        label = measure if tag == "everywhere" else f"{measure}({tag})"
        owned, comm = self._owned(kind), self._mesh.comm
        if tag == "everywhere":
            return Region(label, self._entities(kind, np.flatnonzero(owned), where))
        if data is None:
            raise FormError(
                f"{where} integrates over {label}, but that measure has no tags, so no {entity} "
                f"has the tag {tag}. Use ufl.Measure('{measure}', domain=mesh, "
                "subdomain_data=tags)."
            )
        if isinstance(data, list):
            known = [int(key) for key, entities in data if len(entities)]
            given = [np.ravel(entities) for key, entities in data if key == tag]
            entities = np.concatenate([[], *given]).astype(np.int32).reshape(-1, _width(kind))
        else:
            check_tags(
                data,
                self._mesh.topology,
                entity_dimension(kind, self._mesh),
                f"The tags of {label} in {where}",
            )
            found = np.sort(data.find(tag) if _fits(tag, data) else np.empty(0, np.int32))
            entities = self._entities(kind, found[owned[found]], where)
        if not comm.allreduce(len(entities)):
            if not isinstance(data, list):
                known = np.unique(data.values[owned[data.indices]]).tolist()
            others = sorted({each for ranks in comm.allgather(known) for each in ranks})
            raise FormError(
                f"{where} integrates over {label}, but no {entity} has the tag {tag}, so that "
                f"term would vanish. Correct the tag or drop the term: the {entity} tags are "
                f"{abridged([str(each) for each in others]) or 'none'}."
            )
        return Region(label, entities, isinstance(data, list))

    def _entities(self, kind: str, indices: Array, where: str) -> Array:
        topology, indices = self._mesh.topology, indices.astype(np.int32)
        if kind == "cell":
            return indices[:, None]
        if kind == "interior_facet":
            offsets = topology.connectivity(topology.dim - 1, topology.dim).offsets
            with collective(self._mesh.comm):
                if (offsets[indices + 1] - offsets[indices] < 2).any():
                    raise FormError(
                        f"{where} has a dS integral, but the mesh has no ghost cells. Make it "
                        "with ghost_mode=GhostMode.shared_facet."
                    )
        flat = fem.compute_integration_domains(fem.IntegralType[kind], topology, indices)
        return np.asarray(flat, dtype=np.int32).reshape(-1, _width(kind))


def entity_dimension(kind: str, mesh: Mesh) -> int:
    top = mesh.topology.dim
    return {"cell": top, "ridge": top - 2, "vertex": 0}.get(kind, top - 1)


def _width(kind: str) -> int:
    return {"cell": 1, "interior_facet": 4}.get(kind, 2)


def _fits(tag: int, tags: MeshTags) -> bool:
    """Whether ``tag`` is a value of the tags' type, which ``find`` insists on."""
    kind = tags.values.dtype
    return kind.kind == "f" or np.iinfo(kind).min <= tag <= np.iinfo(kind).max


def abridged(items: list[str], most: int = 8) -> str:
    if len(items) <= most + 2:
        return ", ".join(items)
    return f"{', '.join(items[: most - 1])}, ..., {items[-1]} ({len(items)} in all)"
