"""Nonlinear models beside a plain Newton loop, and beside pyMOR's POD and DEIM."""

import logging
import time

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem import petsc

import dolfinx_ddvs as ddvs
from benchmarks.markdown import rounded, short
from benchmarks.timing import medians
from cases import nonlinear

TOL = 1e-3
UNSEEN = {"slope": 1.3e-3, "k": 9.0, "power": 8.6e6, "emissivity": 0.7}
TIMES = np.linspace(0, 600, 101)


def seconds(job, repeats=1):
    """The median CPU time of a call."""
    found = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        found.append(time.process_time() - start)
    return float(np.median(found))


class PlainLoop:
    """What a careful user writes: BDF2 on a graded grid, with DOLFINx's SNES solver and MUMPS."""

    def __init__(self, case):
        self.case, V = case, case.u.function_space
        self.u, self.past = fem.Function(V), fem.Function(V)
        self.rate = fem.Constant(V.mesh, default_scalar_type(1))
        F = case.F + ufl.replace(case.m, {case.m.arguments()[1]: self.rate * case.u - self.past})
        bcs = [fem.dirichletbc(default_scalar_type(g), dofs, V) for g, dofs in case.fixed]
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options |= {"snes_rtol": 1e-4, "snes_linesearch_type": "none"}
        self.solver = petsc.NonlinearProblem(
            ufl.replace(F, {case.u: self.u}),
            self.u,
            bcs=bcs,
            petsc_options_prefix=f"plain_{id(self)}_",
            petsc_options=options | {"snes_error_if_not_converged": True},
        )

    def solve(self, values, steps):
        for name, symbol in self.case.symbols.items():
            symbol.value = values[name]
        times = self.case.t_end * np.linspace(0, 1, steps + 1) ** 2
        states, widths = [np.full(len(self.u.x.array), self.case.u0)] * 2, np.diff(times)
        for index, h in enumerate(widths):
            r = h / widths[index - 1] if index else 0.0
            self.rate.value = (1 + 2 * r) / (1 + r) / h
            self.past.x.array[:] = ((1 + r) * states[-1] - r * r / (1 + r) * states[-2]) / h
            self.u.x.array[:] = (1 + r) * states[-1] - r * states[-2]
            self.solver.solve()
            states.append(self.u.x.array.real.copy())
        return times[1:], widths / widths.sum(), np.array(states[2:])


def steps_for(error):
    """The fewest steps with which the plain loop has at most ``error``, on a coarse mesh."""
    case = nonlinear.radiating_plate(16)
    loop, judge, exact = PlainLoop(case), nonlinear.NewtonLoop(case), case.problem().solve(UNSEEN)
    steps = 8
    while judge.error(exact, loop.solve(UNSEEN, steps)) > error:
        steps += 1 + steps // 10
    return steps


def plate(cells):
    case = nonlinear.radiating_plate(cells)
    problem, made = case.problem(), {}
    training = seconds(lambda: made.update(model=ddvs.reduce(problem, TOL)))
    model = made["model"]

    def outputs(solved):
        return [solved.output(name, TIMES) for name in case.outputs]

    alone = seconds(lambda: outputs(model.solve(UNSEEN)), 15)
    samples = model.sample(512)
    swept = seconds(lambda: outputs(model.sweep(samples))) / 512
    error = model.validate(problem, 2).max_error
    steps, loop = steps_for(error), PlainLoop(case)
    plain = seconds(lambda: loop.solve(UNSEEN, steps))
    return [
        f"{(cells + 1) ** 2:,}",
        f"{model.size}, {model._reduced.rom.equation.points}",
        short(error),
        f"{rounded(plain)} s, {steps} steps",
        f"{rounded(1e3 * alone)} ms, {rounded(plain / alone)} times",
        f"{rounded(1e3 * swept)} ms, {rounded(plain / swept)} times",
        f"{rounded(training)} s, {rounded(training / plain)} plain solves, "
        f"{model._training.full_solves} of its own",
    ]


def pymor_models(case):
    """Solvers and their reconstructions, from the smallest on, as in pyMOR's own demo."""
    from pymor.algorithms.ei import ei_greedy
    from pymor.algorithms.pod import pod
    from pymor.bindings.fenicsx import FenicsxOperator
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import VectorOperator
    from pymor.operators.ei import EmpiricalInterpolatedOperator
    from pymor.reductors.basic import StationaryRBReductor
    from pymor.solvers.newton import NewtonSolver

    logging.getLogger("pymor").setLevel(logging.ERROR)
    logging.disable(logging.WARNING)
    V = case.u.function_space
    c, u = fem.Constant(V.mesh, 1.0), fem.Function(V)
    F = ufl.replace(case.F, {case.symbols["c"]: c, case.u: u})
    bcs = tuple(fem.dirichletbc(g, dofs, V) for g, dofs in case.fixed)
    operator = FenicsxOperator(F, u, params={"c": c}, bcs=bcs, apply_lifting_with_jacobian=True)
    full = StationaryModel(operator, VectorOperator(operator.range.zeros()))
    solver = NewtonSolver(rtol=1e-6, return_residuals=True)
    states, residuals = full.solution_space.empty(), full.solution_space.empty()
    for mu in full.parameters.space((0.01, 1000.0)).sample_logarithmic_uniformly(10):
        state, info = solver.solve(operator, full.rhs.as_vector(), mu=mu, return_info=True)
        states.append(state)
        residuals.append(info["residuals"])
    for rtol in 10.0 ** -np.arange(3, 10):
        dofs, basis, _ = ei_greedy(residuals, rtol=rtol)
        interpolated = EmpiricalInterpolatedOperator(operator, dofs, basis, triangular=True)
        reductor = StationaryRBReductor(
            full.with_(operator=interpolated), pod(states, rtol=rtol)[0]
        )
        model = reductor.reduce()
        yield model.with_(operator=model.operator.with_(solver=NewtonSolver(rtol=1e-6))), reductor


def peer(cells):
    from pymor.core.exceptions import InversionError

    case = nonlinear.quadratic_conductivity(cells)
    loop, model = nonlinear.NewtonLoop(case), ddvs.reduce(case.problem(), TOL)
    values = np.geomspace(0.03, 900, 8).tolist()
    exact = [loop.solve({"c": c}, guess=1.0) for c in values]

    class Field:
        """Lets the loop judge an array."""

        def __init__(self, array):
            self.function = fem.Function(case.u.function_space)
            self.function.x.array[:] = array

        def at(self, _):
            return self.function

    def worst(solve):
        return max(loop.error(solve(c), each) for c, each in zip(values, exact, strict=True))

    error, samples = worst(lambda c: model.solve({"c": c})), model.sample(2048)
    for rom, reductor in pymor_models(case):

        def field(c, rom=rom, reductor=reductor):
            return Field(reductor.reconstruct(rom.solve(c)).to_numpy()[:, 0])

        try:
            if (theirs := worst(field)) <= error:
                break
        except InversionError:
            theirs = np.inf
    jobs = {
        "slow": lambda: [rom.solve(c) for c in values],
        "alone": lambda: [model.solve({"c": c}) for c in values],
    }
    slow, alone = (each / len(values) for each in medians(jobs, 21).values())
    swept = seconds(lambda: model.sweep(samples).output("mean"), 3) / 2048
    return [
        ["pyMOR, POD and DEIM", str(rom.order), short(theirs), f"{rounded(1e3 * slow)} ms", "1"],
        *(
            [name, str(model.size), short(error), f"{rounded(1e3 * own)} ms", rounded(slow / own)]
            for name, own in (("`model.solve`", alone), ("`model.sweep`", swept))
        ),
    ]


def nonlinear_plate(effort):
    return [plate(cells) for cells in ([6] if effort.coarsening > 1 else [32, 256])]


def nonlinear_peer(effort):
    return peer(8 if effort.coarsening > 1 else 64)


def melting(effort):
    """Errors are of the field and of the heated wall, at four points that training never saw."""
    quick, made = effort.coarsening > 1, {}
    problem = nonlinear.melting_bar(*(2, 60.0) * quick)
    training = seconds(lambda: made.update(model=ddvs.reduce(problem, *[1e-2] * quick)))
    model, count = made["model"], 1 if quick else 4
    samples = model.sample(count, seed=7)
    points = [{name: each[k] for name, each in samples.items()} for k in range(count)]
    full, own = (
        seconds(lambda x=x: [x.solve(each) for each in points]) / count for x in (problem, model)
    )
    report = model.validate(problem, count, seed=7)
    errors = short(report.max_error), f"{report.output_errors['wall'].max():.2g} K"
    costs = f"{rounded(full)} s", f"{rounded(own)} s"
    trained = f"{rounded(training)} s, **{rounded(training / full)}** full-order solves"
    return [[f"{model._training.unknowns}, {model.size}", ", ".join(errors), *costs, trained]]
