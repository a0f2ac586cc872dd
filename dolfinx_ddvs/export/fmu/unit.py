"""What an FMU shows to its importer: variables, with their names and start values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.export.names import distinct, identifier, one_line
from dolfinx_ddvs.export.plant import read_outputs
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.trust import limits, require_trusted
from dolfinx_ddvs.symbolic.expressions import Expr

RESERVED = ("time",)
"""Importers give this name to the time in their results."""


@dataclass(frozen=True)
class Variable:
    """``name`` is the model's and ``label`` the FMU's. An output has no start and no range.

    Beyond ``low`` and ``high`` the FMU warns, and beyond ``least`` and ``greatest`` it fails.
    """

    name: str
    label: str
    start: float = 0.0
    low: float = -np.inf
    high: float = np.inf
    least: float = -np.inf
    greatest: float = np.inf


@dataclass(frozen=True, eq=False)
class Unit:
    """``title`` is the file's stem. Value references count through the three kinds in turn."""

    reduced: Reduced
    title: str
    parameters: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]

    @property
    def identifier(self) -> str:
        return identifier(self.title, "model")

    @property
    def point(self) -> Array:
        """The parameters' start values ``(1, parameters)``."""
        return np.array([[each.start for each in self.parameters]])


@dataclass(frozen=True, eq=False)
class EngineLayout:
    """What the rest of an FMU needs to know of its engine.

    ``order`` lists the model's coordinates as the engine numbers them, and ``direct`` holds the
    inputs that can move the field at once.
    """

    states: int
    signals: tuple[Expr, ...]
    order: Array
    direct: frozenset[str]


def read_unit(reduced: Reduced, title: str, values: Any, outputs: Sequence[str] | None) -> Unit:
    """A parameter starts at its range's centre, and an input as near 0 as its range allows."""
    space, chosen = reduced.parameters, read_outputs(reduced, outputs)
    ranges = dict.fromkeys(reduced.inputs, (-np.inf, np.inf))
    ranges |= {each.name: (each.low, each.high) for each in space.ranges + space.input_ranges}
    given = space.describe(space.centre)
    given |= {name: float(np.clip(0.0, *ranges[name])) for name in reduced.inputs}
    if values is not None:
        if not hasattr(values, "keys"):
            space.by_name(values, reduced.inputs)  # which says what is wrong
        given |= {name: values[name] for name in values.keys()}  # noqa: SIM118 (pandas Series)
    point, inputs = reduced.read(given, many=False)
    for name, value in inputs.items():
        if callable(value) or np.ndim(value):
            raise ValueError(
                f"An FMU holds only a start value for the input {name!r}, so that must be one "
                "number. The simulator supplies the signal."
            )
    starts = space.describe(point[0]) | {name: float(inputs[name]) for name in reduced.inputs}
    labels = iter(distinct([*starts, *chosen], one_line, RESERVED))
    require_trusted(reduced, point, inputs, lasting=True)
    hard = ranges | limits(reduced)
    hard = {name: (min(hard[name][0], x), max(hard[name][1], x)) for name, x in starts.items()}
    known = [
        Variable(name, next(labels), start, *ranges[name], *hard[name])
        for name, start in starts.items()
    ]
    results = tuple(Variable(name, next(labels)) for name in chosen)
    return Unit(reduced, title, tuple(known[: len(space)]), tuple(known[len(space) :]), results)
