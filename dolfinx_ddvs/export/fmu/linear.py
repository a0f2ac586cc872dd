"""A linear model as the data of ``runtime/linear.h``."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.export.channels import levels
from dolfinx_ddvs.export.fmu.header import Header
from dolfinx_ddvs.export.fmu.unit import EngineLayout, Unit
from dolfinx_ddvs.export.realisation import INSTANT, ROUNDING, STILL
from dolfinx_ddvs.online.system import ReducedSystem
from dolfinx_ddvs.symbolic.expressions import walk


def write_linear(header: Header, unit: Unit, rom: ReducedSystem) -> EngineLayout:
    excitation, steady = rom.excitation, unit.reduced.t_end is None
    signals, fixed = excitation.signals.expressions, excitation.fixed
    entries, split = rom.terms.entries(), len(rom.terms.stiffness)
    header.pattern("PATTERN", (rom.modes, rom.size), entries.pattern)
    header.define(REACH=entries.reach)
    header.matrix("STIFFNESS_TERMS", entries.values[:split])
    header.matrix("MASS_TERMS", entries.values[split:])
    header.matrix("LOAD_TERMS", entries.loads.T)
    coefficients = rom.terms.stiffness.expressions + rom.terms.mass.expressions
    coefficients += excitation.loads.expressions + excitation.lifts.expressions
    coefficients += excitation.initial.expressions
    header.formulas("COEFFICIENTS", coefficients, unit.reduced.parameters.names)
    header.array("int", "LOAD_SIGNALS", excitation.load_signals)
    starts = [len(signals)] * len(excitation.initial)
    header.array("int", "FIXED_SIGNALS", [*excitation.lift_signals, *starts])

    states, shifts, steps = 0 if steady else rom.size - fixed, np.zeros(0), 0
    if rom.schedule is not None:
        projected = rom.schedule.steps * len(rom.schedule.shifts) * len(excitation.acting)
        if projected < states:
            states, shifts, steps = projected, rom.schedule.shifts, rom.schedule.steps
    header.array("double", "SHIFTS", shifts)
    sizes = levels(signals, unit.reduced, unit.point)
    header.array("double", "SIGNAL_BASES", sizes.bases)
    header.array("double", "SIGNAL_SWINGS", sizes.usual)
    massless, spectrum = not steady and _has_massless_modes(unit, rom), rom.spectrum
    header.define(
        ENGINE="linear.h",
        STEADY=steady,
        FIXED=fixed,
        MODES=rom.size - fixed,
        SHIFT_COUNT=len(shifts),
        KRYLOV_STEPS=steps,
        SHIFT=spectrum.shift or 1.0,
        SYMMETRIC=spectrum.symmetric,
        MASSLESS=massless,
        INSTANT=INSTANT,
        STILL=STILL,
        RATE_ROUNDING=ROUNDING,
        GROWTH_LIMIT=np.inf if spectrum.growth_limit is None else spectrum.growth_limit,
    )
    at_once = signals if steady or massless else [signals[k] for k in excitation.lift_signals]
    direct = frozenset(node.name for node in walk(at_once) if node.op == "input")
    return EngineLayout(states, signals, entries.order, direct)


def _has_massless_modes(unit: Unit, rom: ReducedSystem) -> bool:
    """Whether some modes have no time constant at the start values, or at an end of the ranges."""
    space = unit.reduced.parameters
    for point in unit.point, *space.from_unit(np.outer([0.0, 1.0], np.ones(len(space))))[:, None]:
        rates = rom.at(point).diagonal.rates
        if abs(rates).max(initial=0.0) * INSTANT > rom.spectrum.shift:
            return True
    return False
