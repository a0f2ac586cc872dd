"""Peaks: the nodes that they cover, and those that a model keeps.

Run as a script, this file is what each of two ranks does.
"""

import itertools
import subprocess
import sys
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy import sparse
from scipy.optimize import linprog

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.offline import hot_nodes
from dolfinx_ddvs.online import outputs as outputs_module
from tests.forms.test_curved_boundary import RADIUS, disc, probed
from tests.support import printed
from tests.support.everywhere import VALUES, everywhere
from tests.support.ranks import run_on_ranks

ATOL = 1e-3
TIMES = np.linspace(0, 1, 41)


def rod(comm=MPI.COMM_WORLD, cells=1500, limits=(0, 5)):
    """Two heaters. The hot spot wanders between them, and never goes to the cold right end."""
    s = examples.Setting(mesh.create_unit_interval(comm, cells))
    k = s.parameter("k", 0.05, 0.2)
    heaters = [
        ddvs.Input(s.msh, name, *limits) * ufl.exp(-200 * (s.x[0] - place) ** 2)
        for name, place in (("p", 0.2), ("q", 0.35))
    ]
    a, L = k * s.diffusion * s.dx, s.load(sum(heaters)) * s.dx
    return s.case(a, L, bcs=[examples.zero_on(s.V)], outputs={"hot": ddvs.Peak()})


@pytest.fixture(scope="module")
def problem():
    return rod().problem()


@pytest.fixture(scope="module", params=["compact", "decomposed"])
def model(request, problem):
    return ddvs.reduce(problem, atol=ATOL, form=request.param)


def positions(model):
    return (
        model.solve({"k": 0.1, "p": 0, "q": 0})
        .at(0)
        .function_space.tabulate_dof_coordinates()[:, 0]
    )


@pytest.mark.slow
def test_few_nodes_give_the_peak_and_its_place_under_random_traces(model):
    (kept, total), random = printed.peak_nodes(model, "hot"), np.random.default_rng(1)
    assert total == 1501 and kept < 500
    x, places = positions(model), []
    for k in (0.05, 0.2, *random.uniform(0.05, 0.2, 6)):
        traces = {name: (TIMES[::4], random.uniform(-5, 10, 11).clip(0, 5)) for name in "pq"}
        solution = model.solve({"k": k} | traces)
        fields = np.array([each.x.array.real for each in solution.functions(TIMES)])
        found = solution.output("hot", TIMES)
        assert found == pytest.approx(fields.max(axis=1), abs=0.1 * ATOL)
        where = solution.peak_location("hot", TIMES)[:, 0]
        assert fields[range(41), abs(x - where[:, None]).argmin(axis=1)] == pytest.approx(found)
        places += list(where[found > 0.01])
    assert min(places) < 0.22 and max(places) > 0.36


def test_no_trace_in_range_lifts_a_dropped_node_above_the_rest(model):
    """The worst trace for each node, by linear programming."""
    kept = model._reduced.outputs["hot"].points[:, 0]
    ages, fields = 2.0 ** np.arange(-14, 8), []
    for levels in {"p": 5, "q": 0}, {"p": 0, "q": 5}:
        stepper, steps = model.stepper({"k": 0.13} | levels), [0.0]
        for age in ages:
            stepper.step(age - stepper.t)
            steps.append(stepper.at().x.array.real.copy())
        fields += [later - earlier for earlier, later in itertools.pairwise(steps)]
    fields = np.transpose(fields)
    x = positions(model)
    for node in np.flatnonzero((x > 0.1) & (x < 0.6))[::12]:
        leads = fields[node] - fields[np.isin(x, kept)]
        count = leads.shape[1]
        best = linprog(
            np.append(np.zeros(count), -1),
            np.column_stack([-leads, np.ones(len(leads))]),
            np.zeros(len(leads)),
            bounds=[(0, 1)] * count + [(None, None)],
        )
        assert -best.fun < 0.1 * ATOL


@pytest.mark.filterwarnings("ignore::dolfinx_ddvs.ExtrapolationWarning")
def test_a_peak_that_strays_from_the_kept_nodes_is_refused(model):
    times = [0, 0.2, 0.21, 1]
    values = {"k": 0.2, "p": (times, [0, 0, -5, -5]), "q": (times, [15, 15, -5, -5])}
    solution = model.solve(values)
    for call in solution.output, solution.peak_location:
        with pytest.raises(ddvs.ToleranceError, match="Peak lies where"):
            call("hot", TIMES)
    assert np.isnan(model.sweep(values).output("hot", TIMES)).any()


def test_all_nodes_stay_where_no_choice_is_safe(problem, monkeypatch):
    assert "keeps 1501 of 1501" in str(ddvs.reduce(rod(limits=()).problem(), 1e-2))
    monkeypatch.setattr(hot_nodes, "MOST_POINTS", hot_nodes.FIRST_ROUND)
    assert "keeps 1501 of 1501" in str(ddvs.reduce(problem, 1e-2))


def test_ranking_in_single_precision_finds_the_same_peak(model, monkeypatch):
    solution, peak = model.solve({"k": 0.1, "p": 1, "q": 4}), model._reduced.outputs["hot"]
    coordinates = solution._trajectories.coordinates(TIMES[1:])[0]
    rows = sparse.csr_array(peak.functionals).toarray()
    monkeypatch.setattr(outputs_module, "FEWEST_SCREENED", 1)
    screened = replace(peak, functionals=rows)
    found, nodes = screened.hottest(coordinates)
    assert screened._screen is not None
    assert found == pytest.approx((rows @ coordinates).max(axis=0), abs=1e-3 * peak.slack)
    assert found == pytest.approx((rows @ coordinates)[nodes, range(40)], rel=1e-13)


def test_a_source_that_travels_with_a_power_in_range():
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 700))
    shape = ufl.sin(np.pi * s.x[0]) * (1 + ufl.cos(3 * s.t) * ufl.cos(np.pi * s.x[0]) / 4)
    L = s.load(ddvs.Input(s.msh, "p", 1, 2) * shape) * s.dx
    problem = s.case(30 * s.product * s.dx, L, outputs={"hot": ddvs.Peak()}).problem()
    model = ddvs.reduce(problem, 1e-3, atol=ATOL)
    assert printed.peak_nodes(model, "hot")[0] < 400
    solution = model.solve({"p": lambda t: 1.5 + np.sin(20 * t) / 2})
    largest = [each.x.array.real.max() for each in solution.functions(TIMES)]
    assert solution.output("hot", TIMES) == pytest.approx(largest, abs=0.1 * ATOL)


def test_a_saved_model_needs_no_fenics(model, tmp_path):
    model.save(tmp_path / "rod.ddvs", fields=False)
    script = f"""
import sys
sys.modules.update(dolfinx=None, ufl=None, mpi4py=None)
import dolfinx_ddvs as ddvs
model, values = ddvs.load({str(tmp_path / "rod.ddvs")!r}), dict(k=0.1, p=1, q=2)
solution, stepper = model.solve(values), model.stepper(values)
stepper.step(0.5)
print(stepper.output("hot"), *solution.jacobian("hot", 0.5), *solution.peak_location("hot", 0.5))
"""
    text = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    solution = model.solve({"k": 0.1, "p": 1, "q": 2})
    wanted = [
        getattr(solution, each)("hot", [0.5])[0] for each in ("output", "jacobian", "peak_location")
    ]
    assert [*map(float, text.stdout.split())] == pytest.approx(np.hstack(wanted), rel=1e-6), (
        text.stderr
    )


def projection(element, target, **options):
    """A steady problem whose solution is ``target``."""
    s = examples.square(2, element=element)
    return ddvs.Problem(s.product * s.dx, s.load(target(s.x)) * s.dx, subdomains=s.tags, **options)


def test_components_of_vector_and_mixed_fields():
    members = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 1),
    ]
    outputs = {"a": ddvs.Peak(1, 0), "b": ddvs.Peak((1, 2), 1), "c": ddvs.Peak(2, component=2)}
    solution = projection(
        basix.ufl.mixed_element(members),
        lambda x: ufl.as_vector([x[0] + x[1], -((x[0] - 0.25) ** 2) - x[1], x[1] - x[0]]),
        outputs=outputs,
    ).solve({})
    assert [solution.output(name) for name in outputs] == pytest.approx([1.5, 0, 0.5], abs=1e-9)
    places = np.array([solution.peak_location(name) for name in outputs])
    assert places == pytest.approx(np.array([[0.5, 1, 0], [0.25, 0, 0], [0.5, 1, 0]]))


def test_a_component_of_a_symmetric_tensor():
    element = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    outputs = {str(i): ddvs.Peak(component=i) for i in range(4)}
    problem = projection(
        element, lambda x: ufl.as_matrix([[x[0], 2 * x[0]], [2 * x[0], 3 * x[1]]]), outputs=outputs
    )
    assert [*map(problem.solve({}).output, outputs)] == pytest.approx([1, 2, 2, 3])


def test_bad_peaks(rich_problem):
    def vector(peak, element=("P", 1, (2,))):
        return projection(element, lambda x: x, outputs={"y": peak})

    for message, make in {
        r"no cell has the tag 7.*\[1, 2\]": lambda: vector(ddvs.Peak((1, 7), 0)),
        "has 2 component": lambda: vector(ddvs.Peak()),
        "not values at nodes": lambda: vector(ddvs.Peak(component=0), ("RT", 1)),
        "subdomains=tags": lambda: rod(cells=2).problem(
            subdomains=None, outputs={"y": ddvs.Peak(1)}
        ),
        "must be an integer or a tuple": lambda: ddvs.Peak("die"),
        "tags are empty": lambda: ddvs.Peak([]),
        "is no Peak": lambda: rich_problem.solve(VALUES).peak_location("heat", 0.5),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            make()
    assert "hot: Peak(2)" in str(rich_problem)


@pytest.mark.mpiexec
@pytest.mark.slow
def test_two_ranks_agree_with_one():
    assert run_on_ranks(2, __name__).count("done") == 2


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    case = everywhere(world, t_end=None)
    alone = everywhere(MPI.COMM_SELF, t_end=None).problem().solve(VALUES)
    for shared in case.problem(), ddvs.reduce(case.problem(), 1e-5, form="decomposed"):
        for name in case.outputs:
            assert shared.solve(VALUES).output(name) == pytest.approx(alone.output(name), abs=1e-4)
        assert shared.solve(VALUES).peak_location("hot") == pytest.approx(
            alone.peak_location("hot")
        )

    whole = rod(world, 600).problem()
    spread, values = ddvs.reduce(whole, atol=ATOL), {"k": 0.1, "p": 1, "q": 2}
    stepper = spread.stepper(values)
    stepper.step(0.5)
    for field in stepper.at(), spread.solve(values).functions([0.1, 0.2, 0.5])[2]:
        hottest = max(world.allgather(field.x.array.real.max()))
        assert stepper.output("hot") == pytest.approx(hottest, abs=0.1 * ATOL)
    for angle in range(7):
        point = np.array([np.cos(angle), np.sin(angle)])
        assert probed(disc("triangle"), RADIUS * point) == pytest.approx(point @ [1, 2], abs=0.03)
    print("done")
