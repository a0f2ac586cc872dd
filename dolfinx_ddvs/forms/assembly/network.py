"""From the plan of an assembly to its matrices."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from functools import cache

import numpy as np
from scipy import sparse

from dolfinx_ddvs.forms.affine import affine_system
from dolfinx_ddvs.forms.assembly import checks
from dolfinx_ddvs.forms.assembly.plan import Link, LumpedNode, Plan
from dolfinx_ddvs.forms.interpolation.factors import Factors, Interpolation
from dolfinx_ddvs.forms.statement import Statement
from dolfinx_ddvs.signals.sources import Signals
from dolfinx_ddvs.symbolic.expressions import ONE, Coefficients, Expr, walk
from dolfinx_ddvs.system.affine import AffineMatrix, AffineSystem
from dolfinx_ddvs.system.excitation import Excitation
from dolfinx_ddvs.system.network import Body, Network, PlacedOutput

ROUNDING = 1e-12
"""Of a row's entries: a smaller sum is 0, and a smaller difference from its column is too."""
ALIKE = 2.0
"""Conductances and areas within about this factor make no difference to a copy's role."""
INTERPOLATION = 1e-7
"""The relative error in factors of a part that do not separate."""
UNIT = sparse.csr_array(np.ones((1, 1)))

Matrices = list[sparse.csr_array]


def network_of(plan: Plan) -> Network:
    checks.check_plan(plan)
    statements = dict.fromkeys(each.statement for each in plan.parts.values())
    made = {each: _Part(_system(each)) for each in statements}
    parts = {name: made[each.statement] for name, each in plan.parts.items()}
    checks.check_starts(plan, not any(len(x.system.initial.coefficients) for x in made.values()))
    checks.check_determined(plan, (name for name, each in parts.items() if each.anchored))
    builder = _Builder(plan)
    for name, part in parts.items():
        builder.add_part(name, part)
    for name, node in plan.nodes.items():
        builder.add_node(name, node)
    for link in plan.links:
        builder.add_link(link)
    return builder.network(any(each.system.windowed for each in made.values()))


def _system(statement: Statement) -> AffineSystem:
    if statement.exact:
        return affine_system(statement, lambda _: [])
    return Interpolation(Factors(statement)).system(INTERPOLATION).system


class _Part:
    """A problem's terms on all its rows."""

    def __init__(self, system: AffineSystem) -> None:
        self.system = system
        self.stiffness, self.mass = self._terms(system.stiffness), self._terms(system.mass)
        self.body = Body(
            system.free,
            sparse.csc_array(sparse.hstack([system.lifts.vectors, system.initial.vectors])),
            len(system.lifts.coefficients),
            system.loads.vectors,
            self._terms(system.norm)[0],
            {name: sparse.csr_array(each.vectors.T) for name, each in system.outputs.items()},
            system.peaks,
        )
        losses = (abs(x.sum(axis=1)) > ROUNDING * abs(x).sum(axis=1) for x in self.stiffness)
        self.anchored = bool(self.mass or not system.free.all() or any(map(np.any, losses)))

    def _terms(self, affine: AffineMatrix) -> Matrices:
        size = self.system.layout.size
        terms = [sparse.csr_array((size, size))] * len(affine.coefficients)
        for piece in affine.pieces:
            rows, local = self.system.partition.parts[piece.part].rows, piece.matrix.tocoo()
            entries = local.data, (rows[local.row], rows[local.col])
            terms[piece.term] = terms[piece.term] + sparse.csr_array(entries, (size, size))
        return terms


@cache
def _node_body(free: bool, fields: int) -> Body:
    """A prescribed node's fixed fields are lifts, and a free one's is its initial value."""
    fixed, own = sparse.csc_array(np.ones((1, fields))), {"": UNIT[: int(free)]}
    data = fixed, 0 if free else fields, sparse.csc_array(UNIT), sparse.csr_array((1, 1))
    return Body(np.array([free]), *data, own, {})


class _Builder:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._space = plan, plan.parameters
        self._index = {name: at for at, name in enumerate([*plan.parts, *plan.nodes])}
        self._bodies: list[Body] = []
        self._roles: list[list[Hashable]] = [[] for _ in self._index]
        # By whether they are links and mass terms, their coefficient and their two copies.
        self._tiles: dict[tuple[bool, bool, Expr, int, int], Matrices] = defaultdict(list)
        self._products: dict[Hashable, Matrices] = {}
        self._loads: list[tuple[Expr, Expr, int, int]] = []
        self._lifts: list[tuple[Expr, Expr]] = []
        self._initial: list[Expr] = []
        self._outputs: dict[str, PlacedOutput] = {}

    def add_part(self, name: str, part: _Part) -> None:
        system, copy, names = part.system, self._index[name], self._plan.parts[name].names

        def renamed(expressions: Iterable[Expr]) -> tuple[Expr, ...]:
            return tuple(_renamed(each, names) for each in expressions)

        self._bodies.append(part.body)
        self._roles[copy] += [own for own, name in names.items() if own == name]
        signals = renamed(system.signals.expressions)
        for is_mass, own, matrices in (
            (False, system.stiffness, part.stiffness),
            (True, system.mass, part.mass),
        ):
            for coefficient, matrix in zip(
                renamed(own.coefficients.expressions), matrices, strict=True
            ):
                self._tiles[False, is_mass, coefficient, copy, copy].append(matrix)
        for column, each in enumerate(renamed(system.loads.coefficients.expressions)):
            self._loads.append((each, signals[system.loads.signals[column]], copy, column))
        for column, each in enumerate(renamed(system.lifts.coefficients.expressions)):
            self._lifts.append((each, signals[system.lifts.signals[column]]))
        self._initial += renamed(system.initial.coefficients.expressions)
        for key, output in system.outputs.items():
            terms = renamed(output.coefficients.expressions)
            factors = renamed(output.factors) or (ONE,) * len(terms)
            offset = output.offset and _renamed(output.offset, names)
            self._add_output(f"{name}.{key}", copy, key, terms, factors, offset)
        for key in system.peaks:
            self._add_output(f"{name}.{key}", copy, key, (), (), None)

    def add_node(self, name: str, node: LumpedNode) -> None:
        copy = self._index[name]
        if node.value is not None:
            self._lifts += (terms := node.value.terms())
            self._bodies.append(_node_body(False, len(terms)))
            self._add_output(name, copy, "", (), (), node.value.expression)
            return
        stores = self._plan.t_end is not None and node.capacity.extremes[1] > 0
        started = [node.initial.expression] if stores and node.initial else []
        self._bodies.append(_node_body(True, len(started)))
        self._initial += started
        if stores:
            self._tiles[False, True, node.capacity.expression, copy, copy].append(UNIT)
        self._loads += [(*term, copy, 0) for term in node.source.terms()]
        self._add_output(name, copy, "", (ONE,), (ONE,), None)

    def _add_output(
        self,
        name: str,
        copy: int,
        own: str,
        terms: tuple[Expr, ...],
        factors: tuple[Expr, ...],
        offset: Expr | None,
    ) -> None:
        """One with no parameter does without their names, which a file would repeat."""
        held = any(each.op == "parameter" for each in walk([*terms, *factors, offset or ONE]))
        coefficients = Coefficients(terms, self._space.names if held else ())
        self._outputs[name] = PlacedOutput(copy, own, coefficients, factors, offset)

    def add_link(self, link: Link) -> None:
        (a, b), coefficient = (self._index[end.owner] for end in link.ends), link.amount.expression
        area, (aa, ab, ba, bb) = self._link_matrices(link)
        tiles = [(b, a, ba), (b, b, bb)] + ([] if link.is_stream else [(a, a, aa), (a, b, ab)])
        for row, column, matrix in tiles:
            self._tiles[True, False, coefficient, row, column].append(matrix)
        with np.errstate(divide="ignore"):
            sizes = tuple(np.round(np.log([area, *link.amount.extremes]) / np.log(ALIKE)))
        for own, other, end in (a, b, link.ends[0]), (b, a, link.ends[1]):
            self._roles[own].append((end.port, self._bodies[other], sizes))

    def _link_matrices(self, link: Link) -> tuple[float, Matrices]:
        """Its area, and the four products of the traces of its ends. Equal links share those."""
        key: Hashable = None
        area, traces = 1.0, (UNIT, UNIT)
        if link.is_joint:
            key = found = self._plan.overlap(link)
            assert found.traces is not None
            area, traces = found.area, found.traces
        elif link.ends[0].port is not None:
            key = port = self._plan.port(link.ends[0])
            own, weights = port.film
            area, traces = weights.sum(), (own, np.sqrt(weights)[:, None])
        if key not in self._products:
            signed = traces[0], -sparse.csr_array(traces[1])
            self._products[key] = [sparse.csr_array(x.T @ y) for x in signed for y in signed]
        return area, self._products[key]

    def network(self, windowed: bool) -> Network:
        plan, names = self._plan, self._space.names
        tiles = sorted(self._tiles.items(), key=lambda item: item[0][0])
        terms = _numbered(sorted((key[1:3] for key, _ in tiles), key=lambda term: term[0]))
        sums = {tuple(map(id, own)): own for _, own in tiles}
        matrices = tuple(sum(own[1:], own[0]) for own in sums.values())
        index = _numbered(sums)
        table = [(terms[key[1:3]], index[tuple(map(id, own))], *key[3:]) for key, own in tiles]
        # An input that acts nowhere is still given a value.
        acting = [each[1] for each in self._loads] + [each[1] for each in self._lifts]
        held = {each.name for each in walk(acting) if each.op == "input"}
        idle = [Expr("input", name=name) for name in plan.inputs if name not in held]
        signals = _numbered([*acting, *idle] or [ONE])

        def driven(given: list) -> tuple[Coefficients, np.ndarray]:
            own = np.array([signals[each[1]] for each in given], int)
            return Coefficients(tuple(each[0] for each in given), names), own

        bodies = _numbered(self._bodies)
        roles = [
            (body, frozenset(Counter(role).items()))
            for body, role in zip(self._bodies, self._roles, strict=True)
        ]
        classes, joints = _numbered(roles), (each.ends for each in plan.links if each.is_joint)
        own = {id(matrices[row[1]]): matrices[row[1]] for row in table if row[2] == row[3]}
        placements = [each.placement for each in plan.parts.values()]
        return Network(
            names=tuple(self._index),
            bodies=tuple(bodies),
            body_of=np.array([bodies[each] for each in self._bodies]),
            placements=np.array(placements + [np.eye(4, 3)] * len(plan.nodes)),
            roles=np.array([classes[each] for each in roles]),
            joints=np.array([[self._index[x.owner] for x in ends] for ends in joints], int).reshape(
                -1, 2
            ),
            matrices=matrices,
            table=np.array(table),
            own=sum(not key[0] for key, _ in tiles),
            stiffness=Coefficients(tuple(each for is_mass, each in terms if not is_mass), names),
            mass=Coefficients(tuple(each for is_mass, each in terms if is_mass), names),
            excitation=Excitation(
                Signals(tuple(signals), names, plan.t_end),
                *driven(self._loads),
                *driven(self._lifts),
                Coefficients(tuple(self._initial), names),
            ),
            load_table=np.array([each[2:] for each in self._loads], int).reshape(-1, 2),
            outputs=self._outputs,
            parameters=self._space,
            inputs=plan.inputs,
            symmetric=not any(each.is_stream for each in plan.links)
            and all(map(_is_symmetric, own.values())),
            windowed=windowed,
        )


def _renamed(expression: Expr, names: Mapping[str, str]) -> Expr:
    if expression.op == "number":
        return expression
    return expression.with_leaves(lambda x: Expr(x.op, name=names[x.name]) if x.name else x)


def _numbered(items: Iterable[Hashable]) -> dict:
    """The index of each distinct item."""
    return {item: index for index, item in enumerate(dict.fromkeys(items))}


def _is_symmetric(matrix: sparse.csr_array) -> bool:
    return bool(np.all(abs(matrix - matrix.T).sum(axis=1) <= ROUNDING * abs(matrix).sum(axis=1)))
