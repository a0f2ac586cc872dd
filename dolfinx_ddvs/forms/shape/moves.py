"""The moves that a user gives to faces, as coefficients times values at the faces' nodes."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.checks import read_symbols
from dolfinx_ddvs.forms.discrete.interpolated_data import as_expression
from dolfinx_ddvs.forms.discrete.regions import check_tags
from dolfinx_ddvs.forms.discrete.terms import Splitter
from dolfinx_ddvs.forms.meshes import Meshes
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import ONE, ZERO, Node, apply
from dolfinx_ddvs.forms.separation.products import joined
from dolfinx_ddvs.forms.separation.reader import UflReader
from dolfinx_ddvs.forms.shape.extension import WholeMesh
from dolfinx_ddvs.forms.shape.motion import Motion, place_text, trial_points, values_text

AGREEMENT = 1e-9
"""Two moves of one node may differ by this share of the mesh's size, and of the move."""
EXACT, MOST_TERMS = 1e-11, 40
"""A move that does not separate is interpolated at its face's nodes to this share of its size."""

Entries = dict[int | None, list[Node | None]]


def read_motion(facet_tags: MeshTags, moves: Any, mesh: Mesh | None) -> Motion:
    """Collective."""
    given = _read_moves(moves)
    mesh = _mesh_of(given) if mesh is None else mesh
    _check_mesh(mesh, facet_tags)
    dim, splitter = mesh.topology.dim, Splitter(UflReader(Meshes([mesh])), 1.0)
    entries: Entries = {tag: _nodes(splitter, tag, each, dim) for tag, each in given.items()}
    whole = WholeMesh(mesh, facet_tags, list(given))
    if missing := [tag for tag in given if not len(whole.faces[tag])]:
        known = np.unique(np.concatenate(mesh.comm.allgather(facet_tags.values))).tolist()
        raise FormError(f"moves has the tag {missing[0]}, but the facets' tags are {known}.")
    faces = _Faces(whole, splitter, entries | {None: [ZERO] * dim})
    prescribed = [faces.prescribed(axis) for axis in range(dim)]
    coefficients = sorted({each for terms, _ in prescribed for each in terms})
    displacements = np.zeros((len(whole.own), 3, len(coefficients)))
    moving = {axis: terms for axis, (terms, _) in enumerate(prescribed) if terms}

    def extended(axis: int) -> Array:
        free = {tag: whole.faces[tag] for tag, each in entries.items() if each[axis] is None}
        return whole.extended(np.column_stack([*moving[axis].values()]), prescribed[axis][1], free)

    if moving:
        reach = {each: faces.reach(each) for each in coefficients}
        whole.stiffen(np.hstack([extended(x) * [*map(reach.get, moving[x])] for x in moving]))
    for axis, terms in moving.items():
        displacements[:, axis, [*map(coefficients.index, terms)]] = extended(axis)[whole.own]
    return Motion(mesh, tuple(splitter.reader.symbols), tuple(coefficients), displacements)


def _read_moves(moves: Any) -> dict[int, list[Any]]:
    if not isinstance(moves, Mapping) or not moves:
        raise TypeError(
            f"moves must map facet tags to moves, as {{3: (0, None)}} does, not {moves!r:.80}."
        )
    found = {}
    for tags, move in moves.items():
        for tag in tags if isinstance(tags, tuple) else [tags]:
            if isinstance(tag, bool) or not isinstance(tag, Integral):
                raise TypeError(f"A key of moves must be a facet tag or several, not {tags!r}.")
            if tag in found:
                raise ValueError(f"moves names the tag {tag} twice.")
            listed = isinstance(move, tuple | list | np.ndarray) or getattr(move, "ufl_shape", None)
            found[int(tag)] = list(move) if listed else [move]
    return found


def _mesh_of(moves: Mapping[int, list[Any]]) -> Mesh:
    for entry in itertools.chain(*moves.values()):
        if isinstance(entry, ufl.core.expr.Expr):
            for terminal in ufl.corealg.traversal.traverse_unique_terminals(entry):
                if (domain := ufl.domain.extract_unique_domain(terminal)) and domain.ufl_cargo():
                    return Mesh(domain.ufl_cargo(), domain)
    raise ValueError("These moves hold no Parameter, so give the mesh: Shape(tags, moves, mesh).")


def _check_mesh(mesh: Any, facet_tags: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"The mesh of a Shape must be a dolfinx.mesh.Mesh, not {mesh!r:.80}.")
    if mesh.topology.dim != mesh.geometry.dim or mesh.topology.cell_name() in ("prism", "pyramid"):
        raise FormError(
            "A Shape needs simplices, quadrilaterals or hexahedra, with as many coordinates as the "
            f"cells have dimensions. These are {mesh.topology.cell_name()} cells with "
            f"{mesh.geometry.dim} coordinates."
        )
    check_tags(facet_tags, mesh.topology, mesh.topology.dim - 1, "The tags of a Shape")


def _nodes(splitter: Splitter, tag: int, move: list[Any], dim: int) -> list[Node | None]:
    where = f"The move of tag {tag}"
    if len(move) != dim:
        raise FormError(
            f"{where} needs an entry for each of the mesh's {dim} directions, but has {len(move)}. "
            "Give None for a free one."
        )
    found = [
        None if x is None else splitter.components(as_expression(x, (), where), where)[0]
        for x in move
    ]
    for leaf in graph.walk(each for each in found if each is not None):
        if leaf.op in ("time", "input") or (
            leaf.op == "field" and not isinstance(leaf.data.terminal, ufl.SpatialCoordinate)
        ):
            raise FormError(
                f"{where} holds {graph.text(leaf)}. It may hold only numbers, Parameters and the "
                "position. To move a curved face along its normal, write that with the position, "
                "as dr * X[0] / R for a cylinder."
            )
    return found


class _Faces:
    """Evaluates the ``entries`` of each face at its nodes, for parameters all over their ranges."""

    def __init__(self, whole: WholeMesh, splitter: Splitter, entries: Entries) -> None:
        self._whole, self._splitter, self._entries = whole, splitter, entries
        self._space = read_symbols(splitter.reader.symbols)[0]
        self._points = trial_points(self._space)

    def prescribed(self, axis: int) -> tuple[dict[Node, Array], Array]:
        """Each coefficient's values ``(nodes,)`` in one direction, and the nodes that have any."""
        size, terms = len(self._whole.x), dict[Node, Array]()
        fixed, earlier = np.zeros(size, bool), dict[Any, Array]()
        for tag, entries in self._entries.items():
            if (entry := entries[axis]) is None or not len(
                nodes := np.unique(self._whole.faces[tag])
            ):
                continue
            for other, known in earlier.items():
                self._require_agreement(other, tag, axis, np.intersect1d(known, nodes, True))
            earlier[tag], new = nodes, ~fixed[nodes]
            for coefficient, values in self._separated(entry, nodes, tag):
                if values[new].any():
                    terms.setdefault(coefficient, np.zeros(size))[nodes[new]] += values[new]
            fixed[nodes] = True
        return terms, fixed

    def reach(self, coefficient: Node) -> float:
        return float(abs(self._table(coefficient, np.zeros(1, int))).max())

    def _table(self, node: Node, nodes: Array) -> Array:
        """Shape ``(nodes, points)``, or ``(nodes, 1)`` with no parameter."""
        values = {
            x: self._whole.x[nodes, x.data.component[0], None]
            for x in graph.leaves(node, graph.SPACE)
        }
        for leaf in graph.leaves(node, graph.PARAMETER):
            values[leaf] = self._points[:, self._space.names.index(leaf.data.name)]
        return graph.evaluate(node, values) + np.zeros((len(nodes), 1))

    def _where(self, node: Any, point: int) -> str:
        place = place_text(self._whole.x[node], self._whole.dim)
        return f"at {place}{values_text(self._space, self._points[point])}"

    def _require_agreement(self, first: int, second: int | None, axis: int, nodes: Array) -> None:
        moves = (self._table(self._entries[tag][axis] or ZERO, nodes) for tag in (first, second))
        one, other = np.broadcast_arrays(*moves)
        excess = abs(one - other) - AGREEMENT * (np.ptp(self._whole.x, axis=0).max() + abs(one))
        if excess.max(initial=0.0) > 0:
            row, column = np.unravel_index(excess.argmax(), excess.shape)
            second_moves = f"tag {second} by {other[row, column]:.6g}"
            if second is None:
                second_moves = "it also lies on a face that moves does not name, and that stays put"
            raise FormError(
                f"The moves contradict each other {self._where(nodes[row], int(column))}: "
                f"tag {first} moves that node by {one[row, column]:.6g} in {'xyz'[axis]}, but "
                f"{second_moves}. Give None for that direction to the face that should slide."
            )

    def _separated(self, entry: Node, nodes: Array, tag: int | None) -> list[tuple[Node, Array]]:
        where = f"The move of tag {tag}"
        for row, column in np.argwhere(~np.isfinite(self._table(entry, nodes)))[:1]:
            raise FormError(f"{where} is not finite {self._where(nodes[row], column)}.")
        found, rest = [], ZERO
        for (coefficient, _, mixed), products in self._splitter.split(entry, where).items():
            field = graph.total("add", [joined(*each) for each in products.items()])
            if mixed == ONE:
                found.append((coefficient, self._table(field, nodes)[:, 0]))
            else:
                rest = apply("add", rest, apply("mul", coefficient, field))
        return found + (self._interpolated(rest, nodes, where) if rest != ZERO else [])

    def _interpolated(self, entry: Node, nodes: Array, where: str) -> list[tuple[Node, Array]]:
        """From its values at a few of the nodes, which a QR factorization picks."""
        directions, sizes, _ = np.linalg.svd(self._table(entry, nodes), full_matrices=False)
        basis = directions[:, sizes > EXACT * sizes[0]]
        if basis.shape[1] > min(MOST_TERMS, len(self._points) // 2):
            raise FormError(
                f"{where} holds {graph.text(entry)}, which is no short sum of products of position "
                "and parameters. Smooth it, or narrow the ranges."
            )
        magic = linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        leaves = graph.leaves(entry, graph.SPACE)
        places = (
            {x: self._whole.x[node, x.data.component[0]] for x in leaves} for node in nodes[magic]
        )
        coefficients = [graph.substitute(entry, each) for each in places]
        return list(zip(coefficients, np.linalg.solve(basis[magic].T, basis.T), strict=True))
