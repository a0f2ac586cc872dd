"""Steps of the enthalpy, by an L-stable, singly diagonally implicit method of order 3.

Each of its three stages is a `HeatBalance`, which is linear in the enthalpy. So the heat that is
stored is the heat that came in, whatever a step passes over. Radau's coupled stages would need one
matrix for three very different capacities.

Inside a step the solution is the one quadratic, linear in the stages, that is right to second order
both for slow modes and for stiff ones. The error is the larger of two. One is the effect of that
quadratic's residual at the start. The other is its own error where the solution has a kink, as
when a point starts to melt, and shows in how far the last step's quadratic misses this one's end.

The coefficients are those of Alexander, SIAM J. Numer. Anal. 14 (1977), 1006-1021.
"""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.balance import SHARE, HeatBalance, balanced_step
from dolfinx_ddvs.online.nonlinear.history import NODES
from dolfinx_ddvs.online.nonlinear.integrator import MOST_GROWTH, Attempt, Integrator

DIAGONAL = 0.435866521508459
"""The root of ``6 g^3 - 18 g^2 + 9 g - 1`` for which the method is A-stable."""
_SECOND = (6 * DIAGONAL**2 - 20 * DIAGONAL + 5) / 4
_TABLEAU = DIAGONAL * np.eye(3) + np.array(
    [[0, 0, 0], [(1 - DIAGONAL) / 2, 0, 0], [1 - DIAGONAL - _SECOND, _SECOND, 0]]
)
_TIMES = _TABLEAU.sum(axis=1)
_PLACES = np.append(0.0, _TIMES)
_WEIGHTS = DIAGONAL * np.linalg.inv(_TABLEAU)
"""A stage's rate is these times the stages' changes, over ``h DIAGONAL``."""
_SLOPE, _BEND = np.linalg.solve(
    [_TIMES, _TIMES**2, 2 * _TABLEAU @ _TIMES], [[1, 0], [0, 1], [0, 1]]
).T
_AT_NODES = NODES[1:, None] * _SLOPE + NODES[1:, None] ** 2 * _BEND
ERROR_WEIGHT = 0.5
"""Both measures of the error are about twice the error at a kink, and more elsewhere."""


class Sdirk(Integrator):
    """For an equation with ``stores``."""

    order, kinked = 3, True
    _euler = staticmethod(balanced_step)

    def _step(self, rows: Array, h: Array, earliest: Array, latest: Array) -> Attempt:
        now, equation = self._now, self._equation
        times = (now.t[rows, None] + h[:, None] * _PLACES).clip(earliest, latest)
        factors, start = self._timeline(rows, times), now.states[rows]
        reach = h / now.previous[rows]
        guesses = now.extrapolated(rows, np.minimum(reach, MOST_GROWTH)[:, None] * _TIMES)
        equation.constrain(factors[:, 1:], guesses)
        scales = self._scales(rows, guesses[:, 2])[0]
        shifts = 1 / (DIAGONAL * h)
        balance = HeatBalance(equation, factors[:, 1], start, guesses[:, 0], shifts, scales)

        def size(errors: Array, states: Array) -> Array:
            scales, floors = self._scales(rows, states[:, 0])
            return self._size(errors, equation.norms.squares(errors), scales, floors / SHARE)

        stages, converged = guesses.swapaxes(0, 1).copy(), np.ones(len(rows), bool)
        for k in range(3):
            if k:
                stages[k] += (stages[k - 1] - guesses[:, k - 1]) * _TIMES[k] / _TIMES[k - 1]
            stages[k], converged = balance.solve(
                factors[:, k + 1], stages[k], stages[:k], _WEIGHTS[k, :k], size, converged
            )

        changes = (stages - start).swapaxes(0, 1)
        slope = (_SLOPE @ changes / h[:, None])[:, None]
        residual = equation.residual(factors[:, :1], start[:, None], slope)
        residual += (balance.heat(factors[:, 0], start, stages, _SLOPE) / h[:, None])[:, None]
        scales, floors = self._scales(rows, stages[2])
        effect, bend, surprise = (
            self._size(each, equation.norms.squares(each), scales, floors / SHARE)
            for each in (
                ERROR_WEIGHT * balance.sensible.solve(residual),
                changes[:, :2] - _TIMES[:2, None] * changes[:, 2:],
                ERROR_WEIGHT * (stages[2][:, None] - now.extrapolated(rows, reach[:, None])),
            )
        )
        # A straight line needs no forecast to vouch for it, and after a jump there is none.
        inside = np.where(now.jumped[rows] == now.t[rows], bend, np.minimum(bend, surprise))
        path = np.concatenate([start[:, None], stages.swapaxes(0, 1)], axis=1)
        error = np.maximum(effect, inside)
        return Attempt(_AT_NODES @ changes, error, converged, scales, times, factors, path)
