"""Where, and at which point, modes do worst: by their full-order residual, with no such solve.

A copy's residual is turned into the correction that it asks for outside its modes, whose size a few
random probes tell. That only ranks the copies and the points. A test then measures the error.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.network import factoring, pencil_of
from dolfinx_ddvs.offline.assembly.modes import energy_of
from dolfinx_ddvs.offline.assembly.neighbourhoods import Ranges
from dolfinx_ddvs.online.marching.pencil import Pencil
from dolfinx_ddvs.system.network import Network
from dolfinx_ddvs.system.norms import FieldNorm, relative
from dolfinx_ddvs.system.spaces import Joined, Space

PROBES, PATTERNS = 24, 6
"""The probes of a body, and the corners of the signals' ranges that are tried."""


@dataclass(frozen=True)
class Allowance:
    """The error that a field may have: a ``share`` of its size, but at ``most`` so much.

    The size is at least the ``floor`` of its norm.
    """

    share: float = np.inf
    most: float = np.inf
    floor: float = 0.0

    def __and__(self, other: Allowance) -> Allowance:
        """What both allow, above the rounding of both."""
        least = min(self.share, other.share), min(self.most, other.most)
        return Allowance(*least, max(self.floor, other.floor))


@dataclass(frozen=True, eq=False)
class Tile:
    """One matrix in several places: its ``terms``, its ``rows`` among the copies looked at, and the
    coordinates ``(places, size)`` of its ``columns``.

    ``probed`` is ``(shifts, probes, size)``. ``firmness`` ``(shifts, places)`` is its energy in the
    probes, where it joins a copy to itself.
    """

    terms: Array
    rows: Array
    columns: Array
    probed: Array
    firmness: Array


class Residuals:
    """Of the step responses on ``spaces``, one for each body, as transforms at ``shifts``."""

    def __init__(
        self,
        network: Network,
        spaces: Sequence[Space],
        shifts: Array,
        signals: Ranges,
        allowance: Allowance,
        random: np.random.Generator,
    ) -> None:
        self.network, self._shifts, self._signals = network, shifts, signals
        self.spaces, self._allowance = spaces, allowance
        self._probes = {
            k: np.array([_probes(network, k, space, shift, random) for shift in shifts])
            for k, space in enumerate(spaces)
            if space.body.volume
        }
        self._signs = random.choice([-1.0, 1.0], (len(network.excitation.signals), PATTERNS))
        self._signs[:, 0] = 1

    def of(self, joined: Joined, mask: Array, points: list[Array]) -> Array:
        """Shape ``(points, copies)``. The parts in the ``mask`` must be on the ``spaces``."""
        tiles, norm = list(self._tiles(joined, mask)), joined.norm(self._allowance.floor)
        found, pencil = np.zeros((len(points), len(mask))), None
        for row, point in zip(found, points, strict=True):
            pencil = pencil_of(joined, point, like=pencil)
            low, high = self._signals.at(point)
            mix = np.column_stack([low + high, self._signs * (high - low)[:, None]]) / 2
            states, rates = self._transforms(pencil, mix)
            sizes = self._corrections(tiles, mask, point, mix, np.array([states, rates]))
            row[mask] = relative(sizes, self._allowed(norm, states)).max(axis=1)
        return found

    def _tiles(self, joined: Joined, mask: Array) -> Iterator[Tile]:
        network = self.network
        table = network.table[mask[network.table[:, 2]]]
        keys = np.column_stack([table[:, 1], network.body_of[table[:, 2]]])
        keys = np.column_stack([keys, joined.space_of[table[:, 3]]])
        for key in np.unique(keys, axis=0):
            terms, _, rows, others = table[(keys == key).all(axis=1)].T
            matrix, probes = network.matrices[key[0]], self._probes[key[1]]
            space, own = joined.spaces[key[2]], rows == others
            columns = joined.places[joined.starts[others, None] + np.arange(space.size)]
            energies = [(x.T * (matrix @ x.T)).sum() if own.any() else 0.0 for x in probes]
            probed = np.array([x @ matrix @ space.trial for x in probes])
            yield Tile(terms, mask.cumsum()[rows] - 1, columns, probed, np.outer(energies, own))

    def _transforms(self, pencil: Pencil, mix: Array) -> tuple[Array, Array]:
        """The states ``(shifts, size, k)`` times the shifts, and the same for their rates."""
        before, lifted = pencil.initial[:, None] * np.eye(1, mix.shape[1]), pencil.lifts @ mix
        load, impulse = pencil.loads @ mix - pencil.stiffness @ lifted, before - lifted
        impulse, states = pencil.mass @ impulse, []
        for shift in self._shifts:
            states.append(lifted + pencil.solver(shift)(load + shift * impulse))
            pencil.release()
        return np.array(states), self._shifts[:, None, None] * (np.array(states) - before)

    def _corrections(
        self, tiles: list[Tile], mask: Array, point: Array, mix: Array, both: Array
    ) -> Array:
        """From ``both`` transforms, their sizes ``(copies, shifts)`` at the worst signals."""
        network, shifts, excitation = self.network, self._shifts, self.network.excitation
        weights, split = network.weights(point), len(network.stiffness)
        residuals = np.zeros((mask.sum(), len(shifts), PROBES, mix.shape[1]))
        firmness = np.zeros(residuals.shape[:2])
        loads = excitation.loads(point).T * mix[excitation.load_signals]
        copies, columns = network.load_table.T
        for index, probes in self._probes.items():
            own = (mask & (network.body_of == index))[copies]
            probed = np.moveaxis(probes @ network.bodies[index].loads.toarray(), 2, 0)
            each = probed[columns[own], ..., None] * loads[own, None, None]
            np.add.at(residuals, mask.cumsum()[copies[own]] - 1, each)
        for tile in tiles:
            is_mass, factors = tile.terms >= split, weights[tile.terms, None]
            fields = both[1 * is_mass[:, None], :, tile.columns].swapaxes(1, 2)
            np.subtract.at(residuals, tile.rows, tile.probed @ fields * factors[..., None, None])
            factors = factors * np.where(is_mass[:, None], shifts, 1)
            np.add.at(firmness, tile.rows, factors * tile.firmness.T)
        sizes = np.linalg.norm(residuals, axis=2)
        return relative(sizes[..., 0] + sizes[..., 1:].max(axis=2), abs(firmness))

    def _allowed(self, norm: FieldNorm, states: Array) -> Array:
        """For each shift. Early errors count against the size in the window."""
        extremes = np.array([states[..., 0] + sign * states[..., 1] for sign in (1, -1)])
        flat = extremes.reshape(-1, 1, states.shape[1])
        sizes = norm.size(flat, np.ones((len(flat), 1))).reshape(2, -1).max(axis=0)
        window = abs(self._shifts * (self.network.t_end or 0.0) - 1).argmin()
        sizes = np.maximum(sizes, sizes[window]) / np.sqrt(self.network.volumes.sum())
        return np.minimum(self._allowance.share * sizes, self._allowance.most)


def _probes(
    network: Network, index: int, space: Space, shift: float, random: np.random.Generator
) -> Array:
    """Fields ``(probes, rows)`` that read a correction's root mean square from its residual.

    That is once the readings are divided by the probes' energy at the parameters.
    """
    assert space.modes is not None
    free = space.body.free
    energy, modes = energy_of(network, index, shift)[free][:, free], space.modes[free]
    energy.sort_indices()
    loads = random.standard_normal((len(modes), PROBES)) / np.sqrt(PROBES * len(modes))
    fields = factoring(energy, 0, len(modes), True)(energy.data)(loads)
    fields -= modes @ np.linalg.lstsq(modes.T @ (energy @ modes), modes.T @ loads)[0]
    probes = np.zeros((PROBES, len(free)))
    probes[:, free] = fields.T / ((fields * (energy @ fields)).sum() or 1.0)
    return probes
