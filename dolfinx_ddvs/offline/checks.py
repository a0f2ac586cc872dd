"""Checks of a linear model against a richer one, which is far cheaper than the full order."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.fom.scales import FieldScale, OutputScale
from dolfinx_ddvs.fom.training_inputs import TrainingInputs
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.sampling.training_inputs import InputDesign
from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.signals.response import take
from dolfinx_ddvs.system.norms import FieldNorm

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
    """The `Measure` of linear models, for all signals in range at once."""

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
        # Where modes oscillate, the frequencies are first adapted to them.
        sampled = rom.spectrum.symmetric or not rom.excitation.signals.inputs
        for (point, inputs), solved in zip(cases, responses(rom, cases, sampled), strict=True):
            if solved is None:
                continue
            modal, history = solved
            if (suited := design.adapted(inputs, modal)) is not inputs or not sampled:
                history = suited.sample(modal)[0]
            if np.isfinite(history).all():
                scale = FieldScale.of(suited, self.norm, modal, history)
                if scale.finite:
                    found.append(self.reference(point, scale, modal, history))
        return [each for each in found if np.isfinite(each.observed).all()]

    def reference(
        self, point: Array, scale: FieldScale, modal: ModalSolution, history: Array
    ) -> Reference:
        observed = scale.inputs.observe(modal, self.outputs.rows(point))
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = OutputScale(scale, self.outputs, point, observed, self.goal.swing_tol)
        return Reference(point, scale, scale.weigh(history), outputs, observed)

    def errors(self, rom: ReducedSystem, embedding: Any, tests: Sequence[Reference]) -> Array:
        goal = self.goal
        outputs = self.outputs.mapped(lambda rows: rows @ embedding)
        found = np.zeros((len(tests), len(goal.limits)))
        field = goal.tol < np.inf
        solutions = responses(rom, [(test.point, test.inputs) for test in tests], field)
        for errors, test, solved in zip(found, tests, solutions, strict=True):
            if solved is None:
                errors[:] = np.inf
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                if field:
                    gap = embedding @ test.scale.weigh(solved[1])
                    np.subtract(test.history, gap, out=gap)
                    errors[0] = test.scale.error(gap, self.norm.products)
                if goal.outputs:
                    gap = test.observed - test.inputs.observe(solved[0], outputs.rows(test.point))
                    errors[1:] = test.output_scale.errors(gap)
        return found


def points_of(tests: Iterable[Reference]) -> list[Array]:
    return [test.point for test in tests]
