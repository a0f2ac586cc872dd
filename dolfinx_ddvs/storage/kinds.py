"""The only classes that a file can ask for, under names that must never change.

A field's name is part of the format too. A new field needs a default, which older files get.
"""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_ddvs.online import (
    bound,
    compact,
    decomposed,
    estimate,
    excitation,
    expressions,
    interpolated,
    krylov,
    parameters,
    pattern,
    reduced,
    signals,
    stability,
    trials,
)
from dolfinx_ddvs.online.paper import engine, factors, recursion, transforms


@dataclass(frozen=True)
class SavedSpace:
    """What must be the same in the space that a model is loaded on."""

    cell_type: str
    dimension: int
    nodes_per_cell: int
    cells: int
    element: str
    unknowns: int


@dataclass(frozen=True)
class SavedFields:
    """The table of contents of the modes: the chunks of cells, and of each block of the basis."""

    space: SavedSpace
    cell_chunks: int
    block_chunks: tuple[int, ...]


KINDS: dict[str, type] = {
    "model": reduced.Reduced,
    "output": reduced.Output,
    "training": reduced.Training,
    "curve": reduced.Curve,
    "parameters": parameters.ParameterSpace,
    "range": parameters.Range,
    "expr": expressions.Expr,
    "coefficients": expressions.Coefficients,
    "signals": signals.Signals,
    "excitation": excitation.Excitation,
    "spectrum": stability.Spectrum,
    "compact engine": compact.CompactEngine,
    "dense terms": compact.DenseTerms,
    "decomposed engine": decomposed.DecomposedEngine,
    "sparse terms": pattern.SparseTerms,
    "richer model": estimate.RicherModel,
    "known error": estimate.KnownError,
    "schedule": krylov.Schedule,
    "time scales": trials.TimeScales,
    "residual bound": bound.ResidualBound,
    "dual norm": bound.DualNorm,
    "with interpolation": interpolated.WithInterpolation,
    "witnesses": interpolated.Witnesses,
    "fourier engine": engine.FourierEngine,
    "fourier data": factors.DataFactors,
    "fourier signal": transforms.Signal,
    "recursion": recursion.Recursion,
    "recursion step": recursion.Step,
    "space": SavedSpace,
    "fields": SavedFields,
}
