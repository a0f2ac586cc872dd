"""What an expression does over the whole range of its parameters: its bounds, and its poles."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import Expr, Program
from dolfinx_ddvs.symbolic.interval_arithmetic import enclose
from dolfinx_ddvs.symbolic.parameters import ParameterSpace

BOXES = 256
"""The boxes that a search splits in one round: about as cheap as one, in array operations."""
ROUNDS = 160
"""Halvings of a box: enough to reach rounding level along three variables."""
SAMPLES = 512
"""Points tried before any search. Half of them lie on faces and corners."""
BOUND_GAP = 1e-3
"""A bound is tight enough when it is this close, relatively, to a value that is attained."""
LIBRARY_ERROR = 1e-14
"""Special functions are monotone only to a few units in the last place."""
APPROACH = np.array([1e-4, 1e-8, 1e-12, 0.0])
"""Distances from a suspected pole, as shares of the range."""
POLE_GROWTH = np.array([[0.8], [0.2]])
"""Along those, even a logarithm's increments keep this share; rounding cuts the last one short."""


class _Domain:
    """An expression on the box of the variables that it holds."""

    def __init__(self, expression: Expr, parameters: ParameterSpace, t_end: float | None) -> None:
        held = expression.names("parameter")
        spans = [
            (each.name, each.low, each.high) for each in parameters.ranges if each.name in held
        ]
        # Inputs enter linearly, so that one level stands for all.
        spans += [(name, 1.0, 1.0) for name in sorted(expression.names("input"))]
        timed = bool(expression.names("time"))
        self.program = Program((expression,), tuple(name for name, _, _ in spans), timed)
        spans += [("t", 0.0, t_end or 0.0)] * timed
        self.names = [name for name, _, _ in spans]
        self.low = np.array([low for _, low, _ in spans], float)[:, None]
        self.high = np.array([high for _, _, high in spans], float)[:, None]

    def values(self, points: Array) -> Array:
        return self.program(points)[0]

    def enclose(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Bounds over boxes ``(variables, n)``, infinite where the value may be undefined."""
        low, high = (end[self.program.results[0]] for end in enclose(self.program, low, high))
        undefined = np.isnan(low) | np.isnan(high)
        return np.where(undefined, -np.inf, low), np.where(undefined, np.inf, high)

    def bounded(self, low: Array, high: Array) -> Array:
        return np.isfinite(self.enclose(low, high)).all(axis=0)

    def samples(self) -> Array:
        random = np.random.default_rng(0)
        unit = random.random((len(self.low), SAMPLES))
        unit[:, 0], unit[:, 1] = 0, 1
        unit = np.where(random.random(unit.shape) < np.linspace(2, -2, SAMPLES), unit.round(), unit)
        return np.clip(self.low * (1 - unit) + self.high * unit, self.low, self.high)

    def halve(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Cut each box across the side that is longest, as a share of the range or of its size."""
        with np.errstate(all="ignore"):
            share = np.nan_to_num((high - low) / (self.high - self.low))
            wide = (low > 0) & (high > 4 * low)
            share = np.where(wide, np.log(high / low) / np.log(self.high / self.low) + share, share)
            middle = np.where(wide, np.sqrt(low) * np.sqrt(high), (low + high) / 2)
        cut = np.arange(len(low))[:, None] == share.argmax(axis=0)
        return (
            np.hstack([low, np.where(cut, middle, low)]),
            np.hstack([np.where(cut, middle, high), high]),
        )


def bounds(expression: Expr, parameters: ParameterSpace) -> tuple[float, float]:
    """Numbers between which the expression lies for all parameters in range.

    They are infinite where it cannot be bounded, and otherwise usually within `BOUND_GAP`.
    """
    domain = _Domain(expression, parameters, None)
    return _least(domain, 1, domain.samples())[0], -_least(domain, -1, domain.samples())[0]


def place_of_least(
    expression: Expr, parameters: ParameterSpace, sign: int, points: Array, slack: float
) -> Array:
    """Where ``sign * expression`` is least, up to ``slack``: one of ``points``, or a better one.

    The expression must hold all the ``parameters``.
    """
    return _least(_Domain(expression, parameters, None), sign, points.T, slack)[1]


def _least(domain: _Domain, sign: int, points: Array, slack: float = 0.0) -> tuple[float, Array]:
    """A lower bound on ``sign * expression`` by branch and bound, and the best place seen."""

    def best(places: Array) -> tuple[float, Array]:
        values = sign * domain.values(places)
        index = np.where(np.isnan(values), np.inf, values).argmin()
        return values[index], places[:, index]

    low, high = domain.low, domain.high
    attained, place = best(points)
    floors = sign * domain.enclose(low, high)[sign < 0]
    for _ in range(ROUNDS if len(low) else 0):
        loose = np.flatnonzero(floors < attained - max(BOUND_GAP * abs(attained), slack))
        if not len(loose):
            break
        worst = loose[np.argsort(floors[loose])[:BOXES]]
        kept = floors <= attained
        kept[worst] = False
        halves = domain.halve(low[:, worst], high[:, worst])
        attained, place = best(np.column_stack([place, np.mean(halves, axis=0)]))
        floors = np.concatenate([floors[kept], sign * domain.enclose(*halves)[sign < 0]])
        low, high = np.hstack([low[:, kept], halves[0]]), np.hstack([high[:, kept], halves[1]])
    least = float(floors.min())
    return least - LIBRARY_ERROR * abs(least) if least < np.inf else least, place


def find_nonfinite(
    expression: Expr, parameters: ParameterSpace, t_end: float | None
) -> dict[str, float] | None:
    """A place in range where the expression is undefined, infinite or has a pole, if one is found.

    The place names the parameters that the expression holds, and time as ``"t"``.
    """
    domain = _Domain(expression, parameters, t_end)
    if domain.bounded(domain.low, domain.high)[0]:
        return None
    points = domain.samples()
    place = _undefined(domain, points)
    if place is None and len(points):
        place = _singular(domain, _sign_changes(domain, points))
    if place is None and len(points):
        place = _singular(domain, _unbounded_boxes(domain))
    if place is None:
        return None
    inputs = expression.names("input")
    return {k: v for k, v in zip(domain.names, place.tolist(), strict=True) if k not in inputs}


def _undefined(domain: _Domain, points: Array) -> Array | None:
    bad = np.flatnonzero(~np.isfinite(domain.values(points)))
    return points[:, bad[0]] if len(bad) else None


def _sign_changes(domain: _Domain, points: Array) -> Array:
    """Points on both sides of a zero of each node: a pole is a zero of some divisor."""
    table = domain.program.table(points)
    rows = np.flatnonzero((table > 0).any(axis=1) & (table < 0).any(axis=1))
    # Several pairs for each node, since a conditional may guard a part of its zeros.
    pairs = max(1, BOXES // max(len(rows), 1))
    above, below = (
        points[:, np.argsort(~side[rows], axis=1, kind="stable")[:, :pairs].ravel()]
        for side in (table > 0, table < 0)
    )
    rows = rows.repeat(min(pairs, points.shape[1]))
    for _ in range(ROUNDS // 2):
        middle = (above + below) / 2
        positive = domain.program.table(middle)[rows, np.arange(len(rows))] > 0
        above, below = np.where(positive, middle, above), np.where(positive, below, middle)
    return np.hstack([above, below, np.clip(0.0 * above, domain.low, domain.high)])


def _unbounded_boxes(domain: _Domain) -> Array:
    """Corners of tiny boxes with no finite enclosure, following the largest values."""
    low, high = domain.low, domain.high
    for _ in range(ROUNDS):
        low, high = domain.halve(low, high)
        unbounded = ~domain.bounded(low, high)
        low, high = low[:, unbounded], high[:, unbounded]
        centres = (low + high) / 2
        sizes = abs(domain.values(centres))
        if not len(sizes) or not np.isfinite(sizes).all():
            return centres
        largest = np.argsort(-sizes)[:BOXES]
        low, high = low[:, largest], high[:, largest]
    return np.hstack([low, high])


def _singular(domain: _Domain, points: Array) -> Array | None:
    """One of the points at which the value is not finite, or grows without bound."""
    if (place := _undefined(domain, points)) is not None:
        return place
    span = domain.high - domain.low
    random = np.random.default_rng(0)
    near = 4 * np.spacing(abs(points)) + 1e-15 * span
    suspect = ~domain.bounded(
        np.maximum(points - near, domain.low), np.minimum(points + near, domain.high)
    )
    direction = span * random.uniform(0.5, 1, points.shape) * random.choice([-1, 1], points.shape)
    # A guarded quotient such as sin(t)/t has no finite enclosure either, but it settles.
    for way in (direction, -direction):
        path = [np.clip(points + distance * way, domain.low, domain.high) for distance in APPROACH]
        with np.errstate(all="ignore"):
            increments = np.diff([domain.values(each) for each in path], axis=0)
            ratios = increments[1:] / increments[:-1]
        poles = suspect & (increments[0] != 0) & (ratios > POLE_GROWTH).all(axis=0)
        if poles.any():
            return points[:, poles.argmax()]
    return None
