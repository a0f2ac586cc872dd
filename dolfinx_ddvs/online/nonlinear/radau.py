"""The three-stage Radau IIA method, of order 5, for ``G(t, u, du/dt) = 0``.

A step finds the cubic that satisfies the equation at the three Radau points.

Newton's method needs the inverse of ``D x M / h + I x J``, with D the derivative at the three
points. With ``P = (J + s M)^-1`` and ``K = s P M``, that is ``(I + (D / (h s) - I) x K)^-1 P``.
The eigenvalues of K lie in the disc over [0, 1], and there a quadratic in K is as good as the
inverse. So a step needs one real matrix, whose shift ``s`` need only be near ``1 / h``.

The error of the cubic is ``P`` times its residual between the Radau points. That holds for slow
and for stiff modes, so that the solution is as good inside a step as at its end.

The method is in Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import TINY, Linearised
from dolfinx_ddvs.online.nonlinear.history import NODES, cubic, cubic_slope
from dolfinx_ddvs.online.nonlinear.integrator import MOST_GROWTH, NEWTON_SHARE, Attempt, Integrator

_DERIVATIVE = cubic_slope(NODES[1:])[:, 1:]
BEST_SHIFT = float(np.linalg.eigvals(_DERIVATIVE).real.max())
"""``h s`` at the real eigenvalue of D, 3.64."""
SHIFT_SPREAD = 2.0
"""A costly factorization serves steps within this factor of the one that it is best for."""
CHECKS = np.array([0.0, 0.39, 0.88, 1.0])
"""Where the residual is checked: at the start, which sees a switch before the first Radau point,
and where the error of the cubic peaks between the first two. The last two are for an equation with
peaks: they see a step that ends on a flank, and what Newton's method has left there."""
_CHECK_WEIGHTS = np.array([0.3, 1.0, 1.0, 1.0])[:, None]
"""A smooth residual is about three times larger at the start."""
_CHECK_VALUES, _CHECK_SLOPES = cubic(CHECKS)[:, 1:], cubic_slope(CHECKS)[:, 1:]
_PLACES = np.concatenate([NODES[1:], CHECKS])
_PATH = [3, 0, 1, 2]
"""The start and the Radau points, among those places."""
_KNOTS = np.array([0.0, 0.5, 1.0])
"""The eigenvalues of K at which the quadratic is exact. It is within 3 % between them."""
_KNOTS_TO_POWERS = np.linalg.inv(np.vander(_KNOTS, increasing=True))

MOST_ITERATIONS = 8
SLOW = 4
"""After this many iterations a costly factorization is renewed."""


class Radau(Integrator):
    """For an equation with no ``stores``."""

    order = 4
    _kept: tuple[Linearised, Array] | None = None

    def _jump(self, rows: Array, factors: Array) -> tuple[Array, Array]:
        self._kept = None
        return super()._jump(rows, factors)

    def _step(self, rows: Array, h: Array, earliest: Array, latest: Array) -> Attempt:
        now, equation = self._now, self._equation
        count = len(CHECKS) if equation.may_peak else 2
        places, checks, start = _PLACES[: 3 + count], slice(count), now.states[rows, None]
        times = np.minimum(np.maximum(now.t[rows, None] + h[:, None] * places, earliest), latest)
        factors, inverse = self._timeline(rows, times), (1 / h)[:, None, None]

        # A cubic is no guide far beyond its own step.
        reach = np.minimum(h / now.previous[rows], MOST_GROWTH)
        points = now.extrapolated(rows, reach[:, None] * NODES[1:])
        equation.constrain(factors[:, :3], points)
        stages = points - start
        shared = self._kept is not None and all(
            abs(np.log(h * self._kept[1] / BEST_SHIFT)) <= np.log(SHIFT_SPREAD)
        )
        if not shared:
            # Steps mostly grow, so a matrix that is to be kept is made for a longer one.
            shifts = BEST_SHIFT / h / (0.9 * SHIFT_SPREAD if equation.costly else 1.0)
            rates = _DERIVATIVE[1:2] @ stages * inverse
            self._kept = equation.linearise(factors[:, 1:2], points[:, 1:2], rates, shifts), shifts
        assert self._kept is not None
        linear, shifts = self._kept
        quadratic = _quadratic(float(h[0] * shifts[0]) if equation.costly else BEST_SHIFT)
        converged, iterations, floors, scales = self._iterate(
            rows, factors[:, :3], stages, inverse, quadratic
        )
        if not equation.costly or iterations > SLOW or not converged.all():
            self._kept = None

        inside = start + _CHECK_VALUES[checks] @ stages
        true = inside.copy()
        equation.constrain(factors[:, 3:], true)
        slopes = _CHECK_SLOPES[checks] @ stages * inverse
        residuals = equation.residual(factors[:, 3:], true, slopes)
        errors = (linear.solve(residuals) + inside - true) * _CHECK_WEIGHTS[checks]
        error = self._size(errors, equation.norms.squares(errors), scales, floors)
        now.stages[rows[~(converged & np.isfinite(error))]] = 0.0
        path = times[:, _PATH], factors[:, _PATH], np.concatenate([start, start + stages], axis=1)
        return Attempt(stages, error, converged, scales, *path, retry=1.0 if shared else 0.3)

    def _iterate(
        self, rows: Array, factors: Array, stages: Array, inverse: Array, quadratic: Array
    ) -> tuple[Array, int, Array, Array]:
        """Improve ``stages`` in place.

        Returns which samples converged, the iterations, and for each member the rounding floor
        and the scale, which counts this step's own departure.
        """
        assert self._kept is not None
        equation, norms, now = self._equation, self._equation.norms, self._now
        linear, shifts = self._kept[0], self._kept[1][:, None, None]
        start = now.states[rows, None]
        going, converged = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        before = np.zeros(len(rows))
        for iteration in range(1, MOST_ITERATIONS + 1):
            residuals = equation.residual(factors, start + stages, _DERIVATIVE @ stages * inverse)
            terms = quadratic @ linear.solve(residuals)
            change = terms[:, 3:6] + shifts * linear.relax(terms[:, 6:])
            change = terms[:, :3] + shifts * linear.relax(change)
            change[~going] = 0.0
            stages -= change
            end = start + stages[:, 2:]
            squares = norms.squares(np.concatenate([change, end], axis=1))
            scales, floors = self._scales(rows, end[:, 0], squares[:, 3])
            size = self._size(change, squares[:, :3], scales, floors)
            rate = size / (before + TINY) if iteration > 1 else np.full(len(rows), 0.7)
            converged |= going & (size * rate <= NEWTON_SHARE * (1 - np.minimum(rate, 0.9)))
            # A member at rest starts to move only in the iteration after the one that drives it.
            going &= ~converged & ((rate < 1) | (iteration <= scales.shape[1])) & np.isfinite(size)
            before = size
            if not going.any():
                break
        return converged, iteration, floors, scales


@lru_cache(maxsize=8)
def _quadratic(shift: float) -> Array:
    """The factors ``(3 * 3, 3)`` of 1, K and K^2 in the inverse, for ``h s = shift``."""
    coupling = _DERIVATIVE / shift - np.eye(3)
    inverses = np.linalg.inv(np.eye(3) + _KNOTS[:, None, None] * coupling)
    return np.tensordot(_KNOTS_TO_POWERS, inverses, 1).reshape(9, 3)
