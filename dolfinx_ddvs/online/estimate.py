"""Error estimates from a second, richer model.

They are hierarchical estimates: see Hain, Ohlberger, Radic and Urban, Adv. Comput. Math. 45 (2019),
doi:10.1007/s10444-019-09675-z.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.bound import ResidualBound, jumps_of
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.reduced import Change, Reduced, Richer
from dolfinx_ddvs.online.residual import ResidualSketch
from dolfinx_ddvs.online.sampled import TimeScales
from dolfinx_ddvs.online.system import ReducedSystem, Simulator
from dolfinx_ddvs.system.norms import FieldNorm, Share, relative

QUADRATURE_MARGIN = 1.2
"""Covers the quadrature of the norms in time, whose own error is below a percent."""
ROUNDING, LEVEL_ROUNDING = 1e-9, 1e-12
"""Covers rounding in the eigendecomposition and in the signals' polynomials, as a share of the
solution's size, and in the sums that hold its level, as a share of its norm."""
SIZE_SLOPE = 5.0
"""A size that leaves out a level changes by at most this times the change of the field."""
TIMES_AT_ONCE, VALUES_AT_ONCE = 2048, 2**24
"""An input with many samples has a long quadrature, which is summed in pieces."""
LATE = np.logspace(1, 6, 6)
"""The later times at which the models are compared, in windows."""

Pieces = list[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class HierarchicalEstimator:
    """``|u - u_N| <= |u_N+ - u_N| + |u - u_N+|``, with N+ modes that include the model's N.

    The model's coordinates are the ``kept`` ones of ``rom``, on all of which ``norm`` is the norm
    of ``tol``. The last term is bounded by ``bound`` where that exists. Elsewhere it is estimated
    from the residuals ``r`` in ``sketch``, as::

        |u - u_N+| = |u_N+ - u_N| |r_N+| / |r_N+ - r_N|

    The first and last factors belong to one field, so that their ratio says what a residual of
    that size does at these very parameters. ``floor`` is added to it: the full-order solves' own
    error or, in a model with no sketch, the largest error that training saw in the rich model.
    ``rounding`` is the share of a field that its matrices leave open, which no residual can show.
    The outputs of ``rom`` have a few nodes of each peak. The estimate is ``margin`` times all that.
    """

    rom: ReducedSystem
    kept: Array
    norm: FieldNorm
    scales: TimeScales
    floor: float
    bound: ResidualBound | None = None
    sketch: ResidualSketch | None = None
    rounding: Share = 0.0
    margin: float = 1.0

    @property
    def _width(self) -> int:
        return min(TIMES_AT_ONCE, 1 + VALUES_AT_ONCE // max(self.rom.size, 1))

    def holds(self, rom: Simulator, point: Array, inputs: Mapping[str, Any], most: float) -> bool:
        """A bound may be far too high there."""
        return replace(self, bound=None).estimate(rom, point, inputs) < most

    def richer(self, rom: Simulator) -> Richer:
        return Richer(self.rom, self.kept)

    def certifies(self) -> bool:
        return self.bound is not None

    def norm_floor(self) -> Share:
        return self.norm.floor

    def changed(self, change: Change, unseen: float) -> HierarchicalEstimator:
        """The residuals are those of a start from u0, and a bound with a shift grows with time."""
        rom: Any = change(self.rom)
        if rom.is_linear and (t_end := rom.excitation.signals.t_end) is not None:
            longer = t_end > (self.rom.excitation.signals.t_end or 0.0)
            if self.bound is None or not (self.bound.shift and longer):
                return replace(self, rom=rom)
        scales = TimeScales(None) if rom.is_linear and t_end is None else self.scales
        return replace(self, rom=rom, scales=scales, floor=unseen, bound=None, sketch=None)

    def estimate(self, rom: Simulator, point: Array, inputs: Mapping[str, Any]) -> float:
        model: Any = rom.solve(point[None], inputs)
        return self.margin * self._errors(model, self.rom.solve(point[None], inputs), point)[0]

    def share(
        self, reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool
    ) -> float:
        """At the nearest point in range the relative errors are known to meet their tolerances.
        Whatever their estimates exceed those by there is slack, and is taken off here too."""
        nearest = np.clip(point, reduced.parameters.low, reduced.parameters.high)
        shares, absolute, unseen = self._shares(reduced, point, inputs, lasting)
        if (nearest != point).any() and reduced.parameters.contains(nearest):
            known, _, usual = self._shares(reduced, nearest, inputs, lasting)
            shares, unseen = shares / np.maximum(known, 1), max(unseen / usual, 1)
        else:
            unseen = 1.0
        shares[1:] *= unseen
        worst = np.append(shares, absolute * unseen).max()
        return float(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))

    def _shares(
        self, reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool
    ) -> tuple[Array, float, float]:
        """The relative errors over their tolerances, with the field's first, the largest error
        over its ``atol``, and the field's estimate over the distance between the models."""
        training, t_end = reduced.training, reduced.t_end
        assert training is not None
        model: Any = reduced.rom.solve(point[None], inputs)
        richer = self.rom.solve(point[None], inputs)
        error, gap = self._errors(model, richer, point)
        times = self.scales.quadrature(richer.drive)[0]
        times = times[:: 1 + len(times) // self._width]
        states = [each.coordinates(np.append(0.0, times))[0] for each in (model, richer)]
        shares = [error / training.tol]
        if (
            lasting
            and t_end is not None
            and len(late := t_end * LATE[t_end * LATE <= reduced.horizon])
        ):
            steps = np.append(richer.drive.values(np.array([t_end]))[0], 1)[:, None]
            rests = [each.held(steps, late)[0, :, 0] for each in (model, richer)]
            states = [np.hstack(pair) for pair in zip(states, rests, strict=True)]
        gaps = states[1].copy()
        gaps[self.kept] -= states[0]
        if states[1].shape[1] > 1 + len(times):
            changes = self.norm.column_squares(states[1] - states[1][:, :1]).max(axis=1)
            later = self.norm.column_squares(gaps[:, 1 + len(times) :]).max(axis=1)
            shares.append(float(np.sqrt(relative(abs(later), abs(changes)).max())) / training.tol)
        absolute = 0.0
        for name, output in self.rom.outputs.items():
            rows = output.rows(point[None], inputs, times)
            missed, values = QUADRATURE_MARGIN * abs(rows @ gaps).max(initial=0.0), rows @ states[1]
            if name in training.atol:
                absolute = max(absolute, missed / training.atol[name])
            else:
                swing = np.ptp(values, axis=1).max() if t_end else abs(values).max()
                shares.append(float(relative(missed, training.swing_tol * swing)))
        return np.array(shares), absolute, error / max(gap, ROUNDING)

    def _errors(
        self, model: ModalSolution, richer: ModalSolution, point: Array
    ) -> tuple[float, float]:
        """The estimate, and the part of it that is the distance between the two solutions."""
        norm, (times, roots) = self.norm, self.scales.quadrature(richer.drive)
        starts = range(0, len(times), self._width)
        pieces = [(times[i : i + self._width], roots[i : i + self._width]) for i in starts]
        squares, means = np.zeros((2, len(norm.grams), 1)), np.zeros((len(norm.means), 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for some, weights in pieces:
                history = richer.coordinates(some)[0] * weights
                squares[0, :, 0] += norm.column_squares(history).sum(axis=1)
                means[:, 0] += norm.means @ (history @ weights) / np.linalg.norm(roots)
                history[self.kept] -= model.coordinates(some)[0] * weights
                squares[1, :, 0] += norm.column_squares(history).sum(axis=1)
        if not np.isfinite(squares).all():
            return np.inf, np.inf
        sizes, (whole, gaps) = norm.sizes(squares[0], means), np.sqrt(np.maximum(squares, 0))
        distance = float(relative(gaps, sizes).max())
        rest: Any
        if self.bound is not None:
            rest = self.bound.error(self.rom, point, richer, pieces)
            # The true solution is at least this large.
            sizes = np.maximum(sizes - np.where(sizes < whole, SIZE_SLOPE, 1) * rest, 0)
        else:
            rest = self.floor * sizes
            if self.sketch is not None:
                ratio = self._residual_ratio(self.sketch, point, model, richer, pieces)
                rest = rest + (gaps + LEVEL_ROUNDING * whole) * ratio
        if not np.any(gaps + rest):
            return 0.0, 0.0
        unknowable = (LEVEL_ROUNDING + self.rounding) * whole
        errors = relative(QUADRATURE_MARGIN * (gaps + rest) + unknowable, sizes)
        signals = 0.0 if self.scales.fastest is None else richer.drive.error
        return float(errors.max() + signals + ROUNDING), distance

    def _residual_ratio(
        self,
        sketch: ResidualSketch,
        point: Array,
        model: ModalSolution,
        richer: ModalSolution,
        pieces: Pieces,
    ) -> float:
        """``|r_N+| / |r_N+ - r_N|``. A trace of ``u_N+`` keeps that finite where the two agree."""
        excitation = self.rom.excitation
        stiffness, mass = sketch.operators(point)
        loads = sketch.loads @ excitation.load_weights(point[None])[0]
        t_end, squares = excitation.signals.t_end, np.zeros(3)

        def applied(modal: ModalSolution, columns: Any, times: Array) -> Array:
            if t_end is None:
                return stiffness[:, columns] @ modal.coordinates(times)[0]
            coordinates, slopes = modal.with_derivatives(times)
            return stiffness[:, columns] @ coordinates[0] + mass[:, columns] @ slopes[0]

        for times, roots in pieces:
            rich = applied(richer, slice(None), times)
            residual = loads @ richer.drive.values(times)[0] - rich
            parts = np.array([residual, rich - applied(model, self.kept, times), rich])
            squares += ((parts * roots) ** 2).sum(axis=(1, 2))
        if t_end is not None and excitation.fixed:  # a jump that the modes miss is an impulse
            rich = mass @ jumps_of(richer, t_end)
            parts = np.array([rich, rich - mass[:, self.kept] @ jumps_of(model, t_end)])
            squares[:2] += sketch.shift * (parts**2).sum(axis=(1, 2))
        residual, gap, whole = np.sqrt(squares)
        return float(relative(residual, gap + LEVEL_ROUNDING * whole))


@dataclass(frozen=True)
class KnownError:
    """The error of a full-order solution, from its convergence in time and from its residual."""

    error: float

    def holds(self, rom: Simulator, point: Array, inputs: Mapping[str, Any], most: float) -> bool:
        return True

    def richer(self, rom: Simulator) -> None:
        return None

    def certifies(self) -> bool:
        return False

    def norm_floor(self) -> Share:
        return 0.0

    def estimate(self, rom: Simulator, point: Array, inputs: Mapping[str, Any]) -> float:
        return self.error

    def changed(self, change: Change, unseen: float) -> None:
        return None

    def share(
        self, reduced: Reduced, point: Array, inputs: Mapping[str, Any], lasting: bool
    ) -> float:
        return 0.0
