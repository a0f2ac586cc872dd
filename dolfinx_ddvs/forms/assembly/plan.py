"""What a user has put into an assembly, with its names checked. A call that fails adds nothing."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.assembly.overlap import Overlap, overlap
from dolfinx_ddvs.forms.assembly.ports import Port
from dolfinx_ddvs.forms.assembly.values import Value, read_amount, read_placement, read_value
from dolfinx_ddvs.forms.discrete.regions import abridged
from dolfinx_ddvs.forms.statement import Statement
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range

SAME_PLACE = 1e-9
"""Joints whose placements differ by less than this share of a facet's size are one."""
CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True, eq=False)
class PartCopy:
    """``names`` has what each of its parameters and inputs is called in the whole."""

    statement: Statement
    placement: Array
    names: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class LumpedNode:
    value: Value | None
    capacity: Value
    initial: Value | None
    source: Value


@dataclass(frozen=True)
class End:
    """A ``port`` of the part ``owner``, or else the node ``owner``."""

    owner: str
    port: str | None = None

    def __str__(self) -> str:
        return repr(self.owner if self.port is None else f"{self.owner}.{self.port}")


@dataclass(frozen=True, eq=False)
class Link:
    """A connection, with any port first, or else a stream from the first node to the second."""

    ends: tuple[End, End]
    amount: Value
    is_stream: bool = False

    @property
    def is_joint(self) -> bool:
        return self.ends[1].port is not None


@dataclass(frozen=True)
class _Named:
    """A parameter or an input of the whole, and who brought it."""

    kind: str
    range: Range | None
    origin: str

    def __str__(self) -> str:
        own = self.range
        ends = f"[{own.low:.12g}, {own.high:.12g}]{', log' * own.log}" if own else "no range"
        return (
            f"{'an Input' if self.kind == 'input' else 'a Parameter'} with {ends} in {self.origin}"
        )


class Plan:
    comm = MPI.COMM_SELF

    def __init__(self) -> None:
        self.parts: dict[str, PartCopy] = {}
        self.nodes: dict[str, LumpedNode] = {}
        self.links: list[Link] = []
        self._symbols: dict[str, _Named] = {}
        self._values: list[Value] = []
        self._overlaps: dict[tuple[Port, Port, bytes], Overlap] = {}

    @property
    def t_end(self) -> float | None:
        return next((each.statement.t_end for each in self.parts.values()), None)

    @property
    def parameters(self) -> ParameterSpace:
        def ranges(kind: str) -> tuple[Range, ...]:
            return tuple(x.range for x in self._symbols.values() if x.kind == kind and x.range)

        return ParameterSpace(ranges("parameter"), ranges("input"))

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(name for name, each in self._symbols.items() if each.kind == "input")

    @property
    def motion(self) -> None:
        """No part moves."""

    @property
    def probes(self) -> dict[str, tuple[float, ...]]:
        """As a `Statement` has them, in their places."""
        return {
            f"{name}.{key}": (*(np.append(at[:3], 1) @ part.placement).tolist(), 0.0)
            for name, part in self.parts.items()
            for key, at in part.statement.probes.items()
        }

    @property
    def output_names(self) -> tuple[str, ...]:
        own = (
            f"{name}.{key}" for name, x in self.parts.items() for key in x.statement.output_names
        )
        return (*own, *self.nodes)

    def require_unchanged(self) -> None:
        for statement in dict.fromkeys(each.statement for each in self.parts.values()):
            statement.watch.require_unchanged()
        for value in self._values:
            value.require_unchanged()

    def add(
        self,
        name: str,
        statement: Statement,
        place: tuple[Any, Any],
        shared: Iterable[str],
    ) -> None:
        self._require_new(name)
        _require_suitable(name, statement)
        if self.parts and statement.t_end != self.t_end:
            raise ValueError(
                f"The windows differ: {name!r} has t_end = {statement.t_end}, but "
                f"{next(iter(self.parts))!r} has t_end = {self.t_end}. Give all parts the same."
            )
        space, common = statement.parameters, [shared] if isinstance(shared, str) else list(shared)
        own: dict[str, tuple[str, Range | None]] = {x.name: ("parameter", x) for x in space.ranges}
        own |= dict.fromkeys(statement.inputs, ("input", None))
        own |= {each.name: ("input", each) for each in space.input_ranges}
        for each in common:
            if not isinstance(each, str):
                raise TypeError(f"shared takes names, not the objects: write {str(each)!r}.")
            if each not in own:
                raise _unknown(f"parameter or input of {name!r} to share", each, own)
        names = {key: key if key in common else f"{name}.{key}" for key in own}
        part = PartCopy(statement, read_placement(*place, name), names)
        self._register(
            (names[key], _Named(kind, ends and replace(ends, name=names[key]), repr(name)))
            for key, (kind, ends) in own.items()
        )
        self.parts[name] = part

    def node(self, name: str, value: Any, capacity: Any, initial: Any, source: Any) -> None:
        self._require_new(name)
        node = LumpedNode(
            None if value is None else read_value(value, f"The value of node {name!r}", True),
            read_amount(capacity, f"The capacity of node {name!r}"),
            None if initial is None else read_value(initial, f"The initial value of node {name!r}"),
            read_value(source, f"The source of node {name!r}", True),
        )
        if node.value and (node.initial or node.capacity.extremes[1] or node.source.terms()):
            raise ValueError(
                f"Node {name!r} has a value, so a capacity, an initial value or a source would do "
                "nothing. Give either the value or those."
            )
        self._take(*filter(None, (node.value, node.capacity, node.initial, node.source)))
        self.nodes[name] = node

    def connect(self, a: str, b: str, conductance: Any) -> None:
        first, second = sorted(map(self._end, (a, b)), key=lambda end: end.port is None)
        if first == second:
            raise ValueError(f"{first} cannot be connected to itself.")
        if second.port and self.port(first).dimension != self.port(second).dimension:
            raise ValueError(
                f"The ports {first} and {second} are on meshes of different dimensions. Connect "
                "each to a node instead."
            )
        amount = read_amount(conductance, f"The conductance between {first} and {second}")
        self._take(amount)
        self.links.append(Link((first, second), amount))

    def flow(self, a: str, b: str, capacity_rate: Any) -> None:
        first, second = self._end(a), self._end(b)
        if first.port or second.port or first == second:
            raise ValueError(f"A flow goes from one node to another, not from {first} to {second}.")
        amount = read_amount(capacity_rate, f"The flow from {first} to {second}")
        self._take(amount)
        self.links.append(Link((first, second), amount, is_stream=True))

    def port(self, end: End) -> Port:
        return self.parts[end.owner].statement.ports[str(end.port)]

    def overlap(self, joint: Link) -> Overlap:
        """In the frame of its first part. Equal joints share one."""
        (a, b), (here, there) = map(self.port, joint.ends), self._placements(joint)
        relative = (there - np.eye(4)[:, 3:] * here[3]) @ here[:3].T
        steps = SAME_PLACE * np.array([[1], [1], [1], [a.sizes.max()]])
        key = a, b, (np.round(relative / steps) + 0.0).tobytes()
        if key not in self._overlaps:
            self._overlaps[key] = overlap(a, b, relative)
        return self._overlaps[key]

    def _placements(self, joint: Link) -> list[Array]:
        return [self.parts[end.owner].placement for end in joint.ends]

    def _require_new(self, name: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"The name of a part or a node must be a string, not {name!r}.")
        if not name or "." in name:
            raise ValueError(f"The name {name!r} must not be empty or hold a dot, as ports' do.")
        if name in self.parts or name in self.nodes:
            kind = "part" if name in self.parts else "node"
            raise ValueError(
                f"The name {name!r} is repeated: the assembly already has that {kind}."
            )

    def _end(self, name: Any) -> End:
        if not isinstance(name, str):
            raise TypeError(f"Give a node or a port by its name, as in 'cell.base', not {name!r}.")
        if name in self.nodes:
            return End(name)
        owner, _, port = name.partition(".")
        if owner not in self.parts:
            raise _unknown("part or node", name, [*self.parts, *self.nodes], owner)
        if port not in (ports := self.parts[owner].statement.ports):
            raise _unknown("port", name, [f"{owner}.{each}" for each in ports])
        return End(owner, port)

    def _take(self, *values: Value) -> None:
        self._register(
            (each.name, _Named(each.kind, each.range, value.what[0].lower() + value.what[1:]))
            for value in values
            for each in value.symbols
            if each.kind != "time"
        )
        self._values += [each for each in values if each.constants or each.symbols]

    def _register(self, symbols: Iterable[tuple[str, _Named]]) -> None:
        new: dict[str, _Named] = {}
        for name, each in symbols:
            known = self._symbols.get(name) or new.setdefault(name, each)
            if (known.kind, known.range) != (each.kind, each.range):
                raise ValueError(
                    f"The ranges of the shared {name!r} differ: it is {known}, but {each}. Give "
                    "it one range, or two names."
                )
        self._symbols |= new


def _unknown(kind: str, name: str, known: Iterable[str], sought: str | None = None) -> ValueError:
    names = list(known)
    close = difflib.get_close_matches(sought or name, names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    listed = abridged([*map(repr, names)]) or "none yet"
    return ValueError(f"There is no {kind} {name!r}{hint}; there are {listed}.")


def _require_suitable(name: str, statement: Statement) -> None:
    mesh, members, reason = statement.space.mesh, statement.members, ""
    if statement.residual is not None:
        reason = "is nonlinear in the field or in an input, or its operator varies in time"
    elif len(statement.spaces.components()) > 1 or statement.spaces.listed:
        reason = "has a vector or a mixed field"
    elif statement.prolongation.ties:
        reason = "has an mpc"
    elif (members.component < 0).any():
        reason = "has an element whose unknowns are not values at points, as Lagrange's are"
    elif mesh.topology.cell_name() not in CELLS:
        reason = f"has {mesh.topology.cell_name()} cells"
    if reason:
        raise FormError(f"Part {name!r} {reason}. Parts must be linear scalar problems.")
    if statement.motion is not None:
        raise FormError(f"Part {name!r} has a shape, but the joints of an Assembly do not move.")
    if mesh.comm.size > 1:
        raise FormError(f"Part {name!r} is spread over ranks. Make its mesh on MPI.COMM_SELF.")
