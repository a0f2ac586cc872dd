"""Graphs of outputs and impedances over time. They need no FEniCSx."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.base.dependencies import require_plotting
from dolfinx_ddvs.online.reduced import Reduced
from dolfinx_ddvs.signals.inputs import Waveform
from dolfinx_ddvs.signals.times import read_times

TIMES, MOST_EDGES = 501, 2000
MOST_AXES, MOST_IN_LEGEND = 3, 10
"""For the outputs, and as many for the inputs."""
BAND = 5, 50, 95
DUTIES = 0.5, 0.2, 0.1, 0.05, 0.02, 0.01


def plot_outputs(
    reduced: Reduced,
    cases: Sequence[Mapping[str, Any]],
    output: Callable[[str, Array], Array],
    names: Iterable[str] | None,
    times: Any,
) -> Any:
    """``output`` gives one curve, or a row for each sample, which are drawn as a band. The
    ``cases`` are the inputs of one batch of samples after another."""
    inputs = cases[0]
    if reduced.t_end is None:
        raise ValueError("This solution is steady, so nothing moves. Use solution.output(name).")
    if times is None:
        edges = [x.pieces.edges[0] for x in inputs.values() if isinstance(x, Waveform)]
        own = np.unique(np.concatenate([[0.0], *edges]))
        own = own if len(own) <= MOST_EDGES else own[:1]
        times = np.union1d(np.linspace(0, reduced.t_end, TIMES), [own, own * (1 - 1e-9)])
    grid = np.sort(read_times(times, reduced.t_end)[0])
    chosen = (
        [names] if isinstance(names, str) else list(reduced.outputs if names is None else names)
    )
    outputs = {x: output(x, grid) for x in chosen if x in reduced.outputs or x not in inputs}
    driving = {
        name: np.vstack([_rows(each[name], grid) for each in cases])
        for name in inputs
        if name in chosen or not set(chosen) & set(inputs)
    }
    groups = [
        (label, x)
        for label, own in (("outputs", outputs), ("inputs", driving))
        for x in _grouped(own)
    ]
    if not groups:
        raise ValueError("There are no outputs to draw. Name some in Problem(..., outputs=...).")
    figure, column = require_plotting("matplotlib.pyplot").subplots(
        len(groups),
        sharex=True,
        squeeze=False,
        layout="constrained",
        figsize=(7.5, 1.2 + 1.9 * len(groups)),
    )
    banded = False
    for axes, (label, curves) in zip(column[:, 0], groups, strict=True):
        lines = []
        for values in curves.values():
            low, middle, high = np.nanpercentile(values, BAND, axis=0)
            lines += axes.plot(grid, middle, linewidth=1.3)
            if (low < high).any():
                axes.fill_between(
                    grid, low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0
                )
                banded = True
        shown = list(curves) if len(curves) <= MOST_IN_LEGEND else []
        _legend(axes, lines[: len(shown)], shown)
        axes.set_ylabel(label if shown else f"{len(curves)} {label}")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
    column[-1, 0].set_xlabel("t")
    if lost := max((int(np.isnan(x).any(axis=-1).sum()) for x in outputs.values()), default=0):
        figure.suptitle(
            f"{lost} of the samples have no result, and are left out", color="firebrick"
        )
    if banded:
        column[0, 0].set_title(f"Median, and the band from {BAND[0]}% to {BAND[2]}% of the samples")
    return figure


def _rows(signal: Any, times: Array) -> Array:
    return (
        signal.rows(times)
        if isinstance(signal, Waveform)
        else np.outer(signal, np.ones(len(times)))
    )


def _grouped(curves: Mapping[str, Array]) -> list[dict[str, Array]]:
    """Curves share axes unless their values lie apart, as those in other units mostly do."""
    ends = {name: (np.nanmin(each), np.nanmax(each)) for name, each in curves.items()}
    order, gaps, top = sorted(ends, key=ends.__getitem__), [], -np.inf
    for index, name in enumerate(order):
        if index and ends[name][0] - top > 0.2 * max(abs(top), abs(ends[name][0])):
            gaps.append(index)
        top = max(top, ends[name][1])
    groups = np.split(np.arange(len(order)), gaps[: MOST_AXES - 1])
    own = ({order[index] for index in group} for group in groups[::-1] if len(group))
    return [{x: np.atleast_2d(curves[x]) for x in curves if x in group} for group in own]


def _legend(axes: Any, lines: list[Any], labels: list[str]) -> None:
    """Names stay as they are, with dollar signs or a leading underscore."""
    if labels:
        legend = axes.legend(
            lines, ["."] * len(labels), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)


def plot_impedance(times: Array, curve: Callable[[float], Array], title: str, settles: bool) -> Any:
    """``curve`` gives the values at ``times`` for a duty, or for 0 those of a single pulse."""
    figure, axes = require_plotting("matplotlib.pyplot").subplots(
        layout="constrained", figsize=(7.5, 4.5)
    )
    duties, single = DUTIES if settles else (), abs(curve(0.0))
    lines = [axes.loglog(times, abs(curve(duty)), linewidth=1)[0] for duty in duties]
    lines += axes.loglog(times, single, "k", linewidth=2)
    _legend(axes, lines, [*(f"D = {duty:g}" for duty in duties), "single pulse"])
    axes.set(xlabel="pulse length", ylabel="Zth", xlim=times[[0, -1]])
    rising = (np.diff(single) > -1e-3 * single[1:]).all()  # or else its foot is the model's error
    axes.set_ylim(
        max(single.min() / 1.5, (1e-5 if rising else 1e-2) * single.max()), 1.5 * single.max()
    )
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3, which="both")
    return figure
