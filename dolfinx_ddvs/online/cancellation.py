"""A guard against responses that cancel, while their errors do not.

Training makes the *parts* of a solution right to ``tol`` of their own sizes: the run, and the
response to each input with no range. The solution's relative error is thus at most about::

    gain * error,    gain = sqrt(sum of the parts' squared sizes) / the solution's size

Where that exceeds ``tol``, the rich model tells whether the error really does.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.errors import ToleranceWarning, warn
from dolfinx_ddvs.online.estimate import HierarchicalEstimator
from dolfinx_ddvs.online.galerkin import GalerkinSystem
from dolfinx_ddvs.online.interpolated import WithInterpolation
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.norms import relative
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.signals.coarse import coarse_rule, shortened
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.signals.inputs import Waveform, take_inputs

RICH = 0.2
"""The rich model's error in a part is taken to be at most this share of the model's."""
DOUBT = 2.0
"""An estimate that is no bound may be this many times too low."""


def guard_of(reduced: Reduced) -> Guard | None:
    """None unless the model has an input with no range, and something else that may cancel it."""
    if Guard not in reduced.derived:
        estimator, added = reduced.estimator, 0.0
        if isinstance(estimator, WithInterpolation):
            added, estimator = estimator.allowance / 2, estimator.inner
        guard = None
        if isinstance(estimator, HierarchicalEstimator):
            excitation = cast(GalerkinSystem, reduced.rom).excitation
            names = set(excitation.signals.inputs)
            own = excitation.fixed or len(excitation.signals.share_of(None, False)[1])
            unranged = names - {each.name for each in reduced.parameters.input_ranges}
            if unranged and (own or len(names) > 1):
                guard = Guard(reduced, estimator, added)
        reduced.derived[Guard] = guard
    return cast("Guard | None", reduced.derived[Guard])


class _Glance(NamedTuple):
    """A batch at a few ``times``, with its distinct ``points`` and its shortened ``inputs``."""

    points: Array
    inputs: dict[str, Any]
    times: Array
    roots: Array
    responses: Array
    weights: Array
    sizes: Array
    gains: Array


class Guard:
    """``interpolation`` is the relative error that interpolated factors leave in each part.

    All fields here are sums of a few *responses*: to the problem's own data, to a unit step of
    each input, and to each waveform. Samples that differ only in constant inputs share those.
    """

    def __init__(
        self, reduced: Reduced, estimator: HierarchicalEstimator, interpolation: float
    ) -> None:
        assert reduced.training is not None and reduced.training.tol is not None
        self._rom, self._estimator = cast(GalerkinSystem, reduced.rom), estimator
        self._signals, self._norm = self._rom.excitation.signals, estimator.field_norm
        self._own_norm = self._norm.on(
            sparse.eye_array(estimator.rom.size).tocsc()[:, estimator.kept]
        )
        self._tol, self._error = reduced.training.tol, reduced.training.error
        self._limit, self._interpolation = max(self._tol, self._error), interpolation
        names, offsets = self._signals.inputs, reduced.training.offsets
        ranges = {each.name: (each.low, each.high) for each in reduced.parameters.input_ranges}
        self._unranged = np.array([name not in ranges for name in names])
        self._levels = np.array([offsets.levels.get(name, 0.0) for name in names])
        self._ends = np.transpose(
            [ranges.get(name, (x, x)) for name, x in zip(names, self._levels, strict=True)]
        )
        sums = np.array([[each.get(name, 0.0) for name in names] for each in offsets.sums])
        sums = sums.reshape(-1, len(names))
        self._onto_sums = np.linalg.pinv(sums) @ sums

    def check(
        self, points: Array, inputs: Mapping[str, Any], modal: Any, first: int | None = None
    ) -> bool:
        """Warn of the worst sample of ``modal`` if it misses ``tol``, and say whether it did.

        In a sweep, ``first`` is the number of the first sample.
        """
        seen = self._glance(points, inputs, modal)
        if not (suspect := seen.gains * self._error > self._limit).any():
            return False
        gaps = np.where(suspect, self._gaps(seen, modal.drive), 0.0)
        gains = np.where(suspect, seen.gains, 0.0)
        unseen = gains * self._interpolation if self._interpolation else np.zeros(len(gains))
        errors = gaps + gains * RICH * self._error + unseen
        for worst in dict.fromkeys([int((gaps + unseen).argmax()), int(errors.argmax())]):
            if errors[worst] > self._limit:  # the residual may show that the rich model did better
                own = take_inputs(seen.inputs, slice(worst, worst + 1))
                estimate = self._estimator.estimate(self._rom, points[worst], own)
                doubt = 1 if self._estimator.certifies() else DOUBT
                if (error := min(errors[worst], doubt * estimate + unseen[worst])) > self._limit:
                    break
        else:
            return False
        place = "this solution" if first is None else f"sample {first + worst} of the sweep"
        warn(
            f"The responses to the inputs and other data largely cancel in {place}, so its error "
            f"may be {error:.1e} for tol = {self._tol:g}. An input with no range meets tol only by "
            "itself. Lower tol, or make the difference an Input of its own. With ranges, as in "
            "Input(mesh, name, low, high), errors count against the largest response instead.",
            ToleranceWarning,
        )
        return True

    def interpolation_error(self, point: Array, inputs: Mapping[str, Any], modal: Any) -> float:
        """What cancellation adds to the error of interpolated factors, which no residual shows."""
        if not self._interpolation:
            return 0.0
        return self._interpolation * max(float(self._glance(point, inputs, modal).gains[0]) - 1, 0)

    def _glance(self, points: Array, inputs: Mapping[str, Any], modal: ModalSolution) -> _Glance:
        times, roots = coarse_rule(modal.drive, self._signals.t_end)
        inputs = {n: shortened(x, times) if callable(x) else x for n, x in inputs.items()}
        rows = slice(1 if (points == points[0]).all() else None)
        with np.errstate(all="ignore"):
            responses = self._responses(modal.take(rows), points[rows], inputs, times) * roots
            weights = self._weights(inputs)
            sizes, parts = self._sizes(responses, weights, roots)
        gains = np.where(np.isfinite(parts), relative(parts, sizes), 0.0).max(axis=1)
        return _Glance(points[rows], inputs, times, roots, responses, weights, sizes, gains)

    def _gaps(self, seen: _Glance, drive: Drive) -> Array:
        """The relative errors ``(samples,)`` against the rich model."""
        with np.errstate(all="ignore"):
            rich = self._estimator.rom.respond(seen.points, drive)
            gaps = self._responses(rich, seen.points, seen.inputs, seen.times) * seen.roots
            gaps[:, :, self._estimator.kept] -= seen.responses
            squares = _squares(self._norm.grams, gaps, seen.weights[:, :1])[:, :, 0]
        return relative(np.sqrt(abs(squares)), seen.sizes).max(axis=1)

    def _responses(
        self, modal: ModalSolution, points: Array, inputs: Mapping[str, Any], times: Array
    ) -> Array:
        """Shape ``(samples or 1, responses, size, times)``."""
        names, found = self._signals.inputs, []
        waves = [(name, True) for name in names if isinstance(inputs[name], Waveform)]
        for name, varies in [(None, False), *((name, False) for name in names), *waves]:
            signals, targets = self._signals.share_of(name, varies)
            given = {name: inputs[name]} if name and varies else {}
            count = max([len(points), *(each.count for each in given.values())])
            drive = signals.drive(np.broadcast_to(points, (count, points.shape[1])), given)
            found.append(modal.only(targets, name is None, drive).coordinates(times))
        return np.stack(np.broadcast_arrays(*found), axis=1)

    def _weights(self, inputs: Mapping[str, Any]) -> Array:
        """Rows ``(samples or 1, fields, responses)``: the solution; it, and then the run, with the
        ranged inputs at either end; and the part of each input with no range."""
        given = [inputs[name] for name in self._signals.inputs]
        count, waves = len(given), np.flatnonzero([isinstance(x, Waveform) for x in given])
        steps = np.column_stack(
            np.broadcast_arrays(*(0.0 if isinstance(x, Waveform) else x for x in given))
        )
        own = np.zeros((len(steps), count, 1 + count + len(waves)))
        places = np.arange(count)
        own[:, places, 1 + places], own[:, waves, 1 + count + np.arange(len(waves))] = steps, 1.0
        shift = (steps - self._levels) @ self._onto_sums
        fields = np.zeros((len(steps), 5, own.shape[2]))
        fields[:, 0], fields[:, 3:, 1 : 1 + count] = own.sum(axis=1), self._ends + shift[:, None]
        own[:, places, 1 + places] -= self._levels + shift
        parts = own[:, self._unranged]
        fields[:, 1:3] = fields[:, 3:] + parts.sum(axis=1, keepdims=True)
        fields[:, :, 0] = 1.0
        return np.hstack([fields, parts])

    def _sizes(self, responses: Array, weights: Array, roots: Array) -> tuple[Array, Array]:
        """What errors are relative to, and the parts' size together: ``(samples, members)``."""
        norm = self._own_norm
        squares = _squares(norm.grams, responses, weights)
        means = (weights @ (responses @ (roots / np.linalg.norm(roots))) @ norm.means.T).swapaxes(
            1, 2
        )
        whole = norm.sizes(squares[:, :, :3], means[:, :, :3])
        parts = norm.sizes(squares[:, :, 3:], means[:, :, 3:], added=True) ** 2
        together = np.sqrt(parts[:, :, :2].max(axis=2) + parts[:, :, 2:].sum(axis=2))
        return whole.max(axis=2), together


def _squares(grams: Any, responses: Array, weights: Array) -> Array:
    """The squared norms ``(samples, members, fields)`` of the sums that ``weights`` give."""
    samples, count, size, _ = responses.shape
    rows, found = responses.swapaxes(2, 3).reshape(samples, count, -1), []
    for gram in grams:
        products = rows @ (rows.reshape(-1, size) @ gram).reshape(rows.shape).swapaxes(1, 2)
        found.append((weights @ products * weights).sum(axis=2))
    return np.stack(found, axis=1)
