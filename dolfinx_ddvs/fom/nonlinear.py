"""A nonlinear or time-varying equation on the mesh: FFCx's kernels, and PETSc's factorizations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.latent_heat import latent_terms
from dolfinx_ddvs.fom.solver import PetscSolver, SingularError
from dolfinx_ddvs.forms.nonlinear.integrals import residual_forms, slope_forms
from dolfinx_ddvs.forms.nonlinear.statement import SteppedStatement
from dolfinx_ddvs.forms.nonlinear.tabulation import Tabulator
from dolfinx_ddvs.online.nonlinear.equation import Control
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.online.nonlinear.methods import integrate
from dolfinx_ddvs.online.nonlinear.newton import newton
from dolfinx_ddvs.signals.timeline import Timeline
from dolfinx_ddvs.symbolic.narrow_peaks import skips_peak
from dolfinx_ddvs.system.norms import CENTRED_FLOOR, MeshNorm
from dolfinx_ddvs.system.parallel import Layout

SMALL = 3000
"""With fewer unknowns on one rank, a call of MUMPS takes longer than PETSc's own factorization."""
MOVING_STEP = 0.02
"""The longest step, as a share of the window, where a source may move into the mesh unannounced."""
POINTS_AT_ONCE = 2**15
OTHER_GUESSES = (1.0, 300.0)
"""Added to a first guess that fails, as 0 does in ``1 / u``: sizes without units, and kelvin."""


class MeshEquation:
    """The `SteppedEquation` of one sample at full order. All methods are collective.

    States are fields and residuals are loads, as `Layout` defines them.
    """

    costly = True

    def __init__(self, statement: SteppedStatement) -> None:
        self.statement, self.layout = statement, statement.frame.layout
        self.free, self.members = statement.frame.free, statement.source.members
        self.algebraic, self._ties = False, statement.source.prolongation
        self.derived = statement.derived
        self.derived_rows = self.members.of_row >= self.members.count - statement.derived
        kernels, integrals = statement.assembler.kernels, statement.integrals
        self._residuals = residual_forms(kernels, integrals)
        self._slopes = [
            slope_forms(kernels, integrals, statement.unknown, r) for r in (False, True)
        ]
        self._terms = [(each, _without_zeros(each.matrix)) for each in statement.terms]
        self._pinned = np.flatnonzero(~self.free)
        self._lifts = statement.lifts.vectors.tocsr()[self._pinned].toarray().T
        self._solvers: dict[bool, PetscSolver] = {}
        self._latent = latent_terms(statement, self.members)
        self.stores = [each.storage for each in self._latent]
        self.may_peak = any(each.integrand.peak_search.parts for each in integrals)

    @cached_property
    def norms(self) -> MeshNorm:
        members, product = self.members, self.statement.product
        masks = (sparse.diags_array(1.0 * (members.of_row == m)) for m in range(members.count))
        loads = product @ members.constants
        loads /= np.sqrt(self.layout.dot(members.constants, loads).diagonal())
        grams, owners = tuple(mask @ product for mask in masks), members.of_component
        gains = np.zeros((members.count,) * 2) if members.lumped else None
        return MeshNorm(grams, loads.T, owners, CENTRED_FLOOR, True, gains, layout=self.layout)

    def _set_gains(self, matrix: sparse.csr_array) -> None:
        """Those of the `norms` follow the latest derivative by the state.

        A derivative's entries cancel, and grow with the number of cells across the mesh.
        """
        if (gains := self.norms.gains) is None:
            return
        count = self.members.count
        masks = np.eye(count)[self.members.of_row]
        level, sums = (
            self.layout.dot(masks * self.free[:, None], x @ masks) for x in (matrix, abs(matrix))
        )
        across = self.layout.global_size ** (1 / self.statement.source.space.mesh.topology.dim)
        lengths = np.sqrt(self.norms.squares(np.ones((1, len(masks))))[0])
        gains[:] = 0.0
        for member in self.members.lumped:
            if member >= count - self.derived:  # its own equation gives it
                gains[:, member] = (
                    np.maximum(abs(level[member]), sums[member] / across) / sums[member, member]
                )
            elif not sums[member, member] and (acted_on := sums[:, member] > 0).any():
                gains[:, member] = sums[acted_on].sum(axis=0) / across**2 / sums[:, member].sum()
        np.fill_diagonal(gains, 0.0)
        gains *= lengths / lengths[:, None]

    def anywhere(self, found: bool) -> bool:
        return bool(self.layout.max(found))

    def control(self, tolerance: float) -> Control:
        control = Control(tolerance, np.zeros(self.members.count))
        moving = Control(tolerance, control.least, MOVING_STEP, MOVING_STEP)
        return moving if self.statement.moving else control

    def solve(self, timeline: Timeline, control: Control) -> History:
        """The solution for the one sample of ``timeline``."""
        factors = timeline(np.zeros(1, int), np.zeros((1, 1)))[:, 0]
        if self.norms.gains is not None:
            self.norms.gains[:] = 0.0
        try:
            with np.errstate(all="ignore"):
                if timeline.factors.t_end is None:
                    return self._steady(factors, control.tolerance)
                start = self.initial(factors)[0]
                ones = [np.ones((1, each.tests.shape[0])) for each in self.stores]
                mass = self.matrices(factors[0], start, 0 * start, ones)[1]
                sizes = self.layout.collect(abs(mass.diagonal()))
                self.algebraic = bool(self.layout.max(any(sizes[self.free[: len(sizes)]] == 0)))
                return integrate(self, timeline, control)
        finally:
            self.release()

    def _steady(self, factors: Array, tolerance: float) -> History:
        for offset in (0.0, *OTHER_GUESSES):
            states, converged = newton(
                self, factors, self.statement.guess[None] + offset, tolerance
            )
            if converged.all():
                break
        return History.steady(states, converged)

    def initial(self, factors: Array) -> Array:
        initial = self.statement.initial
        return self.derive(factors, (initial.vectors @ factors[0, initial.index])[None])

    def derive(self, factors: Array, states: Array) -> Array:
        if self.derived:
            residual = self.residual(factors[None], states[None], 0 * states[None])[0, 0]
            load, volumes = (
                self.layout.spread(self.layout.collect(each))[self.derived_rows]
                for each in (residual, self.statement.product.diagonal())
            )
            states[0, self.derived_rows] -= load / volumes
        return states

    def constrain(self, factors: Array, states: Array) -> None:
        states[..., self._pinned] = factors[..., self.statement.lifts.index] @ self._lifts

    def nearest(self, factors: Array, states: Array) -> Array:
        moved = states.copy()
        self.constrain(factors, moved)
        return moved

    def residual(self, factors: Array, states: Array, rates: Array) -> Array:
        loads, fields = self.statement.loads, (states[0].T.copy(), rates[0].T.copy())
        total = -(loads.vectors @ factors[0][:, loads.index].T)
        for term, matrix in self._terms:
            total += (matrix @ fields[term.of_rate]) * factors[0, :, term.index]
        residuals = total.T.copy()
        for stage in zip(factors[0], states[0], rates[0], residuals, strict=True):
            self.add_integrals(*stage)
        return residuals[None]

    @cached_property
    def _watched(self) -> list[Tabulator]:
        kernels, unknown = self.statement.assembler.kernels, self.statement.unknown
        integrals = (each for each in self.statement.integrals if each.integrand.peak_search.parts)
        return [Tabulator(kernels, unknown, each) for each in integrals]

    def skips_peak(self, factors: Array, states: Array, rates: Array) -> Array:
        fields, sums = self._ties.on_mesh(np.vstack([states[0], rates[0]]).T), []
        coordinates = np.split(np.eye(fields.shape[1])[None], 2, axis=1)
        for each in self._watched:
            total = np.zeros((2, len(each.integral.integrand.peak_search), 1))
            for first in range(0, len(each), POINTS_AT_ONCE):
                points = np.arange(first, min(first + POINTS_AT_ONCE, len(each)))
                total += each(points, fields, 0).excess(factors, *coordinates)
            sums.append(total)
        return skips_peak(self.layout.sum(np.hstack(sums)))

    def add_integrals(self, factors: Array, state: Array, rate: Array, load: Array) -> None:
        """Add to ``load`` the terms that are evaluated at points, at one state."""
        self._place(state, rate)
        spaces = self.statement.source.spaces
        own = np.zeros(spaces.layout.size)
        for (factor,), form in self._residuals(factors):
            spaces.add_load(own, form, factor)
        load += self._ties.loads(own)

    def matrices(
        self, factors: Array, state: Array, rate: Array, capacities: Sequence[Array] = ()
    ) -> list[sparse.csr_array]:
        """The derivatives by the state and by the rate, on one pattern."""
        self._place(state, rate)
        matrices = [self.statement.assembler.whole(forms=each(factors)) for each in self._slopes]
        for latent, capacity in zip(self._latent, capacities, strict=False):
            matrices[1].data += latent.mass(capacity[0])
        matrices = [*map(self.statement.tied, matrices)]
        for term in self.statement.terms:
            matrices[term.of_rate].data += factors[term.index] * term.matrix.data
        for matrix in matrices:
            # A slope such as that of exp(-1 / u) at 0 is lost, and Newton's method does without.
            matrix.data[~np.isfinite(matrix.data)] = 0.0
        return matrices

    def linearise(
        self,
        factors: Array,
        states: Array,
        rates: Array,
        shifts: Array,
        capacities: Sequence[Array] = (),
        aside: bool = False,
    ) -> _Factored:
        matrix, mass = self.matrices(factors[0, 0], states[0, 0], rates[0, 0], capacities)
        self._set_gains(matrix)
        if self.statement.factors.t_end is None and shifts[0]:
            product, members = self.statement.product, self.members
            own, unit = (
                self.layout.sum(np.bincount(members.of_row, each * self.free, members.count))
                for each in (matrix.diagonal(), product.diagonal())
            )
            sizes = np.where(own == 0, 1.0, own / unit)[members.of_row]
            mass.data = product.data * sizes[product.indices]
        matrix.data += shifts[0] * mass.data
        return _Factored(self.factor(matrix, aside), mass, self.layout)

    def factor(self, matrix: sparse.csr_array, aside: bool = False) -> PetscSolver | None:
        """One of the two solvers, which now holds ``matrix``. None if that is singular."""
        options = self.statement.frame.petsc_options
        if not options and self.layout.comm.size == 1 and self.layout.size < SMALL:
            options = {"pc_factor_mat_solver_type": "petsc"}
        try:
            if aside in self._solvers:
                self._solvers[aside].update(matrix)
            else:
                self._solvers[aside] = PetscSolver(self.layout, matrix, self.free, options=options)
        except SingularError:
            if aside in self._solvers:
                self._solvers.pop(aside).destroy()
        return self._solvers.get(aside)

    def release(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def _place(self, state: Array, rate: Array) -> None:
        self.statement.unknown.place(self._ties.on_mesh(state), self._ties.on_mesh(rate))


class _Factored:
    """A `Linearised` on the mesh. The first solve is checked, and vouches for the others."""

    def __init__(self, solver: PetscSolver | None, mass: sparse.csr_array, layout: Layout) -> None:
        self._solver, self._mass, self._layout, self._checked = solver, mass, layout, False

    def solve(self, residuals: Array) -> Array:
        if self._solver is not None and not self._layout.max(not np.isfinite(residuals).all()):
            try:
                fields = self._solver.solve(residuals[0].T, check=not self._checked)
            except SingularError:
                self._solver = None
            else:
                self._checked = True
                return np.ascontiguousarray(fields.T)[None]
        return np.full_like(residuals, np.nan)

    def mass(self, states: Array) -> Array:
        return (self._mass @ states[0].T).T[None]

    def relax(self, states: Array) -> Array:
        return self.solve(self.mass(states))


def _without_zeros(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix
