"""A compact or decomposed model as the data of ``runtime/linear.h``."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.export.channels import levels
from dolfinx_ddvs.export.fmu.header import Header
from dolfinx_ddvs.export.fmu.unit import Dynamics, Unit
from dolfinx_ddvs.export.realisation import INSTANT, ROUNDING, STILL
from dolfinx_ddvs.online.compact import CompactSystem
from dolfinx_ddvs.online.decomposed import DecomposedSystem
from dolfinx_ddvs.symbolic.expressions import Expr, walk


def write_linear(header: Header, unit: Unit, rom: CompactSystem | DecomposedSystem) -> Dynamics:
    excitation, steady = rom.excitation, unit.reduced.t_end is None
    signals, fixed = excitation.signals.expressions, excitation.fixed
    if isinstance(rom, CompactSystem):
        order, coefficients = _dense_terms(header, rom)
    else:
        order, coefficients = _sparse_terms(header, rom)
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
    return Dynamics(states, signals, order, direct)


def _dense_terms(header: Header, rom: CompactSystem) -> tuple[Array, tuple[Expr, ...]]:
    header.pattern("PATTERN", (rom.modes, rom.size), None)
    header.define(REACH=rom.modes)
    for name, terms in ("STIFFNESS_TERMS", rom.stiffness), ("MASS_TERMS", rom.mass):
        header.matrix(name, terms.matrices.reshape(len(terms.matrices), rom.modes * rom.size))
    header.matrix("LOAD_TERMS", rom.loads.T)
    coefficients = rom.stiffness.coefficients.expressions + rom.mass.coefficients.expressions
    return np.arange(rom.size), coefficients


def _sparse_terms(header: Header, rom: DecomposedSystem) -> tuple[Array, tuple[Expr, ...]]:
    """The modes are numbered by reverse Cuthill-McKee, since the engine factors a band."""
    fixed, terms = rom.excitation.fixed, rom.terms
    places = terms.matrix(np.arange(1, len(terms.indices) + 1))
    modes = fixed + reverse_cuthill_mckee(places[fixed:, fixed:])
    order = np.concatenate([np.arange(fixed), modes])
    pattern = sparse.csr_array(places[modes][:, order])
    header.pattern("PATTERN", pattern.shape, pattern)
    block = pattern[:, fixed:].tocoo()
    header.define(REACH=int(abs(block.row - block.col).max(initial=0)))
    values = sparse.csr_array(terms.values)[pattern.data - 1].T.tocsr()
    header.matrix("STIFFNESS_TERMS", values[: len(rom.stiffness)])
    header.matrix("MASS_TERMS", values[len(rom.stiffness) :])
    header.matrix("LOAD_TERMS", rom.loads[modes].T)
    return order, rom.stiffness.expressions + rom.mass.expressions


def _has_massless_modes(unit: Unit, rom: CompactSystem | DecomposedSystem) -> bool:
    """Whether some modes have no time constant at the start values, or at an end of the ranges."""
    space = unit.reduced.parameters
    for point in unit.point, space.low[None], space.high[None]:
        rates = rom.descriptor(point).diagonal.rates
        if abs(rates).max(initial=0.0) * INSTANT > rom.spectrum.shift:
            return True
    return False
