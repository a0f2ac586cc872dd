"""Algorithm 1 of the paper: variable separation for a complex affine system.

It writes the solution of ``A(μ) u = b(μ)`` as ``sum_k ζ_k^Re(μ) c_k^Re + i ζ_k^Im(μ) c_k^Im``.
Each step takes the sample with the largest residual, solves for the error there, and keeps that
error's real and imaginary parts as modes. Testing with these two modes gives their ``ζ`` at any
``μ``. An unknown with several columns is one vector under the Frobenius product.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.ddvs.affine import Samples, SeparatedTerm, combine, factor_pairs
from dolfinx_ddvs.online.ddvs.recursion import Recursion, Step, products
from dolfinx_ddvs.system.parallel import Layout

ROUNDING = 1e-13
"""A residual this small beside the largest load, or a part this small beside its mode, is zero."""
CHUNK = 1 << 20
"""Residuals are formed for as many samples at once as hold this many numbers."""


@dataclass(frozen=True, eq=False)
class Equation:
    """``A(μ) u = b(μ)`` on the rows of ``layout``, for a ``u`` of shape ``(rows, columns)``.

    The terms of ``operator`` are sparse and those of ``load`` dense. ``solve(matrix, loads)``
    solves with a complex sum of the former.
    """

    name: str
    layout: Layout
    operator: Sequence[SeparatedTerm]
    load: Sequence[SeparatedTerm]
    solve: Callable[[Any, Array], Array]


@dataclass(frozen=True, eq=False)
class Separation:
    """A separated representation: ``modes`` are real and imaginary by turns, one factor each.

    ``residuals[k]`` is the largest residual after ``k`` terms on the samples not yet taken, over
    the largest load. So there is none after the term that takes the last sample.
    """

    modes: tuple[SeparatedTerm, ...]
    recursion: Recursion
    residuals: Array


def separate(equation: Equation, samples: Samples, most: int, tol: float = 0.0) -> Separation:
    """Add terms until there are ``most``, the residual meets ``tol`` or no sample is left.

    The samples are in random order, and the first is taken first. The new factors are appended
    to ``samples``.
    """
    expansion = _SeparatedSum(equation, samples)
    left = np.arange(len(samples))
    norms = expansion.residual_norms(left)
    scale = norms.max() or 1.0
    residuals = []
    while len(left):
        residuals.append(norms.max() / scale)
        if len(expansion.steps) >= most or residuals[-1] <= max(tol, ROUNDING):
            break
        # A sample with no residual has no error to make a mode of.
        at_random = not expansion.steps and norms[0] > ROUNDING * scale
        pick = 0 if at_random else int(norms.argmax())
        expansion.add_term(left[pick])
        left = np.delete(left, pick)
        norms = expansion.residual_norms(left)

    start = len(samples.values)
    samples.append(expansion.zeta)
    pairs = factor_pairs(equation.operator), factor_pairs(equation.load)
    return Separation(
        tuple(SeparatedTerm(mode, start + index) for index, mode in enumerate(expansion.modes)),
        Recursion(*pairs, tuple(expansion.steps), start),
        np.array(residuals),
    )


class _SeparatedSum:
    """The terms so far, with their ``zeta`` ``(2 * terms, samples)``."""

    def __init__(self, equation: Equation, samples: Samples) -> None:
        self.equation = equation
        self.layout = equation.layout
        pairs = factor_pairs(equation.operator), factor_pairs(equation.load)
        self.operator, self.load = (products(samples.values, each) for each in pairs)
        self.operator_phases, self.load_phases = (products(samples.phases, each) for each in pairs)
        self.shape = equation.load[0].array.shape if equation.load else (self.layout.size, 1)
        self.loads = np.reshape([t.array for t in equation.load], (len(equation.load), *self.shape))
        self.modes = np.empty((0, *self.shape))
        self.zeta = np.empty((0, len(samples)))
        self.steps: list[Step] = []

    def residuals(self, chosen: Array) -> Array:
        """Equations (3.8) and (3.9) as one complex load ``(rows, columns, chosen)``."""
        result = _weighted(self.loads, self.load_phases[:, None] * self.load[:, chosen])
        if self.steps:
            phases = np.tile([1, 1j], len(self.steps))
            fields = _weighted(self.modes, phases[:, None] * self.zeta[:, chosen])
            flat = fields.reshape(self.shape[0], self.shape[1] * len(chosen))
            weights = self.operator_phases[:, None] * self.operator[:, chosen]
            for term, weight in zip(self.equation.operator, weights, strict=True):
                result -= (term.array @ flat).reshape(fields.shape) * weight
        return result

    def residual_norms(self, chosen: Array) -> Array:
        chunk = max(1, CHUNK // max(1, self.layout.global_size * self.shape[1]))
        squares = np.zeros(len(chosen))
        for first in range(0, len(chosen), chunk):
            owned = self.layout.collect(self.residuals(chosen[first : first + chunk]))
            squares[first : first + chunk] = (owned.real**2 + owned.imag**2).sum(axis=(0, 1))
        return np.sqrt(self.layout.sum(squares))

    def add_term(self, sample: int) -> None:
        """Solve equations (3.6) and (3.7) at one sample, and find the new ``ζ`` at all."""
        matrix = combine(self.equation.operator, self.operator_phases * self.operator[:, sample])
        error = self.equation.solve(matrix, self.residuals(np.array([sample]))[:, :, 0])
        pair = np.array([error.real, error.imag])
        norms = np.sqrt(self.layout.sum((pair[:, : self.layout.owned] ** 2).sum(axis=(1, 2))))
        vacant = norms <= ROUNDING * norms.max()
        # A term does not depend on its modes' lengths, and unit modes keep the tables in range.
        pair /= np.where(vacant, np.inf, norms)[:, None, None]
        self.modes = np.concatenate([self.modes, pair])
        self.steps.append(self._tested(pair, vacant))
        zeta = self.steps[-1].solve(self.operator, self.load, self.zeta)
        self.zeta = np.concatenate([self.zeta, zeta])

    def _tested(self, pair: Array, vacant: Array) -> Step:
        """Equations (3.10) and (3.11), each times its mode, term by term."""
        both = ((1, 2), (1, 2))
        operator = [
            np.tensordot(np.array([term.array.T @ mode for mode in pair]), self.modes, both)
            for term in self.equation.operator
        ]
        load = np.tensordot(pair, self.loads, both)
        # The real equation holds the products whose phases multiply to ±1, the other those of ±i.
        part = np.array([[1], [-1j]])
        phases = np.tile([1, 1j], len(self.modes) // 2)[:, None] * self.operator_phases
        return Step(
            self.layout.sum(np.stack(operator, axis=-1)) * (part[:, :, None] * phases).real,
            self.layout.sum(load) * (part * self.load_phases).real,
            vacant.astype(float),
        )


def _weighted(arrays: Array, weights: Array) -> Array:
    """Real ``arrays`` ``(terms, ...)`` summed with complex ``weights`` ``(terms, samples)``."""
    # Viewing the weights as pairs of reals spares a complex copy of the arrays.
    return np.tensordot(arrays, np.ascontiguousarray(weights).view(float), (0, 0)).view(complex)
