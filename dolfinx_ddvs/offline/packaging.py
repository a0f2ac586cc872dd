"""A reduced system and its modes, made into all that the online stage needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from dolfinx_ddvs.offline.hot_nodes import PeakTolerance, Visits, peak_output
from dolfinx_ddvs.online.outputs import Output, PeakOutput, stored
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.system import Simulator
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis


def package(
    system: AffineSystem,
    rom: Simulator,
    basis: Basis,
    tol: float | None = None,
    atol: Mapping[str, float] | None = None,
    visits: Visits | None = None,
    swing_tol: float = 1.0,
) -> Reduced:
    """Project the outputs on the modes. Collective.

    Given the states that it ``visits``, a peak keeps only the nodes that matter to the tolerances.
    """
    outputs: dict[str, Output | PeakOutput] = {}
    for name, output in system.outputs.items():
        functionals = stored(system.layout.sum(basis.restrict(output.vectors)))
        outputs[name] = Output(output.coefficients, functionals, output.factors, output.offset)
    reduced = Reduced(system.parameters, system.inputs, system.t_end, replace(rom, outputs=outputs))
    for name, nodes in system.peaks.items():
        accuracy = None if tol is None else PeakTolerance(tol, (atol or {}).get(name), swing_tol)
        peak = peak_output(nodes, basis, system.layout, reduced, accuracy, visits)
        outputs[name] = replace(peak, motion=nodes.motion)
    return reduced
