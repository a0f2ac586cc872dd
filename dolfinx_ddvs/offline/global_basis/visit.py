"""A full-order solution on the rich modes and their corrections, as a check and as material.

All that is done with it takes coordinates, and no fields but those of the modes that it adds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.full_order import FullSolution
from dolfinx_ddvs.fom.observation import Observation
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct, Subspace
from dolfinx_ddvs.linalg.pod import rank_for, root_of, truncated_pod
from dolfinx_ddvs.linalg.tall import times
from dolfinx_ddvs.offline.checks import LinearMeasure, Reference
from dolfinx_ddvs.offline.context import Context
from dolfinx_ddvs.offline.global_basis.space import GlobalSpace
from dolfinx_ddvs.offline.snapshots import ENERGY_SLACK, Snapshot, energy_scale
from dolfinx_ddvs.online.system import ReducedSystem

AHEAD = 16
"""The corrections are ordered down to this far below what is asked, for the refinements to come."""


@dataclass(frozen=True, eq=False)
class Seen:
    """A solution on the first rich modes, whose field is off by the relative error ``rest``.

    ``outputs`` are those that were watched then, on the mesh.
    """

    reference: Reference
    outputs: Observation
    rest: float

    def errors(self, measure: LinearMeasure, rom: ReducedSystem, embedding: Array) -> Array:
        """Those of a model. ``measure`` is on the rich modes, with the solution's own outputs."""
        history = self.reference.history
        history = np.pad(history, [(0, len(embedding) - len(history)), (0, 0)])
        [errors] = measure.errors(rom, embedding, [replace(self.reference, history=history)])
        errors[0] += self.rest
        return errors


class Taken:
    """A ``snapshot`` on fields of its own, which serves ``space`` as a `Visit` does."""

    def __init__(self, context: Context, space: GlobalSpace, snapshot: Snapshot) -> None:
        self._context, self._space, self._snapshot = context, space, snapshot
        self.inputs = snapshot.inputs

    def errors(self, rom: ReducedSystem) -> Array:
        return self._snapshot.errors(self._context.operators, self._space.basis(), rom)

    def enrich(self, tolerance: float) -> None:
        context = self._context
        self._space.enrich(context.material(self._snapshot), context.spectrum.shift, tolerance)


class Visit:
    """The ``solution`` at ``point``, whose fields start with those of ``space``."""

    def __init__(
        self, context: Context, space: GlobalSpace, point: Array, solution: FullSolution
    ) -> None:
        self._context, self._space, self._solution = context, space, solution
        self._known, self.inputs = len(space.projection.gram), solution.scale.inputs
        outputs = context.outputs.on(context.operators, solution.fields)
        self._measure = LinearMeasure(context.goal, solution.norm, outputs)
        scale, history = context.weighed(solution), solution.history
        self._reference = self._measure.reference(point, scale, solution.modal, history)
        self._outputs = context.outputs
        self._added = Subspace(len(solution.mass) - self._known, InnerProduct())
        self._order, self._sizes, self._reach = np.zeros((0, 0)), np.zeros(0), np.inf
        self._used = 0

    @property
    def _embedding(self) -> Array:
        return linalg.block_diag(np.eye(self._known), self._added.vectors)

    def errors(self, rom: ReducedSystem) -> Array:
        """Those of the rich model, with what has been added since the solve."""
        return self._measure.errors(rom, self._embedding, [self._reference])[0]

    def enrich(self, tolerance: float) -> None:
        """Add the fewest modes that hold the solution to ``tolerance``."""
        if tolerance < self._reach:
            self._reorder(tolerance / AHEAD)
        wanted = rank_for(self._sizes, tolerance)
        new = self._added.extend(self._order[:, self._used : wanted])
        self._used = max(self._used, wanted)
        if new.size:
            self._space.append(times(self._solution.fields[:, self._known :], new))

    def _reorder(self, tolerance: float) -> None:
        solution, history, shift = (
            self._solution,
            self._reference.history,
            self._context.spectrum.shift,
        )
        fixed, own = self._context.operators.excitation.fixed, np.s_[self._known :, self._known :]
        self._reach, self._used = 4 * tolerance, 0
        missing = self._added.remainder(history[self._known :])
        if not missing.any():
            self._order, self._sizes = missing[:, :0], np.zeros(0)
            return
        weights = energy_scale(solution, history[fixed:], shift) / ENERGY_SLACK
        l2 = root_of(solution.norm.gram[own]) @ missing
        energy = root_of((solution.stiffness + shift * solution.mass)[own]) @ missing
        leading, self._sizes = truncated_pod(np.vstack([l2, energy * weights]).T, tolerance)
        self._order = missing @ leading

    def seen(self) -> Seen:
        """What is kept for the final check."""
        reference, embedding = self._reference, self._embedding
        history = embedding.T @ reference.history
        rest = self._added.remainder(reference.history[self._known :])
        grams = [each[self._known :, self._known :] for each in self._solution.norm.grams]
        error = reference.scale.error(rest, grams)
        return Seen(replace(reference, history=history), self._outputs, error)
