"""What derivatives, peaks, steps, many outputs and many fields cost: python -m benchmarks.online.

Each figure is a ratio of two jobs that take turns in one run. --quick takes coarse meshes.
"""

import argparse

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl

import dolfinx_ddvs as ddvs
from benchmarks.baseline import BackwardEuler
from benchmarks.markdown import markdown, rounded
from benchmarks.timing import in_turn, medians
from cases import examples, parts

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
        "blocks": (examples.blocks(2, 8) if quick else examples.blocks(8, 32), 1e-3),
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


def package(cell, outputs, **options):
    case = parts.package(cell, watts=5, ambient=AMBIENT)
    problem = case.problem(outputs=outputs(case))
    return ddvs.reduce(problem, progress=False, **{"atol": 0.05} | options)


def many_outputs(quick, repeats):
    def outputs(case):
        places = np.linspace(-9e-3, 4e-3, 32)
        return case.outputs | {f"probe {x:g}": ddvs.Probe((x, 0, 7.8e-3)) for x in places}

    cell, dies = 25.0 if quick else 2.0, [f"T{j}" for j in range(4)]
    for chosen in (lambda case: case.outputs), outputs:
        model = package(cell, chosen, atol=dict.fromkeys(dies, 0.05))
        names = list(model._reduced.outputs)
        yield row(
            f"Solve and {len(names)} outputs: package, {model.size} modes",
            "solve and one output",
            solving(model, names, POWERS),
            solving(model, names[:1], POWERS),
            repeats,
        )
        if len(names) == 4:
            yield row(
                "Solve and `jacobian`: package, 3 parameters",
                "solve and output",
                solving(model, ["T0"], POWERS, "jacobian"),
                solving(model, ["T0"], POWERS),
                repeats,
            )
            yield from steps(model, repeats)


def steps(model, repeats):
    stepper, random = model.stepper(points(model, POWERS)[0]), np.random.default_rng(0)
    matrix, vector = random.random((model.size, model.size)), random.random(model.size)
    sizes, powers = (1e-6 * random.uniform(1, 2, 100)).tolist(), random.uniform(0, 5, 100).tolist()

    def bare():
        for _ in sizes:
            matrix @ vector

    def held():
        for _ in sizes:
            stepper.step(1e-6)

    def changing():
        for dt, power in zip(sizes, powers, strict=True):
            stepper.step(dt, {"p0": power})

    for what, job in ("alike", held), ("each with a new size and a new input", changing):
        yield row(f"100 steps of {model.size} modes, {what}", "100 products", job, bare, repeats)


def peaks(quick, repeats):
    def peak_model(n):
        """A plate in kelvin with two heaters, between which the hot spot moves."""
        s = examples.square(n)
        k, h = s.parameter("k", 0.3, 3, log=True), s.parameter("h", 1, 30, log=True)
        a = s.diffusion * s.dx(1) + k * s.diffusion * s.dx(2) + h * s.product * ufl.ds
        L = s.load(h * AMBIENT) * ufl.ds
        for name, (x, y) in {"p0": (0.25, 0.3), "p1": (0.7, 0.7)}.items():
            spot = 1e3 * ufl.exp(-60 * ((s.x[0] - x) ** 2 + (s.x[1] - y) ** 2))
            L += s.load(ddvs.Input(s.msh, name, 0, 5) * spot) * s.dx
        problem = s.case(a, L, u0=AMBIENT, outputs={"hot": ddvs.Peak()}).problem()
        return ddvs.reduce(problem, atol=1.0 if quick else 0.5, progress=False)

    coarse, fine = map(peak_model, (4, 16) if quick else (16, 67))
    kept = [each._reduced.outputs["hot"] for each in (fine, coarse)]
    counts = [f"{len(each.points):,} of {each.total:,} nodes" for each in kept]
    jobs = [solving(each, ["hot"], {"p0": 3.0, "p1": 2.0}) for each in (fine, coarse)]
    yield row(f"Solve and a moving peak, {counts[0]}", counts[1], *jobs, repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    rows = [
        each
        for part in (derivatives, many_outputs, peaks, fields)
        for each in part(quick, 1 if quick else 7)
    ]
    print(markdown(["Job", "Time", "Against", "Time", "Ratio"], rows))


if __name__ == "__main__":
    main()
