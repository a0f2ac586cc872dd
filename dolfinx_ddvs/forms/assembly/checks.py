"""What can be wrong with an assembly only as a whole."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.assembly.plan import Plan
from dolfinx_ddvs.forms.discrete.regions import abridged
from dolfinx_ddvs.symbolic.expressions import Coefficients, number

BALANCE = 1e-9
"""Of the flow through a node. Any more would be a source of heat, at a level of 300 K."""
POINTS = 8


def check_plan(plan: Plan) -> None:
    if not plan.parts:
        raise ValueError("The assembly has no part yet. Add one with assembly.add(name, problem).")
    for link in plan.links:
        if link.is_joint and (fault := plan.overlap(link).fault):
            raise ValueError(
                f"The ports {link.ends[0]} and {link.ends[1]} {fault}; assembly.plot() shows them."
            )
    for name, node in plan.nodes.items():
        signals = (each.expression for each in (node.value, node.source) if each)
        if plan.t_end is None and any(each.names("time") for each in signals):
            raise ValueError(f"Node {name!r} holds Time, but the parts have no t_end.")
    _check_flows(plan)


def check_starts(plan: Plan, parts_start_from_zero: bool) -> None:
    """A node with no initial value starts from 0 only if all else does, and so never from 0 K."""
    given = (each.initial.expression for each in plan.nodes.values() if each.initial)
    if plan.t_end is None or (parts_start_from_zero and all(each == number(0) for each in given)):
        return
    for name, node in plan.nodes.items():
        if node.initial is None and node.capacity.extremes[1]:
            raise ValueError(
                f"Node {name!r} has a capacity, but no initial value, and the rest of the assembly "
                "does not start from 0. Give it initial=."
            )


def check_determined(plan: Plan, anchored: Iterable[str]) -> None:
    """Every part and node must depend on a prescribed node, a capacity or an ``anchored`` part."""
    followers = defaultdict(list)
    for link in plan.links:
        a, b = (end.owner for end in link.ends)
        if link.amount.extremes[0] > 0:
            followers[a].append(b)
            followers[b] += [] if link.is_stream else [a]
    stores = plan.t_end is not None
    nodes = plan.nodes.items()
    waiting = [*anchored, *(k for k, x in nodes if x.value or (stores and x.capacity.extremes[0]))]
    known = set(waiting)
    while waiting:
        new = set(followers[waiting.pop()]) - known
        known |= new
        waiting += new
    if lost := [repr(name) for name in (*plan.nodes, *plan.parts) if name not in known]:
        remedy = "a capacity, " if stores else ""
        raise ValueError(
            f"Nothing determines the value of {abridged(lost)}. A node needs a value, {remedy}or a "
            "connection or a flow from something that is determined, with a rate above 0 in all "
            "its range. A steady part needs such a connection, a film or a boundary condition."
        )


def _check_flows(plan: Plan) -> None:
    """What leaves a node must have entered it. An inlet is prescribed, and an outlet only takes."""
    streams, space = [link for link in plan.links if link.is_stream], plan.parameters
    points = space.from_unit(np.random.default_rng(0).random((POINTS, len(space))))
    rates = Coefficients(tuple(each.amount.expression for each in streams), space.names)(points)
    flows: dict[str, Array] = defaultdict(lambda: np.zeros((2, POINTS)))
    for link, rate in zip(streams, rates.T, strict=True):
        for side, end in enumerate(link.ends):
            flows[end.owner][side] += rate
    for name, (leaving, entering) in flows.items():
        uneven = abs(leaving - entering) > BALANCE * leaving
        if plan.nodes[name].value is None and leaving.any() and uneven.any():
            at = uneven.argmax()
            raise ValueError(
                f"The flows do not balance at node {name!r}: {entering[at]:.10g} enters and "
                f"{leaving[at]:.10g} leaves. Give an inlet a value. Lead what is drawn off to a "
                "node of its own."
            )
