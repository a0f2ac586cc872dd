"""The error estimate of a model whose forms were approximated by empirical interpolation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.reduced import Change, Estimator, Reduced, Richer
from dolfinx_ddvs.online.system import Simulator
from dolfinx_ddvs.symbolic.expressions import Expr, Program, WithoutCaches
from dolfinx_ddvs.system.norms import Share, relative

IN_TAILS = 4.0
"""In a rare draw, a solution was seen to feel an error of its coefficient three times as much."""


@dataclass(frozen=True, eq=False)
class Witnesses(WithoutCaches):
    """A factor at its M magic points and then at a few more, where its interpolant is tested.

    ``cardinal`` ``(further points, M)`` maps the first values to the interpolant at the others.
    ``usual`` is the largest relative error of the interpolant that training saw. It is relative to
    the factor's peak, or in a ``local`` one, which is a random coefficient, to its value there.
    """

    values: tuple[Expr, ...]
    names: tuple[str, ...]
    times: Array
    cardinal: Array
    usual: float
    local: bool = False

    @cached_property
    def _program(self) -> Program:
        return Program(self.values, self.names, timed=True)

    def excess(self, point: Array) -> float:
        """The error at ``point`` ``(parameters,)``, as a multiple of the usual one."""
        values = self._program(np.vstack([point[:, None].repeat(len(self.times), 1), self.times]))
        if not np.isfinite(values).all():
            return np.inf
        magic, further = np.split(values, [self.cardinal.shape[1]])
        sizes = abs(further) if self.local else abs(values).max(keepdims=True)
        return float(relative(abs(further - self.cardinal @ magic), sizes).max() / self.usual)


@dataclass(frozen=True, eq=False)
class WithInterpolation:
    """The estimate of ``inner`` against the interpolated forms, plus the error of those.

    ``allowance`` covers what interpolation did to the solution in training. It grows where a
    factor is interpolated worse than there, as it is outside the ranges.
    """

    inner: Estimator
    allowance: float
    factors: tuple[Witnesses, ...]

    def certifies(self) -> bool:
        return False

    def norm_floor(self) -> Share:
        return self.inner.norm_floor()

    def _excess(self, point: Array) -> float:
        return max([1.0, *(each.excess(point) * IN_TAILS**each.local for each in self.factors)])

    def holds(self, rom: Simulator, point: Array, inputs: Mapping[str, Any], most: float) -> bool:
        return self._is_positive(rom, point) and self.inner.holds(rom, point, inputs, most)

    def _is_positive(self, rom: Simulator, point: Array) -> bool:
        """A coefficient that is wrong by its own size may be negative, and so may the operator."""
        if all(each.excess(point) * each.usual < 1 for each in self.factors if each.local):
            return True
        if not (rom.is_diagonalised and self.allowance * self._excess(point) < 1):
            return False
        own = rom.linear("").at(point[None])
        sizes = [np.linalg.eigvalsh(x[0] + x[0].T) for x in (own.stiffness, own.mass)]
        return all(each[0] >= -1e-12 * each[-1] for each in sizes)

    def richer(self, rom: Simulator) -> Richer | None:
        found = self.inner.richer(rom)
        return found and replace(found, unseen=self.allowance)

    def changed(self, change: Change, unseen: float) -> WithInterpolation | None:
        inner = self.inner.changed(change, unseen)
        return None if inner is None else replace(self, inner=inner)

    def estimate(self, rom: Simulator, point: Array, inputs: Mapping[str, Any]) -> float:
        excess = self._excess(point)
        return self.inner.estimate(rom, point, inputs) + self.allowance * excess

    def share(
        self, reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool
    ) -> float:
        """In range, interpolation takes at most about half of any tolerance."""
        assert reduced.training is not None
        excess = self._excess(point)
        own = 1 / 2 if reduced.training.atol else self.allowance / reduced.training.tol
        return self.inner.share(reduced, point, inputs, lasting) + own * excess
