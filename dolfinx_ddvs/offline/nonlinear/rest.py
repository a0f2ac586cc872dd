"""Whether a solution that was followed far past the window has come to rest, and when."""

from __future__ import annotations

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.online.nonlinear.equation import ROUNDING
from dolfinx_ddvs.online.nonlinear.estimate import responses
from dolfinx_ddvs.online.nonlinear.history import History
from dolfinx_ddvs.system.norms import FieldNorm

STILL = 0.9
"""A solution is at rest if it stays within the tolerance for this last share of its time. A slow
drift grows with the time, so over millions of windows none can pass for rest."""


def settling_times(history: History, norms: FieldNorm, tolerance: float, least: Array) -> Array:
    """The times ``(samples,)``, in windows, after which the states stay near their last ones.

    Near is within ``tolerance`` of the response, which counts as ``least`` ``(..., members)`` at
    least. The time is infinite for a sample that has failed, or that has not come to rest.
    """
    last = history.states(history.edges[:, -1:])
    allowed = tolerance * np.maximum(responses(history, norms), least)[:, None]
    allowed += ROUNDING * np.sqrt(norms.squares(last))
    away = (np.sqrt(norms.squares(history.values[:, :, 0] - last)) > allowed).any(axis=2)
    times = np.where(away & (np.diff(history.edges) > 0), history.edges[:, 1:], 0.0).max(axis=1)
    resting = (times <= (1 - STILL) * history.edges[:, -1]) & ~history.failed
    return np.where(resting, times / history.window, np.inf)
