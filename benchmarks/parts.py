"""Electronic parts with many inputs: training beside the plain recipe, and errors under
switching."""

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks.problems import Effort
from benchmarks.recipe import recipe
from benchmarks.timing import in_turn, medians, timed
from cases import parts as cases
from cases.reference import TimeLoop, functional, switching, unseen

WATTS, AMBIENT, TOL = 5.0, 293.15, 1e-3
PACKAGE_ATOL = 0.05
POINTS = 4
"""Two corners, and two random points."""


def parts(effort: Effort) -> list[dict]:
    if effort.coarsening > 1:
        boxes = [*cases.DIE[:2], cases.DIE[-1]]
        return _rows("Die", lambda **options: cases.stack(boxes, 2, 18, 1.0, **options), None, 1)
    return [
        *_rows("Package", cases.package, PACKAGE_ATOL),
        *_rows("Die", cases.die, None),
        *_rows("Floorplan", cases.floorplan, 0.1, 2, cases.FLOORPLAN_WATTS),
        *_rows("Cooled row", cases.cooled_row, 0.1, 2, 40.0),
    ]


def _rows(name, build, atol, points=POINTS, watts=WATTS):
    """With no ``atol``, it is a thousandth of the peak rise at the centre of the ranges."""
    case = build(watts=watts)
    problem = case.problem()
    if atol is None:
        values = dict.fromkeys(("h0", "h1", "h2"), 100.0) | dict.fromkeys(case.inputs, WATTS)
        full = problem.solve(values)
        atol = float(f"{TOL * max(full.output(each, case.t_end) for each in case.outputs):.1g}")
    plain, _ = timed(lambda: recipe(problem))
    runs = [(f"`atol={atol:g}`", problem, {"atol": atol}, 0.0)]
    if name == "Package":
        kelvin = build(watts=WATTS, ambient=AMBIENT).problem()
        runs.append(("the same in kelvin", kelvin, {"atol": atol}, AMBIENT))
    if name in ("Package", "Die"):
        runs.append(("no ranges, `tol=1e-3`", build().problem(), {"tol": TOL}, 0.0))
    rows, truths, solves = [], None, {}
    for label, each, goal, level in runs:
        seconds, model = timed(lambda each=each, goal=goal: ddvs.reduce(each, **goal))
        truths = truths or _truths(case, model, points, watts)
        solves[label] = _solver(case, model, watts)
        row = {"name": name, "goal": label, "unknowns": model._training.unknowns}
        row |= {"inputs": len(case.inputs), "recipe": plain, "offline": seconds}
        row |= {"modes": model.size, "atol": goal.get("atol")}
        row["promised"] = max(model._training.output_errors.values())
        rows.append(row | _errors(case, model, truths, level))
    online = medians(solves)
    return [row | {"online": online[row["goal"]]} for row in rows]


def _truths(case, model, count, watts):
    random, found = np.random.default_rng(0), []
    for point in unseen(model, count):
        values = point | switching(case, random, watts)
        found.append((values, TimeLoop(case).solve(values, order=4, levels=14)))
    return found


def _errors(case, model, truths, level):
    loads = {name: functional(form) for name, form in case.outputs.items()}
    output = field = 0.0
    for values, truth in truths:
        solution = model.solve(values)
        for name, load in loads.items():
            gap = solution.output(name, truth.times) - level - truth.states @ load
            output = max(output, abs(gap).max())
        states = np.array([each.x.array.real - level for each in solution.functions(truth.times)])
        field = max(field, truth.norm(states - truth.states) / truth.norm(truth.states))
    return {"output error": output, "field error": field}


def _solver(case, model, watts):
    """One solve at new parameters, with every output at 101 times."""
    times, powers = np.linspace(0, case.t_end, 101), dict.fromkeys(case.inputs, np.min(watts) / 2)

    def solve(values):
        solution = model.solve(values | powers)
        return [solution.output(name, times) for name in case.outputs]

    return in_turn(solve, unseen(model, 16))
