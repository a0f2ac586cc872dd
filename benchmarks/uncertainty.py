"""Diffusion through a log-normal field, beside plain Monte Carlo on the same draws."""

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks.problems import Effort
from benchmarks.timing import in_turn, medians, timed
from cases import uncertain
from cases.reference import Case, TimeLoop, functional, matrix
from cases.systems import factored

STEPS, TIMES, SWEEP = 100, 20, 2000


def uncertainty(effort: Effort) -> list[dict]:
    if effort.coarsening > 1:
        return [_measured("Transient", uncertain.lognormal(6, 2, 0.2), 1e-2, 4)]
    return [
        _measured("Gaussian, 20 terms, steady", uncertain.lognormal(100, 20), 1e-3),
        _measured("The same, transient", uncertain.lognormal(100, 20, 0.2), 1e-3),
        _measured("Exponential, 50 terms", uncertain.lognormal(100, 50, None, "exponential"), 1e-2),
    ]


class Plain:
    def __init__(self, case: Case) -> None:
        self.case, self.forms = case, TimeLoop(case, compiled=True)
        self.free = self.forms.free
        self.mass = self.forms.l2[self.free][:, self.free]

    def solve(self, values: dict, steps: int = STEPS) -> np.ndarray:
        """The free unknowns at rest, or at `TIMES` even times."""
        load = self.forms.data(values, 0.0)[0][self.free]
        stiffness = matrix(self.forms.a)[self.free][:, self.free]
        if self.case.t_end is None:
            return factored(stiffness)(load)[None]
        inertia, states = self.mass * steps / self.case.t_end, [0 * load]
        solve = factored(stiffness + inertia)
        for _ in range(steps):
            states.append(solve(load + inertia @ states[-1]))
        return np.array(states[steps // TIMES :: steps // TIMES])

    def exact(self, values: dict) -> np.ndarray:
        if self.case.t_end is None:
            return self.solve(values)
        return 2 * self.solve(values, 2 * STEPS) - self.solve(values)

    def steps_for(self, draws: list[dict], tol: float) -> int:
        """The hundreds of steps that meet ``tol``. The error falls in proportion to the step."""
        pairs = [(self.solve(values), self.exact(values)) for values in draws]
        errors = [self.norm(own - exact) / self.norm(exact) for own, exact in pairs]
        return STEPS * max(int(np.ceil(np.sqrt(np.mean(np.square(errors))) / tol)), 1)

    def norm(self, states: np.ndarray) -> float:
        return np.sqrt((states.T * (self.mass @ states.T)).sum())


def _measured(name: str, case: Case, tol: float, count: int = 200) -> dict:
    seconds, model = timed(lambda: ddvs.reduce(case.problem(), tol))
    plain, draws = Plain(case), uncertain.draws(case, count)
    times = np.linspace(0, case.t_end, TIMES + 1)[1:] if case.t_end else [None]
    weights, errors, outputs = functional(case.outputs["mean"])[plain.free], [], []
    for values in draws:
        exact, solution = plain.exact(values), model.solve(values)
        found = np.array([solution.at(t).x.array.real[plain.free] for t in times])
        errors.append(plain.norm(found - exact) / plain.norm(exact))
        outputs.append(weights @ exact[-1])
    table = {key: np.array([each[key] for each in draws]) for key in case.symbols}
    ours, theirs = (
        np.array([np.mean(each), np.std(each), np.quantile(each, 0.99)])
        for each in (model.sweep(table).output("mean", case.t_end), outputs)
    )
    samples, every = model.sample(SWEEP), case.t_end and np.linspace(0, case.t_end, 101)
    steps = plain.steps_for(draws[:8], tol)
    jobs = {
        "sweep": lambda: model.sweep(samples).output("mean", every),
        "plain": in_turn(lambda values: plain.solve(values, steps), draws),
        "hundred": in_turn(plain.solve, draws),
    }
    row = {"name": name, "unknowns": len(plain.free), "modes": model.size, "tol": tol}
    row |= {"rms": np.sqrt(np.mean(np.square(errors))), "worst": max(errors), "offline": seconds}
    found = medians(jobs, 5) | {"steps": steps if case.t_end else 0}
    return row | found | {"sweep": found["sweep"] / SWEEP, "statistics": [*abs(ours / theirs - 1)]}
