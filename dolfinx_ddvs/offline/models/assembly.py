"""The full-order model of an assembly."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.network import pencil_of
from dolfinx_ddvs.linalg.threads import one_blas_thread
from dolfinx_ddvs.offline.assembly.packaging import outputs_of, reduce_network, spectrum_of
from dolfinx_ddvs.offline.budget import Goal
from dolfinx_ddvs.offline.models.interface import Compare, Comparison, TrainingOptions
from dolfinx_ddvs.online.estimate import KnownError
from dolfinx_ddvs.online.marching.solution import MarchedSolution
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.online.sampled import TimeScales
from dolfinx_ddvs.online.system import KnownSolution
from dolfinx_ddvs.online.trajectories import Trajectories
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.network import Network
from dolfinx_ddvs.system.norms import relative, squares_in
from dolfinx_ddvs.system.spaces import Joined, Space

ACCURACY = 1e-7
"""The error in time of a full-order solution, as a share of its largest change."""
VALUES_AT_ONCE = 2**23
EARLIEST = 1e-5
"""The share of the window after a jump from which a comparison is resolved."""


class AssemblyModel:
    """A `FullOrderModel`. Its bases have the rows of one part after another."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._joined = Joined.uniform(network, [Space(body) for body in network.bodies])

    def over(self, t_end: float) -> AssemblyModel:
        network = self._network
        return AssemblyModel(replace(network, excitation=network.excitation.over(t_end)))

    def _solved(self, point: Array, inputs: Mapping[str, Any]) -> tuple[Reduced, MarchedSolution]:
        network, joined = self._network, self._joined
        drive = network.excitation.signals.drive(point[None], inputs)
        with one_blas_thread():
            pencil = pencil_of(joined, point[None], in_turn=False)
            solution = MarchedSolution(pencil, spectrum_of(network), drive, ACCURACY, network.t_end)
        known = KnownSolution(solution, joined.size, outputs=outputs_of(joined))
        data = network.parameters, network.inputs, network.t_end
        return Reduced(*data, known, KnownError(ACCURACY)), solution

    def solve(self, point: Array, inputs: Mapping[str, Any]) -> tuple[Reduced, Basis]:
        return self._solved(point, inputs)[0], self._joined.basis()

    def train(self, goal: Goal, options: TrainingOptions) -> tuple[Reduced, Basis]:
        network = self._network
        if options.method is not None or options.form is not None:
            raise ValueError("An Assembly has one way of training: leave out method and form.")
        ranged = {each.name for each in network.parameters.input_ranges}
        if unranged := [name for name in network.inputs if name not in ranged]:
            raise ValueError(
                f"The inputs of an Assembly need ranges, but {unranged[0]!r} has none. Write "
                "Input(mesh, name, low, high)."
            )
        return reduce_network(network, goal, options.max_modes, options.seed, options.progress)

    def compare(self, reduced: Reduced, basis: Basis) -> Compare:
        network, own, t_end = self._network, self._joined.basis(), self._network.t_end
        assert reduced.estimator is not None
        norm = self._joined.norm(reduced.estimator.norm_floor())
        scales = TimeScales(t_end and 1 / (EARLIEST * t_end))

        def compare(ours: Trajectories, point: Array, inputs: Mapping[str, Any]) -> Comparison:
            start = time.perf_counter()
            known, full = self._solved(point, inputs)
            seconds, (times, roots) = time.perf_counter() - start, scales.quadrature(full.drive)
            missed, squares, means = 0.0, np.zeros((1, 1)), np.zeros((1, 1))
            width = max(1, VALUES_AT_ONCE // own.size)
            for some in (slice(at, at + width) for at in range(0, len(times), width)):
                exact, found = (x.coordinates(times[some])[0] * roots[some] for x in (full, ours))
                squares += norm.column_squares(exact).sum()
                means += norm.means @ exact @ roots[some] / np.linalg.norm(roots)
                for copy, (a, b) in enumerate(zip(own.blocks, basis.blocks, strict=True)):
                    gaps = a.values @ exact[a.columns] - b.values @ found[b.columns]
                    missed += squares_in(network.body(copy).norm, gaps).sum()
            error = relative(np.sqrt(abs(missed)), norm.sizes(squares, means)).item()
            return Comparison(error, seconds, known, np.append(times, t_end) if t_end else None)

        return compare
