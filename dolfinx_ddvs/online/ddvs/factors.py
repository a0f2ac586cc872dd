"""The scalar functions of ``μ = (ω, parameters)`` that a separated model is made of.

Every coefficient in the paper is real, and stands before a real or an imaginary term. So a
*factor* here is a real function with a fixed *phase*, 1 or i. The factors of a model are the rows
of one table: first the problem's own data, then the ``ζ`` of each run of Algorithm 1 in turn.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.ddvs.transforms import Signal
from dolfinx_ddvs.symbolic.expressions import Coefficients

UNIT = 0
"""The row of the factor 1."""
FIRST_ROW = 1
"""The row of the operator's first term. The stiffness terms come first, and then the mass terms."""


@dataclass(frozen=True, eq=False)
class DataFactors:
    """The first rows: 1, each ``α``, each ``γ = ω m``, then each source's ``β^Re`` and ``β^Im``.

    A source is a load or a boundary value. Its ``β`` is its coefficient times the transform of
    ``signals[signal_of[source]]``.
    """

    stiffness: Coefficients
    mass: Coefficients
    sources: Coefficients
    signal_of: Array
    signals: tuple[Signal, ...]

    @cached_property
    def phases(self) -> Array:
        """Complex, ``(rows,)``."""
        operator = [1] * (1 + len(self.stiffness)) + [1j] * len(self.mass)
        return np.array(operator + [1, 1j] * len(self.sources), complex)

    def mass_row(self, term: int) -> int:
        return FIRST_ROW + len(self.stiffness) + term

    def source_rows(self, source: int) -> tuple[int, int]:
        first = self.mass_row(len(self.mass)) + 2 * source
        return first, first + 1

    def transforms(self, signal: int, points: Array, frequencies: Array) -> Array:
        """One signal's transform ``(samples, n)`` at ``frequencies`` ``(n,)``."""
        each, names = self.signals[signal], self.sources.names
        held = [names.index(name) for name in each.parameters]
        _, first, copies = np.unique(points[:, held], True, True, axis=0)
        symbols = (dict(zip(names, point, strict=True)) for point in points[first])
        return np.array([each.transform(one, frequencies) for one in symbols])[copies.ravel()]

    def fill(self, table: Array, points: Array, frequencies: Array, transforms: Array) -> None:
        """Write these rows of ``table`` ``(rows, samples, n)``.

        ``frequencies`` is ``(samples or 1, n)``, and ``transforms`` ``(signals, samples or 1, n)``.
        """
        masses, sources = self.mass_row(0), self.source_rows(0)[0]
        table[UNIT] = 1
        table[FIRST_ROW:masses] = self.stiffness(points).T[:, :, None]
        table[masses:sources] = self.mass(points).T[:, :, None] * frequencies
        spectra = self.sources(points).T[:, :, None] * transforms[self.signal_of]
        table[sources : len(self.phases) : 2] = spectra.real
        table[sources + 1 : len(self.phases) : 2] = spectra.imag
