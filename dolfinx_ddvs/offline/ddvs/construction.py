"""The offline stages of `FTVS` and `FTDDVS`: runs of Algorithm 1, joined into a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.offline.ddvs.affine import Samples, SeparatedTerm, negated_product
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyProblem
from dolfinx_ddvs.offline.ddvs.methods import FTDDVS, FTVS
from dolfinx_ddvs.offline.ddvs.schur import Separate, interface_equation
from dolfinx_ddvs.offline.ddvs.scope import require_memory
from dolfinx_ddvs.offline.ddvs.separation import Equation, Separation, separate
from dolfinx_ddvs.offline.ddvs.subdomains import split
from dolfinx_ddvs.online.ddvs.fourier import FourierSystem
from dolfinx_ddvs.online.ddvs.lobatto import lobatto_rule
from dolfinx_ddvs.online.ddvs.recursion import Recursion
from dolfinx_ddvs.symbolic.parameters import ParameterSpace, Range
from dolfinx_ddvs.system.basis import Basis, Block


@dataclass(frozen=True, eq=False)
class GreedyRun:
    """One run of Algorithm 1, without its modes, which for ``X`` are too large to keep.

    ``setting`` names its term count, and ``capped`` says that ``max_modes`` allowed fewer.
    """

    name: str
    setting: str
    recursion: Recursion
    residuals: Array
    capped: bool

    @property
    def count(self) -> int:
        return len(self.recursion.steps)

    @property
    def used_up(self) -> bool:
        return len(self.residuals) == self.count


class Construction:
    """A method's runs of Algorithm 1 on one training set, and the model that they make."""

    def __init__(
        self,
        problem: FrequencyProblem,
        method: FTVS | FTDDVS,
        *,
        tol: float,
        max_modes: int | None,
        seed: int,
    ) -> None:
        self.problem, self.method, self.tol = problem, method, tol
        self.runs: list[GreedyRun] = []
        self._max_modes = max_modes
        self._pieces: list[tuple[Array, Sequence[SeparatedTerm]]] = []

        # Transforms come first, so that a signal without one is refused before any solve.
        data, space = problem.data, problem.system.parameters
        assert method.omega_max is not None and method.n_omega is not None
        self._rule = lobatto_rule(method.n_omega, 0, method.omega_max)
        centre = space.describe(space.centre)
        transforms = [signal.transform(centre, self._rule[0]) for signal in data.signals]
        self._transforms = np.array(transforms, complex).reshape(-1, method.n_omega)
        self._samples = sample(problem, method.omega_max, method.n_train, seed)

    def build(self) -> tuple[FourierSystem, Basis]:
        if self.method.decomposed:
            self._decompose()
        else:
            free, equation = self.problem.undivided()
            self._keep(free.rows, self._separator("n_terms", 1)(equation).modes)
        system = self.problem.system
        self._keep(np.flatnonzero(~system.free), self.problem.lifts, ~system.free)

        blocks = []
        factors: list[int] = []
        for rows, modes in self._pieces:
            columns = len(factors) + np.arange(len(modes))
            blocks.append(Block(rows, columns, np.hstack([mode.array for mode in modes])))
            factors += [mode.first for mode in modes]
        recursions = tuple(run.recursion for run in self.runs if run.count)
        rom = FourierSystem(
            self.problem.data, recursions, np.array(factors, int), *self._rule, self._transforms
        )
        return rom, Basis(system.layout.size, rom.size, tuple(blocks))

    def _decompose(self) -> None:
        """Sections 4.1 to 4.3: S and F, then the interface, then each interior."""
        problem = self.problem
        interface, subdomains = split(problem)
        require_memory(
            subdomains, min(self._terms("n_schur") or self.method.n_train, self.method.n_train)
        )
        filled = [part for part in subdomains if part.interior.layout.global_size]
        levels = len(filled) + bool(interface.layout.global_size)
        on_interface = self._separator("n_interface", levels)

        trace: Sequence[SeparatedTerm] = ()
        if interface.layout.global_size:
            separators = self._separator("n_schur"), self._separator("n_load")
            equation = interface_equation(problem, interface, subdomains, *separators)
            trace = on_interface(equation).modes
            self._keep(interface.rows, trace, interface.layout.indices)

        for part in filled:
            own = [replace(mode, array=mode.array[part.boundary]) for mode in trace]
            load = part.load + negated_product(part.ig, own)
            equation = problem.equation(
                f"interior of {part.name}", part.interior.layout, part.ii, load
            )
            self._keep(part.interior.rows, self._separator("n_interior", levels)(equation).modes)

    def _terms(self, setting: str) -> int | None:
        return getattr(self.method, setting)

    def _separator(self, setting: str, levels: int = 0) -> Separate:
        """Algorithm 1 with a setting's term count. ``levels`` runs share ``max_modes`` evenly."""
        count = self._terms(setting)
        most = wanted = count or self.method.n_train
        if levels and self._max_modes is not None:
            lifts = len(self.problem.lifts)
            if self._max_modes < 2 * levels + lifts:
                raise ValueError(
                    f"max_modes = {self._max_modes} is too few: {type(self.method).__name__} needs "
                    f"{2 * levels + lifts} modes for one term on each part of this problem."
                )
            most = min(most, (self._max_modes - lifts) // (2 * levels))

        def run(equation: Equation) -> Separation:
            separation = separate(equation, self._samples, most, 0.0 if count else self.tol)
            recursion, residuals = separation.recursion, separation.residuals
            self.runs.append(GreedyRun(equation.name, setting, recursion, residuals, most < wanted))
            return separation

        return run

    def _keep(
        self, rows: Array, modes: Sequence[SeparatedTerm], pick: Array | slice = slice(None)
    ) -> None:
        """Make ``modes``, or the entries ``pick`` of each, the solution on ``rows``."""
        if modes:
            self._pieces.append((rows, [replace(mode, array=mode.array[pick]) for mode in modes]))


def sample(problem: FrequencyProblem, omega_max: float, count: int, seed: int) -> Samples:
    """The set Ξ: random samples that fill the frequencies and the parameter ranges evenly."""
    space = ParameterSpace((Range("ω", 0.0, omega_max), *problem.system.parameters.ranges))
    points = space.sample(count, seed)
    return Samples.of(problem.data, points[:, 0], points[:, 1:])
