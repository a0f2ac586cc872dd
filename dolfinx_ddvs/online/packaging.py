"""A reduced system and its modes, made into all that the online stage needs."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dolfinx_ddvs.online.reduced import Output, Reduced, ReducedSystem
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.basis import Basis

SPARSE_SHARE = 0.25
"""An output of one subdomain touches few local modes, and is stored sparse below this share."""


def package(system: AffineSystem, rom: ReducedSystem, basis: Basis) -> Reduced:
    """Project the outputs on the modes."""
    outputs = {}
    for name, output in system.outputs.items():
        functionals = system.layout.sum(basis.restrict(output.vectors))
        if (
            len(basis.blocks) > 1
            and np.count_nonzero(functionals) < SPARSE_SHARE * functionals.size
        ):
            functionals = sparse.csr_array(functionals)
        outputs[name] = Output(output.coefficients, functionals)
    return Reduced(
        system.parameters, system.inputs or system.signals.inputs, system.t_end, rom, outputs
    )
