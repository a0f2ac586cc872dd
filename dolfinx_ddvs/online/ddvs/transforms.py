"""Fourier transforms of signals, from their expression trees.

A signal is interpolated by polynomials on panels, which are split until they resolve it. Each
polynomial times ``exp(-i ω t)`` is integrated exactly (a Filon rule), so a panel may span any
number of periods, and panels that double in width follow a tail like ``1/t`` to rounding error.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.ddvs.lobatto import lobatto_rule
from dolfinx_ddvs.signals.breakpoints import Resolver
from dolfinx_ddvs.symbolic.expressions import Expr, WithoutCaches

ORDER = 16
"""Nodes on a panel."""
WINDOW_PANELS = 64
"""Equal panels for each ``t_end`` between ``-2 t_end`` and ``2 t_end``, before any is split."""
OCTAVES = 48
"""Doublings of the panels on either side: past them a ``1/t`` tail adds only rounding error."""
PIECES = 4
"""An unresolved panel is cut into this many, which closes in on a jump in some twenty rounds."""
ROUNDS = 24
"""After this many cuts a panel of the window is as narrow as the rounding error of time."""
MOST_PANELS = 20_000
"""Ends the splitting where a tail oscillates for ever."""
NOISE = 1e-13
"""What is this small beside the integral of ``|g|`` is rounding error."""
USABLE = 1e-3
"""The largest relative error that a transform may be left with."""

# Nodes just inside the ends see any jump in a panel, and never the point t = 0 of sin(t)/t.
_NODES, _WEIGHTS = lobatto_rule(ORDER, -1 + 1e-13, 1 - 1e-13)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1)).T


@dataclass(frozen=True)
class Signal(WithoutCaches):
    """A function of time and parameters, continued past ``[0, t_end]`` as ``extension`` says."""

    expression: Expr
    label: str
    t_end: float
    extension: str

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(sorted(self.expression.names("parameter")))

    @cached_property
    def _resolver(self) -> Resolver:
        return Resolver((self.expression,), self.parameters, self.t_end)

    def transform(self, symbols: Mapping[str, float], frequencies: Array) -> Array:
        """``∫ g(t) exp(-i ω t) dt``, complex, at ``frequencies`` ``(n,)``.

        An odd tail ``1/t`` makes the imaginary part jump at ω = 0. There this gives the mean of
        both sides. The choice is free: at ω = 0 the inverse transform reads the real part only.
        """
        centres, halves, values = self._resolve(symbols, *self._first_panels(symbols))
        masses = _masses(halves, values)
        noise = NOISE * masses.sum()
        matters = masses > noise / len(masses)
        result = np.zeros(len(frequencies), complex)
        for half in np.unique(halves[matters]):
            alike = matters & (halves == half)
            series = values[alike] @ _TO_LEGENDRE @ _moments(half, tuple(frequencies))
            result += (series * np.exp(-1j * np.outer(centres[alike], frequencies))).sum(axis=0)
        # An even signal's transform is exactly real; noise in its place would seed false modes.
        for part in (result.real, result.imag):
            part[abs(part) < noise] = 0
        return result

    def _sample(self, symbols: Mapping[str, float], centres: Array, halves: Array) -> Array:
        times = centres[:, None] + halves[:, None] * _NODES
        with np.errstate(all="ignore"):
            return self.expression.evaluate(symbols, times) + np.zeros_like(times)

    def _first_panels(self, symbols: Mapping[str, float]) -> tuple[Array, Array, Array]:
        """Centres and half-widths ``(panels,)`` in order of time, and values on their nodes."""
        edges = np.linspace(0, 1, WINDOW_PANELS + 1)
        if self.extension == "whole-line":
            far = np.outer(2.0 ** np.arange(1, OCTAVES + 1), [1.25, 1.5, 1.75, 2]).ravel()
            side = np.concatenate([edges, 1 + edges[1:], far])
            edges = np.concatenate([-side[:0:-1], side])
        # Sampling alone would step over a short pulse.
        features = self._resolver(np.array([[symbols[name] for name in self.parameters]])).edges
        edges = np.union1d(edges, features / self.t_end)
        centres, halves = self.t_end * (edges[1:] + edges[:-1]) / 2, self.t_end * np.diff(edges) / 2
        values = self._sample(symbols, centres, halves)
        if self.extension == "whole-line":
            self._cut_overflow(symbols, centres, values)
            self._require_decay(symbols, halves, values)
        return centres, halves, values

    def _cut_overflow(self, symbols: Mapping[str, float], centres: Array, values: Array) -> None:
        """Read ``0 * inf`` as zero where the signal has died away, as in ``exp(-t) * (t > 0)``."""
        finite = np.isfinite(values).all(axis=1)
        if finite.all():
            return
        last = finite & ~(np.roll(finite, 1) & np.roll(finite, -1))
        window = (centres > 0) & (centres < self.t_end)
        if not finite[window].all() or abs(values[last]).max() > NOISE * abs(values[finite]).max():
            raise self._refusal(symbols, "is not finite at all times")
        values[~finite] = 0

    def _require_decay(self, symbols: Mapping[str, float], halves: Array, values: Array) -> None:
        """The transform is bounded if the even part is integrable and the odd part is O(1/t)."""
        with np.errstate(over="ignore", invalid="ignore"):
            masses = _masses(halves, values)
            even = abs(halves[0] * (values[0] + values[-1]) @ _WEIGHTS)
            noise = NOISE * masses.sum()
            # Each octave of a 1/t tail holds the same mass. There are four panels to an octave.
            grows = masses[0] + masses[-1] > (1 + USABLE) * (masses[4] + masses[-5]) + noise
        if not np.isfinite(masses.sum()) or grows or even > USABLE * masses.sum() / len(masses):
            raise self._refusal(symbols, "does not die away fast enough in both directions of time")

    def _resolve(
        self, symbols: Mapping[str, float], centres: Array, halves: Array, values: Array
    ) -> tuple[Array, Array, Array]:
        """Split the panels whose last Legendre coefficients are not negligible."""
        offsets = np.arange(1 - PIECES, PIECES, 2) / PIECES
        for _ in range(ROUNDS):
            if not np.isfinite(values).all():
                raise self._refusal(symbols, "is not finite at all times")
            errors = halves * abs(values @ _TO_LEGENDRE[:, -2:]).sum(axis=1)
            mass = _masses(halves, values).sum()
            # The worst come first, or an oscillating tail would spend all panels far out.
            split = errors > max(NOISE * mass, errors.max() / 100)
            if not split.any() or len(centres) > MOST_PANELS:
                break
            new_centres = (centres[split, None] + halves[split, None] * offsets).ravel()
            new_halves = np.repeat(halves[split] / PIECES, PIECES)
            centres = np.concatenate([centres[~split], new_centres])
            halves = np.concatenate([halves[~split], new_halves])
            values = np.concatenate(
                [values[~split], self._sample(symbols, new_centres, new_halves)]
            )
        if not errors.sum() <= USABLE * mass or not np.isfinite(values).all():
            raise self._refusal(symbols, "is singular or oscillates for too long")
        return centres, halves, values

    def _refusal(self, symbols: Mapping[str, float], cause: str) -> ValueError:
        held = self.parameters
        where = " at " + ", ".join(f"{name} = {symbols[name]:g}" for name in held) if held else ""
        other = "extension='zero', or " if self.extension == "whole-line" else ""
        return ValueError(
            f"The signal {self.label} has no usable Fourier transform with "
            f"extension={self.extension!r}{where}: it {cause}. Use {other}the default method, "
            "reduce(problem, tol), which needs no transform."
        )


def _masses(halves: Array, values: Array) -> Array:
    """The integral of ``|g|`` over each panel."""
    return halves * (abs(values) @ _WEIGHTS)


@lru_cache(maxsize=256)
def _moments(half: float, frequencies: tuple[float, ...]) -> Array:
    """``∫ P_n(s / half) exp(-i ω s) ds`` over ``|s| < half``, as ``(ORDER, frequencies)``."""
    degrees = np.arange(ORDER)[:, None]
    bessel = special.spherical_jn(degrees, half * np.array(frequencies))
    return 2 * half * np.array([1, -1j, -1, 1j])[degrees % 4] * bessel
