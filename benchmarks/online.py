"""What derivatives, peaks, steps, many outputs and many fields cost: python -m benchmarks.online.

Each figure is a ratio of two jobs that take turns in one run. --quick takes coarse meshes.
"""

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np

import dolfinx_ddvs as ddvs
from benchmarks.baseline import BackwardEuler
from benchmarks.markdown import rounded
from benchmarks.timing import in_turn, medians
from cases import examples

POWERS = dict.fromkeys(("p0", "p1", "p2", "p3"), 3.0)
AMBIENT = 293.15


def points(model, inputs=None):
    samples = model.sample(32, seed=3)
    return [{k: float(v[i]) for k, v in samples.items()} | (inputs or {}) for i in range(32)]


def times_of(model):
    return np.linspace(0, model._reduced.t_end, 101)


def row(what, against, job, base, repeats):
    seconds = medians({"job": job, "base": base}, repeats)
    shown = [f"{rounded(1e6 * seconds[each])} µs" for each in ("job", "base")]
    return [what, shown[0], against, shown[1], f"**{seconds['job'] / seconds['base']:.3g}**"]


def solving(model, names, inputs=None, member="output"):
    """One solve at new parameters, and what ``member`` gives for each name at 101 times."""
    times = times_of(model)

    def job(values):
        ask = getattr(model.solve(values), member)
        for name in names:
            ask(name, times)

    return in_turn(job, points(model, inputs))


def derivatives(quick, repeats):
    cases = {
        "Example 2": (examples.reaction(8 if quick else 20), 1e-5),
        "blocks": (examples.blocks(2, 8) if quick else examples.blocks(8, 48), 1e-3),
    }
    for name, (case, tol) in cases.items():
        model = ddvs.reduce(case.problem(), tol, progress=False)
        yield row(
            f"Solve and `jacobian`: {name}, {len(model.parameters)} parameters",
            "solve and output",
            solving(model, ["heat"], member="jacobian"),
            solving(model, ["heat"]),
            repeats,
        )


def fields(quick, repeats):
    case = examples.reaction(8 if quick else 20)
    model = ddvs.reduce(case.problem(), progress=False)
    euler, times = BackwardEuler(case, lambda t: [np.exp(-(t**2))], 2000), times_of(model)
    yield row(
        "2000 Euler steps: Example 2",
        "solve and 101 `functions`",
        in_turn(euler.solve, points(model)),
        in_turn(lambda values: model.solve(values).functions(times), points(model)),
        repeats,
    )
