"""The picture of a model's training. It needs no FEniCSx, so a loaded model has it too."""

from __future__ import annotations

from typing import Any

import numpy as np

from dolfinx_ddvs.base.dependencies import require_plotting
from dolfinx_ddvs.online.reduced import Training

MOST_IN_LEGEND = 12
"""A legend with more curves than this would cover them."""


def plot_convergence(training: Training) -> Any:
    """A Matplotlib figure of each curve's error against its size."""
    figure, axes = require_plotting("matplotlib.pyplot").subplots(layout="constrained")
    # With atol there are errors in several units, so that the curves hold shares of their limits.
    goal, name = (1.0, "goal") if training.atol else (training.tol, f"tol = {training.tol:g}")
    measure = "error over its limit" if training.atol else "relative error"
    axes.axhline(goal, color="black", linestyle="--", label=name)
    for index, curve in enumerate(training.history):
        errors = np.where(curve.errors > 0, curve.errors, np.nan)  # zero has no logarithm
        label = curve.label if index < MOST_IN_LEGEND else None
        axes.plot(curve.sizes, errors, marker="o", markersize=4, label=label)
    axes.set(yscale="log", xlabel="modes or terms", ylabel=measure, title=training.method)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
