"""The order of a rich space's modes, so that the first few suffice.

For ``tol`` it is a POD in L2 of the rich model's histories at many points, with weights that move
the least squares towards the smallest maximum (Lawson's iteration).

For outputs it is a POD in the energy product. A Galerkin model's error in an output is the energy
product of two errors, the solution's and that of the adjoint solution whose load is the output's
functional. So the rich model's adjoint responses join its own, where that saves modes.

The weights follow Lawson, Contributions to the Theory of Linear Least Maximum Approximation,
thesis, UCLA (1961).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.linalg.pod import pod, root_of, truncated_pod
from dolfinx_ddvs.offline import budget
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.checks import LinearMeasure, Reference
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.space import GlobalSpace
from dolfinx_ddvs.offline.schedule import converged_schedule, online_cost, worthwhile_ladders
from dolfinx_ddvs.offline.search import Candidate, WorstFirst, smallest
from dolfinx_ddvs.offline.truncation import Family, Truncation, truncate
from dolfinx_ddvs.online.system import ReducedSystem

POINTS_PER_PARAMETER, MOST_POINTS, FEWEST_POINTS = 24, 192, 12
FEW_REGIMES = 16
"""After no more full solves than this, the modes are fitted there and at half of the points."""
MOST_HISTORY_ENTRIES = 5e7
"""The references may take 400 MB."""
MOST_WORK = 4e9
"""The number of points times the cube of the rich size: a second or two of eigenproblems."""
INPUTS_PER_EIGENPROBLEM = 8
"""So many inputs cost as much at each point as its eigenproblem does."""
FACTOR_CUT = 1e-2
"""The POD orders the modes down to this share of the resolution."""
LADDER_POINTS = 6
RANKED = 5
"""Orders are compared on so many of the hardest tests."""
REWEIGHTINGS = 5
LEAST_WEIGHT = 0.1
"""Easy points keep this much weight, or the modes would fit the hard ones alone."""
OUTPUT_POINTS = 32
"""The points whose responses order the modes for outputs. Each needs its adjoint responses."""
DEFINITE = 1e-14
"""Added to a Gram matrix with entries up to 1, whose least eigenvalues are rounding."""
ENOUGH = 1.1
"""Another order is tried only if it may save this factor of the modes."""
WHITENING_LIMIT = 1e6
"""Modes are made orthonormal in the mass matrix if its condition number is below this."""


@dataclass(frozen=True, eq=False)
class Compression:
    """``ordering`` ``(rich, rich)`` recombines the modes; the first ``cut.index`` suffice."""

    ordering: Array
    cut: Truncation


def compress(context: Context, space: GlobalSpace, max_modes: int | None) -> Compression:
    """Order the rich modes, and cut them off."""
    modes = space.projection.modes
    if modes == 0:
        return Compression(
            np.zeros((0, 0)), Truncation(0, None, np.zeros(len(context.goal.limits)))
        )
    search = _ModeOrdering(context, space, min(modes, max_modes or modes))
    ordering, guess = search.ordering()
    model = search.family(ordering, search.measure)
    family = Family(
        "compact", model, search.fewest, search.most, search.references, search.count, guess
    )
    return Compression(ordering, truncate(context, family, search.tests))


class _ModeOrdering:
    """Training points with the rich model's responses, and the order of modes that they give."""

    def __init__(self, context: Context, space: GlobalSpace, most: int) -> None:
        self._context, self._rich, self.most = context, space.projection, most
        self.fewest = min(max(len(context.conserved), 1), most)
        self._fixed, modes = context.operators.excitation.fixed, space.projection.modes
        self._fastest = context.design.scales.fastest
        self._rom = self._rich.rom(context.spectrum, self._fastest)
        self.measure = context.measure(space.norm(context.floor), space.basis())
        parameters = context.operators.system.parameters
        self._stiffness, self._mass = self._rich.at(parameters.centre)
        self._solved = self._quick()
        columns = context.design.at(context.visited[-1]).columns
        work = modes**3 * (
            1 + len(context.operators.system.signals.inputs) / INPUTS_PER_EIGENPROBLEM
        )
        room = min(MOST_HISTORY_ENTRIES / (2 * modes * columns), MOST_WORK / work)
        wanted = context.sampler.effort * min(
            POINTS_PER_PARAMETER * (len(parameters) + 1), MOST_POINTS
        )
        self.count = int(max(min(wanted, room), FEWEST_POINTS))
        seen = context.visited
        fitted = self.count if len(seen) > FEW_REGIMES else max(self.count // 2, FEWEST_POINTS)
        if len(seen) > max(room / 2, FEW_REGIMES):
            seen = seen[: self.count // 4] + seen[-self.count // 4 :]
        self.tests = WorstFirst(self.references([*seen, *context.sampler.candidates(fitted)]))
        self._limit = budget.FITTED * budget.cut_share("compact")

    def _quick(self) -> ReducedSystem:
        """The rich model, on a ladder of shifts if that is much cheaper than its eigenproblem."""
        context, rom = self._context, self._rom
        if not worthwhile_ladders(context, rom):
            return rom
        whole = Candidate(rom, sparse.eye_array(rom.size), self.measure)
        points = [*context.sampler.candidates(LADDER_POINTS)]
        quick = rom.with_schedule(converged_schedule(context, whole, points))
        return min(rom, quick, key=online_cost)

    def references(self, points: list[Array]) -> list[Reference]:
        unique = {point.tobytes(): point for point in points}.values()
        self._context.meter.step("solving the rich model")
        return self.measure.references(self._solved, self._context.design, unique)

    def family(self, ordering: Array, measure: LinearMeasure) -> Callable[[int], Candidate]:
        """The model on the first n of the modes ``ordering``, as a function of n."""
        embedding = linalg.block_diag(np.eye(self._fixed), ordering[:, : self.most])
        projection = self._rich.on(ordering[:, : self.most])
        rom = projection.rom(self._context.spectrum, self._fastest)

        def model(modes: int) -> Candidate:
            self._context.meter.step(f"trying {modes} modes")
            return Candidate(rom.leading(modes), embedding[:, : self._fixed + modes], measure)

        return model

    def ordering(self) -> tuple[Array, int]:
        """Combinations ``(rich, rich)`` of the modes, in order, and about how many are needed."""
        goal, tests = self._context.goal, self.tests
        if not tests.references:
            return self._whitened(np.eye(self._rich.modes)), 0
        measure, root = replace(self.measure, goal=Goal(goal.tol)), self._l2_root()
        histories = [test.history[self._fixed :] for test in tests.references]
        factors = histories if root is None else [root @ each for each in histories]
        directions, modes = self._minimax(factors, root, tests, measure)
        enough = min(int(ENOUGH * modes), self.most)
        if not goal.outputs or self._passes(directions, tests, self.measure)(enough):
            return self._whitened(directions), modes
        own, least = self._for_outputs()
        # The field's modes, and then those of both orders in turn.
        turns = np.stack([own, np.roll(directions, -modes, axis=1)], axis=2)
        both = np.hstack([directions[:, :modes], turns.reshape(len(own), -1)])
        least = max(least, modes)
        best, fewest = own, self._needed(own, tests, self.measure, least)
        for order in directions, self._completed(both[:, : len(own)]):
            fewer = int(fewest / ENOUGH)
            if fewer >= least and self._passes(order, tests, self.measure)(fewer):
                best, fewest = order, self._needed(order, tests, self.measure, least, fewer)
        return self._whitened(best), fewest

    def _completed(self, modes: Array) -> Array:
        """An orthonormal basis that starts with what is conserved, and then follows ``modes``."""
        count = len(self._context.conserved)
        return linalg.block_diag(np.eye(count), np.linalg.qr(modes[count:], mode="complete")[0])

    def _passes(
        self, modes: Array, tests: WorstFirst, measure: LinearMeasure
    ) -> Callable[[int], bool]:
        """Whether so many of ``modes`` meet the goal on the hardest tests."""
        model = self.family(self._whitened(modes), measure)
        return lambda count: tests.worst(model(count), self._limit, RANKED) <= self._limit

    def _needed(
        self, modes: Array, tests: WorstFirst, measure: LinearMeasure, least: int = 0, most: int = 0
    ) -> int:
        """To a few per cent, which is enough to compare orders."""
        passes, most = self._passes(modes, tests, measure), most or self.most
        return smallest(passes, max(least, self.fewest), most, 1 + most // 50)

    def _l2_root(self) -> Array | None:
        """The Cholesky factor of the L2 product, or None if the modes are orthonormal in it."""
        operators, gram = self._context.operators, self._rich.gram[self._fixed :, self._fixed :]
        if operators.basis_product is operators.product:
            return None
        return linalg.cholesky((gram + gram.T) / 2 + DEFINITE * np.eye(len(gram)))

    def _for_outputs(self) -> tuple[Array, int]:
        measure = replace(self.measure, goal=replace(self._context.goal, tol=np.inf))
        energy = self._stiffness + self._context.spectrum.shift * self._mass
        try:
            root = linalg.cholesky((energy + energy.T) / 2)
        except linalg.LinAlgError:  # there is no energy
            root = np.eye(len(energy))
        count = min(OUTPUT_POINTS, max(self.count // 3, FEWEST_POINTS))
        tests = WorstFirst(
            self.tests.references[: count // 2] + self.tests.references[count // 2 :][-count // 2 :]
        )
        pairs = [self._output_factors(test, root) for test in tests.references]
        found = []
        # Beside a peak, or with more outputs than inputs, adjoints may cost more than they save.
        outputs, channels = self.measure.outputs, tests.references[0].inputs.channels
        linear = np.count_nonzero(~outputs.is_peak[outputs.owners])
        few = linear <= 1 + (len(channels) if channels else 0) and linear in (
            0,
            len(outputs.owners),
        )
        for weight in (1.0,) if few else (1.0, 0.0):
            factors = [np.hstack([own, weight * adjoint]) for own, adjoint in pairs]
            found.append(self._minimax(factors, root, tests, measure))
        return min(found, key=lambda each: each[1])

    def _output_factors(self, test: Reference, root: Array) -> tuple[Array, Array]:
        """The responses and the adjoint ones in energy coordinates, each scaled to the root of the
        product of their sizes, since an output's error is the product of their errors."""
        context, inputs, outputs = self._context, test.inputs, self.measure.outputs
        system = self._rom.at(test.point[None])
        history = inputs.sample(system.respond(inputs.drive))[0, self._fixed :]
        goal = context.goal
        own = root @ replace(test.scale, always=True, absolute=bool(goal.atol)).weigh(history)
        own *= test.scale.spans[:, 0].min() or 1.0
        atol = goal.limits[1:][outputs.owners] / outputs.factors.clip(1e-300)
        limits = np.where(atol < np.inf, atol, goal.swing_tol * test.output_scale.swings)
        limits[limits == 0] = np.inf
        loads = outputs.rows(test.point)[:, self._fixed :].T / limits
        loads = loads[:, ~outputs.is_peak[outputs.owners]]
        if system.eigen is None:
            adjoint = np.linalg.solve(system.stiffness[0].T, loads)
        else:
            eigen, design = system.eigen, context.design
            shifts = np.append(design.frequencies[::2], design.late_frequencies[::-2])
            states = (eigen.right[0].T @ loads)[:, :, None] / (
                eigen.rates[0, :, None, None] + shifts
            )
            states = states.reshape(len(states), -1)
            states = np.hstack([states, -1j * states])
            adjoint = (
                eigen.left[0].T @ (states if eigen.left.dtype == complex else states.real)
            ).real
        adjoint = root @ adjoint
        sizes = [float(np.linalg.norm(each)) or 1.0 for each in (own, adjoint)]
        return own * np.sqrt(sizes[1] / sizes[0]), adjoint * np.sqrt(sizes[0] / sizes[1])

    def _minimax(
        self, factors: list[Array], root: Array | None, tests: WorstFirst, measure: LinearMeasure
    ) -> tuple[Array, int]:
        """Orthonormal modes in the order of a reweighted POD, and about how many are needed.

        ``factors`` hold each test's responses times ``root``. Projection errors are cheap, and
        stand in for the tests' errors by their ratio under the first, unweighted order.
        """
        # What is conserved comes first in any case, and has the first coordinates under ``root``.
        kept = np.arange(self._rich.modes)[:, None] >= len(self._context.conserved)
        factors = [kept * each for each in factors]
        unit = max(float(np.linalg.norm(each)) for each in factors) or 1.0
        tolerance = FACTOR_CUT * self._context.resolution * (unit if measure.goal.outputs else 1.0)

        def modes_of(directions: Array) -> Array:
            modes = directions if root is None else linalg.solve_triangular(root, directions)
            return self._completed(modes)

        directions = truncated_pod(np.hstack(factors), LEAST_WEIGHT * tolerance)[0]
        count = self._needed(modes := modes_of(directions), tests, measure)
        if count >= directions.shape[1]:
            return modes, count
        tests.worst(self.family(self._whitened(modes), measure)(count))
        # In this order the rows of each factor are graded, so that Gram matrices keep their digits.
        near, far = np.split(directions, [2 * count + 10], axis=1)
        grams = np.array([(own := near.T @ each) @ own.T for each in factors])

        def projection_errors(rotation: Array) -> Array:
            rest = rotation[:, count:]
            return tolerance / 10 + np.sqrt(abs((grams @ rest * rest).sum(axis=(1, 2))))

        weights, rotation = np.ones(len(factors)), np.eye(near.shape[1])
        ratios = np.clip(tests.shares, 1e-3, 1e3) / projection_errors(rotation)
        for _ in range(REWEIGHTINGS):
            weights = weights * np.sqrt(ratios * projection_errors(rotation))
            weights = np.maximum(weights / weights.max(), LEAST_WEIGHT)
            rotation = pod(root_of(np.tensordot(weights**2, grams, 1)).T)[0]
        modes = modes_of(np.hstack([near @ rotation, far]))
        return modes, self._needed(
            modes, tests, measure, 3 * count // 4, count
        ) if measure.goal.outputs else count

    def _whitened(self, directions: Array) -> Array:
        return whitened(directions, self._mass)


def whitened(directions: Array, mass: Array) -> Array:
    """Orthonormal in the ``mass`` matrix, in their order, if that is well enough conditioned."""
    extremes = np.linalg.eigvalsh((mass + mass.T) / 2)[[0, -1]]
    if not extremes[0] > extremes[1] / WHITENING_LIMIT:
        return directions
    gram = directions.T @ mass @ directions
    return linalg.solve_triangular(
        np.linalg.cholesky((gram + gram.T) / 2), directions.T, lower=True
    ).T
