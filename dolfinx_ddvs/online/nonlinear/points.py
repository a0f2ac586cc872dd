"""An integrand at a few quadrature points, in reduced coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.enthalpy import Storage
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

    def select(self, coordinates: Array, modes: Array) -> PointRule:
        """On those in two masks."""
        trials, tests = self.trials.compress(coordinates, 1), self.tests.compress(modes, 2)
        return replace(self, trials=trials, tests=tests)

    def stores(self, members: Array) -> list[Storage]:
        """The terms with latent heat. ``members`` ``(modes,)`` has each mode's member."""
        found = []
        for each in self.integrand.latent:
            trials = {j: self.trials[j] for j in each.unknowns}
            sizes = abs(trials[each.unknown][-len(members) :]).sum(axis=1)
            tests, member = self._weighted[each.flux], int(members[sizes.argmax()])
            found.append(Storage(each, trials, tests, self.fields, member))
        return found

    def unknowns(self, states: Array, rates: Array) -> list[Array]:
        """The integrand's unknowns, each ``(m, points)``, from coordinates ``(m, n)``."""
        return [
            (rates if of_rate else states).dot(table)
            for of_rate, table in zip(self.integrand.rates, self.trials, strict=True)
        ]

    def variables(self, factors: Array, states: Array, rates: Array) -> dict[str, Any]:
        """The integrand's leaves, for ``factors`` ``(m, factors)``."""
        unknowns = self.unknowns(states, rates)
        return {UNKNOWN: unknowns, FACTOR: factors.T[:, :, None], FIELD: self.fields}

    def excess(self, factors: Array, states: Array, rates: Array) -> Array:
        """`PeakSearch.excess` along paths, whose arrays are ``(samples, places, n)``."""
        peak_search, shape = self.integrand.peak_search, (*states.shape[:2], len(self))
        variables = self.variables(*(x.reshape(-1, x.shape[2]) for x in (factors, states, rates)))
        leaves = {name: variables[name[0]][int(name[1:])] for name in peak_search.names}
        count = shape[0] * shape[1]
        return peak_search.excess(
            {n: self._at_all(x, count).reshape(shape) for n, x in leaves.items()}
        )

    @cached_property
    def _weighted(self) -> list[Array]:
        return list(self.tests * self.weights[:, None])

    @cached_property
    def _plan(self) -> list[tuple[int, Array, list[tuple[int, Array]]]]:
        """For the states or the rates, and each test function: its slopes and their trials."""
        groups: dict[tuple[int, int], list[tuple[int, Array]]] = {}
        for index, (k, j) in enumerate(self.integrand.slopes):
            trials = self.trials[j, self.trials.shape[1] - self.tests.shape[2] :]
            groups.setdefault((int(self.integrand.rates[j]), k), []).append((index, trials))
        return [(kind, self._weighted[k], terms) for (kind, k), terms in groups.items()]

    def add_residual(self, variables: dict[str, Any], residuals: Array) -> None:
        """Add to ``residuals`` ``(m, modes)``."""
        for flux, tests in zip(self.integrand.flux_values(variables), self._weighted, strict=True):
            residuals += self._at_all(flux, len(residuals)).dot(tests)

    def add_slopes(self, variables: dict[str, Any], matrices: Array) -> None:
        """Add to the transposed derivatives ``(2, m, modes, modes)`` by the states and rates."""
        count = matrices.shape[1]
        slopes = [self._at_all(x, count)[:, None] for x in self.integrand.slope_values(variables)]
        for kind, tests, ((first, trials), *others) in self._plan:
            total = slopes[first] * trials
            for index, trials in others:
                total += slopes[index] * trials
            matrices[kind] += total.reshape(-1, len(tests)).dot(tests).reshape(matrices.shape[1:])

    def _at_all(self, values: Any, count: int) -> Array:
        shape = (count, len(self.weights))
        return values if getattr(values, "shape", ()) == shape else np.full(shape, values)
