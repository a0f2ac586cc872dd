"""The only classes that a file can ask for, under names that must never change.

A field's name is part of the format too: one that the code renames goes into `SAVED_NAMES`. A new
field needs a default, which older files get.
"""

from __future__ import annotations

from dataclasses import dataclass

from dolfinx_ddvs.linalg import krylov, sparse_terms, stability, tiles
from dolfinx_ddvs.online import (
    block_terms,
    bound,
    dense_terms,
    estimate,
    interpolated,
    outputs,
    reduced,
    residual,
    sampled,
    system,
)
from dolfinx_ddvs.online.ddvs import factors, fourier, recursion, transforms
from dolfinx_ddvs.online.marching import system as marched
from dolfinx_ddvs.online.nonlinear import equation, points
from dolfinx_ddvs.online.nonlinear import estimate as stepped_estimate
from dolfinx_ddvs.online.nonlinear import system as stepped
from dolfinx_ddvs.signals import sources, timeline
from dolfinx_ddvs.symbolic import expressions, parameters, pointwise
from dolfinx_ddvs.system import excitation, norms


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
    motion: SavedMotion | None = None

    @property
    def chunks(self) -> int:
        others = 0 if self.motion is None else self.motion.fields.chunks
        return self.cell_chunks + sum(map(abs, self.block_chunks)) + others


@dataclass(frozen=True)
class SavedMotion:
    """A shape: its ``coefficients`` multiply the ``fields``, which are on the geometry's nodes."""

    coefficients: expressions.Coefficients
    fields: SavedFields


@dataclass(frozen=True)
class SavedParts:
    """The same for an assembly. For each of ``names``, ``kinds`` has its index in ``fields``."""

    names: tuple[str, ...]
    kinds: tuple[int, ...]
    fields: tuple[SavedFields, ...]

    @property
    def chunks(self) -> int:
        return sum(each.chunks for each in self.fields)


@dataclass(frozen=True)
class SavedList:
    """The same for each space of a problem that has several."""

    fields: tuple[SavedFields, ...]

    @property
    def chunks(self) -> int:
        return sum(each.chunks for each in self.fields)


KINDS: dict[str, type] = {
    "model": reduced.Reduced,
    "output": outputs.Output,
    "peak": outputs.PeakOutput,
    "training": reduced.Training,
    "curve": reduced.Curve,
    "parameters": parameters.ParameterSpace,
    "range": parameters.Range,
    "expr": expressions.Expr,
    "coefficients": expressions.Coefficients,
    "signals": sources.Signals,
    "excitation": excitation.Excitation,
    "spectrum": stability.Stability,
    "system": system.ReducedSystem,
    "dense operator": dense_terms.DenseTerms,
    "block operator": block_terms.BlockTerms,
    "sparse terms": sparse_terms.SparseTerms,
    "tiles": tiles.Tiles,
    "marched system": marched.MarchedSystem,
    "richer model": estimate.HierarchicalEstimator,
    "known error": estimate.KnownError,
    "schedule": krylov.Schedule,
    "time scales": sampled.TimeScales,
    "residual bound": bound.ResidualBound,
    "field norm": norms.FieldNorm,
    "residual sketch": residual.ResidualSketch,
    "dual norm": bound.DualNorm,
    "with interpolation": interpolated.WithInterpolation,
    "witnesses": interpolated.Witnesses,
    "fourier engine": fourier.FourierSystem,
    "fourier data": factors.DataFactors,
    "fourier signal": transforms.Signal,
    "recursion": recursion.Recursion,
    "recursion step": recursion.Step,
    "stepped system": stepped.SteppedSystem,
    "stepped estimator": stepped_estimate.SteppedEstimator,
    "step control": equation.Control,
    "point rule": points.PointRule,
    "integrand": pointwise.Integrand,
    "factors": timeline.TimedFactors,
    "space": SavedSpace,
    "fields": SavedFields,
    "parts": SavedParts,
    "field list": SavedList,
    "motion": SavedMotion,
}

SAVED_NAMES: dict[str, dict[str, str]] = {
    "model": {"rom": "engine"},
    "richer model": {"rom": "engine"},
    "schedule": {"shifts": "frequencies"},
}
"""For each kind, the fields that have another name in files than in the code."""
