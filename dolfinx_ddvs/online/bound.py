"""A proven bound on a compact model's error, from its residual. docs/bound.md derives it.

It is a bound for parabolic problems in the manner of Grepl and Patera, ESAIM: M2AN 39 (2005),
doi:10.1051/m2an:2005006. On evaluating it without the cancellation in an expanded square, see Buhr,
Engwer, Ohlberger and Rave, arXiv:1407.8005.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.system import ReducedSystem

JUST_AFTER_ZERO = 1e-100
"""The share of the window at which a signal has its limit from the right at 0."""
COLUMNS_IN_STEP = 256
ROUNDING = 1e-12
"""Covers the rounding of a difference of two sums of squares."""


@dataclass(frozen=True, eq=False)
class DualNorm:
    """Bounds ``r.T @ K^-1 @ r`` for ``K = sum_q ratios_q K_q`` and r a sum of known loads.

    With ``z = (sum_q K_q)^-1 r`` the bound is ``sum_q z.T @ K_q @ z / ratios_q``. ``factor``
    ``(rank, loads)`` gives z in a basis that is orthonormal in the sum of the ``K_q``; all
    cancellation happens in that product, before anything is squared. The rows of ``roots``
    ``(rows, rank)`` that ``terms`` ``(rows,)`` assigns to q are part of a root of ``K_q`` on that
    basis. What they leave out counts with the largest weight among the terms ``rest``, or among
    all, so that it only loosens the bound. Terms with a constant coefficient thus need no rows.
    The roots of the terms outside ``rest`` lack at most the share ``slack`` of the whole.
    """

    factor: Array
    roots: Array
    terms: Array
    rest: Array | None = None
    slack: float = 0.0

    @cached_property
    def _steps(self) -> list[tuple[slice, Array]]:
        """``factor`` is close to triangular: blocks of its columns, without the zeros below."""
        starts = range(0, self.factor.shape[1], COLUMNS_IN_STEP)
        blocks = [slice(start, start + COLUMNS_IN_STEP) for start in starts]
        ends = [np.flatnonzero(self.factor[:, b].any(axis=1)).max(initial=-1) + 1 for b in blocks]
        return [(b, self.factor[:end, b]) for b, end in zip(blocks, ends, strict=True)]

    def squares(self, ratios: Array, shares: Array) -> Array:
        """For each column of ``shares`` ``(loads, k)``."""
        weights, z = 1 / ratios, np.zeros((len(self.factor), shares.shape[1]))
        for columns, block in self._steps:
            z[: len(block)] += block @ shares[columns]
        whole, parts = (z**2).sum(axis=0), (self.roots @ z) ** 2
        others = weights if self.rest is None else weights[self.rest]
        rest = others.max(initial=0.0) * abs(whole - parts.sum(axis=0))
        return weights[self.terms] @ parts + rest + weights.max() * (ROUNDING + self.slack) * whole


@dataclass(frozen=True, eq=False)
class ResidualBound:
    """For symmetric semidefinite terms with positive coefficients.

    With the coefficients ``stiffness_anchor`` and ``mass_anchor``, ``A >= rate * M`` and
    ``M >= mass_floor * (the L2 product)``; a steady problem takes the L2 product as M. ``energy``
    is the dual norm of ``A + shift * M`` over the loads, then each stiffness term and each mass
    term on all coordinates. ``jumps`` is that of M over the mass terms, and is None with no
    fixed coordinate.
    """

    stiffness_anchor: Array
    mass_anchor: Array
    rate: float
    mass_floor: float
    shift: float
    energy: DualNorm
    jumps: DualNorm | None

    def error(
        self,
        rom: ReducedSystem,
        point: Array,
        modal: ModalSolution,
        quadrature: Sequence[tuple[Array, Array]],
    ) -> float:
        """The absolute error of ``modal``, in L2(0, t_end; L2), from times and root weights."""
        stiffness = rom.terms.stiffness(point[None])[0]
        mass = rom.terms.mass(point[None])[0]
        ratios = np.concatenate([stiffness / self.stiffness_anchor, mass / self.mass_anchor])
        if not (ratios > 0).all():
            return np.inf  # only outside the ranges
        loads = rom.excitation.load_weights(point[None])[0]
        t_end = rom.excitation.signals.t_end
        residual = 0.0
        for times, roots in quadrature:
            if t_end is None:
                coordinates = slopes = modal.coordinates(times)
            else:
                coordinates, slopes = modal.with_derivatives(times)
            shares = np.vstack(
                [
                    loads @ modal.drive.values(times)[0],
                    -np.kron(stiffness[:, None], coordinates[0]),
                    -np.kron(mass[:, None], slopes[0]),
                ]
            )
            shares *= roots * np.exp(-self.shift * times)
            residual += self.energy.squares(ratios, shares).sum()
        rate = self.rate * ratios[: len(stiffness)].min(initial=np.inf) if self.rate else 0.0
        if t_end is None:
            return float(np.sqrt(residual / rate))
        mass_ratios = ratios[len(stiffness) :]
        rate /= mass_ratios.max()
        error = np.exp(self.shift * t_end) * np.sqrt(residual / (rate + self.shift))
        if self.jumps is not None:
            missed = np.kron(mass[:, None], jumps_of(modal, t_end))
            lifetime = t_end / max(1.0, 2 * rate * t_end)
            error += np.sqrt(lifetime * self.jumps.squares(mass_ratios, missed)).sum()
        return float(error / np.sqrt(self.mass_floor * mass_ratios.min()))


def jumps_of(modal: ModalSolution, t_end: float) -> Array:
    """The jumps ``(size, jumps)`` of the coordinates: away from u0 at 0, then with the signals."""
    assert modal.direct is not None
    assert modal.initial is not None
    first = modal.coordinates(np.array([JUST_AFTER_ZERO * t_end]))[0] - modal.initial.T
    return np.hstack([first, modal.direct[0] @ modal.drive.jumps()[1]])
