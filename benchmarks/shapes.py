"""A finned heat sink and a layered package, beside plain DOLFINx on the moved mesh."""

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks.problems import Effort
from benchmarks.timing import medians, timed
from cases import shapes as parts
from cases.reference import Case, TimeLoop, functional, matrix, step_responses, unseen
from cases.systems import factored

FINS, RISE = 7, 1e-3
"""``atol`` is that share of the unmoved sink's largest rise."""


def shapes(effort: Effort) -> list[dict]:
    quick = effort.coarsening > 1
    package = _checked(
        "The package", parts.layered_package(16 if quick else 2), 0.05 + quick, effort
    )[0]
    if quick:
        return [package]
    case = parts.heat_sink(4, FINS)
    still = dict.fromkeys(case.symbols, 0.0) | case.inputs
    rise = case.problem().solve(still).output("hot", case.t_end) - parts.AIR
    row, problem, model = _checked("The heat sink", case, RISE * rise, effort)
    values = unseen(model, 3)[2] | case.inputs
    return [
        row | _speeds(case, problem, model, values, row["atol"]) | _others(problem, model, values),
        package,
    ]


def _checked(name: str, case: Case, atol: float, effort: Effort) -> tuple:
    """At two corners and inside, under a step of each power in turn."""
    seconds, (problem, model) = timed(lambda: (own := case.problem(), ddvs.reduce(own, atol=atol)))
    errors, powers = [], list(case.inputs)
    for index, values in enumerate(unseen(model, min(effort.unseen, 5))):
        power = powers[index % len(powers)]
        watts, given = case.symbols[power].high, values | dict.fromkeys(powers, 0.0)
        with parts.moved(case, values):
            times, exact = step_responses(case, values, power, case.t_end / 256, 20 * case.t_end)
        solution = model.solve(given | {power: watts}, t_end=times[-1])
        errors += [
            solution.output(key, times) - (case.u0 or 0) - watts * x for key, x in exact.items()
        ]
    row = {"name": name, "unknowns": model._training.unknowns, "modes": model.size, "atol": atol}
    row |= {
        "offline": seconds,
        "error": np.abs(errors).max(),
        "interpolated": "interpolat" in str(model),
    }
    return row, problem, model


def _speeds(
    case: Case, problem: ddvs.Problem, model: ddvs.Model, values: dict, atol: float
) -> dict:
    """The plain loop is backward Euler, with the fewest hundreds of steps that meet ``atol``."""
    forms, times = TimeLoop(case, compiled=True), np.linspace(0, case.t_end, 101)
    weights = functional(case.outputs["heater"])

    def loop(steps: int) -> np.ndarray:
        with parts.moved(case, values):
            load, inertia = forms.data(values, 0.0)[0], matrix(forms.m) * steps / case.t_end
            solve = factored(matrix(forms.a) + inertia)
        state, found = np.full(len(load), case.u0), [case.u0]
        for _ in range(steps):
            state = solve(load + inertia @ state)
            found.append(weights @ state)
        return np.array(found)[:: steps // 100]

    exact = problem.solve(values).output("heater", times)
    steps = 100 * int(np.ceil(abs(loop(100) - exact)[5:].max() / atol))
    samples = model.sample(1000) | case.inputs
    jobs = {
        "sweep": lambda: model.sweep(samples).output("heater", times),
        "plain": lambda: loop(steps),
        "hundred": lambda: loop(100),
    }
    found = medians(jobs, 3)
    return found | {"sweep": found["sweep"] / 1000, "steps": steps}


def _others(problem: ddvs.Problem, model: ddvs.Model, values: dict) -> dict:
    """Derivatives against differences of the full order, and meshes that are made at the shape."""

    def heater(own: ddvs.Problem, **changes: float) -> float:
        given = {name: x + changes.get(name, 0) for name, x in values.items()}
        return own.solve(given if own is problem else {"power": values["power"]}).output(
            "heater", 300
        )

    exact = [
        (heater(problem, **{x: 1e-6}) - heater(problem, **{x: -1e-6})) / 2e-6
        for x in model.parameters
    ]
    solution = model.solve(values)
    coarse, fine = (heater(parts.heat_sink(n, FINS, values).problem()) for n in (3, 6))
    return {
        "slopes": abs(solution.jacobian("heater", 300) / exact - 1).max(),
        "remeshed": abs(solution.output("heater", 300) - fine),
        "discretisation": abs(coarse - fine),
    }
