"""What the solvers ask of an equation ``G(t, u, du/dt) = 0``, of full or of reduced order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.enthalpy import Storage
from dolfinx_ddvs.system.norms import FieldNorm

ROUNDING = 1e-11
"""No error is asked to be below this share of the field's norm, offset included."""
FOR_EVER = 1e7
"""A solution is followed for this many windows. At rest each step is four times the last."""
TINY = 1e-150
"""Stands in for the size of a field that is zero, and has a square."""


class Linearised(Protocol):
    """The factored matrices ``dG/du + shift * M`` of a batch, with ``M = dG/d(du/dt)``.

    A steady equation has for ``M`` the L2 product, scaled on each member to the size of
    ``dG/du``. A singular matrix solves to NaN.
    """

    def solve(self, residuals: Array) -> Array:
        """States ``(samples, k, n)`` that vanish where boundary values are fixed."""

    def mass(self, states: Array) -> Array:
        """``M`` times states, as residuals."""

    def relax(self, states: Array) -> Array:
        """``solve(mass(states))``."""


class SteppedEquation(Protocol):
    """States are ``(samples, k, n)``, and ``factors`` ``(samples, k, factors)`` holds the data."""

    @property
    def norms(self) -> FieldNorm:
        """The norms of states."""

    @property
    def algebraic(self) -> bool:
        """Whether some unknowns have no time derivative, and so jump with the data."""

    @property
    def derived(self) -> int:
        """How many members, which come last, hold outputs that are nonlinear in the others."""

    def derive(self, factors: Array, states: Array) -> Array:
        """``states`` ``(samples, n)``, with those set to what the others and ``factors`` give."""

    @property
    def costly(self) -> bool:
        """Whether a factorization costs so much that steps should share one."""

    @property
    def stores(self) -> Sequence[Storage]:
        """The terms with latent heat, which the equation has beside ``G``."""

    def anywhere(self, found: bool) -> bool:
        """Whether something is so on any rank."""

    @property
    def may_peak(self) -> bool:
        """Whether an integrand can have a narrow peak or dip as the unknown changes."""

    def skips_peak(self, factors: Array, states: Array, rates: Array) -> Array:
        """Which samples pass over one between their ``k`` states. Asked only if `may_peak`."""

    def initial(self, factors: Array) -> Array:
        """The initial states ``(samples, n)``, from ``factors`` ``(samples, factors)``."""

    def constrain(self, factors: Array, states: Array) -> None:
        """Put the boundary values into ``states``."""

    def nearest(self, factors: Array, states: Array) -> Array:
        """States that have the boundary values, and fields near those of ``states``."""

    def residual(self, factors: Array, states: Array, rates: Array) -> Array:
        """``G``, for the states' time derivatives ``rates``."""

    def linearise(
        self,
        factors: Array,
        states: Array,
        rates: Array,
        shifts: Array,
        capacities: Sequence[Array] = (),
        aside: bool = False,
    ) -> Linearised:
        """At one state of each sample, so that ``k`` is 1. ``shifts`` is ``(samples,)``.

        ``M`` includes the `stores`, with their ``capacities`` ``(samples, points)``. A costly
        matrix takes the place of the last one, unless just one of the two is put ``aside``.
        """


@dataclass(frozen=True, eq=False)
class Control:
    """How closely to solve.

    Errors are held to ``tolerance`` times each member's largest departure from its initial level
    so far, or times ``least`` ``(members,)`` if that is more. ``first`` and ``longest`` are the
    step that is tried first and the longest one, as shares of the window. The second is a share of
    the time between two stops if that is longer. The error in a small part hardly shows in a norm,
    so ``error @ gauges`` ``(n, k)`` is held to ``tolerance`` too. More than ``most_steps`` between
    two stops mean a solution that grows without end, or chatters.
    """

    tolerance: float
    least: Array
    first: float = 0.25
    longest: float = 0.25
    gauges: Array | sparse.csc_array | None = None
    most_steps: int = 20_000
