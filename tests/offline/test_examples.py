"""The paper's examples and the disc, closed forms, and units."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, unseen


@pytest.mark.scripts
@pytest.mark.parametrize("name", ["heat", "reaction", "no_diffusion", "disc"])
def test_tol_holds_over_the_whole_window_on_twenty_unseen_points(name):
    case = getattr(examples, name)(10)
    model, loop = ddvs.reduce(case.problem(), 1e-5), TimeLoop(case)
    points = unseen(model, 20)
    errors = [loop.solve(values, levels=19).error(model.solve(values)) for values in points]
    assert max(errors) <= 1e-5
    assert model.certified


def test_the_reference_is_converged_well_past_that():
    case, values = examples.reaction(10), {f"xi{j}": 1.5 for j in (1, 2, 3, 4)}
    coarse, fine = (TimeLoop(case).solve(values, order, levels=19) for order in (5, 7))
    assert fine.norm(coarse.states - fine.states) < 1e-7 * fine.norm(fine.states)


def test_example_1_converges_to_its_closed_form_at_second_order():
    errors = []
    for n in (8, 16, 32):
        case = examples.heat(n)
        solution = ddvs.reduce(case.problem(), 1e-5).solve({"xi1": 1.37, "xi2": 1.81})
        x, y = case.V.tabulate_dof_coordinates().T[:2]
        shape = np.sin(np.pi * x) * np.sin(np.pi * y) / np.pi
        gaps = [solution.at(t).x.array - t / (1 + t**2) * shape for t in (0.01, 0.3, 1.0)]
        errors.append(np.abs(gaps).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


def bar(length, t_end, capacity, power):
    """The same physics at any scale: the Fourier number is fixed."""
    msh = mesh.create_interval(MPI.COMM_WORLD, 40, [0, length])
    s = examples.Setting(msh, lambda x: 1 + (x[0] > length / 2))

    def constant(value):
        return fem.Constant(msh, s.t.value.dtype.type(value))

    unit = capacity * length**2 / t_end
    k = s.parameter("k", 0.1 * unit, 10 * unit, log=True)
    a = constant(unit) * s.diffusion * s.dx(1) + k * s.diffusion * s.dx(2)
    pulse = ufl.conditional(ufl.lt(s.t, constant(0.3 * t_end)), constant(power), 0)
    bcs = [examples.zero_on(s.V, lambda x: x[0] > 0.999 * length)]
    m = constant(capacity) * s.product * s.dx
    case = s.case(a, s.load(pulse) * s.dx(1), m=m, bcs=bcs, t_end=t_end, breaks=[0.3 * t_end])
    return case, {"k": 0.37 * unit}


def test_units_change_neither_the_error_nor_the_size():
    found = []
    for scales in [(1, 1.0, 1, 1), (1e-3, 1e-6, 3.4e6, 1e13), (5e3, 3.15e9, 2e6, 1e-6)]:
        case, values = bar(*scales)
        model = ddvs.reduce(case.problem(), 1e-4)
        error = TimeLoop(case).solve(values).error(model.solve(values))
        found.append((error, model.size, model.certified))
    errors, sizes, certified = np.transpose(found)
    assert errors.max() <= 1e-4
    assert errors.max() <= 2 * errors.min()
    assert np.ptp(sizes) <= 1
    assert certified.all()


def test_an_insulated_body_stores_exactly_the_heat_that_it_is_given():
    s = examples.square(8)
    k = s.parameter("k", 0.1, 10, log=True)
    a = s.diffusion * s.dx(1) + k * s.diffusion * s.dx(2)
    model = ddvs.reduce(s.case(a, s.load(s.input("power")) * s.dx(1), u0=3.0).problem(), 1e-5)
    times = np.linspace(0, 1, 11)
    heat = model.solve({"k": 2.2, "power": lambda t: np.cos(9 * t)}).output("heat", times)
    assert heat == pytest.approx(3 + np.sin(9 * times) / 18, rel=1e-5)
