"""Errors in the frequency domain against the number of terms: the paper's equation (5.2)."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import splu

from dolfinx_ddvs import FTDDVS, Problem
from dolfinx_ddvs.offline.ddvs.affine import Samples, combine
from dolfinx_ddvs.offline.ddvs.construction import Construction, sample
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyProblem
from dolfinx_ddvs.offline.ddvs.schur import affine_load, affine_schur
from dolfinx_ddvs.offline.ddvs.separation import Equation, Separation, separate
from dolfinx_ddvs.offline.ddvs.subdomains import Subdomain, split
from dolfinx_ddvs.system.basis import Block

TRAINING_SEED, TEST_SEED = 0, 1
TOL = 1e-4
"""Unused by runs with a fixed count of terms."""


class TermStudy:
    """Mean relative errors on new samples of frequency and parameters, for 1, 2, ... terms."""

    def __init__(self, problem: Problem, method: FTDDVS, samples: int, most: int) -> None:
        self.problem = FrequencyProblem(problem._full_order.system(TOL), method.extension)
        self.method, self.counts = method, range(1, most + 1)
        self.subdomains = split(self.problem)[1]
        test = sample(self.problem, method.omega_max, samples, TEST_SEED)
        # Where the signal's transform is below rounding there is no relative error to take.
        loaded = test.coefficients(self.problem.load).any(axis=0)
        self.test = Samples(test.values[:, loaded], test.phases)

    def run(self) -> dict[str, dict[str, list[float]]]:
        """Curves by label, for each of N_S, N_F, N_Γ and N_I."""
        curves = defaultdict(dict)
        for j, part in enumerate(self.subdomains, 1):
            schur, load = self._exact_schur(part)
            curves["N_S"][f"S_{j}"] = self._affine_errors(affine_schur, part, schur)
            curves["N_F"][f"F_{j}"] = self._affine_errors(affine_load, part, load)
        exact = self._exact_solution()
        curves["N_Γ"]["Γ"] = self._solution_errors("n_interface", exact)[0]
        for j, errors in enumerate(self._solution_errors("n_interior", exact)[1:], 1):
            curves["N_I"][f"D_{j}"] = errors
        return dict(curves)

    def _each(self, terms):
        return (combine(terms, weights) for weights in self.test.coefficients(terms).T)

    def _exact_schur(self, part: Subdomain) -> tuple[np.ndarray, np.ndarray]:
        """``S_j`` and ``F_j - f_Γ`` at each sample, by equations (4.1) and (4.2)."""
        schur, load = [], []
        blocks = map(self._each, (part.ii, part.ig, part.gi, part.gg, part.load))
        for ii, ig, gi, gg, f in zip(*blocks, strict=True):
            factors = splu(ii.tocsc())
            schur.append(gg - gi @ factors.solve(ig.toarray()))
            load.append(-gi @ factors.solve(f))
        return np.array(schur), np.array(load)

    def _affine_errors(self, algorithm, part: Subdomain, exact: np.ndarray) -> list[float]:
        training = sample(self.problem, self.method.omega_max, self.method.n_train, TRAINING_SEED)
        test, runs = Samples(self.test.values, self.test.phases), []

        def first(count: int, equation: Equation) -> Separation:
            """A term never changes the earlier ones, so one run serves every count."""
            if not runs:
                runs.append(separate(equation, training, self.counts[-1]))
                test.follow(runs[0].recursion)
            return replace(runs[0], modes=runs[0].modes[: 2 * count])

        errors = []
        for count in self.counts:
            terms = algorithm(self.problem, part, partial(first, count))
            found = np.tensordot(test.coefficients(terms).T, [term.array for term in terms], 1)
            errors.append(mean_error(found, exact))
        return errors

    def _exact_solution(self) -> np.ndarray:
        free, equation = self.problem.undivided()
        exact = np.zeros((len(self.test), self.problem.system.layout.size), complex)
        systems = zip(self._each(equation.operator), self._each(equation.load), strict=True)
        exact[:, free.rows] = [splu(a.tocsc()).solve(b[:, 0]) for a, b in systems]
        return exact

    def _solution_errors(self, setting: str, exact: np.ndarray) -> list[list[float]]:
        """For the interface and each interior, with the paper's counts but for ``setting``."""
        method = replace(self.method, **{setting: self.counts[-1]})
        rom, basis = Construction(
            self.problem, method, tol=TOL, max_modes=None, seed=TRAINING_SEED
        ).build()
        test = Samples(self.test.values, self.test.phases)
        for recursion in rom.recursions:
            test.follow(recursion)
        coordinates = (test.phases[:, None] * test.values)[rom.rows].T

        def error(block: Block, modes: int) -> float:
            found = coordinates[:, block.columns[:modes]] @ block.values[:, :modes].T
            return mean_error(found, exact[:, block.rows])

        return [[error(block, 2 * count) for count in self.counts] for block in basis.blocks]


def mean_error(found: np.ndarray, exact: np.ndarray) -> float:
    gaps, sizes = (np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (found - exact, exact))
    return float(np.mean(gaps / sizes))
