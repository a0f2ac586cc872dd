"""The points at which a form sees a factor: quadrature points, or interpolation points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import basix
import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.kernels import Kernels, Template
from dolfinx_ddvs.forms.discrete.regions import Rule, entity_dimension
from dolfinx_ddvs.forms.discrete.terms import Family, Integral, Term
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node, apply
from dolfinx_ddvs.forms.separation.products import Role, joined, select
from dolfinx_ddvs.forms.statement import FormTerms

MOST_SITES = 2**16
"""Points kept for one factor. A factor that needs more to be seen has too many terms anyway."""

MOST_EVALUATED = 2**22
"""Values that one rank works out in order to choose those points."""


@dataclass(frozen=True, eq=False)
class Sites:
    """Distinct points, each as the ``values`` ``(points, leaves)`` of what depends on position.

    Only rank 0 has them. Where the factor is part of a diffusion or mass coefficient, ``whole``
    is that coefficient and ``weight`` multiplies the factor in it. A shape's factor is ``smooth``.
    """

    leaves: tuple[Node, ...]
    values: Array
    whole: Node | None = None
    weight: Node = graph.ONE
    smooth: bool = False

    def at(self, rows: Any) -> dict[Node, Any]:
        return dict(zip(self.leaves, np.moveaxis(self.values[rows], -1, 0), strict=True))


@dataclass(frozen=True, eq=False)
class _Share:
    """A term's part in a coefficient: ``leaf`` stands for its ``fields``, each on its cells."""

    term: Term[Integral]
    leaf: Node
    fields: list[tuple[Array, Node]]


def sites_of(expansion: FormTerms, term: Term[Any]) -> Sites:
    """The sites of a term's mixed factor, on that term's own regions."""
    try:
        return _sites(expansion, term, _shares(expansion, term))
    except FormError:  # another term may hold data that exist only at its own quadrature points
        return _sites(expansion, term, [])


def family_sites(family: Family, kernels: Kernels, where: str) -> Sites:
    """Each point comes once for each component there, whose selector makes it about 1."""
    leaves = [x for x in graph.leaves(family.factor, graph.SPACE) if x not in family.selectors]
    symbols = graph.leaves(family.factor, graph.SYMBOLS)
    middle = {
        x: (x.data.range.low + x.data.range.high) / 2 if x.data.range else 0.0 for x in symbols
    }
    comm, blocks = kernels.comm, []
    for (region, rule), held in family.held.items():
        points, entities = _quadrature_points(rule, kernels), region.entities
        entities = _some(entities, len(points) * len(leaves))
        needed = [
            x
            for x in leaves
            if any(x in graph.leaves(family.components[k], graph.SPACE) for k in held)
        ]
        found = _evaluate(kernels, needed, rule, points, entities, where)
        table = np.column_stack(
            [
                found[x].ravel() if x in found else np.zeros(len(entities) * len(points))
                for x in leaves
            ]
        )
        table = _thinned(table, MOST_SITES // len(held))
        given = middle | dict(zip(leaves, table.T, strict=True))
        sizes = [abs(graph.evaluate(family.components[k], given)) for k in held]
        size = max(comm.allgather(max(np.max(each, initial=0.0) for each in sizes)))
        for selector in np.eye(len(family.selectors))[held] / (size if 0 < size < np.inf else 1):
            blocks.append(np.hstack([table, np.tile(selector, (len(table), 1))]))
    gathered = comm.gather(_thinned(np.vstack(blocks)))
    values = _thinned(np.vstack(gathered)) if gathered else blocks[0][:0]
    return Sites((*leaves, *family.selectors), values, smooth=True)


def _some(entities: Array, values_each: int) -> Array:
    step = len(entities) * values_each // MOST_EVALUATED
    if step < 2:
        return entities
    return entities[np.sort(np.random.default_rng(0).permutation(len(entities))[::step])]


def _sites(expansion: FormTerms, term: Term[Any], shares: list[_Share]) -> Sites:
    kernels = expansion.assembler.kernels
    factors = [term.mixed, *(share.term.mixed for share in shares)]
    kept = [each for each in graph.walk(factors) if each.op == "field"]
    fields = graph.walk(node for share in shares for _, node in share.fields)
    needed = list(dict.fromkeys([*kept, *(each for each in fields if each.op == "field")]))
    blocks = []
    for rule, points, entities in _places(term.sources, kernels):
        entities = _some(entities, len(points) * (len(needed) + len(shares)))
        on_cells = rule.kind == "cell"
        wanted = needed if on_cells else graph.leaves(term.mixed, graph.SPACE)
        found = _evaluate(kernels, wanted, rule, points, entities, expansion.where)
        zero = np.zeros((len(entities), len(points)))
        columns = [found.get(leaf, zero) for leaf in kept]
        columns += [_weights(each, found, entities, zero) if on_cells else zero for each in shares]
        blocks.append(np.stack(columns, axis=-1).reshape(-1, len(columns)))
    gathered = kernels.comm.gather(_thinned(np.vstack(blocks)))
    values = _thinned(np.vstack(gathered)) if gathered else blocks[0][:0]
    sites = Sites((*kept, *(share.leaf for share in shares)), values)
    if not shares:
        return sites
    parts = []
    for share in shares:
        part = graph.total("mul", [share.term.coefficient, share.term.mixed, share.leaf])
        parts.append(apply("where", apply("eq", share.leaf, graph.ZERO), graph.ZERO, part))
    (own,) = (share.leaf for share in shares if share.term is term)
    return replace(
        sites, whole=graph.total("add", parts), weight=apply("mul", term.coefficient, own)
    )


def _diagonal(integral: Any, order: int) -> dict[Any, Node]:
    """What multiplies each product of a derivative of u with the same derivative of v."""
    found: dict[Any, list[Node]] = {}
    if isinstance(integral, Integral) and integral.rule.kind == "cell":
        for product, scale in integral.integrand.items():
            pair = [
                (node.data.order, node.data.factor, node.data.component)
                for node, _ in select(product, Role.ARGUMENT)[0]
            ]
            if len(pair) == 2 and pair[0] == pair[1] and pair[0][0] == order:
                found.setdefault(pair[0], []).append(joined(select(product, Role.FIELD)[0], scale))
    return {key: graph.total("add", parts) for key, parts in found.items()}


def _shares(expansion: FormTerms, term: Term[Any]) -> list[_Share]:
    """The terms that make up the diffusion or mass coefficient of which ``term`` is a part."""
    order = 0 if expansion.where == "m" else 1
    keys = [key for source in term.sources for key in _diagonal(source, order)]
    if not keys or len(meshes := {each.rule.mesh for each in term.sources}) > 1:
        return []
    (mesh,) = meshes
    inside = np.zeros(mesh.topology.index_map(mesh.topology.dim).size_local, bool)
    for source in term.sources:
        if source.rule.kind == "cell":
            inside[source.region.entities] = True
    shares, overlaps = [], []
    for index, other in enumerate(expansion.terms):
        here = (each for each in other.sources if each.rule.mesh is mesh)
        diagonals = [(each.region.entities[:, 0], _diagonal(each, order)) for each in here]
        fields = [(cells, found[min(keys)]) for cells, found in diagonals if min(keys) in found]
        shares.append(_Share(other, Node("field", kind="share", key=str(index)), fields))
        overlaps.append(not other.family and any(inside[cells].any() for cells, _ in fields))
    anywhere = np.any(mesh.comm.allgather(overlaps), axis=0)
    return [share for share, overlap in zip(shares, anywhere, strict=True) if overlap]


def _weights(share: _Share, found: dict[Node, Array], entities: Array, zero: Array) -> Array:
    weights = zero.copy()
    for cells, node in share.fields:
        rows = np.flatnonzero(np.isin(entities[:, 0], cells))
        values = {leaf: found[leaf][rows] for leaf in graph.leaves(node, graph.SPACE)}
        weights[rows] += graph.evaluate(node, values)
    return weights


def _places(sources: Sequence[Any], kernels: Kernels) -> Iterator[tuple[Rule, Array, Array]]:
    """Kinds of entity on a mesh, with points on the reference entity, and the entities."""
    by_rule: dict[Rule, list[Array]] = {}
    for source in sources:
        if isinstance(source, Integral):
            by_rule.setdefault(source.rule, []).append(source.region.entities)
        else:
            space, cells = source.patch.space, source.patch.cells
            yield Rule(space.mesh, "cell", 0), space.element.interpolation_points, cells[:, None]
    for rule, entities in by_rule.items():
        yield rule, _quadrature_points(rule, kernels), np.vstack(entities)


def _quadrature_points(rule: Rule, kernels: Kernels) -> Array:
    dim = entity_dimension(rule.kind, rule.mesh)
    if dim == 0:
        return np.zeros((1, 0))
    if rule.scheme == "custom":
        return np.array(rule.points)
    kind = basix.cell.subentity_types(rule.mesh.basix_cell())[dim][0]
    if rule.scheme == "vertex":
        return basix.geometry(kind)
    scheme = basix.quadrature.string_to_type(rule.scheme)
    polyset = kernels.spaces[0].ufl_element().polyset_type
    return basix.make_quadrature(kind, rule.degree, scheme, polyset)[0]


def _evaluate(
    kernels: Kernels, leaves: list[Node], rule: Rule, points: Array, entities: Array, where: str
) -> dict[Node, Array]:
    """Each leaf's values ``(entities, points)``."""
    mesh, kind, dim = rule.mesh, rule.kind, points.shape[1]
    found: dict[Node, Array] = {}
    # FFCx evaluates on cells and on facets. Other entities are taken as points of their cell.
    embedded = kind != "cell" and not (kind.endswith("facet") and dim > 0)
    reference = points
    if embedded:
        corners = basix.geometry(mesh.basix_cell())[basix.topology(mesh.basix_cell())[dim]]
        reference = np.vstack([each[0] + points @ (each[1:] - each[0]) for each in corners])
    if kind != "cell":
        mesh.topology.create_entity_permutations()
    for minus in (False, True):
        chosen = [leaf for leaf in leaves if (leaf.data.side == "-") == minus]
        if not chosen:
            continue
        template = Template([graph.unrestricted(leaf) for leaf in chosen])
        expression = kernels.expression(template, (len(chosen),), mesh, reference, {}, where)
        side = np.ascontiguousarray(entities[:, 2:] if minus else entities[:, :2])
        values: Array = np.zeros((0, len(reference), len(chosen)))
        if len(side):
            whole_cells = embedded or kind == "cell"
            values = expression.eval(mesh, side[:, 0].copy() if whole_cells else side)
        if embedded:
            values = values.reshape(len(side), len(corners), len(points), len(chosen))
            values = values[np.arange(len(side)), side[:, 1]]
        found |= dict(zip(chosen, np.moveaxis(values, -1, 0), strict=True))
    return found


def _thinned(values: Array, most: int = MOST_SITES) -> Array:
    """At ``most`` so many distinct rows, and the extreme ones, in a shuffled order.

    Rows are chosen by a hash of their values, so the choice does not depend on the ranks.
    """
    if not len(values):
        return values
    hashes = np.zeros(len(values), np.uint64)
    for column in np.ascontiguousarray(values.T + 0.0).view(np.uint64):
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # those of SplitMix64
            hashes = (hashes ^ (hashes >> np.uint64(29)) ^ column) * np.uint64(multiplier)
    values = values[np.unique(hashes, return_index=True)[1]]
    extremes = np.concatenate([values.argmin(axis=0), values.argmax(axis=0)])
    return values[np.union1d(np.arange(min(len(values), most)), extremes)]
