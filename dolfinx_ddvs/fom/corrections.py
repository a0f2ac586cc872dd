"""Full-order solves for only what a space of modes lacks.

The solution on the space leaves a residual ``r`` at each time and frequency that training samples.
With the nearest shift ``s``, ``(A + s M)^-1 r`` is about its error there. Random sums of those
errors join the space until they span most of each, so that a few solves serve all loads and all
frequencies of a band. No solve needs more than two digits: the next round corrects it.

See Halko, Martinsson and Tropp, SIAM Review 53 (2011), doi:10.1137/090771806.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.fom.scales import FieldScale
from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.linalg.gram_schmidt import Subspace
from dolfinx_ddvs.linalg.tall import times
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.system.norms import relative

ACCURACY = 3e-2
"""Of an iterative solver."""
LEFT = 0.3
"""The least share of a band's error that a round aims to leave."""
MINOR = 0.1
"""A band whose error is below this share of the largest gets few solves, and after that none."""
FEWEST, GROWTH = 4, 0.4
"""The first solves in a band, and the share by which their number grows."""
BELOW = 5.0
"""A band starts this far below its shift. Further down, errors would be underrated."""


@dataclass(frozen=True, eq=False)
class Start:
    """``modes`` ``(rows, n)``, orthonormal in the basis product, and at the point to be solved for
    ``A``, ``M`` and the L2 product on the fixed fields and those. ``fitted`` modes hold solutions.
    """

    modes: Array
    matrices: tuple[Array, Array, Array]
    fitted: bool


def projected_data(operators: Operators, mass: sparse.csr_array, carried: Array) -> Array | None:
    """What a jump of the data does at once, which no later time shows. None if M is singular."""
    try:
        solver = operators.solver(mass, operators.free & (operators.row_sizes(mass) > 0))
    except SingularError:
        return None
    fields = solver.solve(carried)
    solver.destroy()
    return fields


class Corrections(Subspace):
    """A space that grows by the errors of its own solutions, for ``M u' + A u = loads g``.

    It must hold the `projected_data`, so that no residual is an impulse.
    """

    def __init__(
        self,
        operators: Operators,
        matrices: tuple[sparse.csr_array, sparse.csr_array],
        loads: Array,
        modes: Array,
    ) -> None:
        super().__init__(len(modes), operators.basis_product, operators.fixed.toarray())
        self._operators, self._matrices, self._loads = operators, matrices, loads
        self._random = np.random.default_rng(modes.shape[1])
        self._squares: dict[int, Array] = {}
        self.append(modes)

    def correct(
        self,
        modal: ModalSolution,
        history: Array,
        scale: FieldScale,
        shifts: Array,
        solvers: Sequence[AnySolver],
        share: float,
        thorough: bool,
    ) -> tuple[float, float]:
        """One round, from the solution ``modal`` on the space and its ``history``.

        It aims to leave a ``share`` of the errors, and if ``thorough`` of the minor ones too. It
        returns what it leaves over what it adds, in all bands together and in the worst.
        """
        unknown = history[len(history) - self.size :]
        columns = scale.weigh(np.vstack([_slopes(modal, scale), unknown]))
        nearest = np.maximum(shifts.searchsorted(BELOW * scale.inputs.rates) - 1, 0)
        used = columns.any(axis=0)
        minor = 0.0 if thorough else MINOR**2
        least = minor * np.max([*self._squares.values(), np.zeros(2)], axis=0)
        active = [
            k for k in np.unique(nearest[used]) if (self._squares.get(k, least) >= least).any()
        ]
        short = bands = [_Band(columns[:, used & (nearest == k)], solvers[k]) for k in active]
        while short:
            sums = [each.draw(self._random) for each in short]
            residuals = self._residuals(np.hstack(sums))
            cuts = np.cumsum([each.shape[1] for each in sums])[:-1]
            for band, loads in zip(short, np.split(residuals, cuts, axis=1), strict=True):
                band.solve(loads, self._operators)
            largest = np.max([each.squares for each in bands], axis=0)
            short = [each for each in short if each.is_short(max(share, LEFT), minor * largest)]
        self._squares |= {k: each.squares for k, each in zip(active, bands, strict=True)}
        if not bands:
            return 0.0, 0.0
        self.extend(np.hstack([each.errors for each in bands]))
        parts = np.array([(each.left, each.squares) for each in bands])
        left, whole = np.concatenate([parts.sum(axis=0, keepdims=True), parts]).swapaxes(0, 1)
        ratios = np.sqrt(relative(left, np.maximum(whole - left, whole / 16)))
        return float(ratios[0].max()), float(ratios.max())

    def _residuals(self, columns: Array) -> Array:
        """From the signals, the slopes and the coordinates ``(signals + 2 size, k)``."""
        (stiffness, mass), count = self._matrices, self._loads.shape[1]
        both = times(self.vectors, np.hstack(np.split(columns[count:], 2)))
        slopes, states = np.split(both, 2, axis=1)
        residuals = times(self._loads, columns[:count])
        residuals -= times(stiffness, states)
        residuals -= times(mass, slopes)
        return residuals


def _slopes(modal: ModalSolution, scale: FieldScale) -> Array:
    """The history of the signals, and then of the coordinates' slopes between jumps."""
    count = modal.forcing.shape[2]
    direct = np.concatenate([np.eye(count)[None], (modal.shapes @ modal.forcing).real], axis=1)
    shapes = -modal.shapes * modal.rates[:, None]
    return scale.inputs.sample(replace(modal, shapes=shapes, direct=direct, initial=None))[0]


class _Band:
    """Random sums of the errors in some ``columns``, with their products in L2 and in energy."""

    def __init__(self, columns: Array, solver: AnySolver) -> None:
        self._columns, self._solver = columns, solver
        self.errors = np.zeros((0, 0))
        self._grams = np.zeros((2, 0, 0))

    @property
    def squares(self) -> Array:
        """The expected squared norms of a sum."""
        return abs(np.trace(self._grams, axis1=1, axis2=2)) / self._grams.shape[1]

    def draw(self, random: np.random.Generator) -> Array:
        done, most = self._grams.shape[1], self._columns.shape[1]
        count = min(max(FEWEST if not done else 2, int(GROWTH * done)), most - done)
        return self._columns @ random.standard_normal((most, count))

    def solve(self, residuals: Array, operators: Operators) -> None:
        new = np.ascontiguousarray(
            self._solver.solve(residuals, check=not self._solver.iterative, accuracy=ACCURACY)
        )
        known = self._grams.shape[1]
        self.errors = np.hstack([self.errors, new]) if known else new
        self._grams = np.pad(self._grams, [(0, 0), *[(0, new.shape[1])] * 2])
        for gram, loads in zip(self._grams, (operators.product.apply(new), residuals), strict=True):
            gram[:, known:] = operators.layout.dot(self.errors, loads)
            gram[known:, :known] = gram[:known, known:].T

    @property
    def left(self) -> Array:
        """The mean squared distances of a sum from the span of the others."""
        count, squares = self._grams.shape[1], self.squares
        if count == self._columns.shape[1] or not (0 < squares[0] < np.inf):
            return np.zeros(2)
        values = abs(np.linalg.eigvalsh(self._grams + self._grams.swapaxes(1, 2))) / 2
        return count / (1 / np.maximum(values, 1e-14 * squares[:, None] + 1e-300)).sum(axis=1)

    def is_short(self, share: float, least: Array) -> bool:
        """Whether more than a ``share`` is left, of squares that count as at least ``least``."""
        return bool((self.left > share**2 * np.maximum(self.squares, least)).any())
