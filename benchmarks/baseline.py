"""FEM-BE: backward Euler on plain DOLFINx matrices, with one factorization for all steps."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import splu

from cases.reference import Case, TimeLoop, matrix


class BackwardEuler:
    """``signals`` maps times to the functions ``(terms, times)`` that the load is made of."""

    def __init__(self, case: Case, signals: Callable, steps: int) -> None:
        self._forms = TimeLoop(case)
        self._signals = signals
        self.times = np.linspace(0, case.t_end, steps + 1)
        self.l2 = self._forms.l2

    def solve(self, values: dict[str, float]) -> np.ndarray:
        """The states ``(steps + 1, unknowns)``. Each load vector is assembled only once."""
        forms, free, step = self._forms, self._forms.free, self.times[1]
        signals = np.array(self._signals(self.times))
        probes = np.linspace(0, len(self.times) // 2, len(signals), dtype=int)
        assembled = [forms.data(values, t)[0][free] for t in self.times[probes]]
        loads = np.linalg.solve(signals[:, probes].T, assembled)
        mass = self.l2[free][:, free] / step
        operator = (matrix(forms.a)[free][:, free] + mass).tocsc()
        # This ordering, for symmetric matrices, gives SuperLU its fastest solves here.
        factors = splu(operator, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        states = np.zeros((len(self.times), len(free)))
        state, rows = np.zeros(loads.shape[1]), np.flatnonzero(free)
        for n in range(1, len(self.times)):
            states[n, rows] = state = factors.solve(mass @ state + signals[:, n] @ loads)
        return states
