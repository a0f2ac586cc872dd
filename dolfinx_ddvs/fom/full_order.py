"""The full-order solution at one parameter point, converged in time to a given accuracy.

The Laplace transform of ``M u' + A u = F g`` is ``(A + s M) U = F G``. Repeated solves at a ladder
of real shifts ``s`` span a rational Krylov space; the Galerkin projection on it is diagonalised and
integrated exactly, so there is no time step. The space grows until the solution stops changing.

Many inputs share the factorizations, but go in small groups that each have their own space, so
that the cost grows linearly with their number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.choice import AnySolver
from dolfinx_ddvs.fom.conserved import EPSILON, Conserved
from dolfinx_ddvs.fom.first_guess import FirstGuess
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.operators import Operators, lowest_shift
from dolfinx_ddvs.fom.regularity import require_regular
from dolfinx_ddvs.fom.relaxation import Relaxed
from dolfinx_ddvs.fom.scales import FieldScale, OutputScale
from dolfinx_ddvs.fom.solver import ITERATIVE_TOLERANCE, SingularError
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.linalg.eigen import diagonalise
from dolfinx_ddvs.linalg.gram_schmidt import extend_projection
from dolfinx_ddvs.linalg.krylov import RationalKrylov, shift_ladder
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.system.excitation import RightHandSide
from dolfinx_ddvs.system.norms import FieldNorm, Share, relative

SHIFT_RATIO, CLOSE_SHIFT_RATIO = 150.0, 15.0
"""Closer shifts cost more factorizations and save few solves, unless inputs have no range: their
responses must converge at every frequency, and the solves come in blocks."""
MOST_SHIFTS = 9
FIRST_STEPS = 2
SKETCH_SHARES = (0.3, 0.03, 0.01)
"""The steps of a sketch, by how much their solves' errors count. Nothing is checked against it."""
ROUNDING_LEVEL = 1e-5
"""Changes below this that no longer shrink are rounding, not slow convergence."""
MOST_VECTORS, MOST_VECTORS_PER_LOAD = 300, 40
GROUP = 6
"""Signals that share a space. Smaller blocks solve slowly, and larger ones orthogonalise slowly."""
ABOVE_SLOWEST = 3.0
"""The lowest shift, over the slowest rate. Solves there converge quickly at rest too."""
GROWING = 1e-3
"""A rate below minus this share of the lowest shift is growth, and no rounding."""
NOISE_ACCURACY = 1e-3
"""An iterative solver need not find the effect of rounding any better."""
CANCELLED = 8 * EPSILON
"""A load this much smaller than the terms that cancel in it is their rounding."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """A solve ends when more vectors change the field by less than the relative ``field``, and
    the `OutputScale.errors` of ``outputs`` by less than ``limits``. ``floor`` is the `FieldNorm`'s.
    """

    field: float
    floor: Share = 0.0
    outputs: Observation | None = None
    limits: Array | None = None
    swing_tol: float = 1.0


@dataclass(frozen=True, eq=False)
class FullSolution:
    """``modal`` gives coordinates on ``fields`` ``(rows, size)``: the fixed ones, then modes.

    ``history`` is its sample on the training inputs, and ``scale`` makes errors in that relative.
    The matrices and ``norm`` are on ``fields``. ``error`` estimates the relative error in time,
    and ``slowest`` is the least rate but for what is conserved, or the fastest growth's.
    """

    fields: Array
    modal: ModalSolution
    stiffness: Array
    mass: Array
    norm: FieldNorm
    history: Array
    scale: FieldScale
    error: float = 0.0
    slowest: float = np.inf

    @staticmethod
    def of(
        fields: Array,
        modal: ModalSolution,
        stiffness: Array,
        mass: Array,
        norm: FieldNorm,
        inputs: TrainingInputs,
    ) -> FullSolution:
        history = inputs.sample(modal)[0]
        scale = FieldScale.of(inputs, norm, modal, history)
        return FullSolution(fields, modal, stiffness, mass, norm, history, scale)

    def sampled(self, inputs: TrainingInputs) -> FullSolution:
        """The same solution on other times and frequencies."""
        parts = self.fields, self.modal, self.stiffness, self.mass, self.norm
        return replace(FullSolution.of(*parts, inputs), error=self.error, slowest=self.slowest)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.history).all()) and self.scale.finite


class FullOrder:
    """Solves at one point after another, keeping the symbolic factorizations."""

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
        self._plans: dict[int, list[int]] = {}
        self._factored: bytes | None = None
        self._fixed = operators.fixed.toarray()
        self._stiffness = self._mass = operators.norm
        self._draining: list[sparse.csr_array] = []
        """For each conserved field, ``A`` without the terms that vanish on it."""

    @property
    def iterates(self) -> bool:
        """Whether the solvers in hand could use a `FirstGuess`."""
        return any(solver.iterative for solver in self.solvers)

    def cover(self, slowest: float) -> None:
        """Solve for all times up to rest from now on, where that takes the rate ``slowest``."""
        self.lowest = min(self.shift, ABOVE_SLOWEST * slowest)

    def release(self) -> None:
        """Free the factorizations."""
        while self.solvers:
            self.solvers.pop().destroy()
        self._factored = None

    def factor(self, point: Array, slow_only: bool = False) -> None:
        """Make ``solvers`` apply ``(A + s M)^-1`` for each s in ``shifts``.

        They cover all rates, or with ``slow_only`` the slowest ones and then the window's.
        """
        shifts: Array | None = np.array([self.shift])
        if slow_only and self.lowest < self.shift / CLOSE_SHIFT_RATIO:
            shifts = np.array([self.lowest, self.shift])
        self.factor_at(point, shifts if slow_only or not self.shift else None)

    def factor_at(
        self, point: Array, shifts: Array | None
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The same for given ``shifts``, or else for a whole ladder. Returns ``A`` and ``M``."""
        operators, system = self.operators, self.operators.system
        weights = (each.coefficients(point[None])[0] for each in (system.stiffness, system.mass))
        key = np.concatenate([[-self.lowest] if shifts is None else shifts, *weights]).tobytes()
        if key == self._factored:
            return self._stiffness, self._mass
        self._factored = None
        self._stiffness, self._mass = operators.stiffness(point), operators.mass(point)
        own = system.stiffness.coefficients(point[None])[0]
        self._draining = [operators.terms.combine(own * ~null) for null in self.conserved.null.T]
        if shifts is None:
            fastest = operators.fastest_rate(self._stiffness, self._mass)
            ratio = max(self._ratio, (fastest / self.lowest) ** (1 / (MOST_SHIFTS - 1)))
            shifts = shift_ladder(self.lowest, fastest, ratio)
        self.shifts = shifts
        try:
            for index, shift in enumerate(self.shifts):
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

    def solve(
        self,
        point: Array,
        inputs: TrainingInputs,
        accuracy: Accuracy,
        guess: FirstGuess | None = None,
    ) -> FullSolution:
        """Converge the response to ``inputs``."""
        self.factor(point)
        # Errors in separate spaces would not cancel where the responses do.
        groups = self._groups() if inputs.directions is None and not inputs.free else [np.ones(0)]
        if accuracy.limits is not None:
            accuracy = replace(accuracy, limits=accuracy.limits / len(groups))
        data = self._data(point)
        if len(groups) == 1:
            return self._converge(point, data, inputs, accuracy, guess)
        parts = [
            self._converge(point, _only(data, group), inputs.only(group[:-1]), accuracy, guess)
            for group in groups
        ]
        return self._joined(parts, inputs, accuracy.floor)

    def sketch(self, point: Array, inputs: TrainingInputs, floor: Share) -> FullSolution:
        """The slow part of the response, from few factorizations. Its error is not known."""
        self.factor(point, slow_only=True)
        data = self._data(point)
        chains = [Relaxed(each, self.solver_accuracy) for each in self.solvers[: len(self.shifts)]]
        space = self._space(data, chains)
        for share in SKETCH_SHARES if self.shift else (1.0,):
            for index, chain in enumerate(chains):
                chain.share = share
                space.step(index)
        return self._project(space, data, inputs, floor)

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

    def defect(self, point: Array, solution: FullSolution) -> float:
        """The relative error that the residual of the equation shows, with the signals as steps.

        At ``s = s_0 + i s_k`` the solution's transform is put into ``(A + s M) U = F``, and the
        residual is solved for with ``A + s_k M``, whose eigenvalues match to a factor of 2. The
        Krylov space was not built at these ``s``, and no projected matrix enters.
        """
        self.factor(point)
        operators, modal, fields = self.operators, solution.modal, solution.fields
        times, weights = modal.drive.quadrature(0.0) if self.shift else (np.zeros(1), np.ones(1))
        levels = np.sqrt(modal.drive.values(times)[0] ** 2 @ weights / weights.sum())
        excitation, fixed = operators.excitation, self._fixed.shape[1]
        load = operators.system.loads.vectors @ (excitation.load_weights(point[None])[0] @ levels)
        start = self._mass @ (self._fixed @ excitation.fixed_weights(point[None])[0, :, -1])
        squares = np.zeros(operators.members.count)
        for shift, solver in zip(self.shifts, self.solvers, strict=False):
            s = self.shift + 1j * shift
            states = (modal.forcing[0] @ levels + s * modal.start[0]) / (modal.rates[0] + s)
            coordinates = np.pad(modal.shapes[0] @ states, (fixed, 0))
            if modal.direct is not None:
                coordinates += modal.direct[0] @ levels
            field = fields @ coordinates.real + 1j * (fields @ coordinates.imag)
            residual = load + s * start - self._stiffness @ field - s * (self._mass @ field)
            errors = solver.solve(np.column_stack([residual.real, residual.imag]))
            # A step's energy near a frequency is the inverse of that frequency.
            squares += operators.member_squares(errors).sum(axis=1) / (shift or 1.0)
        return float(relative(np.sqrt(abs(squares)), solution.scale.sizes[:, 0]).max())

    def _groups(self) -> list[Array]:
        """Masks of the signals, and last of the initial value, that are solved for together.

        The problem's own data stay together, since they may cancel, and with them the inputs whose
        range is far from zero, as an ambient's in kelvin is. So do an input's signals.
        """
        signals, ranges = (
            self.operators.system.signals,
            self.operators.system.parameters.input_ranges,
        )
        levels = {r.name for r in ranges if r.high - r.low < min(abs(r.low), abs(r.high))}
        names = [min(each.names("input"), default="") for each in signals.expressions] + [""]
        count = -(-len(signals.inputs) // GROUP) if self.shift else 1
        apart = [name for name in signals.inputs if count < 2 or name not in levels]
        group_of = {name: k * count // len(apart) for k, name in enumerate(apart)}
        groups = np.array([group_of.get(name, 0) for name in names])
        return [groups == group for group in np.unique(groups)]

    def _converge(
        self,
        point: Array,
        data: RightHandSide,
        inputs: TrainingInputs,
        accuracy: Accuracy,
        guess: FirstGuess | None,
    ) -> FullSolution:
        layout, pairs = self.operators.layout, zip(self.shifts, self.solvers, strict=False)
        relaxed = [] if guess else [Relaxed(each, self.solver_accuracy) for _, each in pairs]
        chains = [guess.solves(each, shift, layout) for shift, each in pairs] if guess else relaxed
        space, target = self._space(data, chains, inputs.directions), accuracy.field
        if self.shift == 0:
            space.step(0)
            return self._project(space, data, inputs, accuracy.floor)
        everywhere = list(range(len(self.shifts)))
        limit = MOST_VECTORS + MOST_VECTORS_PER_LOAD * space.width
        newest, active = [slice(0)] * len(everywhere), everywhere
        # An earlier point's plan saves projections and wastes some solves, which must be cheap.
        plans = {} if self.iterates else self._plans
        plan = plans.get(len(everywhere), everywhere * FIRST_STEPS)
        solution: FullSolution | None = None
        observed: Array | float = 0.0
        changes: list[float] = []
        done: list[int] = []
        while True:
            for index in plan:
                newest[index] = space.step(index)
                self._tick(f"{space.size} Krylov vectors")
            previous = solution
            solution = self._project(space, data, inputs, accuracy.floor, previous)
            error, shares = self._progress(previous, solution, newest)
            change = error
            if accuracy.outputs is not None and accuracy.limits is not None and error < np.inf:
                rows = accuracy.outputs.on(self.operators, solution.fields).rows(point)
                before, observed = observed, inputs.observe(solution.modal, rows)
                scale = OutputScale(
                    solution.scale, accuracy.outputs, point, observed, accuracy.swing_tol
                )
                moved = relative(scale.errors(observed - before), accuracy.limits)
                change = max(change, target * moved.max())
            changes.append(change)
            grew = previous is None or len(previous.mass) < len(solution.mass)
            converged = change <= target and (active == everywhere or max(shares) <= target)
            stalled = len(changes) > 3 and min(changes[:-3]) < 2 * min(changes[-3:])
            spent = space.size >= limit or (not grew and active == everywhere)
            if converged or spent or (stalled and error < ROUNDING_LEVEL):
                break
            done += plan
            for chain, vectors, share in zip(relaxed, newest, shares, strict=False):
                if chain.adapts:
                    chain.share = share * self._roughness(solution, vectors)
            active = [f for f in everywhere if grew and shares[f] > target / 3] or everywhere
            plan = active * max(
                1 + (space.width < 3), space.size // (5 * len(active) * max(space.width, 1))
            )
        # The next point will need nearly as much. One step fewer lets the plan shrink again.
        plans[len(everywhere)] = done[: max(len(done) - 1, FIRST_STEPS * len(everywhere))] or plan
        if not np.isfinite(change):
            raise ValueError(
                f"The solution at {self.operators.system.parameters.describe(point)} grows past "
                "the range of floating point numbers. Check the signs in a and m: the equation is "
                "m(du/dt, v) + a(u, v) = L(v). The method is for parabolic problems: undamped "
                "waves, and constraints such as incompressibility, also end here."
            )
        rates = np.sort(solution.modal.rates[0].real)
        growing = rates.min(initial=0.0) < -GROWING * self.lowest
        slowest = rates[0 if growing else self.conserved.still :].min(initial=np.inf)
        return replace(solution, error=change, slowest=float(slowest))

    def _data(self, point: Array) -> RightHandSide:
        operators, excitation = self.operators, self.operators.excitation
        loads = (operators.system.loads.vectors @ excitation.load_weights(point[None])[0])[None]
        if not excitation.fixed:
            return RightHandSide(loads)
        stiffness, mass = (matrix @ self._fixed for matrix in (self._stiffness, self._mass))
        weights = excitation.fixed_weights(point[None])
        return excitation.lifted(loads, stiffness[None], mass[None], weights)

    def _space(
        self,
        data: RightHandSide,
        solvers: Sequence[Callable[[Array], Array]],
        directions: Array | None = None,
    ) -> RationalKrylov:
        """An empty space whose chains start from the loads that act."""
        operators, loads = self.operators, data.columns[0]
        terms = np.zeros(loads.shape)
        if data.fixed is not None and self.shift:
            fields = self._fixed @ data.fixed[0]
            terms[:, : data.loads.shape[2]] = abs(self._stiffness) @ abs(fields[:, :-1])
            terms[:, -1] = abs(self._mass) @ abs(fields[:, -1])
        if directions is not None:
            own = [not each.names("input") for each in operators.system.signals.expressions]
            singly = np.eye(len(directions))[:, own]
            blocks = [np.hstack([singly, directions])] * (1 if data.fixed is None else 2)
            change = linalg.block_diag(*blocks, np.eye(int(data.fixed is not None)))
            loads, terms = loads @ change, terms @ abs(change)
        sizes = operators.layout.sum(
            (abs(loads) - CANCELLED * terms)[operators.free].clip(0).sum(0)
        )
        space = RationalKrylov(solvers, self._mass, loads[:, sizes > 0], operators.basis_product)
        for field in self.conserved.fields.T:
            space.extend(field[:, None])
        return space

    def _progress(
        self, old: FullSolution | None, new: FullSolution, newest: list[slice]
    ) -> tuple[float, list[float]]:
        """The relative change of the solution, and the share of each chain's newest vectors."""
        if not new.finite:
            return np.inf, [np.inf] * len(newest)
        step, scale, grams = new.history.copy(), new.scale, new.norm.grams
        if old is not None and old.finite:
            step[: len(old.history)] -= old.history
        own = slice(self._fixed.shape[1], None)
        weighted, shares = scale.weigh(new.history)[own], []
        for chain in newest:
            shares.append(scale.error(weighted[chain], [g[own, own][chain, chain] for g in grams]))
        return scale.error(scale.weigh(step), grams), shares

    def _roughness(self, solution: FullSolution, vectors: slice) -> float:
        """At most so many times larger is those vectors' share in energy than in L2."""
        own = slice(self._fixed.shape[1], None)
        energies = (solution.stiffness + self.lowest * solution.mass).diagonal()[own]
        ratios = relative(abs(energies), solution.norm.gram.diagonal()[own])
        return float(
            np.sqrt(relative(ratios[vectors], ratios.min(initial=np.inf)).max(initial=1.0))
        )

    def _matrices(self, fields: Array, earlier: FullSolution | None) -> list[Array]:
        """``A``, ``M`` and the L2 product on ``fields``, which start with those of ``earlier``."""
        operators = self.operators
        known = (
            (earlier.stiffness, earlier.mass, earlier.norm.gram) if earlier else (np.eye(0),) * 3
        )
        return [
            extend_projection(old, matrix, fields, operators.layout.dot, operators.symmetric)
            for old, matrix in zip(
                known, (self._stiffness, self._mass, operators.norm), strict=True
            )
        ]

    def _project(
        self,
        space: RationalKrylov,
        data: RightHandSide,
        inputs: TrainingInputs,
        floor: Share,
        earlier: FullSolution | None = None,
    ) -> FullSolution:
        """The Galerkin solution on ``space``, whose first vectors are those of ``earlier``."""
        operators, modes, fixed = self.operators, space.vectors, self._fixed.shape[1]
        fields = np.hstack([self._fixed, modes]) if fixed else modes
        stiffness, mass, gram = self._matrices(fields, earlier)
        if self.shift == 0:
            # The solves are the answer already; a projection of an indefinite operator is not.
            solved = operators.product(modes, self.solvers[0].solve(data.loads[0]))
            modal = ModalSolution.steady(solved[None], data, inputs.drive)
        else:
            own = np.s_[None, fixed:, fixed:]
            data = data.with_columns(operators.layout.dot(modes, data.columns[0])[None])
            self._balance(fields, stiffness, data)
            system = diagonalise(stiffness[own], mass[own], self.lowest, operators.symmetric)
            modal = ModalSolution.transient(system, data, inputs.drive)
        norm = operators.field_norm(fields, floor, gram)
        return FullSolution.of(fields, modal, stiffness, mass, norm, inputs)

    def _balance(self, fields: Array, stiffness: Array, data: RightHandSide) -> None:
        """Take out of the conserved fields' equations, in place, what rounding left of the terms
        that vanish there. It would leak energy, which a model does not."""
        dot, fixed = self.operators.layout.dot, self._fixed.shape[1]
        for index, matrix in enumerate(self._draining):
            test = fields[:, [fixed + index]]
            row = stiffness[fixed + index] = dot(matrix.T @ test, fields)[0]
            if self.operators.symmetric:
                stiffness[:, fixed + index] = row
            if data.fixed is not None:
                leak = dot(test, self._stiffness @ self._fixed)[0] - row[:fixed]
                data.loads[0, index] += leak @ data.fixed[0, :, :-1]

    def _joined(
        self, parts: list[FullSolution], inputs: TrainingInputs, floor: Share
    ) -> FullSolution:
        """The sum of the groups' solutions, on all their modes side by side."""
        fixed, modals = self._fixed.shape[1], [part.modal for part in parts]
        fields = np.hstack([self._fixed, *(part.fields[:, fixed:] for part in parts)])

        def joined(name: str, shared: int = 0) -> Array:
            arrays = [getattr(each, name) for each in modals]
            common = sum(each[:, :shared] for each in arrays)
            return (
                np.concatenate([common, *(each[:, shared:] for each in arrays)], axis=1)
                if shared
                else np.concatenate(arrays, axis=1)
            )

        shapes = linalg.block_diag(*(each.shapes[0] for each in modals))[None]
        modal = ModalSolution(
            inputs.drive, joined("rates"), shapes, joined("forcing"), joined("start")
        )
        if fixed:
            modal = replace(modal, direct=joined("direct", fixed), initial=joined("initial", fixed))
        stiffness, mass, gram = self._matrices(fields, None)
        norm = self.operators.field_norm(fields, floor, gram)
        solution = FullSolution.of(fields, modal, stiffness, mass, norm, inputs)
        error, slowest = max(part.error for part in parts), min(part.slowest for part in parts)
        return replace(solution, error=error, slowest=slowest)


def _only(data: RightHandSide, group: Array) -> RightHandSide:
    """``data`` with the signals, and the initial value, outside a mask switched off."""
    if data.carried is None or data.fixed is None:
        return RightHandSide(data.loads * group[:-1])
    return RightHandSide(data.loads * group[:-1], data.carried * group, data.fixed * group)
