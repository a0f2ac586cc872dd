"""Peaks and dips of a formula that lie between the places where a time step evaluates it.

An error estimate that rests on those places cannot see them, as with a narrow resonance.
Interval arithmetic can, and is spent only on the parts of a formula that can have one.

A quotient whose divisor may vanish has no finite enclosure. If the divisor only seems to, a shorter
step will tell. If it does, as in ``x / (1 - exp(-x))``, no step would: the pieces of that quotient
are then searched in its place.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from enum import IntEnum

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import Expr, Program, walk
from dolfinx_ddvs.symbolic.interval_arithmetic import enclose, enclose_along

SLACK = 1e-2
"""An enclosure may pass the values by their own spread, and by this share of their size."""
HIDDEN = 1e-3
"""What passes that counts if it is this share of the values, both summed over the points."""

_MONOTONE = {"div", "pow", "sqrt", "exp", "ln", "tanh", "erf", "atan", "sinh", "asin", "acos"}
_MONOTONE |= {"lt", "le", "min", "max", "not", "where"}


class _Variation(IntEnum):
    """A `BROAD` node is made of positive powers, which have no width of their own."""

    AFFINE, BROAD, MONOTONE, CURVED, PEAKED = range(5)


def _variation(node: Expr, shapes: list[_Variation], alike: bool) -> _Variation:
    """From the ``shapes`` of the arguments that vary.

    They are ``alike`` if the same leaves vary in them, or if they are steep in a common leaf.
    """
    top, last = max(shapes), node.args[-1]
    power = node.op in ("sqrt", "abs") or (
        node.op == "pow" and last.op == "number" and last.value > 0
    )
    if top <= _Variation.BROAD and (power or (node.op in ("add", "mul") and len(shapes) > 1)):
        return top if node.op == "add" else _Variation.BROAD
    if node.op in ("add", "mul") and not alike:
        return _Variation.CURVED
    if len(shapes) > 1:
        return _Variation.PEAKED
    if node.op in ("add", "mul"):
        return top
    one_way = node.op in _MONOTONE and not power and top in (_Variation.AFFINE, _Variation.MONOTONE)
    return _Variation.MONOTONE if one_way else _Variation.PEAKED


def _parts(
    expressions: tuple[Expr, ...], varying: Collection[str]
) -> tuple[list[Expr], list[Expr]]:
    """The largest nodes that can have a peak, and all of them.

    A node is *steep* in the leaves that it holds by more than powers.
    """
    held: dict[int, frozenset[str]] = {}
    steep: dict[int, frozenset[str]] = {}
    shapes: dict[int, _Variation] = {}
    parts = list(expressions)
    for node in walk(expressions):
        args = [arg for arg in node.args if held[id(arg)]]
        sets, steeps = {held[id(arg)] for arg in args}, [steep[id(arg)] for arg in args]
        held[id(node)] = frozenset([node.name] * (node.name in varying)).union(*sets)
        inherited = frozenset[str]().union(*steeps)
        alike = len(sets) == 1 or len(inherited) < sum(map(len, steeps))
        op = "mul" if node.op == "div" and not held[id(node.args[1])] else node.op
        own = [shapes[id(arg)] for arg in args]
        shape = _variation(Expr(op, node.args), own, alike) if args else _Variation.AFFINE
        shapes[id(node)] = shape
        bends = shape > _Variation.BROAD and op not in ("add", "mul")
        steep[id(node)] = held[id(node)] if bends else inherited
        parts += args if shape != _Variation.PEAKED else ()
    largest, every = (
        list(dict.fromkeys(each for each in nodes if shapes[id(each)] == _Variation.PEAKED))
        for nodes in (parts, walk(expressions))
    )
    return largest, every


def _singular(part: Expr, varying: Collection[str]) -> list[Expr]:
    """The varying arguments at whose zeros ``part`` may have a pole, or cease to exist."""
    found = []
    for node in part.nodes():
        if node.op in ("div", "tan", "ln", "sqrt", "bessel_y", "bessel_k"):
            found.append(node.args[-1])
        elif node.op == "pow" and (node.args[1].value <= 0 or node.args[1].value % 1):
            found.append(node.args[0])
    return [each for each in found if any(node.name in varying for node in each.nodes())]


class PeakSearch:
    """The largest ``parts`` of ``expressions`` that can have a narrow peak or dip as the leaves
    ``varying`` change. Their leaves are ``names``, and time.
    """

    def __init__(self, expressions: tuple[Expr, ...], varying: Collection[str]) -> None:
        largest, every = _parts(expressions, varying)
        self.parts = tuple(largest)
        symbols = (node for node in walk(self.parts) if node.op in ("parameter", "input"))
        self.names = tuple(dict.fromkeys(node.name for node in symbols))
        pieces = {arg for each in every if _singular(each, varying) for arg in each.args}
        watched = largest + [each for each in every if each in pieces and each not in largest]
        below = [set(walk(_singular(each, varying))) for each in watched]
        nodes = list(set[Expr]().union(*below))
        self._program = Program((*watched, *nodes), self.names, timed=True)
        self._watched, self._nodes = np.split(self._program.results, [len(watched)])
        table = [[node in own for node in nodes] for own in below]
        self._below = np.array(table, bool).reshape(len(watched), len(nodes))

    def __len__(self) -> int:
        """The number of formulas that it watches: the parts, and the pieces of quotients."""
        return len(self._watched)

    def excess(self, leaves: Mapping[str, Array], times: Array | float = 0.0) -> Array:
        """The sums ``(2, watched, samples)`` over the points of what is hidden and what is seen.

        The ``leaves`` broadcast to ``(samples, places, points)``, with the places in order of time.
        """
        program, watched = self._program, self._watched
        rows = np.array(np.broadcast_arrays(*map(leaves.__getitem__, self.names), times))
        early, late = (x.reshape(len(rows), -1) for x in (rows[:, :, :-1], rows[:, :, 1:]))
        values = program.table(rows.reshape(len(rows), -1))[watched]
        values, spans = values.reshape(len(self), *rows.shape[1:]), rows.shape[2] - 1
        with np.errstate(all="ignore"):
            least, most, size = values.min(axis=2), values.max(axis=2), abs(values).max(axis=2)
            slack = most - least + SLACK * size
            floor, ceiling = (
                x[:, :, None].repeat(spans, 2).reshape(len(self), -1)
                for x in (least - slack, most + slack)
            )
            low, high = enclose(program, np.minimum(early, late), np.maximum(early, late))
            beyond = np.maximum(high[watched] - ceiling, floor - low[watched])
            doubtful = np.isfinite(ceiling - floor) & ~(beyond <= 0)
            hidden = np.zeros(beyond.shape)
            if len(some := np.flatnonzero(doubtful[: len(self.parts)].any(axis=0))):
                hidden[:, some] = self._hidden(*(x[:, some] for x in (early, late, floor, ceiling)))
        hidden = hidden.reshape(*size.shape[:2], spans, -1).max(axis=2)
        return np.where(np.isfinite(slack), [hidden, size], 0.0).sum(axis=3)

    def _hidden(self, early: Array, late: Array, floor: Array, ceiling: Array) -> Array:
        """How far ``(watched, n)`` each may leave its band between two places ``(leaves, n)``."""
        program, count = self._program, len(self.parts)
        low, high = enclose_along(program, early, late)
        beyond = np.maximum(high[self._watched] - ceiling, floor - low[self._watched])
        low, high = low[self._nodes], high[self._nodes]
        signs = np.prod([np.sign(program.table(x)[self._nodes]) for x in (early, late)], axis=0)
        seeming = self._below @ ((low < 0) & (high > 0) & np.isfinite(high - low) & (signs > 0))
        # With no quotient, an infinite enclosure is an overflow.
        overflow = np.isposinf(beyond) & ~self._below.any(axis=1, keepdims=True)
        blind = ~np.isfinite(beyond)
        hidden = np.where(blind, np.where(seeming | overflow, np.inf, 0.0), beyond.clip(0))
        hidden[count:, ~blind[:count].any(axis=0)] = 0.0
        return hidden


def skips_peak(excess: Array) -> Array:
    """Which samples pass over a peak or a dip, by their `PeakSearch.excess`."""
    return (excess[0] > HIDDEN * excess[1]).any(axis=0)
