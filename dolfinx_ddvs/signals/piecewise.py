"""Signals as polynomials on panels of time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.symbolic.expressions import WithoutCaches

EPSILON = float(np.finfo(float).eps)
JUMP = 1e-8
"""A smaller step between panels, as a share of the signal's peak, is the error of the fit."""
DOUBLING = 8000
"""From this many powers on, long vector products beat one running product."""
LOOKS = 129
"""Points of a panel at which extremes are sought. They find a sine's peak to about 1e-4."""


def powers(base: Array, count: int) -> Array:
    """``base ** 0`` to ``base ** (count - 1)``, along a new last axis."""
    if base.size * count < DOUBLING:
        table = base[..., None].repeat(count, axis=-1)
        table[..., 0] = 1
        return np.multiply.accumulate(table, axis=-1, out=table)
    table = np.empty((count, base.size), base.dtype)
    table[0], known = 1, 1
    while known < count:
        more = min(known, count - known)
        np.multiply(table[:more], table[known - 1] * base.ravel(), out=table[known : known + more])
        known += more
    return np.ascontiguousarray(table.T).reshape(*base.shape, count)


def ragged(counts: Array) -> tuple[Array, Array]:
    """For ``counts[i]`` items in row ``i``: each item's row, and its place in that row."""
    rows = np.arange(len(counts)).repeat(counts)
    return rows, np.arange(len(rows)) - (counts.cumsum() - counts)[rows]


@dataclass(frozen=True, eq=False)
class Piecewise(WithoutCaches):
    """``signals`` functions of time for each of ``samples`` samples.

    ``edges`` ``(samples, panels + 1)`` runs from 0 to ``t_end``; a sample with fewer panels ends
    with empty ones. ``coefficients`` ``(samples, panels, signals, degree + 1)`` multiply the
    powers of the position in the panel, from 0 to 1. ``error`` is the relative error in L2.
    """

    edges: Array
    coefficients: Array
    error: float = 0.0

    @staticmethod
    def stack(blocks: list[Piecewise]) -> Piecewise:
        """The samples of all blocks in turn."""
        if len(blocks) == 1:
            return blocks[0]
        shapes = np.array([block.coefficients.shape for block in blocks])
        coefficients = np.zeros((shapes[:, 0].sum(), *shapes[:, 1:].max(axis=0)))
        edges = np.full((len(coefficients), coefficients.shape[1] + 1), blocks[0].edges[0, -1])
        for block, end in zip(blocks, shapes[:, 0].cumsum(), strict=True):
            samples, panels, _, terms = block.coefficients.shape
            edges[end - samples : end, : panels + 1] = block.edges
            coefficients[end - samples : end, :panels, :, :terms] = block.coefficients
        return Piecewise(edges, coefficients, max(block.error for block in blocks))

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def _last(self) -> Array:
        """The last panel ``(samples,)`` that is not empty."""
        return (self.edges[:, 1:] < self.edges[:, -1:]).sum(axis=1)

    def take(self, samples: slice | Array) -> Piecewise:
        """Some of the samples. Signals that all samples share stay as they are."""
        if len(self.edges) == 1:
            return self
        return Piecewise(self.edges[samples], self.coefficients[samples], self.error)

    def stretch(self, first: int, stop: int) -> Piecewise:
        """The panels from ``first`` up to ``stop``. Their edges keep their times."""
        return Piecewise(self.edges[:, first : stop + 1], self.coefficients[:, first:stop])

    def panels_at(self, times: Array) -> Array:
        """The first sample's panel at each time: the later one on an edge."""
        return self.edges[0, 1 : self._last[0] + 1].searchsorted(times, "right")

    def lines_on(self, edges: Array) -> Array:
        """For lines whose edges are the same in all samples, their coefficients on finer edges."""
        own = self.edges[0]
        if len(own) == len(edges):
            return self.coefficients
        panels = self.panels_at(edges[:-1])
        lines = self.coefficients.take(panels, axis=1)
        if lines.shape[-1] == 2:
            widths = own[panels + 1] - own[panels]
            lines[..., 0] += lines[..., 1] * ((edges[:-1] - own[panels]) / widths)[:, None]
            lines[..., 1] *= (np.diff(edges) / widths)[:, None]
        return lines

    def locate(self, times: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        """The panel ``(rows, n)`` of each time, the time since its start, and its polynomials.

        ``times`` is ``(rows or 1, n)``; ``samples`` ``(rows,)`` defaults to all in turn. The
        polynomials ``(rows, n, signals, degree + 1)`` are rescaled to end at these times.
        """
        if len(self.edges) == 1:
            panels = self.panels_at(times)
            spans = times - self.edges.take(panels)
            widths, polynomials = self.widths.take(panels), self.coefficients[0].take(panels, 0)
        else:
            rows = (np.arange(len(self.edges)) if samples is None else samples)[:, None]
            panels = np.zeros((len(rows), times.shape[1]), int)
            for bit in reversed(range(int(self._last.max()).bit_length())):
                trial = np.minimum(panels + (1 << bit), self._last[rows])
                panels = np.where(self.edges[rows, trial] <= times, trial, panels)
            spans = times - self.edges[rows, panels]
            widths, polynomials = self.widths[rows, panels], self.coefficients[rows, panels]
        if polynomials.shape[-1] > 1:
            polynomials *= powers(spans / widths, polynomials.shape[-1])[:, :, None]
        return panels, spans, polynomials

    def __call__(self, times: Array, samples: Array | None = None) -> Array:
        """Values ``(rows, n, signals)``, from the right at a jump. Arguments are as in `locate`."""
        return self.locate(times, samples)[2].sum(axis=-1)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value of any signal and sample."""
        polynomials = (
            self.coefficients[self.widths > 0] if len(self.edges) > 1 else self.coefficients
        )
        terms = polynomials.shape[-1]
        places = powers(np.linspace(0, 1, LOOKS if terms > 2 else terms), terms)
        values = polynomials.reshape(-1, terms) @ places.T
        return float(values.min()), float(values.max())

    @cached_property
    def derivative(self) -> Piecewise:
        terms = self.coefficients.shape[-1]
        if terms == 1:
            return Piecewise(self.edges, np.zeros_like(self.coefficients))
        widths = np.where(self.widths > 0, self.widths, np.inf)[:, :, None, None]
        return Piecewise(self.edges, self.coefficients[..., 1:] * np.arange(1, terms) / widths)

    @cached_property
    def jumps(self) -> Array:
        """The first sample's step ``(panels - 1, signals)`` at each inner edge, or zero."""
        starts, ends = self.coefficients[0, :, :, 0], self.coefficients[0].sum(axis=-1)
        steps = starts[1:] - ends[:-1]
        peaks = np.maximum(abs(starts), abs(ends)).max(axis=0)
        slopes = abs(self.derivative.coefficients[0]).sum(axis=-1)
        # Time is itself rounded, which a steep signal magnifies.
        rounding = 16 * EPSILON * self.edges[0, 1:-1, None] * (slopes[1:] + slopes[:-1])
        real = (abs(steps) > JUMP * peaks + rounding) & (self.widths[0, 1:, None] > 0)
        return np.where(real, steps, 0.0)
