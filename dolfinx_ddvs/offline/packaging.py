"""An engine and its modes, made into all that the online stage needs."""

from __future__ import annotations

from scipy import sparse

from dolfinx_ddvs.fields.basis import Basis
from dolfinx_ddvs.online.reduced import Engine, Output, Reduced
from dolfinx_ddvs.system import AffineSystem

DENSE_ENTRIES = 4096
"""Up to this size a dense product is faster than a sparse one, however many zeros it holds."""


def package(system: AffineSystem, engine: Engine, basis: Basis) -> Reduced:
    """Project the outputs on the modes."""
    outputs = {}
    for name, output in system.outputs.items():
        functionals = system.layout.sum(basis.restrict(output.vectors))
        if len(functionals) > 1 and functionals.size > DENSE_ENTRIES and len(basis.blocks) > 1:
            functionals = sparse.csr_array(functionals)
        outputs[name] = Output(output.coefficients, functionals)
    return Reduced(system.parameters, system.signals.inputs, system.t_end, engine, outputs)
