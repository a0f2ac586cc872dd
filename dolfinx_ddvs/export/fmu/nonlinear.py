"""A nonlinear or time-varying model as the data of ``runtime/nonlinear.h``."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.errors import warn
from dolfinx_ddvs.export.channels import holds
from dolfinx_ddvs.export.fmu.header import Code, Header
from dolfinx_ddvs.export.fmu.unit import Dynamics, Unit
from dolfinx_ddvs.online.nonlinear.points import PointRule
from dolfinx_ddvs.online.nonlinear.system import STEADY_SHARE, SteppedSystem
from dolfinx_ddvs.symbolic.expressions import walk
from dolfinx_ddvs.symbolic.pointwise import FACTOR, FIELD, UNKNOWN, variable

STEP_SHARE = 0.1
"""Of the model's own tolerance for a step. Co-Simulation takes many more steps, which add up."""


def write_nonlinear(header: Header, unit: Unit, rom: SteppedSystem) -> Dynamics:
    equation, control, signals = rom.equation, rom.control, rom.factors.expressions
    steady, window = rom.factors.t_end is None, rom.factors.t_end or 1.0
    if not steady and (equation.bumpy or rom.factors.bumps.parts):
        warn(
            "A term of this model may have a narrow peak as the unknown or an input changes, as "
            "latent heat does. model.solve looks for it inside each step, but an FMU does not. "
            "Keep the simulator's steps shorter than the time that crossing it takes, and compare "
            "one run with model.solve.",
            UserWarning,
        )
    header.array("int", "FIXED_SIGNALS", [*equation.lifts, *equation.starts])
    header.array("int", "TERM_SIGNALS", equation.terms)
    header.array("int", "TERM_OF_RATE", equation.of_rate)
    header.array("double", "MATRICES", equation.matrices.swapaxes(1, 2))
    header.array("int", "LOAD_SIGNALS", equation.load_terms)
    header.array("double", "LOADS", equation.loads)
    rules = [_rule(header, f"RULE{k}", rule, len(signals)) for k, rule in enumerate(equation.rules)]
    header.records("Rule", "RULE_LIST", rules)
    header.array("double", "GRAMS", equation.norms.grams)
    header.array("int", "MODE_MEMBERS", equation.members)
    header.array("double", "RESPONSES", control.least)
    header.matrix("GAUGES", np.zeros((0, rom.size)) if control.gauges is None else control.gauges.T)
    header.array("double", "ANCHORS", rom.anchors)
    header.array("double", "GUESSES", rom.guesses)
    ranges = rom.parameters.ranges + rom.parameters.input_ranges
    header.array("int", "LOGARITHMIC", [each.log for each in ranges])

    masses = equation.terms[equation.of_rate.astype(bool)]
    varying = any(holds(signals[k], "time", "input") for k in masses)
    varying |= any(any(rule.integrand.rates) for rule in equation.rules)
    header.define(
        ENGINE="nonlinear.h",
        STEADY=steady,
        LIFTS=len(equation.lifts),
        FIXED=equation.fixed,
        MODES=equation.modes,
        MEMBERS=len(equation.norms.grams),
        TERMS=len(equation.terms),
        LOAD_COUNT=len(equation.load_terms),
        RULES=len(rules),
        GUESS_COUNT=len(rom.guesses),
        MASSLESS=equation.algebraic,
        CONSTANT_MASS=not (varying or equation.algebraic),
        TOLERANCE=control.tolerance * (STEADY_SHARE if steady else STEP_SHARE),
        FIRST_STEP=control.first * window,
        LONGEST_STEP=control.longest * window,
    )
    at_once = signals if steady or equation.algebraic else [signals[k] for k in equation.lifts]
    direct = frozenset(node.name for node in walk(at_once) if node.op == "input")
    return Dynamics(0 if steady else equation.modes, signals, np.arange(rom.size), direct)


def _rule(header: Header, name: str, rule: PointRule, signals: int) -> tuple[int | str, ...]:
    """Writes a rule's arrays, and gives the members of its record."""
    integrand = rule.integrand
    counts = {UNKNOWN: len(integrand.rates), FACTOR: signals, FIELD: len(rule.fields)}
    leaves = tuple(variable(kind, k).name for kind, count in counts.items() for k in range(count))
    header.formulas(f"{name}_FLUXES", integrand.fluxes, leaves)
    header.formulas(f"{name}_SLOPES", tuple(integrand.slopes.values()), leaves)
    arrays = [
        ("int", f"{name}_PAIRS", list(integrand.slopes)),
        ("int", f"{name}_OF_RATE", integrand.rates),
        ("double", f"{name}_TRIALS", rule.trials.transpose(2, 0, 1)),
        ("double", f"{name}_TESTS", rule.tests.swapaxes(0, 1) * rule.weights[:, None, None]),
        ("double", f"{name}_FIELDS", rule.fields.T),
    ]
    for array in arrays:
        header.array(*array)
    pointers = [f"&{name}_FLUXES", f"&{name}_SLOPES", *(each for _, each, _ in arrays)]
    return len(rule), counts[UNKNOWN], counts[FIELD], *map(Code, pointers)
