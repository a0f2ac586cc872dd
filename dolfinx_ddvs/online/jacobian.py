"""An output's derivatives with respect to the parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.outputs import Output, PeakOutput
from dolfinx_ddvs.online.readout import Solved
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.signals.inputs import take_inputs

NODES = 8
"""A peak's nodes that are taken at once. Each adds its adjoint to a Krylov space."""
ENTRIES = 2**21
"""The size of the largest work array, which bounds the samples taken at once: 16 MB."""


def jacobian(reduced: Reduced, name: str, solved: Solved, times: Array) -> Array:
    """Shape ``(samples, times, parameters)``."""
    output, points = reduced.output(name), solved.points
    sensitivities, batched = reduced.rom.sensitivities, reduced.rom.sensitivities_at_once
    result = np.zeros((len(points), points.shape[1], len(times)))
    if not result.size:
        return result.swapaxes(1, 2)
    size = reduced.rom.size
    if isinstance(output, PeakOutput):
        nodes = solved.peak(output, times)[1]
        for sample, hottest in enumerate(nodes):
            own = points[sample, None], take_inputs(solved.inputs, slice(sample, sample + 1))
            distinct = np.unique(hottest)
            for first in range(0, len(distinct), NODES):
                some = distinct[first : first + NODES]
                when = np.flatnonzero(np.isin(hottest, some))
                slopes = sensitivities(*own, _dense(output.at_nodes(some)), times[when])[0]
                result[sample][:, when] = slopes[
                    :, some.searchsorted(hottest[when]), range(len(when))
                ]
        return result.swapaxes(1, 2)
    weights = output.weights(points, solved.inputs, times)[:, :-1]
    functionals = _dense(output.functionals)
    step = max(1, ENTRIES // (size * (size * points.shape[1] + 4 * len(times)))) if batched else 1
    for first in range(0, len(points) if len(functionals) else 0, step):
        rows = slice(first, first + step)
        own = points[rows], take_inputs(solved.inputs, rows)
        if len(functionals) > 1 and len(own[0]) == 1 and not output.factors:
            result[rows] = sensitivities(*own, weights[first].T @ functionals, times)[:, :, 0]
        else:
            slopes = sensitivities(*own, functionals, times)
            result[rows] = (slopes * weights[rows, None]).sum(axis=2)
    return (result + _of_weights(output, solved, times)).swapaxes(1, 2)


def _of_weights(output: Output, solved: Solved, times: Array) -> Array | float:
    """The part that comes of parameters in the output itself."""
    slopes = output.weights.slopes(solved.points, solved.inputs, times)
    if slopes is None:
        return 0.0
    terms = solved.trajectories.observe(output.functionals, times)
    return (slopes[:, :, :-1] * terms[:, None]).sum(axis=2) + slopes[:, :, -1]


def _dense(functionals: Any) -> Array:
    return functionals.toarray() if sparse.issparse(functionals) else functionals
