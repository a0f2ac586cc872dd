"""Affine sums in ``μ = (ω, parameters)``, and the samples of ``μ`` that they are trained on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.ddvs.factors import UNIT, DataFactors
from dolfinx_ddvs.online.ddvs.recursion import Recursion, products


@dataclass(frozen=True, eq=False)
class SeparatedTerm:
    """A real dense or sparse ``array`` times two factors, each a row of the table of factors."""

    array: Any
    first: int
    second: int = UNIT


def factor_pairs(terms: Sequence[SeparatedTerm]) -> Array:
    """The rows ``(2, terms)`` that make up the terms' coefficients."""
    return np.array([[term.first for term in terms], [term.second for term in terms]], int)


def negated_product(
    left: Sequence[SeparatedTerm], right: Sequence[SeparatedTerm]
) -> list[SeparatedTerm]:
    """``-left @ right``, multiplied out. Every term of both must have a single factor."""
    assert all(term.second == UNIT for term in (*left, *right))
    return [SeparatedTerm(-(a.array @ b.array), a.first, b.first) for a in left for b in right]


class Samples:
    """Samples of ``μ``, with the table ``values`` ``(rows, samples)`` of the factors so far."""

    def __init__(self, values: Array, phases: Array) -> None:
        self.values = values
        self.phases = phases

    @staticmethod
    def of(data: DataFactors, frequencies: Array, points: Array) -> Samples:
        """The problem's data at ``frequencies`` ``(samples,)``, each with its own point."""
        transforms = np.zeros((len(data.signals), len(points), 1), complex)
        for index, signal in enumerate(data.signals):
            if signal.parameters:
                for k in range(len(points)):
                    transforms[index, k] = data.transforms(index, points[[k]], frequencies[[k]])[0]
            else:
                transforms[index, :, 0] = signal.transform({}, frequencies)
        values = np.empty((len(data.phases), len(points), 1))
        data.fill(values, points, frequencies[:, None], transforms)
        return Samples(values[:, :, 0], data.phases)

    def __len__(self) -> int:
        return self.values.shape[1]

    def append(self, zeta: Array) -> None:
        """Add the factors ``(modes, samples)`` of a separated representation.

        Real ones stand before real and imaginary terms by turns. Complex ones need no phase.
        """
        self.values = np.concatenate([self.values, zeta])
        phases = np.resize([1] if np.iscomplexobj(zeta) else [1, 1j], len(zeta))
        self.phases = np.concatenate([self.phases, phases])

    def follow(self, recursion: Recursion) -> None:
        """Add the factors of a representation that was trained on other samples."""
        self.append(np.empty((2 * len(recursion.steps), len(self))))
        recursion.run(self.values)

    def coefficients(self, terms: Sequence[SeparatedTerm]) -> Array:
        """The terms' coefficients with their phases: complex, ``(terms, samples)``."""
        pairs = factor_pairs(terms)
        return products(self.phases, pairs)[:, None] * products(self.values, pairs)


def combine(terms: Sequence[SeparatedTerm], coefficients: Array) -> Any:
    """The sum of at least one term, with ``coefficients`` ``(terms,)``."""
    first, *rest = (term.array * each for term, each in zip(terms, coefficients, strict=True))
    return sum(rest, first)
