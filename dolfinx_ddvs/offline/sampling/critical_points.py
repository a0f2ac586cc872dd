"""Rare places in the box of parameters at which a problem changes its character.

Random points miss the place where a large load passes through zero and leaves a small one, a term
that acts only in a narrow part of a range, or a source that is switched on just before the end.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import Coefficients, Expr, number
from dolfinx_ddvs.symbolic.narrow_regions import NarrowRegion, find_narrow_regions
from dolfinx_ddvs.system.affine import AffineSystem

DECADES = 6
"""Values further than this below a coefficient's largest count as one size."""
RARE = 0.03
"""A size that fewer than this share of random points give a coefficient is a critical point."""
BISECTIONS = 60
NEAR_ENDS = np.array([1e-2, 1e-4, 1e-6])
"""Distances from the ends of a range, at which a pulse of parametric length may vanish."""
FADING = 0.3
"""A signal vanishes at an end if it shrinks by this between the first two of those."""


@dataclass(frozen=True, eq=False)
class CriticalPoint:
    """``values`` for the parameters ``columns``; the others are free.

    An ``extreme`` one is a zero or a peak, not a place on the way there.
    """

    columns: Array
    values: Array
    extreme: bool

    def applied(self, points: Array) -> Array:
        """Copies of ``points`` that lie on this critical point."""
        moved = points.copy()
        moved[..., self.columns] = self.values
        return moved


def critical_points(system: AffineSystem, pool: Array) -> list[CriticalPoint]:
    """Those that show in the coefficients' values at the points ``pool``, and near range ends."""
    space, found = system.parameters, []
    column_of = {name: column for column, name in enumerate(space.names)}
    for expression in _coefficients(system):
        columns = np.array(sorted(column_of[name] for name in expression.names("parameter")), int)
        if len(columns):
            names = tuple(space.names[column] for column in columns)
            coefficient, points = Coefficients((expression,), names), pool[:, columns]
            values = coefficient(points)[:, 0]
            found += [CriticalPoint(columns, p, True) for p in _zeros(coefficient, points, values)]
            if expression.args:  # the sampler covers a bare parameter's sizes
                found += [CriticalPoint(columns, points[i], peak) for i, peak in _rare(values)]
    return found + _fading(system)


def narrow_regions_of(
    system: AffineSystem, pool: Array, more: Iterable[Expr] = ()
) -> list[NarrowRegion]:
    expressions = _coefficients(system) + _at_medians(system, [*system.signals.expressions, *more])
    return find_narrow_regions(expressions, system.parameters, system.t_end, pool)


def _coefficients(system: AffineSystem) -> list[Expr]:
    if system.features is not None:
        return _at_medians(system, system.features)
    data = (system.loads, system.lifts, system.initial, system.stiffness, system.mass)
    return _at_medians(system, (e for each in data for e in each.coefficients.expressions))


def _at_medians(system: AffineSystem, expressions: Iterable[Expr]) -> list[Expr]:
    """The distinct ones, with no random parameter: what is rare in those hardly counts."""
    space, centre = system.parameters, system.parameters.centre
    medians = {space.names[column]: number(centre[column]) for column in space.random}
    if medians:
        expressions = (e.with_leaves(lambda x: medians.get(x.name, x)) for e in expressions)
    return list(dict.fromkeys(expressions))


def _fading(system: AffineSystem) -> list[CriticalPoint]:
    """Points ever closer to each end of a range at which a signal shrinks to nothing."""
    space, signals, found = system.parameters, system.signals, []
    if signals.t_end is None:
        return []
    timed = set().union(*(signal.names("parameter") for signal in signals.expressions))

    def sizes(column: int, value: float) -> Array:
        point = space.centre
        point[column] = value
        drive = signals.drive(point[None], dict.fromkeys(signals.inputs, 1.0))
        times, weights = drive.quadrature(0.0)
        return np.sqrt(drive.values(times)[0] ** 2 @ weights)

    for column in np.flatnonzero(np.isin(space.names, list(timed))).tolist():
        unit = np.full((2 * len(NEAR_ENDS), len(space)), 0.5)
        unit[:, column] = [*NEAR_ENDS, *1 - NEAR_ENDS]
        for values in space.from_unit(unit)[:, column].reshape(2, -1):
            if (sizes(column, values[1]) < FADING * sizes(column, values[0])).any():
                found += [
                    CriticalPoint(np.array([column]), value, True) for value in values[:, None]
                ]
    return found


def _zeros(coefficient: Coefficients, points: Array, values: Array) -> Array:
    count = min(np.count_nonzero(values < 0), np.count_nonzero(values > 0), points.shape[1] ** 2)
    below, above = points[values < 0][:count], points[values > 0][:count]
    for _ in range(BISECTIONS if count else 0):
        middle = (below + above) / 2
        negative = coefficient(middle) < 0
        below, above = np.where(negative, middle, below), np.where(negative, above, middle)
    return above


def _rare(values: Array) -> list[tuple[int, bool]]:
    """An index for each rare sign and decade, and whether that is the largest or the smallest."""
    largest = abs(values).max()
    if not 0 < largest < np.inf:
        return []
    sizes = np.ceil(np.log10(np.maximum(abs(values) / largest, 10.0**-DECADES))) + DECADES
    order = np.argsort(-abs(values), kind="stable")
    labels = (np.sign(values) * sizes)[order]
    kinds, first, counts = np.unique(labels, return_index=True, return_counts=True)
    return [
        (int(order[index]), abs(kind) in (0, DECADES))
        for kind, index, count in zip(kinds, first, counts, strict=True)
        if count < RARE * len(values)
    ]
