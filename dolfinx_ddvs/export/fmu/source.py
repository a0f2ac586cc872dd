"""A whole model as the C header that the runtime includes."""

from __future__ import annotations

import hashlib
import uuid
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddvs.export.fmu.header import Code, Header
from dolfinx_ddvs.export.fmu.linear import write_linear
from dolfinx_ddvs.export.fmu.nonlinear import write_nonlinear
from dolfinx_ddvs.export.fmu.unit import Unit
from dolfinx_ddvs.online.nonlinear.system import SteppedSystem
from dolfinx_ddvs.online.outputs import PeakOutput
from dolfinx_ddvs.symbolic.distributions import RARE, REACH, radius, values_at, widths
from dolfinx_ddvs.symbolic.expressions import Expr, number, walk
from dolfinx_ddvs.symbolic.parameters import ParameterSpace


@dataclass(frozen=True)
class Source:
    """``direct`` holds, for each output, the inputs that can move it at once."""

    text: str
    guid: str
    states: int
    direct: tuple[frozenset[str], ...]


def source_of(unit: Unit) -> Source:
    reduced, header = unit.reduced, Header()
    if isinstance(reduced.rom, SteppedSystem):
        dynamics = write_nonlinear(header, unit, reduced.rom)
    else:
        dynamics = write_linear(header, unit, reduced.rom.linear("FMU"))

    weights: list[Expr] = []
    records, direct = [], []
    rows: list[sparse.csr_array] = []
    for variable in unit.outputs:
        output = reduced.outputs[variable.name]
        count = output.functionals.shape[0]
        if isinstance(output, PeakOutput):
            own: tuple[Expr, ...] = (number(0),)
            functionals = output.at_nodes(np.arange(count))
            peak = True, output.sentinels, output.slack
        else:
            own, functionals = output.weights.expressions, output.functionals
            peak = False, 0, 0.0
        records.append((len(rows), count, *peak, len(weights), variable.label))
        weights += own
        rows.append(sparse.csr_array(functionals)[:, dynamics.order])
        direct.append(dynamics.direct | {n.name for n in walk(own) if n.op == "input"})
    firsts = np.cumsum([0, *(each.shape[0] for each in rows)])
    header.records("Output", "OUTPUT_LIST", [(firsts[k], *rest) for k, *rest in records])
    header.matrix("READING_ROWS", sparse.vstack(rows))

    results = (*dynamics.signals, *weights)
    header.formulas("SIGNAL_FORMULAS", results, reduced.parameters.names + reduced.inputs, True)
    header.variables("PARAMETER_LIST", unit.parameters)
    header.variables("INPUT_LIST", unit.inputs)
    _write_distributions(header, reduced.parameters)
    header.define(
        PARAMETERS=len(unit.parameters),
        INPUTS=len(unit.inputs),
        OUTPUTS=len(unit.outputs),
        READINGS=firsts[-1],
        SIGNALS=len(dynamics.signals),
        SIGNAL_RESULTS=len(results),
        STATES=dynamics.states,
        TIMED=any(node.op == "time" for node in walk(results)),
        WINDOW=float(reduced.t_end or 1),
        HORIZON=float(reduced.horizon),
    )
    guid = str(uuid.UUID(bytes=hashlib.sha256(str(header).encode()).digest()[:16]))
    header.define(GUID=guid, MODEL_PREFIX=Code(f"{unit.identifier}_"))
    return Source(str(header), guid, dynamics.states, tuple(direct))


def _write_distributions(header: Header, space: ParameterSpace) -> None:
    table = []
    for index, quantiles in space.random.items():
        own = values_at(quantiles, np.arange(-REACH, REACH + 1))
        table += [index, *widths(quantiles), *own]
    header.array("double", "DISTRIBUTIONS", table)
    header.define(
        RANDOM=len(space.random), SCORES=REACH, RAREST=radius(len(space.random) or 1, RARE)
    )
