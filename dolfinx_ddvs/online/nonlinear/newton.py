"""Newton's method from a poor guess, for a batch of samples that each go their own way.

A step is taken if the correction that the same matrix gives next is smaller, a test that no
scaling of the equations changes. Otherwise it is halved. If that does not help, a steady equation
takes an implicit step in pseudo-time instead, which leads to a stable solution, and not to the
negative root of a fourth power.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import ROUNDING, TINY, SteppedEquation

MOST_ITERATIONS = 200
"""From a guess 1e6 times too large, a fourth power takes 50 iterations."""
HALVINGS = 4
PARTS = (1, 16, 256)
FIRST_SHIFT, LEAST_SHIFT, LARGEST_SHIFT = 1e-6, 1e-15, 1e12
"""Inverse steps in pseudo-time, where 1 is the time that diffusion takes over one cell."""
FAST = 0.25
"""After a step that contracts by this factor, the next is ten times longer in pseudo-time."""
NOISE = 1e3
"""Corrections within this factor of `ROUNDING` that no longer shrink are rounding too."""


def newton(
    equation: SteppedEquation,
    factors: Array,
    guess: Array,
    tolerance: float,
    step: float | None = None,
    way: float = 1.0,
) -> tuple[Array, Array]:
    """The states ``(samples, n)`` at ``factors`` ``(samples, factors)``, and which converged.

    The equation is steady, or takes a backward Euler ``step`` from ``guess``. The boundary values
    go the share ``way`` from those of ``guess`` to those of ``factors``.
    """
    inverse = 0.0 if step is None else 1 / step
    states = equation.nearest(factors[:, None], guess[:, None])
    states += (1 - way) * (guess[:, None] - states)
    converged, shifts = np.zeros(len(guess), bool), np.zeros(len(guess))
    rows = np.arange(len(guess))
    # Derived members act on no other, so they have no say, and are set at the end.
    norms = equation.norms.leading(len(equation.norms.grams) - equation.derived)
    residuals = equation.residual(factors[:, None], states, inverse * (states - guess[:, None]))
    for iteration in range(1, MOST_ITERATIONS + 1):
        data, start, origin = factors[rows, None], states[rows], guess[rows, None]
        shift = shifts[rows]
        linear = equation.linearise(data, start, inverse * (start - origin), shift + inverse)
        change = -linear.solve(residuals[rows])
        ends = np.concatenate([change, start, start + change], axis=1)
        squares, levels = norms.squares(ends), norms.levels(ends[:, 1:])
        departures = norms.departures(squares[:, 1:], levels, levels)
        # Members weigh by their sizes before and after the step, since one may start at zero.
        scales = departures.max(axis=1) + TINY
        size = (np.sqrt(squares[:, 0]) / scales).max(axis=1)
        floor = ROUNDING * norms.passed_on(np.sqrt(squares[:, 2])) + TINY
        noise = (np.sqrt(squares[:, 0]) <= NOISE * floor).all(axis=1)
        searching, done, fast = np.isfinite(size), *np.zeros((2, len(rows)), bool)
        taken = np.zeros(len(rows), bool)
        for share in 0.5 ** np.arange(HALVINGS + 1):
            trial = start + share * change
            residual = equation.residual(data, trial, inverse * (trial - origin))
            damped = residual
            if shift.any():
                damped = residual + (share * shift)[:, None, None] * linear.mass(change)
            following = -linear.solve(damped)
            left = np.sqrt(norms.squares(following)[:, 0])
            contraction = (left / scales).max(axis=1) / (size + TINY)
            good = searching & ((contraction <= 1 - share / 4) | (noise & np.isfinite(contraction)))
            if share == 1 and iteration < scales.shape[1]:
                # One member may first have to move for another to start, as a current heats.
                leads = (np.sqrt(squares[:, 0]) / scales).argmax(axis=1)
                ahead = (left**2 <= FAST**2 * squares[:, 0])[np.arange(len(rows)), leads]
                good |= searching & ahead & np.isfinite(left).all(axis=1)
            if share == 1:
                allowed = np.maximum(tolerance * departures[:, 1], floor)
                done = good & (((left <= allowed).all(axis=1) & (contraction <= FAST)) | noise)
                fast = good & (contraction <= FAST)
                last = done & (shift == 0)
                trial[last] += following[last]
            states[rows[good]], residuals[rows[good]] = trial[good], residual[good]
            taken |= good
            searching &= ~good
            if not searching.any():
                break
        converged[rows] = done & (shift == 0)
        eased = shift * np.where(done, 1e-3, np.where(fast, 0.1, 0.5 if share == 1 else 1.0))
        eased[eased < LEAST_SHIFT] = 0.0
        shifts[rows] = np.where(taken, eased, np.where(shift > 0, 10 * shift, FIRST_SHIFT))
        hopeless = shifts[rows] > (LARGEST_SHIFT if step is None else 0.0)
        hopeless |= ~np.isfinite(norms.squares(states[rows])[:, 0]).all(axis=1)
        if not len(rows := rows[~converged[rows] & ~hopeless]):
            break
    return equation.derive(factors, states[:, 0]), converged


def jump(
    euler: Callable[..., tuple[Array, Array]],
    equation: SteppedEquation,
    factors: Array,
    before: Array,
    tolerance: float,
    instant: float,
) -> tuple[Array, Array]:
    """The states just after the data jump to ``factors``, by a backward Euler step of an instant.

    ``euler`` takes it, and is called as `newton` is. Where it fails, the boundary values rise in
    parts.
    """
    states, done = before.copy(), np.zeros(len(before), bool)
    for parts in PARTS:
        rows = np.flatnonzero(~done)
        states[rows] = before[rows]
        for left in range(parts, 0, -1):
            if len(rows):
                states[rows], converged = euler(
                    equation, factors[rows], states[rows], tolerance / parts, instant, 1 / left
                )
                rows = rows[converged]
        done[rows] = True
    return states, done
