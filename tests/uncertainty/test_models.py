"""Models of random parameters, against plain DOLFINx on draws that training never saw."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from fmpy.fmi1 import FMICallException
from scipy import stats
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases import uncertain
from cases.reference import TimeLoop
from cases.simulators import simulate

pytestmark = pytest.mark.slow

TOL = 1e-2


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def errors_of(case, model, draws):
    loop = TimeLoop(case)
    return [loop.solve(each, 3, 8).error(model.solve(each)) for each in draws]


@pytest.fixture(scope="module")
def steady():
    case = uncertain.lognormal(10, 5)
    problem = case.problem()
    return case, problem, ddvs.reduce(problem, TOL)


def test_the_tolerance_holds_in_root_mean_square_and_the_reports_say_so(steady):
    case, problem, model = steady
    assert rms(errors_of(case, model, uncertain.draws(case, 60))) < TOL
    for text in str(model), str(model.validate(problem, 4)):
        assert "root mean square" in text and "worst draw" in text


def test_monte_carlo_drops_no_draw_and_warns_of_none(steady):
    case, _, model = steady
    table = np.random.default_rng(1).normal(size=(5, 50_000))
    assert (model.sweep(dict(zip(case.symbols, table, strict=True))).output("mean") > 0).all()


@pytest.mark.filterwarnings("ignore::dolfinx_ddvs.ExtrapolationWarning")
@pytest.mark.parametrize("radius", [5, 6.5, 9, 15])
def test_a_draw_in_a_tail_is_refused_or_covered_by_its_estimate(steady, radius):
    case, _, model = steady
    loop, refused = TimeLoop(case), 0
    for row in np.random.default_rng(2).normal(size=(12, 5)):
        values = dict(zip(case.symbols, radius * row / np.linalg.norm(row), strict=True))
        try:
            solution = model.solve(values)
        except ddvs.ToleranceError:
            refused += 1
        else:
            assert loop.solve(values).error(solution) <= solution.error_estimate()
            assert solution.output("mean") > 0
    assert refused == {5: 0, 15: 12}.get(radius, refused)


def test_an_fmu_answers_ordinary_draws_and_stops_at_rare_ones(steady, tmp_path):
    """At this draw's radius of 7, the interpolated conductivity is negative."""
    case, _, model = steady
    model.export(tmp_path / "m.fmu")
    said, draw = [], np.array([-1.29, 3.37, 1.83, 4.7, 3.24])
    options = {"stop_time": 0.1, "logger": lambda *each: said.append(each[-1].decode())}
    ordinary, *rare = (dict(zip(case.symbols, x * draw, strict=True)) for x in (0.7, 0.75, 1))
    found = simulate(tmp_path / "m.fmu", "CoSimulation", ordinary, **options)["mean"][-1]
    assert found == pytest.approx(model.solve(ordinary).output("mean")) and not said
    for values in rare:
        with pytest.raises(FMICallException):
            simulate(tmp_path / "m.fmu", "CoSimulation", values, **options)
        assert "rarer than 1 in 10,000" in said.pop()


@pytest.mark.parametrize("method", [None, ddvs.FTDDVS()])
def test_a_transient_model_and_its_files(method, tmp_path):
    case = uncertain.lognormal(6, 3, 0.2, sigma=0.5)
    model, draws = ddvs.reduce(case.problem(), TOL, method=method), uncertain.draws(case, 8)
    assert rms(errors_of(case, model, draws)) < TOL
    model.save(tmp_path / "m.ddvs")
    loaded, exact = ddvs.load(tmp_path / "m.ddvs"), model.solve(draws[0]).output("mean", 0.2)
    np.testing.assert_array_equal(loaded.sample(4)["xi1"], model.sample(4)["xi1"])
    loaded.export(tmp_path / "m.fmu")
    found = simulate(tmp_path / "m.fmu", "CoSimulation", draws[0], stop_time=0.2)["mean"][-1]
    assert found == pytest.approx(exact, 1e-3)
    with pytest.raises(Exception, match="fmi2"):
        simulate(tmp_path / "m.fmu", "CoSimulation", dict.fromkeys(draws[0], 5), stop_time=0.2)


def test_a_rare_draw_is_refused_where_it_has_no_right_digit_and_not_for_a_loose_bound(tmp_path):
    """Only a rare ``k`` lets the rod's right half hold back its heat."""
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    V, x = fem.functionspace(msh, ("P", 2)), ufl.SpatialCoordinate(msh)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = ddvs.Parameter(msh, "k", distribution=stats.lognorm(2.0, scale=1e3))
    a = ufl.conditional(x < 0.5, 1, k) * inner(grad(u), grad(v)) * ufl.dx + inner(u, v) * ufl.ds
    problem = ddvs.Problem(a, inner(1, v) * ufl.dx, outputs={"hot": ddvs.Peak()})
    model = ddvs.reduce(problem, TOL)
    assert model.certified
    stiff = {"k": 1e3 * np.exp(11)}
    exact = problem.solve(stiff).output("hot")
    assert model.solve(stiff).output("hot") == pytest.approx(exact, TOL)
    with pytest.warns(ddvs.ToleranceWarning):
        small = ddvs.reduce(problem, 1e-6, max_modes=1)
    with pytest.raises(ddvs.ToleranceError, match="no right digit"):
        small.solve({"k": 1e3 * np.exp(-11.8)})
    model.export(path := tmp_path / "m.fmu")
    assert simulate(path, "CoSimulation", {"k": 1e3 * np.exp(-7)}, stop_time=0.1)["hot"][-1] > 0
    with pytest.raises(FMICallException):
        simulate(path, "CoSimulation", {"k": 1e3 * np.exp(-9)}, stop_time=0.1)


def test_a_range_beside_distributions_holds_at_its_ends():
    """A fin with a cooled tip has a closed form, which the elements meet to 1e-5 K."""
    msh = mesh.create_interval(MPI.COMM_SELF, 200, [0, 0.1])
    V, laws = fem.functionspace(msh, ("P", 2)), (stats.lognorm(0.4, scale=50), stats.uniform(2, 8))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, q = (ddvs.Parameter(msh, x, distribution=law) for x, law in zip("kq", laws, strict=True))
    h, ends = ddvs.Parameter(msh, "h", 1e3, 1e6, log=True), ufl.ds(msh)
    a = k * inner(grad(u), grad(v)) * ufl.dx + h * inner(u, v) * ufl.dx
    problem = ddvs.Problem(a, inner(1e3 * q, v) * ends, outputs={"hot": ddvs.Peak()})
    model = ddvs.reduce(problem, atol=1e-3)
    assert stats.kstest(model.sample(512)["k"], laws[0].cdf).statistic < 0.01
    k, q = (law.rvs(2000, random_state=seed) for seed, law in enumerate(laws))
    for h in 1e3, 4e4, 1e6:
        exact = 1e3 * q / np.sqrt(h * k) / np.tanh(0.05 * np.sqrt(h / k))
        assert rms(model.sweep({"k": k, "q": q, "h": h}).output("hot") - exact) < 1e-3


def test_a_random_film_leaves_a_body_at_the_temperature_of_its_air():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
    V, h = fem.functionspace(msh, ("P", 1)), ufl.exp(ddvs.RandomField(msh, "xi", 0.5, 4) / 2)
    u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ddvs.Input(msh, "q", 0, 10)
    a = inner(grad(u), grad(v)) * ufl.dx + h * inner(u, v) * ufl.ds(degree=3)
    L = inner(293 * h, v) * ufl.ds(degree=3) + inner(q, v) * ufl.dx
    model = ddvs.reduce(ddvs.Problem(a, L, outputs={"hot": ddvs.Peak()}), atol=0.1)
    np.testing.assert_allclose(model.sweep(model.sample(64) | {"q": 0}).output("hot"), 293, 1e-7)
