"""An integrand at a few quadrature points, in reduced coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.symbolic.pointwise import FACTOR, FIELD, UNKNOWN, Integrand


@dataclass(frozen=True, eq=False)
class PointRule:
    """``residual[i] = sum_p weights[p] sum_k flux_k(p) tests[k, p, i]``, with positive weights.

    ``trials`` ``(unknowns, n, points)`` gives the integrand's unknowns from the coordinates, or
    from their rates. ``tests`` is ``(fluxes, points, modes)`` and ``fields`` ``(fields, points)``.
    """

    integrand: Integrand
    weights: Array
    trials: Array
    tests: Array
    fields: Array

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, points: Array, weights: Array) -> PointRule:
        trials, tests = self.trials.take(points, axis=2), self.tests.take(points, axis=1)
        return PointRule(self.integrand, weights, trials, tests, self.fields.take(points, axis=1))

    def truncated(self, fixed: int, modes: int) -> PointRule:
        trials, tests = self.trials[:, : fixed + modes].copy(), self.tests[:, :, :modes].copy()
        return replace(self, trials=trials, tests=tests)

    def unknowns(self, states: Array, rates: Array) -> list[Array]:
        """The integrand's unknowns, each ``(m, points)``, from coordinates ``(m, n)``."""
        return [
            (rates if of_rate else states) @ table
            for of_rate, table in zip(self.integrand.rates, self.trials, strict=True)
        ]

    def variables(self, factors: Array, states: Array, rates: Array) -> dict[str, Any]:
        """The integrand's leaves, for ``factors`` ``(m, factors)``."""
        unknowns = self.unknowns(states, rates)
        return {UNKNOWN: unknowns, FACTOR: factors.T[:, :, None], FIELD: self.fields}

    def add_residual(self, variables: dict[str, Any], residuals: Array) -> None:
        """Add to ``residuals`` ``(m, modes)``."""
        for flux, tests in zip(self.integrand.flux_values(variables), self.tests, strict=True):
            residuals += (flux * self.weights) @ tests

    def add_slopes(self, variables: dict[str, Any], matrices: Array) -> None:
        """Add to the transposed derivatives ``(2, m, modes, modes)`` by the states and rates."""
        integrand, modes = self.integrand, self.tests.shape[2]
        sums: dict[tuple[int, int], Array] = {}
        for (k, j), slope in zip(integrand.slopes, integrand.slope_values(variables), strict=True):
            weighted = np.broadcast_to(slope * self.weights, (matrices.shape[1], len(self)))
            term = weighted[:, None] * self.trials[j, self.trials.shape[1] - modes :]
            if (key := (int(integrand.rates[j]), k)) in sums:
                sums[key] += term
            else:
                sums[key] = term
        for (kind, k), total in sums.items():
            product = total.reshape(-1, len(self)) @ self.tests[k]
            matrices[kind] += product.reshape(matrices.shape[1:])
