"""Checks of a small model against a richer one, which is far cheaper than the full order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.scales import FieldScale, OutputScale
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.norms import FieldNorm
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.signals.response import take

BATCH_ENTRIES = 2**17
"""Histories are computed about a megabyte at a time."""


def responses(
    rom: ReducedSystem, cases: Iterable[tuple[Array, TrainingInputs]], sampled: bool = True
) -> Iterator[tuple[ModalSolution, Array] | None]:
    """A model's solution for each point and its inputs, or None where it has no solution.

    Each comes with its history, which is empty unless ``sampled``.
    """
    for inputs, run in groupby(cases, key=lambda case: case[1]):
        points = np.array([point for point, _ in run])
        batch = max(1, BATCH_ENTRIES // max(rom.size * inputs.columns, 1))
        for start in range(0, len(points), batch):
            some = points[start : start + batch]
            try:
                modal = rom.respond(some, inputs.drive)
            except np.linalg.LinAlgError:  # a projection of an indefinite operator can be singular
                yield from [None] * len(some)
                continue
            histories = inputs.sample(modal) if sampled else np.zeros((1, 0, 0))
            for index in range(len(some)):
                rows = slice(index, index + 1)
                yield modal.take(rows), take(histories, rows)[0]


@dataclass(frozen=True, eq=False)
class Reference:
    """The richer model at ``point``: its ``history``, weighed by ``scale``, and its outputs."""

    point: Array
    scale: FieldScale
    history: Array
    output_scale: OutputScale
    observed: Array

    @property
    def inputs(self) -> TrainingInputs:
        return self.scale.inputs


@dataclass(frozen=True, eq=False)
class LinearMeasure:
    """Measures what ``goal`` limits, on the coordinates of one model."""

    goal: Goal
    norm: FieldNorm
    outputs: Observation

    def on(self, embedding: Any) -> LinearMeasure:
        """The same on coordinates that ``embedding`` maps to these."""
        outputs = self.outputs.mapped(lambda rows: rows @ embedding)
        return LinearMeasure(self.goal, self.norm.on(embedding), outputs)

    def references(
        self, rom: ReducedSystem, design: InputDesign, points: Iterable[Array]
    ) -> list[Reference]:
        """A model's solutions, without those that are not finite."""
        cases, found = [(point, design.at(point)) for point in points], []
        for (point, inputs), solved in zip(cases, responses(rom, cases), strict=True):
            if solved is None:
                continue
            modal, history = solved
            if (suited := design.adapted(inputs, modal)) is not inputs:
                history = suited.sample(modal)[0]
            observed = suited.observe(modal, self.outputs.rows(point))
            if not (np.isfinite(history).all() and np.isfinite(observed).all()):
                continue
            if (scale := FieldScale.of(suited, self.norm, modal, history)).finite:
                outputs = OutputScale(scale, self.outputs, point, observed, self.goal.swing_tol)
                found.append(Reference(point, scale, scale.weigh(history), outputs, observed))
        return found


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model to be checked.

    ``embedding`` ``(rich size, size)`` maps its coordinates to those of the richer model, on
    which ``measure`` measures.
    """

    rom: ReducedSystem
    embedding: Any
    measure: LinearMeasure

    def errors(self, tests: Sequence[Reference]) -> Array:
        """For each test, the errors that the goal limits."""
        goal, norm = self.measure.goal, self.measure.norm
        outputs = self.measure.outputs.mapped(lambda rows: rows @ self.embedding)
        found = np.zeros((len(tests), len(goal.limits)))
        field = goal.tol < np.inf
        solutions = responses(self.rom, [(test.point, test.inputs) for test in tests], field)
        for errors, test, solved in zip(found, tests, solutions, strict=True):
            if solved is None:
                errors[:] = np.inf
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                if field:
                    gap = self.embedding @ test.scale.weigh(solved[1])
                    errors[0] = test.scale.error(
                        np.subtract(test.history, gap, out=gap), norm.grams
                    )
                if goal.outputs:
                    gap = test.observed - test.inputs.observe(solved[0], outputs.rows(test.point))
                    errors[1:] = test.output_scale.errors(gap)
        return found

    def by_itself(self) -> Candidate:
        """The model as its own richer one, to check variants on the same coordinates against."""
        measure = self.measure.on(self.embedding)
        return replace(self, embedding=sparse.eye_array(self.rom.size), measure=measure)


class WorstFirst:
    """Tests models on references, starting with new ones and those that failed before.

    ``shares`` holds each one's latest error as a share of the goal. ``errors`` lists those of
    the tests that the last call of `worst` ran.
    """

    def __init__(self, tests: list[Reference]) -> None:
        self.references = tests
        self.shares = np.full(len(tests), np.inf)
        self.errors: list[Array] = []

    def add(self, tests: list[Reference]) -> None:
        self.references = self.references + tests
        self.shares = np.concatenate([self.shares, np.full(len(tests), np.inf)])

    def hardest(self, count: int) -> list[Reference]:
        """The references with the largest errors so far."""
        return [self.references[i] for i in np.argsort(-self.shares, kind="stable")[:count]]

    def worst(self, candidate: Candidate, limit: float = np.inf, most: int | None = None) -> float:
        """The largest share on the ``most`` worst references, or an early one above ``limit``."""
        order, largest = np.argsort(-self.shares, kind="stable")[:most], 0.0
        count, self.errors = len(order) if limit == np.inf else 1, []
        while len(order) and largest <= limit:
            some, order, count = order[:count], order[count:], 3 * count
            errors = candidate.errors([self.references[index] for index in some])
            self.errors.extend(errors)
            self.shares[some] = candidate.measure.goal.share(errors)
            largest = max(largest, self.shares[some].max())
        return float(largest)


def points_of(tests: Iterable[Reference]) -> list[Array]:
    return [test.point for test in tests]


def smallest(passes: Callable[[int], bool], low: int, high: int) -> int:
    """By bisection, a count in ``[low, high]`` that passes while the one below does not."""
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle + 1, high)
    return high


def smallest_model(
    candidate: Callable[[int], Candidate], tests: WorstFirst, limit: float, low: int, high: int
) -> int:
    """About the smallest size in ``[low, high]`` that meets ``limit`` on all tests, or ``high``.

    A bisection on the hardest tests comes close. Galerkin errors do not fall monotonically, so
    from there the size grows by small steps, at each of which the first failure is enough.
    """
    size = smallest(lambda n: tests.worst(candidate(n), limit, 4) <= limit, low, high)
    share = tests.worst(candidate(size))
    while share > limit and size < high:
        size = min(size + 1 + size // 40, high)
        share = tests.worst(candidate(size), limit if size < high else np.inf)
    return size
