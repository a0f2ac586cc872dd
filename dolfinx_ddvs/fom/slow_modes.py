"""How slowly a problem comes to rest, which tells training how far past the window to look."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.conserved import EPSILON
from dolfinx_ddvs.fom.full_order import FullOrder
from dolfinx_ddvs.linalg.eigen import diagonalise
from dolfinx_ddvs.linalg.krylov import RationalKrylov

STEPS = 5
"""Of inverse iteration from a constant and from noise. A rate far below the shift gains a factor of
over 100 on one above `NEAR` times it."""
NEAR = 1 / 3
"""A rate above this share of the shift is known well enough. A slower one gives the next shift."""
DESCENT = 1e4
"""The shift falls by at most this factor at a time."""
LARGEST_ROUNDING = 1e-5
"""The shift falls no further than to where rounding changes a solve by this share."""
LEAST_ROUNDING, LOWEST = 1e-12, 1e-9
"""A rate is known to the first share of the shift, and none is sought below the second share of
the window's."""
UNSETTLED = 5e-3
"""Times ``1 / t_end``. Where no slowest rate is found this stands in, for a thousand windows."""
SOLVES = 1e-2
"""The accuracy of an iterative solver. The rate is needed to one digit."""


@dataclass(frozen=True)
class Settling:
    """How a problem comes to rest: ``slowest`` is its least rate, but for what it conserves.

    By then, rounding the matrices changes a field by the share ``rounding``. What never comes to
    rest goes on changing at the rate ``drift``. Unless the search was ``complete``, there may be
    slower rates, which rounding hides.
    """

    slowest: float
    rounding: float
    drift: float
    complete: bool = True

    def joined(self, other: Settling) -> Settling:
        return Settling(
            min(self.slowest, other.slowest),
            max(self.rounding, other.rounding),
            max(self.drift, other.drift),
            self.complete and other.complete,
        )


def settling_of(full_order: FullOrder, points: Array) -> Settling | None:
    """The slowest way of settling, or None if a solution grows. Collective.

    It is sought at the first of ``points``, and then at the one where the slowest mode of that has
    the least Rayleigh quotient.
    """
    operators, system = full_order.operators, full_order.operators.system
    found, mode = _descend(full_order, points[0])
    if found is None or len(points) == 1:
        return found
    terms, split = operators.local_terms[:-1], operators.first_mass
    energies = np.array([mode[each.rows] @ (each.matrix @ mode[each.rows]) for each in terms])
    energies = operators.layout.sum(energies)
    with np.errstate(all="ignore"):
        quotients = system.stiffness.coefficients(points) @ energies[:split]
        quotients /= system.mass.coefficients(points) @ energies[split:]
    if not (best := int(np.nan_to_num(quotients, nan=np.inf).argmin())):
        return found
    other = _descend(full_order, points[best])[0]
    return other and found.joined(other)


def _descend(full_order: FullOrder, point: Array) -> tuple[Settling | None, Array]:
    """By the slowest Ritz value, and its field, at shifts that fall until they reach it."""
    operators, layout, shift = full_order.operators, full_order.operators.layout, full_order.shift
    conserved = full_order.conserved
    starts = np.column_stack([np.ones(layout.size), np.sin(layout.indices**2.0)])
    starts = np.hstack([starts, operators.members.constants[:, 1:]]) * operators.free[:, None]
    while True:
        stiffness, mass = full_order.factor_at(point, np.array([shift]))
        solve = partial(full_order.solvers[0].solve, accuracy=SOLVES)
        space = RationalKrylov([solve], mass, mass @ starts, operators.basis_product)
        space.extend(conserved.fields)
        for _ in range(STEPS):
            space.step(0)
        rounding = max(float(np.max(full_order.rounding(0))), EPSILON)
        if space.size <= conserved.still:
            return Settling(shift, rounding, conserved.drift), starts[:, 0]
        a, m = (layout.dot(space.vectors, each @ space.vectors) for each in (stiffness, mass))
        system = diagonalise(a[None], m[None], shift, operators.symmetric)
        rates = layout.gather(system.rates[0].real)[0]
        slowest = rates.argsort()[conserved.still]
        mode = space.vectors @ system.right[0, :, slowest].real
        least = shift * min(max(rounding, LEAST_ROUNDING) / LARGEST_ROUNDING, 1)
        if rates.min() < -least:
            return None, mode
        if rates[slowest] >= NEAR * shift:
            return Settling(float(rates[slowest]), rounding, conserved.drift), mode
        if least >= NEAR * shift or shift < LOWEST * full_order.shift:
            drift = max(conserved.drift, rounding * shift)
            return Settling(
                max(shift, UNSETTLED / (operators.system.t_end or 1.0)), rounding, drift, False
            ), mode
        shift = max(rates[slowest], least, shift / DESCENT)
