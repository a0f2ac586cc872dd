"""Newton's method for one implicit step of an equation with latent heat.

The step is ``G(X, s (X - base)) + s sum_j w_j load(H(U_j) - H(origin)) = 0``, in which the last
``U_j`` is ``X``. The tangent of an enthalpy with a peak is a poor guide, and plain iterations jump
to and fro across the peak. So each quadrature point has a value of its own at which it is
linearised. That follows the iterates only as far as the heat of the linear step would take it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import ROUNDING, TINY, Linearised, SteppedEquation

STAGE_ITERATIONS, JUMP_ITERATIONS = 12, 50
SHARE = 0.01
"""Of the tolerance, what the iteration may leave. Errors of heat do not decay, and add up."""
ALIKE, STALE = 0.02, 3
"""A costly factorization serves while no capacity has changed by more, for so many iterations."""
FAINT = 1e-100
"""Added to a state, so that one that is zero has a shape."""

Size = Callable[[Array, Array], Array]
"""From errors and states ``(samples, 1, n)``, the shares ``(samples,)`` of the tolerance."""


class HeatBalance:
    """Implicit steps from ``origin`` ``(samples, n)``, with the ``shifts`` ``(samples,)``.

    ``sensible`` is the step's matrix with no latent heat, by which errors are judged. ``scales``
    ``(samples, members)`` are the norms of the changes that errors are relative to.
    """

    def __init__(
        self,
        equation: SteppedEquation,
        factors: Array,
        origin: Array,
        guess: Array,
        shifts: Array,
        scales: Array,
    ) -> None:
        self._equation, self._shifts, self._origin = equation, shifts[:, None], origin
        self._stores, capacities = equation.stores, []
        ratios = scales / np.sqrt(equation.norms.squares(guess + FAINT))
        for store in self._stores:
            largest = abs(store.values(guess + FAINT)).max(axis=1, keepdims=True, initial=0.0)
            reach = ratios[:, [store.member]] * largest
            capacities.append(store.at(factors, guess).sensible(store.values(origin), reach))
        states = guess[:, None]
        self.sensible = equation.linearise(
            factors[:, None], states, 0 * states, shifts, capacities, aside=True
        )
        self._kept: tuple[Linearised, list[Array]] = self.sensible, capacities
        self._backgrounds = []
        for store, capacity in zip(self._stores, capacities, strict=True):
            rise = store.values(self.sensible.solve(store.load(np.ones_like(capacity))[:, None]))
            self._backgrounds.append(1 / (self._shifts * abs(rise).max(axis=2, initial=TINY)))

    def heat(self, factors: Array, states: Array, others: Array, weights: Array) -> Array:
        """``sum_j weights[j] load(H(others[j]) - H(origin))``, with all else as at ``states``."""
        total: Array | float = 0.0
        for store in self._stores:
            enthalpy = store.at(factors, states)
            changes = enthalpy.change(store.values(self._origin), store.values(others))
            total = total + store.load(np.tensordot(weights, changes, 1))
        return np.asarray(total)

    def solve(
        self,
        factors: Array,
        guess: Array,
        earlier: Array,
        weights: Array,
        size: Size,
        going: Array,
        iterations: int = STAGE_ITERATIONS,
    ) -> tuple[Array, Array]:
        """The states ``(samples, n)``, and which of those ``going`` have converged.

        ``earlier`` ``(j, samples, n)`` are the stages before this one, with their ``weights``.
        """
        equation, states = self._equation, guess.copy()
        base = self._origin - np.tensordot(weights, earlier - self._origin, 1)
        latest = earlier[-1] if len(earlier) else self._origin
        tangents = [store.values(latest) for store in self._stores]
        known = [np.zeros_like(each) for each in tangents]
        going, converged = going.copy(), np.zeros(len(states), bool)
        for iteration in range(iterations + 1):
            if not len(rows := np.flatnonzero(going)):
                break
            data, now, shifts = factors[rows], states[rows], self._shifts[rows]
            at = data[:, None], now[:, None], (shifts * (now - base[rows]))[:, None]
            residuals, capacities = equation.residual(*at)[:, 0], []
            linearised = residuals.copy()
            for k, store in enumerate(self._stores):
                enthalpy, values = store.at(data, now), store.values(now)
                start = store.values(self._origin[rows])
                if len(earlier) and (not iteration or len(store.trials) > 1):
                    changes = enthalpy.change(start, store.values(earlier[:, rows]))
                    known[k][rows] = np.tensordot(weights, changes, 1)
                tangent = enthalpy.limited(tangents[k][rows], values, self._backgrounds[k][rows])
                tangents[k][rows] = tangent
                capacities.append(enthalpy.capacity(tangent))
                heat = known[k][rows] + enthalpy.change(start, values)
                residuals += shifts * store.load(heat)
                if tangent is not values:
                    heat += capacities[k] * (values - tangent) - enthalpy.change(tangent, values)
                linearised += shifts * store.load(heat)
            if iteration:
                padded = np.zeros((len(states), 1, residuals.shape[1]))
                padded[rows, 0] = residuals
                shares = size(self.sensible.solve(padded), states[:, None])
                converged |= going & (shares <= SHARE)
                going &= ~converged & np.isfinite(shares)
                if iteration == iterations or not going.any():
                    break
            linear = self._linearised(at, shifts[:, 0], capacities, iteration)
            states[rows] -= np.where(going[rows, None], linear.solve(linearised[:, None])[:, 0], 0)
        return states, converged

    def _linearised(
        self, at: tuple[Array, Array, Array], shifts: Array, capacities: list[Array], iteration: int
    ) -> Linearised:
        equation = self._equation
        if equation.costly and iteration < STALE:
            pairs = zip(capacities, self._kept[1], self._backgrounds, strict=True)
            changed = any((abs(a - b) > ALIKE * (abs(a) + other)).any() for a, b, other in pairs)
            if not equation.anywhere(changed):
                return self._kept[0]
        self._kept = equation.linearise(*at, shifts, capacities), capacities
        return self._kept[0]


def balanced_step(
    equation: SteppedEquation,
    factors: Array,
    guess: Array,
    tolerance: float,
    step: float,
    way: float,
) -> tuple[Array, Array]:
    """A backward Euler step, with the arguments and the results of `newton`."""
    norms, count = equation.norms, len(guess)
    states = equation.nearest(factors[:, None], guess[:, None])[:, 0]
    states += (1 - way) * (guess - states)

    def departures(fields: Array) -> Array:
        levels = norms.levels(fields)
        return norms.departures(norms.squares(fields), levels, levels)

    def size(errors: Array, fields: Array) -> Array:
        floors = ROUNDING / SHARE * np.sqrt(norms.squares(fields)) + TINY
        allowed = tolerance * departures(fields) + floors
        return (np.sqrt(norms.squares(errors)) / allowed).max(axis=(1, 2))

    shifts, none = np.full(count, 1 / step), np.zeros((0, *guess.shape))
    balance = HeatBalance(equation, factors, guess, states, shifts, departures(states))
    going = np.ones(count, bool)
    return balance.solve(factors, states, none, np.zeros(0), size, going, JUMP_ITERATIONS)
