"""The empirical interpolation method, for one factor f(x; s) of position and symbols.

Barrault, Maday, Nguyen and Patera's greedy loop picks samples s_j and magic points x_m, and::

    f(x; s) ~ sum_m f(x_m; s) c_m(x),    c = [f(x; s_j)]_j [f(x_m; s_j)]_mj^-1.

It is Gaussian elimination with pivoting on the table of sites by samples. The samples are drawn
afresh until a new batch holds none that is badly interpolated. All of this runs on one rank.
``pymor.algorithms.ei.ei_greedy`` is the same loop on a fixed set of samples.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms.interpolation.candidate_points import Sites
from dolfinx_ddvs.forms.interpolation.training_set import Draws
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node
from dolfinx_ddvs.forms.statement import not_finite

MOST_TERMS = 500
"""Each term is a matrix or a load to store and to train on; beyond this a model is not small."""

LOOSEST, STEP, FINEST = 0.1, 10**0.5, 1e-12
"""The levels of accuracy. Below the last, rounding is all that is left to interpolate."""

ROWS = 2048
"""Sites on which a batch is screened. Its worst sample is then worked out on all of them."""

AT_ONCE = 2**14
"""Values of each node of a formula that are held at once, so that they stay in the cache."""

CLEAN_BATCHES = 2
SLACK = 2.0
"""A level is reached when so many batches in a row have no error above `SLACK` times it."""

CONTRAST = 1e-8
"""A coefficient is interpolated relative to its local size, down to this share of its peak."""

PIVOT = 0.1
"""Of the sites whose relative error is at least this share of the largest, the one with the
largest absolute error is the next magic point. Small pivots would make the terms cancel."""

VANISHING = 1e-10
"""A factor is interpolated relative to its peak at each parameter point, down to this share of
its peak at any."""

WITNESSES = 24
"""Further sites at which a model measures the interpolation error online."""


@dataclass(frozen=True, eq=False)
class Fit:
    """An interpolant with M terms. Sites are rows of values of `Sites.leaves`.

    ``lower @ upper`` is the factor at the ``magic`` sites ``(M, leaves)`` for the ``samples``
    ``(M, symbols)``. ``error`` is the largest relative error on new samples, and ``suspects``
    are those of them with large errors. ``cardinal`` ``(witnesses, M)`` holds the c_m at the
    ``witnesses``. With a ``mix``, its columns combine the samples into those of ``lower @ upper``.
    """

    magic: Array
    samples: Array
    lower: Array
    upper: Array
    error: float
    suspects: Array
    exhausted: bool
    positive: bool
    witnesses: Array
    cardinal: Array
    mix: Array | None = None


@dataclass(eq=False)
class _Table:
    """The ``residual`` at sites ``rows`` by ``samples``; ``importance`` makes it relative."""

    rows: Any
    samples: Array
    peaks: Array
    values: Array
    residual: Array
    importance: Array
    positive: bool

    @property
    def errors(self) -> Array:
        return abs(self.residual * self.importance)

    def suspects(self, times: int) -> Array:
        """The samples whose errors have the largest sum, mean square and peak, ``times`` at a time.

        Which of these a solution feels depends on the problem.
        """
        errors, sizes = self.residual * self.importance, abs(self.values * self.importance)
        measures = [
            (abs(errors.sum(axis=0)), sizes.sum(axis=0)),
            ((errors**2).sum(axis=0), (sizes**2).sum(axis=0)),
            (abs(errors).max(axis=0), np.ones(len(self.samples))),
        ]
        totals = np.reshape(measures, (3, 2, -1, times)).sum(axis=3)
        ratios = totals[:, 0] / np.maximum(totals[:, 1], VANISHING)
        return self.samples[ratios.argmax(axis=1) * times]


class EimGreedy:
    """Interpolants of one factor at one level of accuracy after another. They are nested."""

    witnesses = WITNESSES

    def __init__(
        self,
        factor: Node,
        sites: Sites,
        t_end: float | None,
        fixed: Mapping[Node, float],
        where: str,
    ) -> None:
        self.draws = Draws(factor, sites, t_end, fixed)
        self._factor, self._sites, self._where = factor, sites, where
        self._random = np.random.default_rng(0)
        self._basis = np.empty((MOST_TERMS, len(sites.values)))
        self._upper = np.zeros((MOST_TERMS, MOST_TERMS))
        self._magic: list[int] = []
        self._samples: list[Array] = []
        self._peak = 0.0
        self._levels: list[tuple[float, Fit]] = []

    def fit(self, accuracy: float, stride: float = STEP) -> Fit:
        """The first interpolant whose level, falling by ``stride``, is ``accuracy`` or finer."""
        accuracy = max(accuracy, FINEST) * (1 + 1e-9)
        while not self._levels or not (self._levels[-1][0] <= accuracy or self._full):
            level = max(self._levels[-1][0] / stride, FINEST) if self._levels else LOOSEST
            self._levels.append((level, self._reach(level)))
        return next((fit for level, fit in self._levels if level <= accuracy), self._levels[-1][1])

    @property
    def _full(self) -> bool:
        return len(self._magic) == MOST_TERMS

    def _reach(self, level: float) -> Fit:
        clean: list[_Table] = []
        while len(clean) < CLEAN_BATCHES:
            table = self.screen()
            if self._full or (table.errors.max() <= SLACK * level and table.positive):
                clean.append(table)
            elif self._absorb(table, level):
                clean = []
            else:  # the sites of the screen missed the peak, and so overstated the errors
                clean.append(table)
        return self._record(clean)

    def screen(self, rare: bool = False) -> _Table:
        """A new batch, on some of the sites."""
        count = len(self._sites.values)
        rows = self._random.choice(count, min(count, ROWS), replace=False)
        batch = self.draws.rare_batch if rare else self.draws.batch
        return self._table(rows, batch(self._random), self.draws.times)

    def _values(self, node: Node, rows: Any, samples: Array) -> Array:
        """Shape ``(rows, samples)``."""
        sites, symbols = self._sites.at(rows), dict(zip(self.draws.symbols, samples.T, strict=True))
        values = np.empty((len(next(iter(sites.values()))), len(samples)))
        step = max(1, AT_ONCE // len(samples))
        for some in (slice(first, first + step) for first in range(0, len(values), step)):
            own = {leaf: column[some, None] for leaf, column in sites.items()}
            values[some] = graph.evaluate(node, own | symbols)
        if node is self._factor and not np.isfinite(values).all():
            sample = samples[np.isfinite(values).all(axis=0).argmin()]
            place = {leaf.data.name: x for leaf, x in zip(self.draws.symbols, sample, strict=True)}
            raise not_finite(node, place, self._where)
        return values

    def _newton(self, samples: Array) -> Array:
        """The samples' coefficients ``(M, samples)`` in the basis."""
        lower = self._basis[: len(self._magic), self._magic].T
        exact = self._values(self._factor, self._magic, samples)
        return solve_triangular(lower, exact, lower=True, check_finite=False)

    def _table(self, rows: Any, samples: Array, times: int, least: float = 0.0) -> _Table:
        values = self._values(self._factor, rows, samples)
        residual = values - self._basis[: len(self._magic), rows].T @ self._newton(samples)
        peaks = abs(values).max(axis=0).reshape(-1, times).max(axis=1).repeat(times)
        self._peak = max(self._peak, float(peaks.max()))
        peaks = np.maximum(peaks, max(least, VANISHING * self._peak, np.sqrt(np.finfo(float).tiny)))
        importance, positive = np.broadcast_to(1 / peaks, values.shape), True
        if self._sites.whole is not None:
            whole = self._values(self._sites.whole, rows, samples)
            weight = self._values(self._sites.weight, rows, samples)
            floor = CONTRAST * abs(whole).max(axis=0)
            size = np.maximum(abs(whole), floor)
            local = np.divide(abs(weight), size, out=np.zeros(size.shape), where=size > 0)
            # Where other terms cancel this one, no more than its own digits can be asked for.
            importance = np.clip(local, importance, importance / CONTRAST)
            positive = not ((whole > floor) & (whole - weight * residual <= 0)).any()
        return _Table(rows, samples, peaks, values, residual, importance, positive)

    def _absorb(self, table: _Table, level: float) -> bool:
        """Add terms until the table is within ``level``; whether any was added."""
        before = len(self._magic)
        while not self._full:
            errors = table.errors.max(axis=0)
            if errors[worst := errors.argmax()] <= level:
                break
            sample = table.samples[[worst]]
            column = self._table(slice(None), sample, 1, table.peaks[worst])
            errors, count = column.errors[:, 0], len(self._magic)
            row = int((abs(column.residual[:, 0]) * (errors >= PIVOT * errors.max())).argmax())
            if errors.max() > level and row not in self._magic:
                pivot = column.residual[row, 0]
                self._upper[: count + 1, count] = [*self._newton(sample)[:, 0], pivot]
                self._basis[count] = column.residual[:, 0] / pivot
                self._basis[count, self._magic] = 0.0
                self._magic.append(row)
                self._samples.append(sample[0])
                shares = self._newton(table.samples)[-1]
                table.residual -= np.outer(self._basis[count, table.rows], shares)
            table.residual[:, worst] = 0.0
        return len(self._magic) > before

    def _record(self, tables: list[_Table]) -> Fit:
        count, values = len(self._magic), self._sites.values
        errors = np.concatenate([table.errors.max(axis=0) for table in tables])
        rows = np.concatenate([table.rows[table.errors.argmax(axis=0)] for table in tables])
        witnesses = list(dict.fromkeys(rows[np.argsort(-errors)].tolist()))[: self.witnesses]
        lower = self._basis[:count, self._magic].T.copy()
        return Fit(
            magic=values[self._magic],
            samples=np.reshape(self._samples, (len(self._samples), len(self.draws.symbols))),
            lower=lower,
            upper=self._upper[:count, :count].copy(),
            error=float(errors.max()),
            suspects=np.vstack([table.suspects(self.draws.times) for table in tables]),
            exhausted=self._full,
            positive=all(table.positive for table in tables),
            witnesses=values[witnesses],
            cardinal=solve_triangular(lower.T, self._basis[:count, witnesses]).T,
        )
