"""The solvers of ``A + s M`` at one parameter point, for a ladder of real shifts ``s``."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.conserved import EPSILON, Conserved
from dolfinx_ddvs.fom.operators import Operators, lowest_shift
from dolfinx_ddvs.fom.regularity import require_regular
from dolfinx_ddvs.fom.solver import ITERATIVE_TOLERANCE, SingularError
from dolfinx_ddvs.linalg.krylov import shift_ladder
from dolfinx_ddvs.system.norms import Share

SHIFT_RATIO, CLOSE_SHIFT_RATIO = 150.0, 15.0
"""Closer shifts cost more factorizations and save few solves, unless inputs have no range: their
responses must converge at every frequency, and the solves come in blocks."""
MOST_SHIFTS = 9
STALE = 0.3
"""A solver serves corrections while the rates of the change in A are below this times its shift."""
ABOVE_SLOWEST = 3.0
"""The lowest shift, over the slowest rate. Solves there converge quickly at rest too."""
NOISE_ACCURACY = 1e-3
"""An iterative solver need not find the effect of rounding any better."""


class Factorizations:
    """Goes from one point to another, keeping the symbolic factorizations."""

    def __init__(
        self,
        operators: Operators,
        tick: Callable[[str], None] = lambda _: None,
        close: bool = False,
    ) -> None:
        """``tick`` is told of each step of the work, for a progress bar; ``close`` asks for close
        shifts."""
        self._ratio = CLOSE_SHIFT_RATIO if close else SHIFT_RATIO
        self.operators, self._tick = operators, tick
        self.shift = lowest_shift(operators.system.t_end)
        """The slowest rate that the window can show."""
        self.lowest = self.shift
        """The lowest shift, which is below that if later times are asked for."""
        self.conserved = Conserved.nothing(operators)
        """Fields that every space starts with."""
        self.shifts = np.zeros(0)
        self.solvers: list[AnySolver] = []
        self.solver_accuracy = ITERATIVE_TOLERANCE
        """For iterative solvers that are made from now on."""
        self._factored: bytes | None = None
        self._made_at: list[sparse.csr_array] = []
        """For corrections at the point ``_corrected``, the ``A`` in each solver."""
        self._corrected: Array | None = None
        self._stiffness = self._mass = operators.norm
        self._draining: list[sparse.csr_array] = []
        """For each conserved field, ``A`` without the terms that vanish on it."""

    @property
    def iterates(self) -> bool:
        """Whether the solvers in hand may iterate."""
        return any(solver.iterative for solver in self.solvers)

    def cover(self, slowest: float) -> None:
        """Solve for all times up to rest from now on, where that takes the rate ``slowest``."""
        self.lowest = min(self.shift, ABOVE_SLOWEST * slowest)

    def release(self) -> None:
        """Free the factorizations."""
        while self.solvers:
            self.solvers.pop().destroy()
        self._factored, self._made_at = None, []

    def factor(self, point: Array, slow_only: bool = False) -> None:
        """Make ``solvers`` apply ``(A + s M)^-1`` for each s in ``shifts``.

        They cover all rates, or with ``slow_only`` the slowest ones and then the window's.
        """
        shifts: Array | None = np.array([self.shift])
        if slow_only and self.lowest < self.shift / CLOSE_SHIFT_RATIO:
            shifts = np.array([self.lowest, self.shift])
        self.factor_at(point, shifts if slow_only or not self.shift else None)

    def factor_for_corrections(self, point: Array) -> None:
        """The same for `correct`. A shift keeps its solver where it outweighs the change of A."""
        operators, system, earlier = self.operators, self.operators.system, self._made_at
        if earlier and point is self._corrected and self.shifts[0] == self.lowest:
            return
        stiffness, mass = operators.stiffness(point), operators.mass(point)
        # Corrections converge slowly above the highest shift, so that lies at the fastest rate.
        fastest = SHIFT_RATIO**0.5 * operators.fastest_rate(stiffness, mass)
        shifts = self._ladder(fastest, SHIFT_RATIO)
        if earlier and system.mass.coefficients.constant and _alike(shifts, self.shifts):
            shifts = self.shifts
        else:
            earlier = []
        kept = [
            operators.fastest_rate(operators.terms.matrix(stiffness.data - each.data), mass)
            < STALE * float(shift)
            for each, shift in zip(earlier, shifts, strict=False)
        ] or [False] * len(shifts)
        self.factor_at(point, shifts, kept)
        self._made_at = [earlier[k] if old else stiffness for k, old in enumerate(kept)]
        self._corrected = point

    def factor_at(
        self, point: Array, shifts: Array | None, kept: Sequence[bool] = ()
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The same for given ``shifts``, or else for a whole ladder. Returns ``A`` and ``M``.

        The solvers that are ``kept`` stay those of another point.
        """
        operators, system = self.operators, self.operators.system
        weights = (each.coefficients(point[None])[0] for each in (system.stiffness, system.mass))
        key = np.concatenate(
            [[-self.lowest] if shifts is None else shifts, *weights, kept]
        ).tobytes()
        if key == self._factored:
            return self._stiffness, self._mass
        self._factored, self._made_at = None, []
        self._stiffness, self._mass = operators.stiffness(point), operators.mass(point)
        own = system.stiffness.coefficients(point[None])[0]
        self._draining = [operators.terms.combine(own * ~null) for null in self.conserved.null.T]
        if shifts is None:
            shifts = self._ladder(operators.fastest_rate(self._stiffness, self._mass), self._ratio)
        self.shifts = shifts
        try:
            for index, shift in enumerate(self.shifts):
                if kept and kept[index]:
                    continue
                self._tick(f"factorization {index + 1} of {len(self.shifts)}")
                matrix = operators.shifted(self._stiffness, self._mass, shift)
                if index < len(self.solvers):
                    self.solvers[index].update(matrix)
                else:
                    self.solvers.append(operators.solver(matrix, accuracy=self.solver_accuracy))
                # With the L2 product as its mass, a problem cannot be singular.
                if index == 0 and not operators.is_norm(self._mass):
                    require_regular(operators.layout, matrix, operators.free, self.solvers[0])
        except SingularError as error:
            raise SingularError(self._singular_message(point)) from error
        self._factored = key
        return self._stiffness, self._mass

    def _ladder(self, fastest: float, ratio: float) -> Array:
        ratio = max(ratio, (fastest / self.lowest) ** (1 / (MOST_SHIFTS - 1)))
        return shift_ladder(self.lowest, fastest, ratio)

    def _singular_message(self, point: Array) -> str:
        system = self.operators.system
        where = f" at {system.parameters.describe(point)}" if len(point) else ""
        remedy = (
            "A steady problem needs a Dirichlet, Robin or reaction term that fixes the level of "
            "every connected piece, and a non-zero coefficient in every subdomain."
            if system.t_end is None
            else "Every unknown must occur in a or m with a non-zero coefficient, and a "
            "constraint's multiplier must be fixed by a boundary condition."
        )
        return f"The system is singular{where}. {remedy}"

    def rounding(self, index: int | None = None) -> Share:
        """The relative change that rounding the factored ``A`` makes in a constant field.

        Each member is tried by itself, and may change another: the rounding of 293 K is a strain.
        It is taken at the shift with that ``index``, or else at the last that the window reaches.
        """
        if index is None:
            index = max(int(self.shifts.searchsorted(self.shift, "right")) - 1, 0)
        operators, layout, members = self.operators, self.operators.layout, self.operators.members
        masks = members.of_row[:, None] == np.arange(members.count)
        constants = masks * (members.component >= 0).astype(float)[:, None]
        noise = np.zeros(constants.shape)
        noise[: layout.owned] = layout.collect(abs(self._stiffness) @ constants)
        noise *= EPSILON * np.sin(layout.indices**2.0)[:, None]
        fields = np.hstack([self.solvers[index].solve(noise, accuracy=NOISE_ACCURACY), constants])
        squares = operators.member_squares(fields)
        changes, sizes = squares[:, : members.count], squares[:, members.count :].diagonal()
        shares = np.sqrt(abs(changes[:, sizes > 0] / sizes[sizes > 0]).max(axis=1, initial=0.0))
        return shares[:, None] if members.count > 1 else float(shares[0])


def _alike(new: Array, old: Array) -> bool:
    return bool(new[0] == old[0] and 1 / 3 < new[-1] / old[-1] < 3)
