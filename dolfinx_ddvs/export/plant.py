"""A linear model at fixed parameters, as seen from its inputs and outputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.export.channels import Levels, at_values, channel_of, holds, levels, split
from dolfinx_ddvs.export.names import distinct
from dolfinx_ddvs.export.realisation import realise, scaled
from dolfinx_ddvs.export.state_space import StateSpace
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.trust import high_levels, require_trusted
from dolfinx_ddvs.symbolic.expressions import ONE, Expr
from dolfinx_ddvs.system.excitation import finite

EXPORT_SHARE = 0.1
"""The share of the model's own tolerance that an export may add."""


@dataclass(frozen=True)
class Reading:
    """A row of the system's ``y``. Times ``factor``, it is one term of ``output``."""

    output: str
    factor: Expr


@dataclass(frozen=True, eq=False)
class Plant:
    """``system`` takes ``channels`` to ``readings``, at ``point`` ``(1, parameters)``.

    The channels are the model's inputs, then `ONE` if it acts, then expressions of time and
    inputs. Each output's first reading has the factor `ONE`.
    """

    reduced: Reduced
    point: Array
    system: StateSpace
    channels: tuple[Expr, ...]
    levels: Levels
    readings: tuple[Reading, ...]

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.output for each in self.readings))

    @property
    def values(self) -> dict[str, float]:
        return self.reduced.parameters.describe(self.point[0])


def read_outputs(reduced: Reduced, outputs: Sequence[str] | None) -> list[str]:
    """The names that a user chose, or else those of all outputs."""
    if isinstance(outputs, str):
        outputs = [outputs]
    names = list(dict.fromkeys(reduced.outputs if outputs is None else outputs))
    for name in names:
        reduced.output(name)
    if not names:
        raise ValueError(
            "An exported model gives only its outputs, and there are none. "
            + ("Name some in Problem(..., outputs=...)." if outputs is None else "Choose some.")
        )
    return names


def peaks_of(reduced: Reduced) -> list[str]:
    return [name for name, each in reduced.outputs.items() if isinstance(each, PeakOutput)]


def plant_at(reduced: Reduced, values: Any, outputs: Sequence[str] | None, purpose: str) -> Plant:
    """The model at a user's ``values``, for the chosen ``outputs`` or for all that are linear."""
    rom = reduced.rom.linear(purpose)
    names = read_outputs(reduced, outputs)
    peaks = [name for name in names if name in peaks_of(reduced)]
    names = [name for name in names if name not in peaks]
    if peaks and (outputs is not None or not names):
        raise ValueError(
            f"A {purpose} cannot hold the Peak outputs {peaks}, which are not linear. Export to "
            ".fmu, or add a Probe at solution.peak_location and reduce again."
        )
    values = {} if values is None else values
    # Values for inputs do no harm, so that one dict serves model.solve too.
    unused = tuple(name for name in reduced.inputs if name in getattr(values, "keys", tuple)())
    point, _ = reduced.parameters.read_point(values, unused)
    require_trusted(reduced, point, high_levels(reduced), lasting=True)
    reduced.require_lasting_dynamics(point, purpose)
    numbers = reduced.parameters.describe(point[0])

    signals = rom.excitation.signals.expressions
    fixed = [each for each in signals if not holds(each, "input")]
    mixes = [split(each, numbers, fixed) for each in signals]
    readings, offsets = [], []
    rows: list[Array] = []
    for name in names:
        output = cast(Output, reduced.outputs[name])
        terms = {ONE: np.zeros(rom.size)}
        for factor, row in output.parts(point):
            for channel, weight in split(factor, numbers, ()).items():
                terms[channel] = terms.get(channel, 0) + weight * row[0]
        readings += [Reading(name, factor) for factor in terms]
        rows += terms.values()
        offsets.append({} if output.offset is None else split(output.offset, numbers, fixed))
        offsets += [{}] * (len(terms) - 1)

    acting = dict.fromkeys(channel for terms in mixes + offsets for channel in terms)
    first = [*map(channel_of, reduced.inputs), *([ONE] if ONE in acting else [])]
    channels = tuple(dict.fromkeys([*first, *acting]))

    def weights(sums: list[dict[Expr, float]]) -> Array:
        table = [[terms.get(channel, 0.0) for channel in channels] for terms in sums]
        return finite(np.reshape(table, (len(sums), len(channels))))

    system = realise(rom.at(point), finite(np.array(rows)), rom.spectrum.shift)
    system = replace(
        system, B=system.B @ weights(mixes), D=system.D @ weights(mixes) + weights(offsets)
    )
    sizes = levels(channels, reduced, point)
    system = scaled(system, np.ones(len(readings)))
    return Plant(reduced, point, system, channels, sizes, tuple(readings))


def relative_allowance(reduced: Reduced) -> float:
    """The share of each response by which an export may differ from the model."""
    assert reduced.training is not None
    return EXPORT_SHARE * min(reduced.training.tol, reduced.training.swing_tol)


def state_space(plant: Plant) -> StateSpace:
    """The plant with names on its inputs and outputs, if constant matrices describe all of it."""
    for reading in plant.readings:
        if reading.factor != ONE:
            raise ValueError(
                f"A state space has constant matrices, but the output {reading.output!r} "
                f"multiplies the field by {reading.factor}. Choose other outputs with "
                "outputs=[...], or export to .cir or .fmu."
            )
    inputs = plant.reduced.inputs
    fixed = plant.channels[len(inputs) :]
    for channel in fixed:
        if holds(channel, "input"):
            raise ValueError(
                f"A state space has constant matrices, but the model holds {channel}, which is no "
                "constant multiple of an input. Make that whole expression one Input, or export "
                "to .cir or .fmu."
            )
    names = distinct([*inputs, *(str(at_values(each, plant.values)) for each in fixed)])
    return replace(plant.system, inputs=tuple(names), outputs=plant.outputs)
