"""Checks of a small model against a richer one, which is far cheaper than the full order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign
from dolfinx_ddvs.online.compact import CompactSystem
from dolfinx_ddvs.online.decomposed import DecomposedSystem
from dolfinx_ddvs.online.sampled import TrainingInputs, squares_in

BATCH_ENTRIES = 2**17
"""Histories are computed about a megabyte at a time."""

Responds: TypeAlias = CompactSystem | DecomposedSystem


def histories(rom: Responds, cases: Iterable[tuple[Array, TrainingInputs]]) -> Iterator[Array]:
    """A model's weighted coordinates ``(size, times)`` for each point and its trials.

    They are not finite where the model has no solution.
    """
    for trials, run in groupby(cases, key=lambda case: case[1]):
        points = np.array([point for point, _ in run])
        times = sum(len(trial.times) for trial in trials.each)
        batch = max(1, BATCH_ENTRIES // max(rom.size * times, 1))
        for start in range(0, len(points), batch):
            some = points[start : start + batch]
            try:
                yield from trials.sample(rom.respond(some, trials.drive))
            except np.linalg.LinAlgError:  # a projection of an indefinite operator can be singular
                yield from np.full((len(some), rom.size, times), np.nan)


@dataclass(frozen=True, eq=False)
class Reference:
    """The richer model's ``history`` ``(size, times)`` at ``point``, times ``scale``."""

    point: Array
    trials: TrainingInputs
    history: Array
    scale: Array

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.history).all())


def references(
    rom: Responds, gram: Any, scenarios: InputDesign, points: Iterable[Array]
) -> list[Reference]:
    """A model's histories, each trial scaled to the norm 1 in ``gram``."""
    cases, found = [(point, scenarios.at(point)) for point in points], []
    for (point, trials), history in zip(cases, histories(rom, cases), strict=True):
        scale = trials.unit_scale(squares_in(gram, history))
        with np.errstate(invalid="ignore"):
            found.append(Reference(point, trials, history * scale, scale))
    return found


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model to be checked.

    ``embedding`` ``(rich size, size)`` maps its coordinates to the richer model's, on which
    ``gram`` is the L2 product.
    """

    rom: Responds
    embedding: Any
    gram: Any

    def errors(self, tests: Sequence[Reference]) -> list[float]:
        found, cases = [], [(test.point, test.trials) for test in tests]
        for test, history in zip(tests, histories(self.rom, cases), strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                gap = test.history - self.embedding @ (history * test.scale)
            found.append(test.trials.worst(squares_in(self.gram, gap)))
        return found


class WorstFirst:
    """Tests models on references, starting with new ones and those that failed before."""

    def __init__(self, tests: list[Reference]) -> None:
        self.references = tests
        self.errors = np.full(len(tests), np.inf)

    def add(self, tests: list[Reference]) -> None:
        self.references = self.references + tests
        self.errors = np.concatenate([self.errors, np.full(len(tests), np.inf)])

    def hardest(self, count: int) -> list[Reference]:
        """The references with the largest errors so far."""
        return [self.references[i] for i in np.argsort(-self.errors, kind="stable")[:count]]

    def worst(self, candidate: Candidate, limit: float = np.inf, most: int | None = None) -> float:
        """The largest error on the ``most`` worst references, or an early one above ``limit``."""
        order, largest = np.argsort(-self.errors, kind="stable")[:most], 0.0
        count = len(order) if limit == np.inf else 1
        while len(order) and largest <= limit:
            some, order, count = order[:count], order[count:], 3 * count
            self.errors[some] = candidate.errors([self.references[index] for index in some])
            largest = max(largest, self.errors[some].max())
        return float(largest)


def points_of(tests: Iterable[Reference]) -> Array:
    return np.array([test.point for test in tests])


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
    error = tests.worst(candidate(size))
    while error > limit and size < high:
        size = min(size + 1 + size // 40, high)
        error = tests.worst(candidate(size), limit if size < high else np.inf)
    return size
