"""Hyper-reduction: a few quadrature points, with positive weights, in place of the mesh's.

The weights are fitted to the reduced residual at states that the model visits, as FFCx assembles
it on the whole mesh. Each misfit is weighed by its effect on the solution: a misfit ``r`` that
lasts for a time ``tau`` moves it by ``(J + M / tau)^-1 r``. Further equations, held loosely, keep
``J + M / tau`` itself in all directions, and so keep the model stable. A few random combinations
at each of many states stand for all equations, and on a large mesh a sample stands for all points.

Latent heat enters by its mean rate since the data last jumped, which is smooth where its rate at
one moment is all spikes.

Positive weights from non-negative least squares are the energy-conserving sampling and weighting
(ECSW) of Farhat, Chapman and Avery, Int. J. Numer. Methods Eng. 102 (2015), doi:10.1002/nme.4820.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.fom.nonlinear import MeshEquation
from dolfinx_ddvs.forms.nonlinear.tabulation import Tabulator
from dolfinx_ddvs.linalg.sparse_nnls import sparse_nnls
from dolfinx_ddvs.online.nonlinear.enthalpy import Storage
from dolfinx_ddvs.online.nonlinear.equation import TINY
from dolfinx_ddvs.online.nonlinear.galerkin import GalerkinEquation
from dolfinx_ddvs.online.nonlinear.points import PointRule
from dolfinx_ddvs.system.parallel import collective

FIRST_CANDIDATES, MOST_CANDIDATES = 1500, 24_000
"""Points of each integral that the fit chooses from. It takes more if it stalls."""
FIRST_ROWS, MOST_ROWS = 640, 10_240
ROWS_PER_POINT = 3.0
"""With fewer equations than this for each point, the fit would learn them by heart."""
SLOPE_MISFIT = 0.05
"""The root mean square of the relative changes that the rule may make in the Jacobian."""
WEIGHING_POINTS = 12
"""For each mode, the points of the rough Jacobian that weighs the misfits."""
STATES_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class States:
    """Moments of solutions, in the model's coordinates. Every array has them in front.

    ``ages`` is the time since the data last jumped, when the states were ``origins``. ``allowed``
    ``(members,)`` is the error that the rule may cause.
    """

    factors: Array
    states: Array
    rates: Array
    ages: Array
    allowed: Array
    origins: Array

    def __len__(self) -> int:
        return len(self.ages)

    def __getitem__(self, rows: slice | Array) -> States:
        return States(*(each[rows] for each in vars(self).values()))

    def latent(self, store: Storage, fields: Array | None = None) -> tuple[Array, Array]:
        """The mean rates ``(states, points)`` of a store's heat, and its least capacities.

        A store on the mesh needs the ``fields`` ``(rows, n)`` of the coordinates.
        """
        ends = np.stack([self.origins, self.states])
        ends = ends if fields is None else ends @ fields.T
        enthalpy, values = store.at(self.factors, ends[1]), store.values(ends)
        with np.errstate(all="ignore"):
            least = enthalpy.sensible(values[1], values[1] - values[0])
            return enthalpy.change(*values) / self.ages[:, None], least


class HyperReduction:
    """Fits rules for one problem, and remembers how many candidates and equations that took."""

    def __init__(self, mesh: MeshEquation, seed: int) -> None:
        statement = mesh.statement
        self._mesh, self._layout = mesh, mesh.layout
        kernels, unknown = statement.assembler.kernels, statement.unknown
        self._tabulators = [Tabulator(kernels, unknown, each) for each in statement.integrals]
        self._counts = [sum(self._layout.gather(len(each))) for each in self._tabulators]
        self._random = np.random.default_rng([seed, 2])
        self._local = np.random.default_rng([seed, 3, self._layout.comm.rank])
        self._candidates, self._rows = FIRST_CANDIDATES, FIRST_ROWS

    @property
    def total(self) -> int:
        """The number of quadrature points on the mesh."""
        return sum(self._counts)

    def __call__(
        self, exact: GalerkinEquation, fields: Array, states: States, gauges: Array | None
    ) -> tuple[PointRule, ...]:
        """The rules for ``exact``, on coordinates whose fields are ``(rows, n)``. Collective.

        The ``gauges`` ``(n, k)`` of the error that the rules cause stay near 1.
        """
        if not self._tabulators or not exact.modes:
            return ()
        targets = np.zeros((0, exact.modes))
        while True:
            some = states[: self._rows // 4]
            targets = np.vstack([targets, self._targets(some[len(targets) :], fields, exact.modes)])
            rules = self.candidates(fields, exact.modes)
            fit = None
            with collective(self._layout.comm), np.errstate(all="ignore"):
                if self._layout.comm.rank == 0:
                    fit = self._fit(replace(exact, rules=rules), some, targets, gauges)
            chosen, weights, crowded, met = self._layout.comm.bcast(fit)
            whole = self._candidates >= max(self._counts)
            if whole and (not met or crowded) and len(chosen) > self.total // 2:
                return rules
            if crowded and self._rows < MOST_ROWS:
                self._rows *= 2
            elif met or crowded or self._candidates >= MOST_CANDIDATES:
                break
            elif whole:
                return rules
            else:
                self._candidates *= 2
        starts, kept = np.cumsum([0, *map(len, rules)]), []
        for rule, start in zip(rules, starts, strict=False):
            if (own := (start <= chosen) & (chosen < start + len(rule))).any():
                kept.append(rule.take(chosen[own] - start, weights[own]))
        return tuple(kept)

    def candidates(self, fields: Array, modes: int) -> tuple[PointRule, ...]:
        """Rules to choose from. They are exact if the mesh has few enough points. Collective."""
        on_mesh = self._mesh.statement.source.prolongation.on_mesh(fields)
        pairs = zip(self._tabulators, self._counts, strict=True)
        return tuple(self._sample(*each, on_mesh, modes) for each in pairs)

    def _targets(self, states: States, fields: Array, modes: int) -> Array:
        """The integrals' reduced residuals ``(states, modes)``, on the whole mesh."""
        targets = np.empty((len(states), modes))
        for first in range(0, len(states), STATES_AT_ONCE):
            some = states[first : first + STATES_AT_ONCE]
            loads = np.zeros((len(some), len(fields)))
            on_mesh = some.states @ fields.T, some.rates @ fields.T
            for each in zip(some.factors, *on_mesh, loads, strict=True):
                self._mesh.add_integrals(*each)
            for store in self._mesh.stores:
                loads += store.load(some.latent(store, fields)[0])
            targets[first : first + len(some)] = loads @ fields[:, -modes:]
        return self._layout.sum(targets)

    def _sample(self, tabulator: Tabulator, total: int, fields: Array, modes: int) -> PointRule:
        """Candidates from all ranks, denser where modes bend, weighted to stand for all points."""
        points, chances = np.arange(len(tabulator)), np.ones(len(tabulator))
        if total > self._candidates:
            mixed = fields[:, -modes:] / (self._mesh_sizes(fields[:, -modes:]) + TINY)
            mixed = mixed @ self._random.standard_normal((modes, 6))
            bends = mixed[tabulator.entity_rows].var(axis=1).sum(axis=1)
            shares = 1 / total + bends / tabulator.per_entity / (self._total(bends) + TINY)
            chances = np.minimum(self._candidates / 2 * shares, 1.0).repeat(tabulator.per_entity)
            points = np.flatnonzero(self._local.random(len(chances)) < chances)
        own = tabulator(points, fields, modes)
        parts = self._layout.gather(
            (own.weights / chances[points], own.trials, own.tests, own.fields)
        )
        joined = map(np.concatenate, zip(*parts, strict=True), (0, 2, 1, 1))
        return PointRule(own.integrand, *joined)

    def _total(self, values: Array) -> float:
        return sum(self._layout.gather(float(values.sum())))

    def _mesh_sizes(self, modes: Array) -> Array:
        return np.max(self._layout.gather(abs(modes).max(axis=0, initial=0.0)), axis=0)

    def _fit(
        self, equation: GalerkinEquation, states: States, targets: Array, gauges: Array | None
    ) -> tuple[Array, Array, bool, bool]:
        """The points, their weights, whether they are too many, and whether they fit."""
        random = np.random.default_rng(self._rows)
        rough = replace(
            equation, rules=tuple(_thinned(each, equation.modes, random) for each in equation.rules)
        )
        count = min(-(-self._rows // len(states)), 2 * equation.modes)
        parts = [
            _equations(equation, rough, states[rows], targets[rows], gauges, count, random)
            for first in range(0, len(states), STATES_AT_ONCE)
            for rows in [slice(first, first + STATES_AT_ONCE)]
        ]
        columns, target = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        # A state at which an integrand is not finite teaches nothing.
        if not (finite := np.isfinite(columns).all(axis=0) & np.isfinite(target)).all():
            columns, target = columns[:, finite], target[finite]
        most, tolerance = int(self._rows / ROWS_PER_POINT), np.sqrt(len(target))
        chosen, weights, left = sparse_nnls(columns, target, tolerance, most, random)
        return chosen, weights, len(chosen) >= most, left <= tolerance


def _thinned(rule: PointRule, modes: int, random: np.random.Generator) -> PointRule:
    points = random.permutation(len(rule))[: WEIGHING_POINTS * max(modes, 20)]
    return rule.take(points, rule.weights[points] * len(rule) / len(points))


def _equations(
    equation: GalerkinEquation,
    rough: GalerkinEquation,
    states: States,
    targets: Array,
    gauges: Array | None,
    count: int,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """Columns ``(points, rows)`` and a target ``(rows,)``, in which a misfit of 1 is allowed.

    Each state gives ``count`` rows of the residual, and a quarter as many of the Jacobian.
    """
    modes, size = equation.modes, len(states)
    capacities = [states.latent(store)[1] for store in rough.stores]
    at = states.factors, states.states, states.rates
    stiffness, mass = np.nan_to_num(rough.slopes(*at, capacities))
    inverse = (1 / states.ages)[:, None, None]
    gram = equation.norms.gram[equation.fixed :, equation.fixed :]
    probes = np.linalg.cholesky(gram) @ random.standard_normal((size, modes, count))
    probes /= states.allowed[:, equation.members, None] + TINY
    if gauges is not None and gauges.size:
        picks = random.integers(gauges.shape[1], size=(size, count))
        probes += gauges[equation.fixed :, picks].swapaxes(0, 1)
    # Off the real axis, the shift misses the growth rates of an unstable state. The difference
    # of the two parts is near the real shift's result, both for stiff modes and for slow ones.
    weighing = _solved(stiffness + (1 + 1j) * inverse * mass, probes)
    covectors = (weighing.real - weighing.imag).swapaxes(1, 2)

    left, values, right = np.linalg.svd(stiffness + inverse * mass)
    shape = (2, size, -(-count // 4), modes)
    pairs = random.standard_normal(shape) / np.sqrt(values + 1e-14 * values[:, :1])[:, None]
    directions = np.pad(pairs[0] @ left.swapaxes(1, 2), ((0, 0), (0, 0), (equation.fixed, 0)))
    tests = pairs[1] @ right / (SLOPE_MISFIT * np.sqrt(modes))

    residuals, slopes = [], []
    for rule in equation.rules:
        variables, integrand = rule.variables(*at), rule.integrand
        fluxes = integrand.flux_values(variables)
        moves = rule.unknowns(directions, directions * inverse)
        changes: list[Array | float] = [0.0] * len(integrand.fluxes)
        for (k, j), slope in zip(integrand.slopes, integrand.slope_values(variables), strict=True):
            changes[k] += np.broadcast_to(slope, (size, len(rule)))[:, None] * moves[j]
        for store in rule.stores(equation.members):
            (heat, capacity), own = states.latent(store), store.capacity
            fluxes[own.flux] = fluxes[own.flux] + heat
            changes[own.flux] += capacity[:, None] * moves[own.rate]
        residuals.append(_tested(covectors, rule, fluxes))
        slopes.append(
            sum((tests @ v.T) * change for v, change in zip(rule.tests, changes, strict=True))
        )
    weights = np.concatenate([each.weights for each in equation.rules])
    first, second = (
        np.concatenate(x, axis=2).reshape(-1, len(weights)) for x in (residuals, slopes)
    )
    target = np.append(covectors @ targets[:, :, None], second @ weights)
    return np.vstack([first, second]).T, target


def _tested(covectors: Array, rule: PointRule, fluxes: Sequence[Array]) -> Array:
    shape = (len(covectors), len(rule))
    pairs = zip(rule.tests, fluxes, strict=True)
    return np.asarray(sum((covectors @ v.T) * np.broadcast_to(f, shape)[:, None] for v, f in pairs))


def _solved(matrices: Array, loads: Array) -> Array:
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices) @ loads
