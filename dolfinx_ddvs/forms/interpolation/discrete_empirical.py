"""Interpolation of a factor of random parameters, to an error in root mean square.

The basis is the proper orthogonal decomposition of draws, each scaled to unit norm (Chaturantabut
and Sorensen, 2010), and a pivoted QR factorization picks the magic points (Drmac and Gugercin,
2016). For a log-normal field it is five times as accurate as the greedy loop with as many terms,
because that spends its terms on rare draws.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.interpolation.empirical import FINEST, MOST_TERMS, WITNESSES, EimGreedy, Fit

SITES, TRAINING_SITES = 8192, 4096
"""The interpolant is tested on the first so many sites, and made from the second."""
DRAWS_PER_TERM = 3.3
"""Each draw is an assembly. With fewer, the last modes fit those draws alone."""
FEWEST_TERMS, MORE_DRAWS, MORE_TERMS = 16, 1.5, 1.08
CHEAP = 150
"""Up to so many terms are spent on keeping a coefficient positive in rare draws too."""


class Deim(EimGreedy):
    """A fit's snapshots are those of its ``samples`` times its ``mix``."""

    witnesses = 4 * WITNESSES

    def __init__(self, factor: Any, sites: Any, *others: Any) -> None:
        super().__init__(factor, replace(sites, values=sites.values[:SITES]), *others)
        self._draws = np.empty((0, len(self.draws.symbols)))
        self._modes, self._mix, self._tails = np.empty((0, 0)), np.empty((0, 0)), np.empty(0)
        self._room = 0

    def fit(self, accuracy: float, stride: float = 0.0) -> Fit:
        """The first interpolant that is so accurate, and positive, on a new batch."""
        for _, known in self._levels:
            if (known.error <= accuracy and known.positive) or known.exhausted:
                return known
        while True:
            count = int(MORE_TERMS * len(self._magic)) + 1
            count = max(count, int((self._tails > accuracy).sum()))
            if count >= self._room < MOST_TERMS:
                self._decompose(min(max(int(MORE_DRAWS * self._room), FEWEST_TERMS), MOST_TERMS))
                continue
            lower, upper = self._choose(min(count, len(self._modes)))
            table, last = self.screen(), count >= len(self._modes)
            error = float(np.sqrt(np.mean(table.errors**2)))
            if last or (error <= accuracy and table.positive and self._holds_in_tails()):
                fit = replace(self._record([table]), samples=self._draws, mix=self._mix)
                fit = replace(fit, lower=lower, upper=upper, error=error, exhausted=last)
                self._levels.append((error, fit))
                return fit

    def _holds_in_tails(self) -> bool:
        return len(self._magic) >= CHEAP or self.screen(rare=True).positive

    def _decompose(self, room: int) -> None:
        """Into at most ``room`` modes. Several times of one draw share a norm."""
        times = self.draws.times
        wanted = int(np.ceil(DRAWS_PER_TERM * room / times)) * times
        batches = [self.draws.batch(self._random)]
        while sum(map(len, batches)) < wanted:
            batches.append(self.draws.batch(self._random))
        self._draws, self._room = np.vstack(batches)[:wanted], room
        values = self._values(self._factor, slice(None), self._draws)
        norms = np.sqrt((values**2).sum(axis=0).reshape(-1, times).sum(axis=1)).repeat(times)
        scales = np.divide(1, norms, out=np.zeros(wanted), where=norms > 0)
        triangle = linalg.qr(values[:TRAINING_SITES] * scales, mode="r")[0][:wanted]
        _, sizes, directions = linalg.svd(triangle, full_matrices=False)
        count = min(room, int((sizes > FINEST * sizes[0]).sum()))
        self._mix = scales[:, None] * directions[:count].T / sizes[:count]
        self._modes = (values @ self._mix).T
        self._tails = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / ((sizes**2).sum() or 1))[:count]

    def _choose(self, count: int) -> tuple[Array, Array]:
        """Set the magic points and the basis. This returns the factors of the modes there."""
        modes = self._modes[:count]
        magic = linalg.qr(modes[:, :TRAINING_SITES], mode="r", pivoting=True)[1][:count]
        order, lower, upper = linalg.lu(modes[:, magic].T, p_indices=True)
        self._magic = magic[np.argsort(order)].tolist()
        self._basis[:count] = linalg.solve_triangular(upper.T, modes, lower=True)
        return lower, upper
