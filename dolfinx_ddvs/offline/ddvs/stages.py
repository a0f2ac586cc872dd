"""The paper's offline stages as runs of Algorithm 1 that go on from one training point to the next.

A point's samples are its frequencies ``s = σ + i ω``, each with every load that acts there. A load
stands for all signals that it may carry, so no signal needs a transform.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.ddvs import scope
from dolfinx_ddvs.offline.ddvs.affine import Samples, SeparatedTerm
from dolfinx_ddvs.offline.ddvs.complex_solves import ComplexSolver
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyOperator
from dolfinx_ddvs.offline.ddvs.refitted import RefittedModes, Systems, mixed
from dolfinx_ddvs.offline.ddvs.schur import affine_load, affine_schur
from dolfinx_ddvs.offline.ddvs.separation import Equation
from dolfinx_ddvs.offline.ddvs.subdomains import Subdomain, split
from dolfinx_ddvs.online.reduced import Curve
from dolfinx_ddvs.system.parallel import Layout

EXPECTED_MODES = 30
"""About how many modes an ``X`` needs over all frequencies, with one parameter of its own."""
MOST_BYTES = 3e8
"""Beyond this size of all ``X`` and ``S``, their solves take longer than those that they spare."""
MEMORY_SHARE = 0.2
"""They stay in memory beside the snapshots and the rich model."""
SLACK, LOOSEST = 10.0, 1e-2
"""``X`` and ``Y`` may have residuals this much larger, up to the largest of any run. They only
shape the interface's modes, whose coefficients are refitted and checked."""
DENSE_INTERFACE = 150
"""Up to this many unknowns, the interface system is quicker as a dense one."""
MOST_LISTED = 6
"""More subdomains than these share one line of ``print(model)``."""


@dataclass(frozen=True, eq=False)
class Batch:
    """One point's samples: the table of factors ``(rows, frequencies)``, real ``loads``
    ``(rows, k)`` that act at each frequency, and the residual ``tol`` ``(frequencies,)``."""

    factors: Array
    loads: Array
    tol: Array

    @property
    def count(self) -> int:
        return int(self.factors.shape[1])

    @property
    def k(self) -> int:
        return int(self.loads.shape[1])

    def samples(self) -> Samples:
        """The frequencies alone."""
        return Samples(self.factors, np.ones(len(self.factors)))

    def with_loads(self) -> Samples:
        """Each frequency with each load. The last k factors say which load it is."""
        values = np.vstack(
            [self.factors.repeat(self.k, axis=1), np.tile(np.eye(self.k), self.count)]
        )
        return Samples(values, np.ones(len(values)))

    def systems(self, equation: Equation, loads: Array) -> Systems:
        """The operator of ``equation``, with its own ``loads`` ``(rows, frequencies * k)``."""
        matrices = [term.array for term in equation.operator]
        weights = self.samples().coefficients(equation.operator)
        return Systems(matrices, weights, loads[:, None], None, equation.solve)


class WholeDomain:
    """Algorithm 1 on all unknowns together, as in `FTVS`."""

    name, decomposed = "whole-domain VS", False

    def __init__(self, problem: FrequencyOperator) -> None:
        self._free, self._equation = problem.undivided()
        self._expansion = RefittedModes(self._free.layout)

    def solve(self, batch: Batch, by_solves: bool = False) -> Array:
        """The separated solution ``(rows, frequencies * k)``, with the terms that it needs."""
        rows, fields = self._free.rows, np.zeros((len(batch.loads), batch.count * batch.k), complex)
        systems = batch.systems(self._equation, np.tile(batch.loads[rows], batch.count))
        fields[rows] = self._expansion.expand(self._expansion.fit(systems, batch.tol))
        return fields

    def describe(self) -> list[str]:
        return [f"{self._expansion.terms} terms on the whole domain"]

    def curves(self) -> tuple[Curve, ...]:
        return (_curve("on the whole domain", self._expansion),)


@dataclass(frozen=True, eq=False)
class _StageModes:
    modes: list[SeparatedTerm]


class _SubdomainRuns:
    """A subdomain, with the runs for its ``X``, its ``Y`` and its interior solution."""

    def __init__(self, blocks: Subdomain) -> None:
        layout = blocks.interior.layout
        self.blocks, self.filled = blocks, layout.global_size > 0
        self.x: RefittedModes | None = None
        self.y, self.interior = RefittedModes(layout), RefittedModes(layout)


class Decomposition:
    """Sections 4.1 to 4.3, as in `FTDDVS`: S and F, then the interface, then each interior."""

    name, decomposed = "DD-VS", True

    def __init__(self, problem: FrequencyOperator) -> None:
        self._problem = problem
        self._interface, subdomains = split(problem)
        self._parts = [_SubdomainRuns(each) for each in subdomains]
        # The interface system is small, and every rank holds all of it.
        size = self._interface.layout.global_size
        self._trace = RefittedModes(Layout(MPI.COMM_SELF, size, np.zeros(0, int)))
        self._whole: WholeDomain | None = None
        self._affine_points = self._solved_points = 0
        self._too_large = False

    def solve(self, batch: Batch, by_solves: bool = False) -> Array:
        """The separated solution ``(rows, frequencies * k)``, with the terms that it needs.

        ``by_solves`` does without the affine ``S``, as is always done where ``X`` would not fit.
        """
        fields = np.zeros((len(batch.loads), batch.count * batch.k), complex)
        trace, interface = fields[:0], self._interface
        if interface.layout.global_size:
            affine = not by_solves and self._x_fits()
            trace = (self._by_affine_system if affine else self._by_solves)(batch)
            fields[interface.rows] = trace[interface.layout.indices]
        samples = batch.with_loads()
        for part in self._parts:
            if part.filled:
                blocks, rows = part.blocks, part.blocks.interior.rows
                loads = np.tile(batch.loads[rows], batch.count).astype(complex)
                for term, weights in zip(blocks.ig, samples.coefficients(blocks.ig), strict=True):
                    loads -= (term.array @ trace[blocks.boundary]) * weights
                equation = self._problem.equation(
                    blocks.name, blocks.interior.layout, blocks.ii, []
                )
                zeta = part.interior.fit(batch.systems(equation, loads), batch.tol)
                fields[rows] = part.interior.expand(zeta)
        return fields

    def _by_affine_system(self, batch: Batch) -> Array:
        """Algorithms 2 and 3, and Algorithm 1 on the system (4.12) that they give."""
        load = np.tile(self._gathered(batch.loads), batch.count).astype(complex)
        entries = []
        for part in self._parts:
            if len(boundary := part.blocks.boundary):
                schur, eliminated = self._eliminate(part, batch)
                entries.append((boundary, schur))
                load[boundary] += eliminated
        layout = self._trace.layout
        matrices = _assembled(layout.size, entries)
        # S has a term for each product of modes and blocks, so its sum at a sample is far smaller.
        weights = np.vstack([np.eye(batch.count), 1j * np.diag(batch.factors.imag.any(axis=0))])
        systems = Systems(matrices, weights, load[:, None], None, partial(ComplexSolver(), layout))
        self._affine_points += 1
        return self._trace.expand(self._trace.fit(systems, batch.tol))

    def _eliminate(self, part: _SubdomainRuns, batch: Batch) -> tuple[Array, Array | float]:
        """``S_j`` as ``(boundary ** 2, frequencies)``, and ``F_j - f_Γ`` for each load."""

        def separate(expansion: RefittedModes, samples: Samples, equation: Equation) -> _StageModes:
            shares = samples.coefficients(equation.load).reshape(
                len(equation.load), batch.count, -1
            )
            loads = np.stack([term.array for term in equation.load], axis=2)
            systems = replace(batch.systems(equation, loads[:, 0]), loads=loads, shares=shares)
            tol = np.minimum(SLACK * batch.tol, LOOSEST)
            zeta, start = expansion.fit(systems, tol), len(samples.values)
            samples.append(zeta.reshape(expansion.size, len(samples)))
            return _StageModes([SeparatedTerm(c, start + n) for n, c in enumerate(expansion.modes)])

        def summed(terms: list[SeparatedTerm], samples: Samples) -> Array:
            return mixed(np.array([t.array.ravel() for t in terms]).T, samples.coefficients(terms))

        blocks, samples = part.blocks, batch.samples()
        if part.x is None:  # only ``A_ΓI X`` is used, which reads the rows beside the interface
            beside = np.unique(np.concatenate([[], *(term.array.indices for term in blocks.gi)]))
            part.x = RefittedModes(blocks.interior.layout, len(blocks.boundary), beside.astype(int))
        schur = summed(
            affine_schur(self._problem, blocks, partial(separate, part.x, samples)), samples
        )
        first, samples = len(batch.factors), batch.with_loads()
        load = [SeparatedTerm(batch.loads[:, [j]], first + j) for j in range(batch.k)]
        blocks, terms = replace(blocks, load=blocks.interior.restrict(load)), []
        if blocks.load:
            terms = affine_load(self._problem, blocks, partial(separate, part.y, samples))
        return schur, summed(terms, samples) if terms else 0.0

    def _by_solves(self, batch: Batch) -> Array:
        """``S^-1 F`` is the trace of a solve on the whole domain, which eliminates the interiors.

        A run of Algorithm 1 there spares the solves at samples that earlier ones already give.
        """
        self._whole = self._whole or WholeDomain(self._problem)
        exact = self._gathered(self._whole.solve(batch), field=True)
        operators = self._problem.operators
        matrix = operators.terms.combine(abs(batch.factors[1:, 0]))
        sizes = self._gathered(operators.row_sizes(matrix)[:, None], field=True)[:, 0]
        traces = []
        for each, tol in zip(np.split(exact, batch.count, axis=1), batch.tol, strict=True):
            traces.append(self._trace.expand(self._trace.hold(each, tol, sizes)[:, None]))
        self._solved_points += 1
        return np.hstack(traces)

    def _gathered(self, array: Array, field: bool = False) -> Array:
        """The rows of a load or a field on the whole interface."""
        rows, layout = self._interface.rows, self._interface.layout
        own = slice(layout.owned if field else None)
        whole = np.zeros((layout.global_size, array.shape[1]), array.dtype)
        whole[layout.indices[own]] = array[rows[own]]
        return layout.sum(whole)

    def _x_fits(self) -> bool:
        """Whether all ``X`` and ``S`` fit, with room for more terms. If not, they are freed."""
        needed = 0
        for part in self._parts:
            blocks, modes = part.blocks, max(2 * (part.x.size if part.x else 0), EXPECTED_MODES)
            rows = blocks.interior.layout.global_size + len(blocks.gi) * len(blocks.boundary)
            needed += 8 * modes * rows * len(blocks.boundary)
        memory = min(self._interface.layout.gather(scope.available_memory()))
        if needed <= min(MOST_BYTES, MEMORY_SHARE * memory) and not self._too_large:
            return True
        self._too_large = True
        for part in self._parts:
            part.x = None
        return False

    def describe(self) -> list[str]:
        """The counts of terms, as lines for ``print(model)``."""
        parts = [part for part in self._parts if part.filled]
        lines = [f"{self._trace.terms} terms on the interface"]
        if not self._interface.layout.global_size:
            return [f"{sum(part.interior.terms for part in parts)} terms, with no interface"]
        if len(self._parts) <= MOST_LISTED:
            for part in self._parts:
                empty = "" if part.filled else ", which has no interior"
                lines.append(f"{part.interior.terms} terms in {part.blocks.name}{empty}")
        else:
            counts = _span([part.interior.terms for part in self._parts])
            lines.append(f"{counts} terms in each subdomain ({len(self._parts)} of those)")
        if schur := [part.x.terms for part in parts if part.x]:
            loads = _span([part.y.terms for part in parts])
            lines.append(f"{_span(schur)} terms for each Schur complement, {loads} for its load")
        if self._solved_points:
            where = " at some points" if self._affine_points else ""
            lines.append(f"the Schur complement was applied by solves{where}")
        return lines

    def curves(self) -> tuple[Curve, ...]:
        """The relative size of each term, on the interface and in each subdomain."""
        runs = [(f"in {part.blocks.name}", part.interior) for part in self._parts]
        return tuple(
            _curve(*each) for each in [("on the interface", self._trace), *runs] if each[1].terms
        )


def _curve(where: str, run: RefittedModes) -> Curve:
    return Curve(f"relative size of terms {where}", 1 + np.arange(run.terms), np.array(run.errors))


def _assembled(size: int, parts: list[tuple[Array, Array]]) -> list[Any]:
    """The sum of ``R_j^T S_j R_j``: its real part at each frequency, then its imaginary part."""
    places = np.concatenate([(size * rows[:, None] + rows).ravel() for rows, _ in parts])
    values = np.concatenate([schur for _, schur in parts])
    pattern, where = np.unique(places, return_inverse=True)
    summed = [np.bincount(where, each) for each in (*values.real.T, *values.imag.T)]
    if size <= DENSE_INTERFACE:
        return [np.bincount(pattern, each, size**2).reshape(size, size) for each in summed]
    starts = pattern.searchsorted(size * np.arange(size + 1))
    return [sparse.csr_array((each, pattern % size, starts), (size, size)) for each in summed]


def _span(counts: list[int]) -> str:
    return f"{min(counts)} to {max(counts)}" if len(set(counts)) > 1 else str(counts[0])
