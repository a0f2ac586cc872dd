"""True errors, against full-order solutions at parameters that no training has seen."""

from collections.abc import Callable, Sequence

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks.problems import TIMES
from cases.reference import unseen
from dolfinx_ddvs.fom.operators import Operators

Values = dict[str, float]


def fields(solution: ddvs.Solution) -> np.ndarray:
    """The fields ``(times, unknowns)`` at the output times."""
    return np.array([solution.at(t).x.array.real.copy() for t in TIMES])


class Truth:
    """``problem.solve``, which converges in time to 1e-10, at two corners and random points."""

    def __init__(self, problem: ddvs.Problem, model: ddvs.Model, count: int) -> None:
        self.points = unseen(model, count)
        self.states = [fields(problem.solve(values)) for values in self.points]
        self._l2 = Operators(problem._full_order.system()).norm

    def gap(self, states: np.ndarray, exact: np.ndarray) -> float:
        """The relative error in L2 over the domain, summed in squares over the output times."""
        squares = [np.vdot(each.T, self._l2 @ each.T) for each in (states - exact, exact)]
        return float(np.sqrt(squares[0] / squares[1]))

    def errors(
        self, solve: Callable[[Values], np.ndarray], which: Sequence[int] | None = None
    ) -> np.ndarray:
        """The error of ``solve``, which returns what `fields` does, at all points or at some."""
        which = range(len(self.points)) if which is None else which
        return np.array([self.gap(solve(self.points[i]), self.states[i]) for i in which])

    def error_of(self, model: ddvs.Model) -> float:
        return float(self.errors(lambda values: fields(model.solve(values))).max())
