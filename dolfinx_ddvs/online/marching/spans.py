"""The window, cut into spans in each of which the signals move in few directions.

A thousand inputs that switch together move in none between two switches. A thousand multiples of
one drive cycle move in one, however long that is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.signals.drive import Drive, PanelSource
from dolfinx_ddvs.signals.piecewise import Piecewise, powers

MOST_DIRECTIONS = 24
"""Each takes about ten solves, and a span's small system is diagonalised several times."""
PANELS_PER_DIRECTION = 3
"""With fewer panels than this for each direction, they are solved faster one by one."""
ENTRIES = 2**22
"""Coefficients of the signals' polynomials that are held at once: 32 MB."""


@dataclass(frozen=True, eq=False)
class Span:
    """Signals ``mixing @ functions(t - start)``, with ``mixing`` ``(signals, functions)``.

    The first function is 1, and the others start from 0.
    """

    start: float
    functions: Piecewise
    mixing: Array

    @staticmethod
    def constant(start: float, length: float, levels: Array) -> Span:
        one = Piecewise(np.array([[0.0, length]]), np.ones((1, 1, 1, 1)))
        return Span(start, one, levels[:, None])

    @staticmethod
    def of(edges: Array, polynomials: Array, neglected: float) -> Span:
        """From ``polynomials`` ``(panels, signals, terms)``, up to a share of each signal."""
        levels, moving = polynomials[0, :, 0], polynomials.swapaxes(0, 1).copy()
        sizes = abs(moving).max(axis=(1, 2))
        moving[:, :, 0] -= levels[:, None]
        rows = np.flatnonzero(moving.any(axis=(1, 2)))
        if not len(rows):
            return Span.constant(edges[0], edges[-1] - edges[0], levels)
        flat = moving[rows].reshape(len(rows), -1) / sizes[rows, None]
        directions, values, shapes = np.linalg.svd(flat, full_matrices=False)
        count = 1 + int((values > neglected * min(values[0], 1)).sum())
        mixing, functions = np.zeros((len(levels), count)), np.zeros((count, *moving.shape[1:]))
        mixing[:, 0], functions[0, :, 0] = levels, 1
        mixing[rows, 1:] = sizes[rows, None] * (directions * values)[:, : count - 1]
        functions[1:] = shapes[: count - 1].reshape(count - 1, *moving.shape[1:])
        pieces = Piecewise((edges - edges[0])[None], functions.swapaxes(0, 1)[None].copy())
        return Span(edges[0], pieces, mixing)

    @property
    def edges(self) -> Array:
        """Those of its panels, from 0."""
        return self.functions.edges[0]

    @property
    def length(self) -> float:
        return float(self.edges[-1])

    def values(self, times: Array) -> Array:
        """The functions ``(1, functions, times)``, at times from its start."""
        return self.functions(times[None]).swapaxes(1, 2)

    @property
    def drive(self) -> Drive:
        """With the functions as its signals."""
        return Drive(self.mixing.shape[1], (PanelSource(self.functions),), self.values)

    def halves(self, neglected: float) -> list[Span]:
        edges = self.edges if len(self.edges) > 2 else np.linspace(0, self.length, 3)
        parts = edges[: len(edges) // 2 + 1], edges[len(edges) // 2 :]
        return [
            Span.of(self.start + each, self.mixing @ _on(self.functions, each), neglected)
            for each in parts
        ]

    def within(self, start: float, levels: Array, moving: Array) -> Span:
        """From a later ``start``, and as the signals ``moving`` among others at ``levels``."""
        mixing = np.zeros((len(levels), self.mixing.shape[1]))
        mixing[:, 0], mixing[moving] = levels, self.mixing
        return replace(self, start=start + self.start, mixing=mixing)


def spans(drive: Drive, neglected: float, start: float = 0.0) -> Iterator[Span]:
    """One sample's window, from the edge of a panel at ``start`` on."""
    edges = np.unique(np.concatenate([[start], *(each.pieces.edges[0] for each in drive.sources)]))
    edges = edges[edges >= start]
    terms = max(each.pieces.coefficients.shape[-1] for each in drive.sources)
    width = max(1, ENTRIES // (drive.count * terms))
    for first in range(0, len(edges) - 1, width):
        some = edges[first : first + width + 1]
        polynomials = np.zeros((len(some) - 1, drive.count, terms))
        for source in drive.sources:
            part = _on(source.pieces, some)
            part = part if source.levels is None else part * source.levels[0, :, None]
            targets = np.arange(drive.count) if source.targets is None else source.targets
            np.add.at(
                polynomials.swapaxes(0, 1)[..., : part.shape[2]], targets, part.swapaxes(0, 1)
            )
        yield from _grouped(some, polynomials, neglected)


def _grouped(edges: Array, polynomials: Array, neglected: float) -> Iterator[Span]:
    """The longest runs of panels that pay, found by doubling."""
    first = 0
    while first < len(polynomials):
        left, count, best = len(polynomials) - first, 1, None
        while count < left:
            count = min(left, max(4 * count, 2 * PANELS_PER_DIRECTION))
            own = slice(first, first + count)
            span = Span.of(edges[first : first + count + 1], polynomials[own], neglected)
            if span.mixing.shape[1] > MOST_DIRECTIONS:
                break
            if count >= PANELS_PER_DIRECTION * span.mixing.shape[1]:
                best = span, count
        if best is not None:
            yield best[0]
        else:
            for each in range(first, first + count):
                yield Span.of(edges[each : each + 2], polynomials[each, None], neglected)
        first += count if best is None else best[1]


def _on(pieces: Piecewise, edges: Array) -> Array:
    """One sample's coefficients ``(panels, signals, terms)`` between finer ``edges``."""
    panels, terms = pieces.panels_at(edges[:-1]), pieces.coefficients.shape[-1]
    own = pieces.coefficients[0, panels]
    if terms == 1:
        return own
    widths, (j, k) = pieces.widths[0, panels], np.ogrid[:terms, :terms]
    offsets = powers((edges[:-1] - pieces.edges[0, panels]) / widths, terms)
    shares = powers(np.diff(edges) / widths, terms)
    return own @ (special.comb(j, k) * offsets[:, np.maximum(j - k, 0)] * shares[:, None])
