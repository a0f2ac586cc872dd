"""Input ranges and atol, against the plain time loop under switching traces."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddvs as ddvs
from cases import examples, parts
from cases.reference import TimeLoop, functional, switching, unseen
from dolfinx_ddvs.base.progress import Meter
from dolfinx_ddvs.fom import multigrid

pytestmark = pytest.mark.slow

ATOL, WATTS, AMBIENT = 0.05, 5.0, 293.15
BLOCKS = [((6 * i, 6 * j, 1.5), (6, 6, 0.5), parts.SILICON) for i in range(3) for j in range(3)]


def small_die(**options):
    """Nine heated blocks on copper: enough inputs to be solved in groups and checked in mixes."""
    return parts.stack([*BLOCKS, parts.DIE[-1]], 9, 3.0, 1.0, **options)


@pytest.fixture(scope="module")
def die():
    case = small_die(watts=WATTS, ambient=AMBIENT)
    v, h = ufl.TestFunction(case.V), case.symbols["h1"]
    dx = ufl.Measure("dx", domain=case.V.mesh, subdomain_data=case.tags)
    linear = case.outputs | {
        "flux": 1e6 * ufl.conj(v.dx(2)) * dx(4),
        "loss": 0.1 * h * ufl.conj(v) * ufl.ds,
    }
    case.outputs = linear | {"peak": ddvs.Peak(), "probe": ddvs.Probe([0, 0, 2e-3])}
    problem = case.problem()
    return case, linear, problem, ddvs.reduce(problem, atol=ATOL)


@pytest.fixture(scope="module")
def truths(die):
    case, _, _, model = die
    random, found = np.random.default_rng(1), []
    for point in unseen(model, 3):
        values = point | switching(case, random, WATTS, 3)
        found.append((values, TimeLoop(case).solve(values, order=4, levels=14)))
    return found


def check_outputs(case, linear, model, truths):
    corner = abs(case.V.tabulate_dof_coordinates() - [0, 0, 2e-3]).sum(axis=1).argmin()
    for values, truth in truths:
        case.symbols["h1"].value = values["h1"]
        exact = {name: truth.states @ functional(form) for name, form in linear.items()}
        exact |= {"peak": truth.states.max(axis=1), "probe": truth.states[:, corner]}
        solution = model.solve(values)
        assert exact["peak"].max() > AMBIENT + 50 * ATOL
        for name, expected in exact.items():
            error = abs(solution.output(name, truth.times) - expected).max()
            assert error <= ATOL
            assert name == "peak" or error <= model._training.output_errors[name] + 1e-4


def test_atol_holds_for_means_fluxes_probes_and_peaks(die, truths):
    case, linear, _, model = die
    check_outputs(case, linear, model, truths)
    assert "compact form" in str(model)


def test_atol_holds_when_the_solves_iterate_from_the_reduced_solution(die, truths, monkeypatch):
    case, linear, problem, direct = die
    for name in "SMALLEST", "FEW_SOLVES", "WIDEST_BY_CHOICE":
        monkeypatch.setattr(multigrid, name, 0)
    model = ddvs.reduce(problem, atol=ATOL)
    assert model.size <= 1.2 * direct.size
    check_outputs(case, linear, model, truths)


def test_the_reports_give_each_output_in_its_own_units(die):
    _, _, problem, model = die
    assert "(tol = 0.01)" in str(model) and "at all times" in str(model)
    assert f"T0: {model._training.output_errors['T0']:.2g} (atol = 0.05)" in str(model)
    report = model.validate(problem, 2)
    assert all(0 < errors.max() <= ATOL for errors in report.output_errors.values())
    assert "probe: largest" in str(report) and "MISSED" not in str(report)
    assert (report.estimates >= 0.5 * report.errors).all()


def test_inputs_with_no_range_each_meet_tol_and_take_more_modes(truths):
    free, ranged = (ddvs.reduce(small_die(watts=w).problem(), 1e-2) for w in (None, WATTS))
    assert ranged.size < free.size and "compact form" in str(free)
    assert "for unit steps" in str(free)
    for model in (free, ranged):
        values, truth = truths[-1]
        states = np.array([f.x.array.real for f in model.solve(values).functions(truth.times)])
        rise = truth.states - AMBIENT
        assert truth.norm(states - rise) <= 1e-2 * truth.norm(rise)
    case = small_die()
    case.breaks = [1e-4, 2e-4]
    burst = ([0, 1e-4, 1e-4, 2e-4, 2e-4, 1], [1e-3, 1e-3, -1e-3, -1e-3, 0, 0])
    values = values | dict.fromkeys(case.inputs, 0.0) | {"p7": burst}
    assert TimeLoop(case).solve(values, order=3, levels=18).error(free.solve(values)) <= 1e-2


def plate(*limits):
    s = examples.square(8)
    power = s.symbols["power"] = ddvs.Input(s.msh, "power", *limits)
    a = s.parameter("k", 0.1, 10, log=True) * s.diffusion * s.dx(1) + s.diffusion * s.dx(2)
    case = s.case(a + s.product * ufl.ds, s.load(power) * s.dx(1), inputs={"power": 1.0})
    case.outputs |= {"probe": ddvs.Probe([0.25, 0.5])}
    return case


@pytest.mark.parametrize("form", ["compact", "decomposed"])
def test_the_worst_trace_of_all_stays_within_atol_and_the_report(form):
    """It switches whenever the error of the impulse response, run backwards, changes sign."""
    problem, atol = plate(0, 2).problem(), 1e-3
    model = ddvs.reduce(problem, atol={"probe": atol}, form=form)
    worst, lags = 0.0, np.append(0, np.geomspace(1e-6, 1, 300))
    for k in (0.1, 0.7, 10):
        steps = [
            each.solve({"k": k, "power": 1}).output("probe", lags) for each in (model, problem)
        ]
        changes = np.diff(steps[0] - steps[1])
        on = np.sign(changes) == np.sign(changes.sum())
        values = {"k": k, "power": ((1 - lags[::-1]).repeat(2)[1:-1], 2.0 * on[::-1].repeat(2))}
        ours, exact = (each.solve(values).output("probe", 1.0) for each in (model, problem))
        worst = max(worst, abs(ours - exact))
    assert 0.3 * model._training.output_errors["probe"] < worst <= atol
    assert worst <= 1.1 * model._training.output_errors["probe"]


def test_with_tol_and_atol_both_hold():
    problem = plate(-1, 1).problem()
    for tol, atol in ((1e-2, 1e-7), (1e-5, 1e-2)):
        report = ddvs.reduce(problem, tol, atol=atol).validate(problem, 4)
        assert report.max_error <= tol
        assert max(errors.max() for errors in report.output_errors.values()) <= atol


def test_a_missed_atol_names_the_output():
    with pytest.warns(
        ddvs.ToleranceWarning, match="in 'probe' with atol = 1e-06 .missed.: max_modes"
    ):
        ddvs.reduce(plate(0, 1).problem(), atol={"probe": 1e-6}, max_modes=2)


def test_parameters_in_the_load_alone_do_not_decompose():
    s = examples.square(9, marker=lambda x: np.floor(3 * x[0]) + 3 * np.floor(3 * x[1]))
    L = sum(s.load(s.parameter(f"q{j}", 0, 1)) * s.dx(j) for j in range(9))
    case = s.case(s.diffusion * s.dx, L, bcs=[examples.zero_on(s.V)])
    assert "compact form" in str(ddvs.reduce(case.problem(), 1e-2))


def test_progress_shows_before_the_first_solve_has_ended(monkeypatch):
    events = []
    monkeypatch.setattr(Meter, "step", lambda _, text: events.append(text))
    monkeypatch.setattr(Meter, "count", lambda _: events.append("solved"))
    ddvs.reduce(plate(0, 1).problem(), 1e-2)
    before = " ".join(events[: events.index("solved")])
    assert "factorization 1 of" in before and "corrections" in before


@pytest.mark.parametrize(
    ("atol", "message"),
    [(0, "positive"), (np.nan, "positive"), ("1 K", "number"), ({}, "empty"), ({"T": 1}, "'T'")],
)
def test_a_bad_atol_is_named(atol, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ddvs.reduce(plate(0, 1).problem(), atol=atol)


def test_atol_needs_ranges_and_outputs():
    with pytest.raises(ValueError, match=r"every input needs a range.*power"):
        ddvs.reduce(plate().problem(), atol=1)
    with pytest.raises(ValueError, match="has none"):
        ddvs.reduce(plate(0, 1).problem(outputs=None), atol=1)
    for limits in ((1,), (2, 1), (1, 1), (0, np.inf)):
        with pytest.raises(ValueError, match="power"):
            plate(*limits)


@pytest.mark.parametrize("t_end", [None, 1.0])
def test_atol_covers_interpolated_factors_beside_a_peak(t_end):
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 30))
    power = s.symbols["power"] = ddvs.Input(s.msh, "power", 1, 3)
    spot = ufl.exp(-(((s.x[0] - s.parameter("c", 0.2, 0.8)) / 0.2) ** 2))
    outputs = {"hot": ddvs.Peak(), "seen": s.load(spot) * s.dx}
    case = s.case(s.diffusion * s.dx + s.product * ufl.ds, s.load(power * spot) * s.dx, t_end=t_end)
    model = ddvs.reduce(case.problem(outputs=outputs), atol=1e-4)
    for values in unseen(model, 3):
        truth = TimeLoop(case).solve(values | {"power": 3.0}, order=4, levels=14)
        solution = model.solve(values | {"power": 3.0})
        exact = {
            "hot": truth.states.max(axis=1),
            "seen": truth.states @ functional(outputs["seen"]),
        }
        for name, expected in exact.items():
            assert [solution.output(name, t) for t in truth.times] == pytest.approx(
                expected, abs=1e-4
            )
