"""Terms and true errors with interpolated factors: ``python -m benchmarks.nonaffine``."""

import re

import dolfinx_ddvs as ddvs
from cases import nonaffine as cases
from cases.reference import TimeLoop, unseen

TOL, CELLS, SAMPLES = 1e-3, 32, 20

print("| Problem | Terms | Largest error | Estimate / error |")
print("| --- | --- | --- | --- |")
for name in "placed_source", "graded_conductivity", "laser", "initial_width", "log_normal":
    case = getattr(cases, name)(CELLS)
    model, loop = ddvs.reduce(case.problem(), TOL), TimeLoop(case)
    errors, ratios = [], []
    for values in unseen(model, SAMPLES):
        solution = model.solve(values)
        errors.append(loop.solve(values, order=4, levels=16).error(solution))
        ratios.append(solution.error_estimate() / errors[-1])
    terms = re.search(r"with (\d+) terms", str(model))[1]
    spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
    print(f"| {name} | {terms} | {max(errors):.1e} | {spread} |", flush=True)
