"""Checks of a small model against a richer one, which is far cheaper than the full order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.offline.scenarios import Scenarios
from dolfinx_ddvs.online.compact import CompactEngine
from dolfinx_ddvs.online.decomposed import DecomposedEngine
from dolfinx_ddvs.online.trials import Trials, squares_in

Responds: TypeAlias = CompactEngine | DecomposedEngine


def history_of(engine: Responds, point: Array, trials: Trials) -> Array:
    """A model's weighted coordinates ``(size, times)``, not finite where it has no solution."""
    try:
        return trials.sample(engine.respond(point[None], trials.drive))[0]
    except np.linalg.LinAlgError:  # a projection of an indefinite operator can be singular
        return np.full((engine.size, sum(len(trial.times) for trial in trials.each)), np.nan)


@dataclass(frozen=True, eq=False)
class Reference:
    """The richer model's ``history`` ``(size, times)`` at ``point``, times ``scale``."""

    point: Array
    trials: Trials
    history: Array
    scale: Array

    @staticmethod
    def of(engine: Responds, gram: Any, scenarios: Scenarios, point: Array) -> Reference:
        trials = scenarios.at(point)
        history = history_of(engine, point, trials)
        scale = trials.unit_scale(squares_in(gram, history))
        with np.errstate(invalid="ignore"):
            return Reference(point, trials, history * scale, scale)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.history).all())

    def sample(self, engine: Responds) -> Array:
        """Another model's history, on the same times and with the same scale."""
        with np.errstate(over="ignore", invalid="ignore"):
            return history_of(engine, self.point, self.trials) * self.scale

    def error(self, engine: Responds, gram: Any, kept: Array | slice) -> float:
        """The error of a model whose coordinates are the richer model's ``kept`` ones."""
        gap = self.history.copy()
        gap[kept] -= self.sample(engine)
        return self.trials.worst(squares_in(gram, gap))


class WorstFirst:
    """Tests models on references, starting with those that failed before."""

    def __init__(self, references: list[Reference]) -> None:
        self.references = references
        self.errors = np.full(len(references), np.inf)

    def add(self, references: list[Reference]) -> None:
        self.references = self.references + references
        self.errors = np.concatenate([self.errors, np.full(len(references), np.inf)])

    def hardest(self, count: int) -> list[Array]:
        """The points with the largest errors so far."""
        return [self.references[i].point for i in np.argsort(-self.errors, kind="stable")[:count]]

    def worst(
        self, error: Callable[[Reference], float], limit: float = np.inf, most: int | None = None
    ) -> float:
        """The largest error on the ``most`` worst references, or the first one above ``limit``."""
        largest = 0.0
        for index in np.argsort(-self.errors, kind="stable")[:most]:
            self.errors[index] = error(self.references[index])
            largest = max(largest, self.errors[index])
            if largest > limit:
                break
        return float(largest)


def smallest(passes: Callable[[int], bool], low: int, high: int) -> int:
    """By bisection, a count in ``[low, high]`` that passes while the one below does not."""
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle + 1, high)
    return high
