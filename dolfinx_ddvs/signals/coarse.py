"""A few times at which to glance at a response, and short signals that give nearly the same."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.signals.drive import Drive
from dolfinx_ddvs.signals.inputs import Waveform
from dolfinx_ddvs.signals.piecewise import Piecewise
from dolfinx_ddvs.signals.response import respond

CUTS = np.concatenate([[0.0], np.geomspace(1e-4, 0.1, 6), np.linspace(0.2, 1, 6)])
"""The cells of any window, as shares of it."""
QUANTILES, MOST_CUTS = np.linspace(1e-3, 1 - 1e-3, 9), 24
"""Further cuts share out each signal's energy, so that a short pulse has cells of its own."""
BACKWARDS = 4.0 ** -np.arange(6)
"""A mode forgets, so the cells before a time may grow with their distance from it."""


def coarse_rule(drive: Drive, t_end: float | None) -> tuple[Array, Array]:
    """The middles of a few cells, for all samples, and the square roots of their widths."""
    if t_end is None:
        return np.zeros(1), np.ones(1)
    cuts = CUTS * t_end
    if own := [_busy(each.pieces) for each in drive.sources if each.pieces.widths.shape[1] > 1]:
        more = np.unique(own)
        cuts = np.union1d(cuts, more[:: 1 + len(more) // MOST_CUTS])
    return (cuts[1:] + cuts[:-1]) / 2, np.sqrt(np.diff(cuts))


def _busy(pieces: Piecewise) -> Array:
    squares = np.einsum("spkd,spkd->pk", pieces.coefficients, pieces.coefficients)
    energies = (squares * pieces.widths[0, :, None]).cumsum(axis=0)
    shares = (energies / np.where(energies[-1] > 0, energies[-1], 1)).sum(axis=1)
    return np.interp(QUANTILES * shares[-1], np.append(0, shares), pieces.edges[0])


def shortened(waveform: Waveform, times: Array) -> Waveform:
    """A long signal as its means on few cells, which drive a mode much as it does at ``times``."""
    pieces = waveform.pieces
    if pieces.widths.shape[1] <= len(times) * len(BACKWARDS):
        return waveform
    starts = times[:, None] - np.diff(times, prepend=0.0)[:, None] * BACKWARDS[1:]
    edges = np.union1d(starts, [0.0, *times, pieces.edges[0, -1]])
    integrals = respond(pieces, np.zeros((1, 1)), np.ones((1, 1, 1)), None, edges)[:, 0]
    means = np.diff(integrals) / np.diff(edges)
    steps = Piecewise(np.tile(edges, (len(means), 1)), means[:, :, None, None])
    return Waveform(steps, np.hstack([means[:, :1], means]))
