"""Affine systems for a problem with factors that do not separate.

An interpolant's basis functions are combinations of the factor at a few samples. So their
matrices are the same combinations of the exact term, assembled at those samples by one kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError, ToleranceError
from dolfinx_ddvs.forms.affine import Expand, affine_system
from dolfinx_ddvs.forms.discrete.assembler import SparseVector
from dolfinx_ddvs.forms.discrete.regions import abridged
from dolfinx_ddvs.forms.discrete.terms import Integral, Term
from dolfinx_ddvs.forms.interpolation.candidate_points import Sites, family_sites, sites_of
from dolfinx_ddvs.forms.interpolation.discrete_empirical import Deim
from dolfinx_ddvs.forms.interpolation.empirical import LOOSEST, SLACK, STEP, EimGreedy, Fit
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.graph import Node, apply
from dolfinx_ddvs.forms.statement import Column, FormTerms, Statement, check_finite
from dolfinx_ddvs.forms.summary import formula
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.parallel import collective

EXACT = 1e-9
"""The accuracy in time of a travelling factor in a full-order solve."""

REFUSE_ABOVE = 1e-6
"""A full-order solve that falls this far short of the exact form says so."""

POLE_SEARCHES = 4
"""Sites at which a factor is searched for poles, which sampling would step over."""

SNAPSHOTS_AT_ONCE = 128

T = TypeVar("T")


class Factor:
    """One term's factor of position with parameters or time."""

    def __init__(
        self, statement: Statement, expansion: FormTerms, term: Term[Any], sites: Sites
    ) -> None:
        self.statement, self.expansion, self.term, self.sites = statement, expansion, term, sites
        self.timed = bool(term.mixed.depends & graph.TIME)
        self.in_output = any(expansion is each for each in statement.outputs.values())
        self.empty = not self.on_root(lambda: len(self.sites.values))
        if not self.empty:
            self.on_root(self._require_finite)

    def __str__(self) -> str:
        labels = [each.label for each in self.term.sources if isinstance(each, Integral)]
        place = f" on {abridged([*dict.fromkeys(labels)], 4)}" if labels else ""
        where = self.expansion.where
        where = where if len(where) < 3 else where[0].lower() + where[1:]
        return f"{'the shape' if self.term.family else formula(self.term.mixed)} in {where}{place}"

    def on_root(self, work: Callable[[], T]) -> T:
        """What ``work`` gives or raises on rank 0, on every rank."""
        comm = self.statement.layout.comm
        with collective(comm):
            result = work() if comm.rank == 0 else None
        return comm.bcast(result)

    def greedy(self, fixed: Mapping[Node, float]) -> EimGreedy:
        kind = Deim if graph.is_random(self.term.mixed) and not fixed else EimGreedy
        return kind(self.term.mixed, self.sites, self.statement.t_end, fixed, self.expansion.where)

    def at_site(self, site: Array) -> Node:
        """The factor at one site: a function of parameters and time alone."""
        return graph.substitute(self.term.mixed, dict(zip(self.sites.leaves, site, strict=True)))

    def _require_finite(self) -> None:
        smooth = self.sites.smooth or graph.is_random(self.term.mixed)
        for site in self.sites.values[: 0 if smooth else POLE_SEARCHES]:
            check_finite(self.at_site(site), self.term.mixed, self.statement, self.expansion.where)
        self.greedy({}).screen()

    def columns(self, fit: Fit, snapshots: list[SparseVector], symmetric: bool) -> list[Column]:
        """One column for each magic point, from the term as assembled at the fit's samples."""
        term = self.term
        if not snapshots:
            return self.nothing()
        indices, table = _stacked(snapshots)
        for triangle, lower in ((fit.upper.T, True), (fit.lower.T, False)):
            table = solve_triangular(triangle, table, lower=lower, overwrite_b=True)
        columns = []
        for site, row in zip(fit.magic, table, strict=True):
            value, entries = self.at_site(site), SparseVector(indices, row)
            if self.timed:
                columns.append(Column(term.coefficient, apply("mul", term.signal, value), entries))
            else:
                columns.append(
                    Column(apply("mul", term.coefficient, value), term.signal, entries, symmetric)
                )
        return columns

    def nothing(self) -> list[Column]:
        """A zero column, so that the term's input is an input of every system of the problem."""
        return [Column(self.term.coefficient, self.term.signal, SparseVector.chain([]))]


def _stacked(vectors: list[SparseVector]) -> tuple[Array, Array]:
    """The indices that any of them has, and their values ``(vectors, indices)``."""
    used = np.zeros(max(each.indices.max(initial=-1) for each in vectors) + 1, bool)
    for each in vectors:
        used[each.indices] = True
    indices, position = np.flatnonzero(used), np.cumsum(used) - 1
    table = np.zeros((len(vectors), len(indices)))
    for row, each in zip(table, vectors, strict=True):
        row[position[each.indices]] = each.values
    return indices, table


class _NestedInterpolants:
    """A factor's nested interpolants, with the snapshots assembled so far."""

    def __init__(self, factor: Factor, greedy: EimGreedy) -> None:
        self._factor, self._greedy = factor, greedy
        self._snapshots: list[SparseVector] = []
        self._mixed, self._symmetric = 0, factor.expansion.assembler is factor.statement.matrices
        self.symbols = self._greedy.draws.symbols

    def fit(self, accuracy: float, stride: float = STEP) -> Fit:
        return self._factor.on_root(lambda: self._greedy.fit(accuracy, stride))

    def columns(self, fit: Fit) -> list[Column]:
        if fit.mix is None:
            self._snapshots += map(self._assemble, fit.samples[len(self._snapshots) :])
        elif self._mixed != len(fit.samples):
            self._snapshots, self._mixed = self._modes(fit.samples, fit.mix), len(fit.samples)
        return self._factor.columns(fit, self._snapshots[: len(fit.magic)], self._symmetric)

    def _assemble(self, sample: Array) -> SparseVector:
        factor, matrices = self._factor, self._factor.statement.matrices
        held = graph.leaves(factor.term.mixed, graph.SYMBOLS)
        values = {leaf: sample[self.symbols.index(leaf)] for leaf in held}
        snapshot = factor.expansion.assemble(factor.term, values)
        self._symmetric = self._symmetric and matrices.is_symmetric(snapshot)
        return snapshot

    def _modes(self, samples: Array, mix: Array) -> list[SparseVector]:
        """The samples' snapshots times ``mix``. Only a few of those are held at once."""
        indices, total = np.empty(0, int), np.empty((mix.shape[1], 0))
        for first in range(0, len(samples), SNAPSHOTS_AT_ONCE):
            some = slice(first, first + SNAPSHOTS_AT_ONCE)
            nothing = SparseVector(indices, np.zeros(len(indices)))
            every, table = _stacked([nothing, *map(self._assemble, samples[some])])
            total, earlier = mix[some].T @ table[1:], total
            places = np.searchsorted(every, indices) if len(every) > len(indices) else slice(None)
            total[:, places] += earlier
            indices = every
        return [SparseVector(indices, row) for row in total]


@dataclass(frozen=True, eq=False)
class Interpolated:
    """A system, and the fit of each factor that it approximates."""

    system: AffineSystem
    fits: Mapping[Factor, Fit]

    @staticmethod
    def of(system: AffineSystem, fits: Mapping[Factor, Fit]) -> Interpolated:
        return Interpolated(replace(system, windowed=any(each.timed for each in fits)), fits)


def _alike(term: Term[Any]) -> Any:
    """The same for terms that share an interpolant, so that ``h * (u - 293) * v`` keeps its 0."""
    if graph.is_random(term.mixed) and all(isinstance(each, Integral) for each in term.sources):
        return term.mixed, frozenset((each.rule.kind, each.region) for each in term.sources)
    return object()


class Factors:
    """All factors of a problem that do not separate."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.each: dict[Term[Any], Factor] = {}
        shared: dict[Any, Sites] = {}
        for expansion in statement.expansions:
            for term in expansion.inexact:
                if term.family is not None and term.family not in shared:
                    kernels = expansion.assembler.kernels
                    shared[term.family] = family_sites(term.family, kernels, expansion.where)
                key = term.family or _alike(term)
                shared[key] = sites = shared.get(key) or sites_of(expansion, term)
                self.each[term] = Factor(statement, expansion, term, sites)
        # Compile now, so that a form that FFCx refuses is refused at once.
        for term, factor in self.each.items():
            values = self._values(term, statement.parameters.centre)
            values |= dict.fromkeys(graph.leaves(term.mixed, graph.TIME), statement.t_end or 0.0)
            factor.expansion.assemble(term, values)
        for expansion in [statement.norm, *statement.expansions]:
            expansion.columns  # noqa: B018 (assembles and checks them)

    def _values(self, term: Term[Any], point: Array) -> dict[Node, float]:
        values = self.statement.parameters.describe(point)
        return {leaf: values[leaf.data.name] for leaf in graph.leaves(term.mixed, graph.PARAMETER)}

    def at(self, point: Array, accuracy: float) -> Interpolated:
        """The exact form at ``point``. Only factors that hold time are interpolated, in time."""
        fits: dict[Factor, Fit] = {}

        def expand(term: Term[Any]) -> list[Column]:
            factor, values = self.each[term], self._values(term, point)
            if factor.empty:
                return factor.nothing()
            if not factor.timed:
                return [
                    Column(term.coefficient, term.signal, factor.expansion.assemble(term, values))
                ]
            series = _NestedInterpolants(factor, factor.greedy(values))
            fits[factor] = series.fit(accuracy, stride=100.0)
            return series.columns(fits[factor])

        with graph.deep_recursion():
            return Interpolated.of(affine_system(self.statement, expand), fits)

    def exact_system(self, point: Array) -> AffineSystem:
        exact = self.at(point, EXACT)
        for factor, fit in exact.fits.items():
            if fit.exhausted and fit.error > REFUSE_ABOVE:
                raise ToleranceError(
                    f"The full-order solution follows {factor} only to {fit.error:.1e} of its "
                    f"peak, with {len(fit.magic)} terms. {REMEDY}"
                )
        return exact.system


REMEDY = "Smooth its edges, widen it, or let it move over a shorter distance."


class Interpolation:
    """Systems for all parameters in range, at any accuracy. It keeps what they have in common."""

    def __init__(self, factors: Factors) -> None:
        self._factors = factors

    @cached_property
    def _series(self) -> dict[Factor, _NestedInterpolants]:
        factors = [each for each in self._factors.each.values() if not each.empty]
        greedies = {each.sites: each.greedy({}) for each in factors}
        return {each: _NestedInterpolants(each, greedies[each.sites]) for each in factors}

    def fits(self, accuracy: float, outputs: float | None = None) -> dict[Factor, Fit]:
        """``outputs`` is another accuracy for the factors in outputs."""
        fits = {}
        for factor, series in self._series.items():
            fits[factor] = fit = series.fit(outputs if factor.in_output and outputs else accuracy)
            if not fit.positive:
                raise FormError(
                    f"The factor {factor} does not compress: with {len(fit.magic)} terms, the "
                    "interpolated coefficient is not positive where the true one is. Lower its "
                    f"contrast. {REMEDY}"
                )
            if fit.exhausted and fit.error > SLACK * LOOSEST:
                raise FormError(
                    f"The factor {factor} does not compress: with {len(fit.magic)} terms, "
                    f"its interpolant is still wrong by {fit.error:.0%} of its size. {REMEDY}"
                )
        return fits

    def expansion(
        self, accuracy: float, outputs: float | None = None
    ) -> tuple[Expand, dict[Factor, Fit]]:
        fits = self.fits(accuracy, outputs)

        def expand(term: Term[Any]) -> list[Column]:
            factor = self._factors.each[term]
            return factor.nothing() if factor.empty else self._series[factor].columns(fits[factor])

        return expand, fits

    def system(self, accuracy: float, outputs: float | None = None) -> Interpolated:
        with graph.deep_recursion():
            expand, fits = self.expansion(accuracy, outputs)
            return Interpolated.of(affine_system(self._factors.statement, expand), fits)

    def suspects(self, fits: Mapping[Factor, Fit], starts: Array) -> Array:
        """``starts`` ``(points, parameters)``, moved to where the fits' errors are large.

        Factors that share a parameter take turns, the worst one first.
        """
        points, names = starts.copy(), self._factors.statement.parameters.names
        ranked = sorted(fits, key=lambda factor: -fits[factor].error)
        for index, point in enumerate(points):
            for factor in [*reversed(ranked), ranked[index % len(ranked)]]:
                sample = fits[factor].suspects[index % len(fits[factor].suspects)]
                held = graph.leaves(factor.term.mixed, graph.PARAMETER)
                for leaf, value in zip(self._series[factor].symbols, sample, strict=True):
                    if leaf in held:
                        point[names.index(leaf.data.name)] = value
        return points
