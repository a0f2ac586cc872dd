"""Peaks and dips of a formula that lie between the places where a time step evaluates it.

An error estimate that rests on those places cannot see them, as with a narrow resonance.
Interval arithmetic can, and is spent only on the parts of a formula that can have one.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from enum import IntEnum

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import Expr, Program, walk
from dolfinx_ddvs.symbolic.interval_arithmetic import enclose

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


def _parts(expressions: tuple[Expr, ...], varying: Collection[str]) -> tuple[Expr, ...]:
    """The `PeakSearch.parts`. A node is *steep* in the leaves that it holds by more than powers."""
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
    may_peak = dict.fromkeys(each for each in parts if shapes[id(each)] == _Variation.PEAKED)
    return tuple(may_peak)


def _divides(part: Expr, varying: Collection[str]) -> bool:
    """Whether it may have a pole as the leaves ``varying`` change."""

    def varies(node: Expr) -> bool:
        return any(each.name in varying for each in node.nodes())

    return any(
        (node.op in ("div", "tan", "ln", "bessel_y", "bessel_k") and varies(node.args[-1]))
        or (node.op == "pow" and varies(node.args[0]) and node.args[1].value <= 0)
        for node in part.nodes()
    )


class PeakSearch:
    """The largest ``parts`` of ``expressions`` that can have a narrow peak or dip as the leaves
    ``varying`` change. Their leaves are ``names``, and time.
    """

    def __init__(self, expressions: tuple[Expr, ...], varying: Collection[str]) -> None:
        self.parts = _parts(expressions, varying)
        symbols = (node for node in walk(self.parts) if node.op in ("parameter", "input"))
        self.names = tuple(dict.fromkeys(node.name for node in symbols))
        self._program = Program(self.parts, self.names, timed=True)
        self._poleless = np.array([not _divides(each, varying) for each in self.parts], bool)

    def excess(self, leaves: Mapping[str, Array], times: Array | float = 0.0) -> Array:
        """For each part and sample, the sums over the points of what is hidden and what is seen.

        The ``leaves`` broadcast to ``(samples, places, points)``, with the places in order of time.
        """
        program = self._program
        rows = np.array(np.broadcast_arrays(*map(leaves.__getitem__, self.names), times))
        early, late = (x.reshape(len(rows), -1) for x in (rows[:, :, :-1], rows[:, :, 1:]))
        ends = enclose(program, np.minimum(early, late), np.maximum(early, late))
        low, high = (
            x[program.results].reshape(len(self.parts), *rows[0, :, 1:].shape) for x in ends
        )
        values = program(rows.reshape(len(rows), -1)).reshape(len(self.parts), *rows.shape[1:])
        with np.errstate(all="ignore"):
            least, most, size = values.min(axis=2), values.max(axis=2), abs(values).max(axis=2)
            beyond = np.maximum(high.max(axis=2) - most, least - low.min(axis=2))
            beyond -= most - least + SLACK * size
        # A guarded quotient has no finite enclosure, however short the step. With no quotient, an
        # infinite one is an overflow, and a shorter step will tell.
        known = np.isfinite(beyond) | (np.isposinf(beyond) & self._poleless[:, None, None])
        return np.where(known, [beyond.clip(0), size], 0.0).sum(axis=3)


def skips_peak(excess: Array) -> Array:
    """Which samples pass over a peak or a dip, by their `PeakSearch.excess`."""
    return (excess[0] > HIDDEN * excess[1]).any(axis=0)
