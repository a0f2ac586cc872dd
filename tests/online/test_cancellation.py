"""Inputs with no range whose responses cancel: only a miss of tol gets a warning."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop
from dolfinx_ddvs.fom import full_order
from dolfinx_ddvs.online.cancellation import guard_of
from dolfinx_ddvs.online.reduced import Offsets
from tests.offline.test_offset_inputs import KELVIN, plate

TOL, POINT = 1e-3, {"k": 0.02, "h": 8.0}
CANCEL = {"expected_warning": ddvs.ToleranceWarning, "match": "largely cancel"}


def heaters(t_end, strengths=("p", "q"), ends=None):
    """Sources that lie 0.002 apart. Each has an input's name, or a strength of its own."""
    s = examples.Setting(
        mesh.create_unit_square(MPI.COMM_WORLD, 12, 12), lambda x: 1 + (x[0] > 0.3)
    )
    k, h = s.parameter("k", 0.01, 1, log=True), s.parameter("h", 0.1, 10, log=True)
    a, source = k * s.diffusion * s.dx(1) + s.diffusion * s.dx(2) + h * s.product * ufl.ds, 0
    for index, each in enumerate(strengths):
        if isinstance(each, str):
            s.symbols[each] = ddvs.Input(s.msh, each, *(ends or {}).get(each, ()))
        centre = fem.Constant(s.msh, default_scalar_type(0.3 + 0.002 * index))
        source += s.symbols.get(each, each) * ufl.exp(
            -30 * ((s.x[0] - centre) ** 2 + (s.x[1] - 0.5) ** 2)
        )
    return s.case(a, s.load(source) * s.dx, t_end=t_end)


@pytest.fixture(scope="module")
def pair():
    return ddvs.reduce(heaters(1.0).problem(), TOL)


@pytest.mark.parametrize(
    ("t_end", "strengths", "form"),
    [(None, ("p", "q"), None), (None, (1.0, "q"), "decomposed"), (1.0, (1.0, "q"), None)],
)
def test_a_sum_meets_tol_or_warns_of_its_error(t_end, strengths, form):
    case = heaters(t_end, strengths)
    model, loop = ddvs.reduce(case.problem(), TOL, form=form), TimeLoop(case)
    values = POINT | {"p": 1.0} if "p" in strengths else POINT
    for level in 1.0, 0.0, -0.2:
        assert loop.solve(values | {"q": level}).error(model.solve(values | {"q": level})) < TOL
    with pytest.warns(**CANCEL) as caught:
        solution = model.solve(values | {"q": -1.0})
    error = loop.solve(values | {"q": -1.0}).error(solution)
    said = float(str(caught[0].message).split("may be ")[1].split()[0])
    assert TOL < error < 2 * said and caught[0].filename == __file__


def test_a_short_pulse_in_long_traces_is_seen(pair):
    times = np.linspace(0, 1, 2001)
    pulse, noise = 1e3 * (abs(times - 0.43) < 1e-3), np.random.default_rng(0).normal(size=2001)
    pair.solve(POINT | {"p": (times, pulse + 1e-3), "q": (times, noise)})
    for signal in pulse, noise:
        with pytest.warns(**CANCEL):
            pair.solve(POINT | {"p": (times, signal), "q": (times, -signal)})


def test_a_sweep_warns_once_and_names_a_sample(pair):
    count = 2 * pair._reduced.rom.batch + 3
    levels = np.ones(count)
    assert len(pair.sweep(POINT | {"p": np.arange(count), "q": levels}).mean(0.5).x.array)
    levels[-5:] = -1 + 0.02 * abs(np.arange(5) - 1)
    with pytest.warns(ddvs.ToleranceWarning, match=f"sample {count - 4} ") as caught:
        pair.sweep(POINT | {"p": 1.0, "q": levels}).mean(0.5)
    assert len(caught) == 1


@pytest.mark.parametrize("k", [0.02, np.array([0.5, 0.1, 0.02])])
def test_a_sweep_with_a_trace_for_each_sample_names_the_one_that_cancels(pair, k):
    times, ramps = [0, 1], np.array([[0, 1], [2, 0], [0, -1]])
    with pytest.warns(ddvs.ToleranceWarning, match="sample 2 "):
        pair.sweep({"k": k, "h": np.full(3, 8.0), "p": (times, [0, 1]), "q": (times, ramps)})


def test_a_stepper_warns_once_of_inputs_that_go_on_cancelling(pair):
    stepper = pair.stepper(POINT | {"p": 1.0, "q": 1.0})
    for _ in range(35):
        stepper.step(0.01)
    with pytest.warns(**CANCEL) as caught:
        for step in range(15):
            stepper.step(0.01, {"p": step + 1.0, "q": -step - 1.0})
    assert len(caught) == 1 and stepper.t == pytest.approx(0.5)


def test_an_export_says_that_it_has_no_guard(pair, tmp_path):
    for export in pair.state_space, lambda values: pair.export(tmp_path / "pair.cir", values):
        with pytest.warns(UserWarning, match="an exported model cannot"):
            export(POINT)


def test_inputs_with_ranges_need_no_guard():
    case = heaters(None, ends=dict.fromkeys("pq", (-1, 1)))
    assert guard_of(ddvs.reduce(case.problem(), TOL)._reduced) is None


def test_a_narrow_range_hides_no_cancellation():
    case = heaters(None, ends={"p": (0.999, 1)})
    with pytest.warns(**CANCEL):
        ddvs.reduce(case.problem(), TOL).solve(POINT | {"p": 1.0, "q": -1.0})


def test_the_estimate_counts_what_cancellation_does_to_an_interpolant():
    s = examples.square(8)
    c = s.parameter("c", 0.2, 0.8)
    beams = (s.input(n) * ufl.exp(-30 * (s.x[0] - c - d) ** 2) for n, d in [("p", 0), ("q", 1e-3)])
    case = s.case(s.diffusion * s.dx + s.product * ufl.ds, s.load(sum(beams)) * s.dx, t_end=None)
    model, values = ddvs.reduce(case.problem(), TOL), {"c": 0.37, "p": 1.0, "q": -1.0}
    with pytest.warns(**CANCEL):
        solution = model.solve(values)
    assert solution.error_estimate() > TimeLoop(case).solve(values).error(solution)


def test_an_offset_is_saved_and_is_no_cancellation(tmp_path):
    case, inputs = plate(KELVIN, None, walls=[0.0])
    path = MPI.COMM_WORLD.bcast(tmp_path / "plate.ddvs")
    ddvs.reduce(case.problem(), TOL).save(path)
    model = ddvs.load(path)
    assert model._training.offsets.levels == pytest.approx({"wall0": KELVIN})
    assert model.solve(POINT | inputs).error_estimate() < 3 * TOL


def test_an_offset_that_training_did_not_recognise_gets_a_warning(monkeypatch):
    monkeypatch.setattr(full_order, "find_offsets", lambda _: Offsets())
    case, inputs = plate(KELVIN, None, walls=[0.0])
    model = ddvs.reduce(case.problem(), TOL)
    with pytest.warns(**CANCEL):
        model.sweep(model.sample(20) | inputs)
