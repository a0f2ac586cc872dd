"""One body's modes: the POD of all its copies' snapshots, in the energy of the body and its joints.

With the joints' terms in the product, a stiff joint gets traces that are accurate enough not to
lock, and one threshold serves all bodies.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.operators import lowest_shift
from dolfinx_ddvs.linalg.gram_schmidt import InnerProduct, Subspace
from dolfinx_ddvs.linalg.pod import gram_root, pod, truncated_pod
from dolfinx_ddvs.system.network import Body, Network
from dolfinx_ddvs.system.spaces import Space

NEW = 1e-10
"""A term of the initial value with less than this share outside the others adds nothing."""
FAINTEST = 1e-8
"""Of all snapshots, the share that is dropped at once."""
ROUNDING = 1e-13
"""Of their level, likewise."""
POINTS = 16


@dataclass(frozen=True, eq=False)
class Modes:
    """A ``space`` whose modes after the pinned ones have falling ``energies``."""

    space: Space
    energies: Array

    def above(self, threshold: float) -> Space:
        return self.space.leading(self.space.pinned + int((self.energies > threshold).sum()))


@dataclass(frozen=True, eq=False)
class Pool:
    """``snapshots`` ``(rows, k)`` of a body, compressed, and without their ``pinned`` part.

    Pinned are the constant, which makes each copy's heat balance exact, and the initial value.
    """

    body: Body
    energy: sparse.csr_array
    pinned: Array
    snapshots: Array

    @staticmethod
    def of(network: Network, index: int) -> Pool:
        body = network.bodies[index]
        fields = np.column_stack([np.ones(len(body.free)), body.fixed[:, body.lifts :].toarray()])
        pinned = Subspace(len(fields), InnerProduct(body.norm))
        for field in (fields * body.free[:, None]).T:
            pinned.extend(field[:, None], NEW)
        energy = energy_of(network, index, lowest_shift(network.t_end))
        return Pool(body, energy, pinned.vectors.copy(), fields[:, :0])

    def with_states(self, space: Space, states: Array) -> Pool:
        """And with ``states`` ``(size, k)`` on ``space``."""
        states, fields = states[space.fixed :], space.trial[:, space.fixed :]
        if space.modes is not None and states.shape[1] > len(states):
            states = np.linalg.qr(states.T, mode="r").T
        new = fields @ states
        level = np.linalg.norm(new)
        new -= self.pinned @ (self.pinned.T @ (self.body.norm @ new))
        both = np.hstack([self.snapshots, new])
        directions, values = truncated_pod(both, FAINTEST * np.linalg.norm(both) + ROUNDING * level)
        return replace(self, snapshots=directions * values)

    @cached_property
    def modes(self) -> Modes:
        """Each has the largest value 1, so that its coordinate is in the field's unit."""
        values, count = np.linalg.norm(self.snapshots, axis=0), self.pinned.shape[1]
        fields = np.hstack([self.pinned, self.snapshots / values])
        gram, energies = fields.T @ (self.energy @ fields), np.zeros(0)
        if len(values):
            shares = np.linalg.lstsq(gram[:count, :count], gram[:count, count:], 1e-10)[0]
            root = gram_root(gram[count:, count:] - gram[count:, :count] @ shares) * values
            directions, energies = pod(root.T)
            ordered = np.linalg.qr(values[:, None] * directions)[0]
            fields = np.hstack([self.pinned, fields[:, count:] @ ordered])
        for _ in range(2 * bool(fields.size)):
            root = linalg.cholesky(fields.T @ (self.body.norm @ fields))
            fields = linalg.solve_triangular(root, fields.T, trans="T").T
        fields = fields * self.body.free[:, None] / abs(fields).max(axis=0)
        return Modes(Space(self.body, fields, count), energies)


def energy_of(network: Network, index: int, shift: float) -> sparse.csr_array:
    """The mean over the body's copies: of its own terms in the middle of the ranges, and of those
    of its connections at their largest. Gains count as losses, so that it is positive."""
    space, table, split = network.parameters, network.table, len(network.stiffness)
    corners = space.from_unit(1.0 * np.random.default_rng(0).integers(2, size=(POINTS, len(space))))
    weights = network.weights(space.centre[None])
    weights[split:] *= shift
    weights = weights[table[:, 0]]
    weights[network.own :] = network.stiffness(corners).max(axis=0)[table[network.own :, 0]]
    own = (table[:, 2] == table[:, 3]) & (network.body_of[table[:, 2]] == index)
    totals = np.bincount(table[own, 1], weights[own]) / (network.body_of == index).sum()
    energy = 0 * network.bodies[index].norm
    for matrix in np.flatnonzero(totals):
        energy = energy + totals[matrix] * network.matrices[matrix]
    energy = (energy + energy.T) / 2
    sums = energy.sum(axis=1)
    return sparse.csr_array(energy + sparse.diags_array(abs(sums) - sums))
