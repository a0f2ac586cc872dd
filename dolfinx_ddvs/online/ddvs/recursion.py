"""The coefficients of a separated representation, one term after another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Step:
    """One term's two equations: the system tested with its real and with its imaginary mode.

    For term ``k``, counted from 1, ``operator`` ``(2, 2k, operator terms)`` holds the products
    with the modes up to its own, and ``load`` is ``(2, load terms)``. ``vacant`` ``(2,)`` is 1
    for a mode that is zero, whose equation then reads ``ζ = 0``.
    """

    operator: Array
    load: Array
    vacant: Array

    def solve(self, operator: Array, load: Array, earlier: Array) -> Array:
        """``ζ^Re`` and ``ζ^Im`` as ``(2, batch)``, by the paper's equations (3.12) and (3.13).

        The arguments are the terms' coefficients and the earlier ``ζ``, each ``(count, batch)``.
        """
        width = self.operator.shape[1]
        rows = (self.operator.reshape(2 * width, -1) @ operator).reshape(2, width, -1)
        residual = self.load @ load
        if width > 2:
            residual -= np.einsum("mnb,nb->mb", rows[:, :-2], earlier)
        a, b = rows[0, -2] + self.vacant[0], rows[0, -1]
        c, d = rows[1, -2], rows[1, -1] + self.vacant[1]
        determinant = a * d - b * c
        # Where the two equations are singular the term is left out.
        determinant[determinant == 0] = np.inf
        real, imaginary = residual
        return np.array([d * real - b * imaginary, a * imaginary - c * real]) / determinant


@dataclass(frozen=True, eq=False)
class Recursion:
    """What one run of Algorithm 1 leaves for the online stage.

    Each term of the operator and of the load has for its coefficient the product of two rows of
    the table of factors; ``operator`` and ``load`` ``(2, terms)`` name them. The ``ζ`` go into
    the rows from ``start`` on, real and imaginary by turns.
    """

    operator: Array
    load: Array
    steps: tuple[Step, ...]
    start: int

    @property
    def stop(self) -> int:
        return self.start + 2 * len(self.steps)

    def run(self, table: Array) -> None:
        """Fill this run's rows of ``table`` ``(rows, batch)``."""
        operator, load = products(table, self.operator), products(table, self.load)
        for row, step in zip(range(self.start, self.stop, 2), self.steps, strict=True):
            table[row : row + 2] = step.solve(operator, load, table[self.start : row])


def products(table: Array, pairs: Array) -> Array:
    """The products ``(terms, ...)`` of the rows ``pairs`` ``(2, terms)`` of ``table``."""
    result = table[pairs[0]]
    result *= table[pairs[1]]
    return result
