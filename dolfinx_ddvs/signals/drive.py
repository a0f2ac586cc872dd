"""The signals of a batch of samples, and the response of decoupled modes to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.causal_weights import WeightCache
from dolfinx_ddvs.signals.checkpoints import SPACING, Checkpoints
from dolfinx_ddvs.signals.closed_form import ClosedForm
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.quadrature import graded_rule
from dolfinx_ddvs.signals.response import respond, take

STATES = 2**20
"""Entries of the modes that are held at once while an output is summed."""
KEPT_SYSTEMS = 4
"""Sets of modes whose checkpoints a source keeps. An estimate turns from one model to another."""


@dataclass(frozen=True, eq=False)
class PanelSource:
    """Terms of the signals that have their panels in common.

    Term ``j`` of ``pieces``, times ``levels[:, j]``, adds to signal ``targets[j]``. With no
    ``targets`` the terms are the signals. ``weights`` is there if all samples share ``pieces``.
    """

    pieces: Piecewise
    weights: WeightCache | None = None
    targets: Array | None = None
    levels: Array | None = None

    def forcing(self, forcing: Array) -> Array:
        """The forcing of each term, from that of each signal."""
        if self.targets is not None:
            forcing = forcing.take(self.targets, axis=2)
        return forcing if self.levels is None else forcing * self.levels[:, None]

    @cached_property
    def _checkpoints(self) -> dict[tuple[bytes, ...], Checkpoints]:
        return {}

    def respond(self, rates: Array, forcing: Array, start: Array | None, times: Array) -> Array:
        """As `Drive.respond`, for these terms alone."""
        forcing, (samples, edges) = self.forcing(forcing), self.pieces.edges.shape
        arrays = (rates, forcing) if start is None else (rates, forcing, start)
        if edges <= 2 * SPACING or max(samples, *map(len, arrays)) > 1 or not len(times):
            return respond(self.pieces, rates, forcing, start, times)
        key = tuple(each.dtype.char.encode() + each.tobytes() for each in arrays)
        found = self._checkpoints.get(key)
        if found is None:
            if len(self._checkpoints) >= KEPT_SYSTEMS:
                self._checkpoints.clear()
            own = None if start is None else start.copy()
            found = Checkpoints(self.pieces, rates.copy(), forcing.copy(), own)
            self._checkpoints[key] = found
        return found(times)

    def add(self, terms: Array, signals: Array) -> None:
        """Add one sample's ``terms`` ``(n, terms)`` to its ``signals`` ``(signals, n)``."""
        scaled = terms if self.levels is None else terms * self.levels[0]
        targets = np.arange(len(signals)) if self.targets is None else self.targets
        np.add.at(signals, targets, scaled.T)

    def project(
        self, rates: Array, forcing: Array, start: Array, residues: Array, times: Array
    ) -> Array:
        """As `Drive.project`, for these terms alone."""
        arrays = rates, self.forcing(forcing), start, residues
        weights = None
        if self.weights and rates.size and np.result_type(*arrays).kind == "f":
            weights = self.weights.find(rates, times, len(arrays[1]))
        if weights:
            outputs, doubtful = weights.project(*arrays)
            if len(doubtful):
                outputs[doubtful] = self._exactly(times, *(take(a, doubtful) for a in arrays))
            return outputs
        return self._exactly(times, *arrays)

    def _exactly(self, times: Array, *arrays: Array) -> Array:
        samples = max(len(self.pieces.edges), *map(len, arrays))
        outputs = np.empty((samples, len(times)))
        depth = max(1, STATES // max(arrays[0].shape[1] * len(times), 1))
        for first in range(0, samples, depth):
            rows = slice(first, first + depth)
            rates, forcing, start, residues = (take(each, rows) for each in arrays)
            states = respond(self.pieces.take(rows), rates, forcing, start, times)
            outputs[rows] = (residues[:, None] @ states)[:, 0].real
        return outputs


@dataclass(frozen=True, eq=False)
class Drive:
    """``count`` signals ``g`` for ``S`` samples, driving modes ``y' + rate * y = forcing @ g``.

    An axis of length ``S`` may have length 1 instead, here and in any argument. ``times`` is any
    flat array in the window. ``values(times)`` gives the signals ``(S, count, times)`` from their
    expressions; a steady problem has nothing else.
    """

    count: int
    sources: tuple[PanelSource, ...]
    values: Callable[[Array], Array]

    def respond(self, rates: Array, forcing: Array, start: Array, times: Array) -> Array:
        """The modes ``(S, m, times)``, exactly for the signals' polynomials.

        ``rates`` and ``start``, which is ``y(0)``, are ``(S, m)``; ``forcing`` is
        ``(S, m, count)``. All may be complex.
        """
        first, *others = self.sources
        states = first.respond(rates, forcing, start, times)
        for source in others:
            states = states + source.respond(rates, forcing, None, times)
        return states

    def closed_forms(self, rates: Array, forcing: Array, start: Array) -> list[ClosedForm]:
        """For one sample, functions of one time that add up to `respond`."""
        return [
            ClosedForm(source.pieces, rates, source.forcing(forcing), None if index else start)
            for index, source in enumerate(self.sources)
        ]

    def project(
        self, rates: Array, forcing: Array, start: Array, residues: Array, times: Array
    ) -> Array:
        """The real part ``(S, times)`` of the sum of the modes times ``residues`` ``(S, m)``."""
        outputs = self.sources[0].project(rates, forcing, start, residues, times)
        for source in self.sources[1:]:
            outputs = outputs + source.project(rates, forcing, 0 * start, residues, times)
        return outputs

    @property
    def error(self) -> float:
        """The largest relative error of the polynomials, in L2."""
        return max((source.pieces.error for source in self.sources), default=0.0)

    def quadrature(
        self, fastest: float, fine: bool = False, density: float = 1.0
    ) -> tuple[Array, Array]:
        """For one sample, times and weights that integrate squares of its modes over the window.

        The error is about 1e-2, or 1e-4 if ``fine``, for rates up to ``fastest``.
        """
        return graded_rule([source.pieces for source in self.sources], fastest, fine, density)

    def derivatives(self, times: Array) -> Array:
        """For one sample, the signals' derivatives ``(1, count, times)`` between their jumps."""
        slopes = np.zeros((self.count, len(times)))
        for source in self.sources:
            source.add(source.pieces.derivative(times[None])[0], slopes)
        return slopes[None]

    def jumps(self) -> tuple[Array, Array]:
        """For one sample, the times ``(n,)`` and sizes ``(count, n)`` of the inner jumps."""
        times = np.unique(np.concatenate([each.pieces.edges[0, 1:-1] for each in self.sources]))
        sizes = np.zeros((self.count, len(times)))
        for source in self.sources:
            steps = np.zeros((len(times), source.pieces.jumps.shape[1]))
            steps[times.searchsorted(source.pieces.edges[0, 1:-1])] = source.pieces.jumps
            source.add(steps, sizes)
        real = sizes.any(axis=0)
        return times[real], sizes[:, real]
