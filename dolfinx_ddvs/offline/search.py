"""The search for the smallest model that stays close to a richer one, linear or not."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.online.system import ReducedSystem

BISECTED = 4
"""The fewest of the hardest tests on which the size is bisected."""
CURVE_POINTS = 8


class Measure(Protocol):
    """Measures what its ``goal`` limits, on the coordinates that the tests' solutions have."""

    @property
    def goal(self) -> Goal: ...

    def on(self, embedding: Any) -> Self:
        """The same on coordinates that ``embedding`` maps to these."""

    def errors(self, rom: Any, embedding: Any, tests: Sequence[Any]) -> Array:
        """Those ``(tests, limits)`` of a `Candidate`, in the order of the goal's limits."""


System = TypeVar("System", bound=ReducedSystem)
Measured = TypeVar("Measured", bound=Measure)
Test = TypeVar("Test")


@dataclass(frozen=True, eq=False)
class Candidate(Generic[System, Measured]):
    """A model to be checked.

    ``embedding`` ``(rich size, size)`` maps its coordinates to those of the ``measure``.
    """

    rom: System
    embedding: Any
    measure: Measured

    def errors(self, tests: Sequence[Any]) -> Array:
        return self.measure.errors(self.rom, self.embedding, tests)

    def leading(self, modes: int) -> Self:
        """On its first ``modes`` modes."""
        rom = self.rom.leading(modes)
        return replace(self, rom=rom, embedding=self.embedding[:, : rom.size])

    def by_itself(self) -> Self:
        """The model as its own richer one, to check variants on the same coordinates against."""
        same = sparse.eye_array(self.rom.size, format="csc")
        return replace(self, embedding=same, measure=self.measure.on(self.embedding))


class WorstFirst(Generic[Test]):
    """Tests models on references, starting with new ones and those that failed before.

    ``shares`` holds each one's latest error as a share of the goal. ``errors`` lists those of
    the tests that the last call of `worst` ran. A ``batch`` of tests costs little more than one.
    """

    def __init__(self, tests: list[Test], batch: int = 1) -> None:
        self.references, self.batch = tests, batch
        self.shares = np.full(len(tests), np.inf)
        self.errors: list[Array] = []

    def add(self, tests: list[Test]) -> None:
        self.references = self.references + tests
        self.shares = np.concatenate([self.shares, np.full(len(tests), np.inf)])

    def hardest(self, count: int) -> list[Test]:
        """The references with the largest errors so far."""
        return [self.references[i] for i in np.argsort(-self.shares, kind="stable")[:count]]

    def worst(self, candidate: Candidate, limit: float = np.inf, most: int | None = None) -> float:
        """The largest share on the ``most`` worst references, or an early one above ``limit``."""
        order, largest = np.argsort(-self.shares, kind="stable")[:most], 0.0
        count, self.errors = len(order) if limit == np.inf else self.batch, []
        while len(order) and largest <= limit:
            some, order, count = order[:count], order[count:], 3 * count
            errors = candidate.errors([self.references[index] for index in some])
            self.errors.extend(errors)
            self.shares[some] = candidate.measure.goal.share(errors)
            largest = max(largest, self.shares[some].max())
        return float(largest)


def smallest(passes: Callable[[int], bool], low: int, high: int, within: int = 1) -> int:
    """By bisection, a count in ``[low, high]`` that passes while one ``within`` below does not."""
    while low + within <= high:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle + 1, high)
    return high


def smallest_model(
    candidate: Callable[[int], Candidate],
    tests: WorstFirst,
    limit: float,
    low: int,
    high: int,
    guess: int = 0,
) -> int:
    """About the smallest size in ``[low, high]`` that meets ``limit`` on all tests, or ``high``.

    A bisection on the hardest tests comes close, around any ``guess``. Galerkin errors do not fall
    monotonically, so from there the size grows by small steps, and the first failure is enough.
    """
    few = max(BISECTED, tests.batch)
    ends = np.clip([0.85 * guess, 1.15 * guess + 1], low, high) if guess else (low, high)
    size = smallest(
        lambda n: tests.worst(candidate(n), limit, few) <= limit, int(ends[0]), int(ends[1])
    )
    share = tests.worst(candidate(size))
    while share > limit and size < high:
        size = min(size + 1 + size // 40, high)
        share = tests.worst(candidate(size), limit if size < high else np.inf)
    return size


def convergence(
    candidate: Callable[[int], Candidate], tests: WorstFirst, first: int, last: int
) -> Curve:
    """The error at the hardest test, of a few models from ``first`` to ``last``."""
    hardest, sizes, errors = WorstFirst(tests.hardest(1)), [], []
    for model in map(
        candidate, np.unique(np.linspace(first, last, CURVE_POINTS).round().astype(int))
    ):
        sizes.append(model.rom.size)
        errors.append(model.measure.goal.shown(hardest.worst(model)))
    return Curve("compressed, at the hardest point", np.array(sizes), np.array(errors))
