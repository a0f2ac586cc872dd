"""Integrals of functions on submeshes, which exist on only some entities or on one side of a facet.

DOLFINx drops a term where its function is absent, with no word, and the "+" side of a tagged facet
is whichever cell has the lower number. So facets are turned to fit the form, and what is still
absent is refused.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl

from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.regions import Region, Rule, entity_dimension
from dolfinx_ddvs.forms.meshes import ABSENT, Meshes
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Derivative, Node

Integrands = list[tuple[Node, list[tuple[Region, Rule]]]]


def covered(meshes: Meshes, integrands: Integrands, where: str) -> Integrands:
    """Those of one form, on regions where their functions exist. Collective."""
    if len(meshes.known) == 1:
        return integrands
    uses: dict[Region, tuple[Rule, dict[Any, set[str]]]] = {}
    for node, places in integrands:
        for mesh, data in _terminals(meshes, node):
            for region, rule in places:
                if mesh is not rule.mesh:
                    _require_integrable(mesh, data, rule, f"{where} on {region.label}")
                    uses.setdefault(region, (rule, {}))[1].setdefault(mesh, set()).add(data.side)
    fitted = {region: _fitted(meshes, region, *used, where) for region, used in uses.items()}
    return [(node, [(fitted.get(x, x), rule) for x, rule in places]) for node, places in integrands]


def _terminals(meshes: Meshes, node: Node) -> Iterator[tuple[Any, Derivative]]:
    for leaf in graph.walk([node]):
        if leaf.op in ("field", "argument"):
            terminal = leaf.data.terminal
            if not isinstance(terminal, ufl.SpatialCoordinate):
                yield meshes.of(ufl.domain.extract_unique_domain(terminal), "A term"), leaf.data


def _require_integrable(mesh: Any, data: Derivative, rule: Rule, what: str) -> None:
    """FFCx would take the geometry of a facet's cell for that of the facet."""
    dim, top = mesh.topology.dim, rule.mesh.topology.dim
    if dim not in (top, entity_dimension(rule.kind, rule.mesh)):
        raise FormError(
            f"{what} holds a function of a mesh of dimension {dim}, which FFCx cannot integrate "
            "there. Couple a mesh with a submesh of its facets through the parent's ds or dS."
        )
    function = isinstance(data.terminal, ufl.Argument | ufl.Coefficient)
    plain = function and not data.order and data.terminal.ufl_element().pullback.is_identity
    if dim < top and not plain:
        raise FormError(
            f"{what} holds a derivative or the geometry of a submesh of facets, which FFCx gets "
            "wrong there. Write that term with the submesh's own measure: ufl.dx(submesh)."
        )


def _fitted(
    meshes: Meshes, region: Region, rule: Rule, sides: dict[Any, set[str]], where: str
) -> Region:
    """A function that the form takes on both sides of a facet is zero on the one that lacks it."""

    def lacking(entities: Any) -> Any:
        lacks = np.zeros(len(entities), bool)
        for mesh, own in sides.items():
            if (cells := meshes.cells(mesh, rule.mesh, entities)) is None:
                raise FormError(
                    f"{where} on {region.label} holds a function of a mesh that no entity map "
                    "joins with that of the measure. Give its map in entity_maps, and couple two "
                    "submeshes through a measure of their parent."
                )
            if not own >= {"+", "-"}:
                lacks |= cells[:, int("-" in own)] == ABSENT
        return lacks

    entities, comm = region.entities, rule.mesh.comm
    if rule.kind == "interior_facet" and not region.given:
        entities = np.where(lacking(entities)[:, None], np.roll(entities, 2, axis=1), entities)
    if count := comm.allreduce(int(lacking(entities).sum())):
        remedy = "Integrate over the submesh's own cells or facets."
        if rule.kind == "interior_facet":
            remedy = (
                "Tag only the facets where it exists. If the measure lists its entities, the cell "
                "of the '+' side must come first. Under MPI, the submesh needs its ghost cells."
            )
        raise FormError(
            f"{where} holds a function of a submesh that is absent on {count} of the entities of "
            f"{region.label}. {remedy}"
        )
    turned = comm.allreduce(int((entities != region.entities).any()))
    return replace(region, entities=entities) if turned else region
