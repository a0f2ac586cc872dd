"""The chord method: Newton's with one matrix, for steady reduced solves from a good guess.

For one sample of a small model the cost is the number of NumPy calls, and not their size.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.pod import gram_root
from dolfinx_ddvs.online.nonlinear.equation import ROUNDING
from dolfinx_ddvs.online.nonlinear.galerkin import GalerkinEquation
from dolfinx_ddvs.online.nonlinear.newton import FAST, newton

CHORDS = 5
"""Corrections with the first matrix, after which a guess turns out not to have been good."""
FEW_VALUES = 2000
"""Up to this many modes times points, the residual costs no more at one state for each mode."""
NUDGE = 1e-7
"""The step of those differences, as a share of the largest field."""


class ChordMethod:
    """Solves to ``tolerance`` of each member's departure, near solutions such as ``guesses``."""

    def __init__(self, equation: GalerkinEquation, guesses: Array, tolerance: float) -> None:
        self._equation, self._tolerance = equation, tolerance
        norms, modes = equation.norms, equation.modes
        # Squares of a state's products with `_roots` add up to its norms, and to its departures.
        self._roots = np.hstack([*map(_root, norms.grams), norms.means.T])
        members = np.eye(len(norms.grams)).repeat(len(self._roots), axis=0)
        owners = norms.membership.T
        self._sums = np.block([[members, members], [0 * owners, -owners]])
        largest = norms.squares(guesses).max(axis=0, initial=0.0)[equation.members]
        steps = NUDGE * np.sqrt(largest / norms.gram.diagonal()[equation.fixed :])
        self._nudges = np.pad(np.diag(steps), [(1, 0), (equation.fixed, 0)])[None]
        self._differs = 0 < modes * max(equation.points, 1) <= FEW_VALUES and steps.all()

    def __call__(self, factors: Array, guess: Array) -> tuple[Array, Array]:
        """As `newton`, which takes over where the guess was not good."""
        equation, count = self._equation, len(self._equation.norms.grams)
        data, rates = factors[:, None], np.zeros((len(guess), 1, guess.shape[1]))
        # Each sample's state, its latest correction, and the one before.
        ends = np.empty((len(guess), 3, guess.shape[1]))
        states, change, before = ends[:, :1], ends[:, 1:2], ends[:, 2:]
        states[:, 0] = guess
        equation.constrain(data, states)
        residual, inverses = self._linearised(data, states, rates)
        states -= np.matmul(residual, inverses, out=before)
        done = np.zeros(len(guess), bool)
        for chord in range(CHORDS):
            np.matmul(equation.residual(data, states, rates), inverses, out=change)
            if chord:
                change[done] = 0.0
            states -= change
            squares = np.square(ends @ self._roots) @ self._sums
            whole, departure = squares[:, 0, :count], squares[:, 0, count:]
            # What is left is the change times the contraction, here overrated by 1 / FAST.
            fast = FAST**2 * squares[:, 2, :count]
            least = equation.norms.floor**2 * whole
            allowed = self._tolerance * np.sqrt(np.maximum(departure, least) * fast)
            limit = np.minimum(allowed, fast) + ROUNDING**2 * whole
            done |= ((squares[:, 1, :count] <= limit) & np.isfinite(limit)).all(axis=1)
            if done.all():
                return states[:, 0], done
            before[:] = change
        rest = np.flatnonzero(~done)
        states[rest, 0], done[rest] = newton(equation, factors[rest], guess[rest], self._tolerance)
        return states[:, 0], done

    def _linearised(self, data: Array, states: Array, rates: Array) -> tuple[Array, Array]:
        """The residual, and the matrices ``(samples, modes, size)`` that make it a correction."""
        equation = self._equation
        if self._differs and len(states) == 1:
            nudged = states + self._nudges
            residuals = equation.residual(data.repeat(nudged.shape[1], 1), nudged, 0 * nudged)[0]
            *_, inverse, singular = lapack.dgesv(residuals[1:] - residuals[0], self._nudges[0, 1:])
            if not singular:
                return residuals[None, :1], inverse[None]
        linear = equation.linearise(data, states, rates, np.zeros(len(states)))
        return equation.residual(data, states, rates), linear.inverses


def _root(gram: Array) -> Array:
    """``R`` with ``R @ R.T == gram``, whose rows for other members are exactly zero."""
    lengths = np.sqrt(gram.diagonal())
    divisors = np.where(lengths > 0, lengths, 1.0)
    return lengths[:, None] * gram_root(gram / np.outer(divisors, divisors)).T
