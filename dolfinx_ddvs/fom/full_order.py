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
from functools import cached_property

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.conserved import EPSILON
from dolfinx_ddvs.fom.corrections import ACCURACY, LEFT, Corrections, Start, projected_data
from dolfinx_ddvs.fom.factorizations import Factorizations
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.relaxation import Relaxed
from dolfinx_ddvs.fom.scales import FieldScale, OutputScale
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.linalg.eigen import diagonalise
from dolfinx_ddvs.linalg.gram_schmidt import Subspace, extend_projection
from dolfinx_ddvs.linalg.krylov import RationalKrylov
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.system.excitation import RightHandSide
from dolfinx_ddvs.system.norms import FieldNorm, Share, relative

FIRST_STEPS = 2
SKETCH_SHARES = (0.3, 0.03, 0.01)
"""The steps of a sketch, by how much their solves' errors count. Nothing is checked against it."""
ROUNDING_LEVEL = 1e-5
"""Changes below this that no longer shrink are rounding, not slow convergence."""
MOST_VECTORS, MOST_VECTORS_PER_LOAD = 300, 40
GROUP = 6
"""Signals that share a space. Smaller blocks solve slowly, and larger ones orthogonalise slowly."""
MOST_ROUNDS, REMAINING = 30, 0.4
"""Of corrections. A round is taken to leave at least this share of the change that it made."""
GROWING = 1e-3
"""A rate below minus this share of the lowest shift is growth, and no rounding."""
CANCELLED = 8 * EPSILON
"""A load this much smaller than the terms that cancel in it is their rounding."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """A solve ends when more vectors change the field by less than the relative ``field``, and
    the `OutputScale.errors` of ``outputs`` by less than ``limits``. ``floor`` is the `FieldNorm`'s.

    Corrections stop, with an infinite error, at a change of ``hopeless`` times all that.
    """

    field: float
    floor: Share = 0.0
    outputs: Observation | None = None
    limits: Array | None = None
    swing_tol: float = 1.0
    hopeless: float = np.inf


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
    def matrices(self) -> tuple[Array, Array, Array]:
        return self.stiffness, self.mass, self.norm.gram

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.history).all()) and self.scale.finite


class FullOrder(Factorizations):
    """Solves at one point after another."""

    @cached_property
    def _plans(self) -> dict[int, list[int]]:
        """For each number of shifts, the steps that the last solve took."""
        return {}

    @cached_property
    def _fixed(self) -> Array:
        return self.operators.fixed.toarray()

    def solve(
        self,
        point: Array,
        inputs: TrainingInputs,
        accuracy: Accuracy,
    ) -> FullSolution:
        """Converge the response to ``inputs``."""
        self.factor(point)
        # Errors in separate spaces would not cancel where the responses do.
        groups = self._groups() if inputs.directions is None and not inputs.free else [np.ones(0)]
        if accuracy.limits is not None:
            accuracy = replace(accuracy, limits=accuracy.limits / len(groups))
        data = self._data(point)
        if len(groups) == 1:
            return self._converge(point, data, inputs, accuracy)
        parts = [
            self._converge(point, _only(data, group), inputs.only(group[:-1]), accuracy)
            for group in groups
        ]
        return self._joined(parts, inputs, accuracy.floor)

    def correct(
        self, point: Array, inputs: TrainingInputs, accuracy: Accuracy, start: Start
    ) -> FullSolution | None:
        """As `solve`, on the modes of ``start`` and what they lack. None if that is too slow."""
        self.factor_for_corrections(point)
        data, operators = self._data(point), self.operators
        space = Corrections(operators, (self._stiffness, self._mass), data.loads[0], start.modes)
        if data.carried is not None and not (
            start.fitted and operators.system.mass.coefficients.constant
        ):
            if (jumps := projected_data(operators, self._mass, data.carried[0])) is None:
                return None
            space.extend(jumps)
        solution = self._project(space, data, inputs, accuracy.floor, start.matrices)
        if seeded := not start.fitted or self._is_blind(solution.scale):
            loads = self._acting(data, inputs.directions)
            for solver in self.solvers[: len(self.shifts)]:
                space.extend(solver.solve(loads, accuracy=ACCURACY**2))
            solution = self._project(space, data, inputs, accuracy.floor, solution.matrices)
        observed, changes = self._moved(point, solution, accuracy, 0.0, 0.0)[1], [np.inf]
        share, thorough = 0.0 if seeded else 1.0, False
        watched = accuracy.outputs is not None
        while solution.finite and len(changes) < MOST_ROUNDS:
            previous, size = solution, space.size
            scale = replace(previous.scale, always=watched, absolute=watched)
            missed, most = space.correct(
                previous.modal, previous.history, scale, self.shifts, self.solvers, share, thorough
            )
            self._tick(f"{space.size - start.modes.shape[1]} corrections")
            if space.size == size:
                return self._finished(solution, 0.0)
            solution = self._project(space, data, inputs, accuracy.floor, previous.matrices)
            error = self._change(previous, solution)
            moved, observed = self._moved(point, solution, accuracy, observed, error)
            changes.append(max(error, moved))
            if changes[-1] > accuracy.hopeless * accuracy.field:
                return self._finished(solution, np.inf)
            ratio = min(changes[-1] / changes[-2], 0.9) if share <= LEFT else 0.0
            slow = max(REMAINING, ratio / (1 - ratio))
            if (left := max(slow * changes[-1], missed * error, most * moved)) <= accuracy.field:
                return self._finished(solution, left)
            # An output may feel an error that is minor in the field.
            share, thorough = accuracy.field / left / 2, most * moved > accuracy.field
            if len(changes) > 4 and min(changes[:-3]) < 2 * min(changes[-3:]):
                break
        return None

    def _is_blind(self, scale: FieldScale) -> bool:
        """Whether some data have no response on the modes, so that their errors have no weight."""
        channels, signals = scale.inputs.channels, self.operators.system.signals.expressions
        if channels and channels.bounded and not scale.spans.all():
            return True
        return not scale.sizes.all() and not all(each.names("input") for each in signals)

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
    ) -> FullSolution:
        relaxed = [Relaxed(each, self.solver_accuracy) for each in self.solvers[: len(self.shifts)]]
        space, target = self._space(data, relaxed, inputs.directions), accuracy.field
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
            solution = self._project(
                space, data, inputs, accuracy.floor, previous.matrices if previous else None
            )
            error, shares = self._change(previous, solution), self._shares(solution, newest)
            moved, observed = self._moved(point, solution, accuracy, observed, error)
            change = max(error, moved)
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
        return self._finished(solution, change)

    def _moved(
        self,
        point: Array,
        solution: FullSolution,
        accuracy: Accuracy,
        before: Array | float,
        error: float,
    ) -> tuple[float, Array | float]:
        """The outputs' change, on the scale of the field's ``error``, and their new values."""
        if accuracy.outputs is None or accuracy.limits is None or not error < np.inf:
            return 0.0, before
        rows = accuracy.outputs.on(self.operators, solution.fields).rows(point)
        observed = solution.scale.inputs.observe(solution.modal, rows)
        scale = OutputScale(solution.scale, accuracy.outputs, point, observed, accuracy.swing_tol)
        moved = relative(scale.errors(observed - before), accuracy.limits)
        return accuracy.field * float(moved.max()), observed

    def _finished(self, solution: FullSolution, change: float) -> FullSolution:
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
        loads = self._acting(data, directions)
        space = RationalKrylov(
            solvers, self._mass, loads, self.operators.basis_product, self._fixed
        )
        for field in self.conserved.fields.T:
            space.extend(field[:, None])
        return space

    def _acting(self, data: RightHandSide, directions: Array | None) -> Array:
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
        return loads[:, sizes > 0]

    @staticmethod
    def _change(old: FullSolution | None, new: FullSolution) -> float:
        """The relative change of the solution."""
        if not new.finite:
            return np.inf
        step = new.history.copy()
        if old is not None and old.finite:
            step[: len(old.history)] -= old.history
        return new.scale.error(new.scale.weigh(step), new.norm.products)

    def _shares(self, solution: FullSolution, newest: list[slice]) -> list[float]:
        """Those of each chain's newest vectors in the solution."""
        if not solution.finite:
            return [np.inf] * len(newest)
        own, scale, grams = slice(self._fixed.shape[1], None), solution.scale, solution.norm.grams
        weighted = scale.weigh(solution.history)[own]
        return [scale.error(weighted[x], [g[own, own][x, x] for g in grams]) for x in newest]

    def _roughness(self, solution: FullSolution, vectors: slice) -> float:
        """At most so many times larger is those vectors' share in energy than in L2."""
        own = slice(self._fixed.shape[1], None)
        energies = (solution.stiffness + self.lowest * solution.mass).diagonal()[own]
        ratios = relative(abs(energies), solution.norm.gram.diagonal()[own])
        return float(
            np.sqrt(relative(ratios[vectors], ratios.min(initial=np.inf)).max(initial=1.0))
        )

    def _matrices(
        self, fields: Array, known: Sequence[Array] | None, orthonormal: bool = True
    ) -> list[Array]:
        """``A``, ``M`` and the L2 product on ``fields``, whose leading blocks may be ``known``."""
        operators, fixed = self.operators, self._fixed.shape[1]
        matrices, dot = [self._stiffness, self._mass, operators.norm], operators.layout.dot
        plain = orthonormal and operators.basis_product is operators.product
        found = [
            extend_projection(old, matrix, fields, dot, operators.symmetric)
            for old, matrix in zip(known or [np.eye(0)] * 3, matrices[: 3 - plain], strict=False)
        ]
        if plain:
            found.append(gram := np.eye(fields.shape[1]))
            gram[:, :fixed] = operators.product(fields, self._fixed)
            gram[:fixed] = gram[:, :fixed].T
        return found

    def _project(
        self,
        space: Subspace,
        data: RightHandSide,
        inputs: TrainingInputs,
        floor: Share,
        known: Sequence[Array] | None = None,
    ) -> FullSolution:
        """The Galerkin solution on ``space``, whose first vectors' `_matrices` may be known."""
        operators, modes, fixed = self.operators, space.vectors, self._fixed.shape[1]
        fields = space.fields
        stiffness, mass, gram = self._matrices(fields, known)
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
        stiffness, mass, gram = self._matrices(fields, None, orthonormal=False)
        norm = self.operators.field_norm(fields, floor, gram)
        solution = FullSolution.of(fields, modal, stiffness, mass, norm, inputs)
        error, slowest = max(part.error for part in parts), min(part.slowest for part in parts)
        return replace(solution, error=error, slowest=slowest)


def _only(data: RightHandSide, group: Array) -> RightHandSide:
    """``data`` with the signals, and the initial value, outside a mask switched off."""
    if data.carried is None or data.fixed is None:
        return RightHandSide(data.loads * group[:-1])
    return RightHandSide(data.loads * group[:-1], data.carried * group, data.fixed * group)
