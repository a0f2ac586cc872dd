"""The paper's figures."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.paper import histories as h
from benchmarks.paper.tables import Result

PANEL = (3.7, 3.0)
"""Inches."""
INSTANTS = (0.2, 0.8)
STYLES = {
    h.PUBLISHED: {"color": "C0"},
    h.EXACT_SOLVES: {"color": "black", "linestyle": ":"},
    h.ZERO: {"color": "C3"},
    h.AUTOMATIC: {"color": "C1"},
    h.DEFAULT: {"color": "C2", "linestyle": "--"},
}


def panels(rows: int, columns: int, **options) -> tuple[Figure, np.ndarray]:
    figure = Figure((PANEL[0] * columns, PANEL[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def math(symbol: str) -> str:
    return "$" + symbol.replace("Γ", r"\Gamma") + "$"


def finish(axes, xlabel: str, ylabel: str, title: str) -> None:
    axes.set(yscale="log", xlabel=xlabel, ylabel=ylabel, title=title)
    axes.grid(alpha=0.3)


def against_terms(results: list[Result]) -> Figure:
    figure, grid = panels(len(results), len(results[0].curves))
    for result, row in zip(results, grid, strict=True):
        for axes, (symbol, curves) in zip(row, result.curves.items(), strict=True):
            for label, errors in curves.items():
                axes.plot(range(1, len(errors) + 1), errors, "o-", markersize=4, label=math(label))
            finish(axes, math(symbol), "mean relative error", result.example.name)
            axes.xaxis.get_major_locator().set_params(integer=True)
            axes.legend()
    return figure


def by_sample(results: list[Result]) -> Figure:
    figure, grid = panels(1, len(results))
    for result, axes in zip(results, grid[0], strict=True):
        found = result.histories
        for t in INSTANTS:
            errors = found.by_time(h.PUBLISHED)[:, abs(found.times[1:] - t).argmin()]
            axes.plot(errors, ".", label=f"t = {t}")
        axes.plot(found.by_sample(h.PUBLISHED), ".", label="all of [0, T]")
        finish(axes, "sample", "relative error of FTDDVS", result.example.name)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def against_time(results: list[Result]) -> Figure:
    figure, grid = panels(1, len(results))
    for result, axes in zip(results, grid[0], strict=True):
        found = result.histories
        for label, style in STYLES.items():
            axes.plot(found.times[1:], found.by_time(label).mean(axis=0), label=label, **style)
        finish(axes, "t", "mean relative error", result.example.name)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(STYLES))
    return figure


def mean_fields(result: Result) -> Figure:
    """The mean solutions at the last time by method, with one colour scale for each subdomain."""
    means = result.histories.means
    figure, grid = panels(len(means), len(result.triangles))
    for (tag, triangles), column in zip(result.triangles.items(), grid.T, strict=True):
        values = np.array([mean[triangles] for mean in means.values()])
        levels = MaxNLocator(16).tick_values(values.min(), values.max())
        x = result.coordinates[triangles, 0]
        for (label, mean), axes in zip(means.items(), column, strict=True):
            picture = axes.tricontourf(*result.coordinates.T, triangles, mean, levels=levels)
            axes.set(title=f"{label}, $D_{tag}$", xlabel="$x_1$", ylabel="$x_2$")
            axes.set(xlim=(x.min(), x.max()), ylim=(0, 1))
        figure.colorbar(picture, ax=column, label="mean of u at t = 1")
    figure.suptitle(result.example.name)
    return figure


def figures(results: list[Result]) -> Iterator[tuple[str, Figure]]:
    yield "terms", against_terms(results)
    yield "samples", by_sample(results)
    yield "time", against_time(results)
    for result in results:
        yield f"means-{result.example.stem}", mean_fields(result)
