"""Outside its ranges a model answers with a warning while it is nearly right, and then refuses."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, functional

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_ddvs.ExtrapolationWarning")
ATOL = 1e-3


@pytest.fixture(scope="module")
def rod():
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 60))
    s.symbols["q"] = ddvs.Input(s.msh, "q", 0, 1)
    spot = ufl.exp(-400 * (s.x[0] - 0.3) ** 2)
    a = s.parameter("k", 0.5, 1) * s.diffusion * s.dx(1) + s.diffusion * s.dx(2)
    L, outputs = s.load(30 * s.symbols["q"] * spot) * s.dx, {"spot": s.load(11 * spot) * s.dx}
    case = s.case(a, L, bcs=[examples.zero_on(s.V)], outputs=outputs)
    return case, ddvs.reduce(case.problem(), atol=ATOL)


def test_what_is_answered_is_within_ten_times_the_tolerances(rod):
    (case, model), answered = rod, []
    loop = TimeLoop(case)
    for k, q in [(0.45, 1), (1.5, 1.5), (0.2, 1), (0.05, 1), (1e-3, 1), (0.7, 30), (0.7, 1e4)]:
        try:
            with pytest.warns(ddvs.ExtrapolationWarning, match="outside"):
                solution = model.solve({"k": k, "q": q})
        except ddvs.ToleranceError as error:
            assert "outside" in str(error) and "times its tolerance" in str(error)
            continue
        answered.append((k, q))
        truth = loop.solve({"k": k, "q": q}, order=3, levels=16)
        right = truth.states @ functional(case.outputs["spot"])
        assert abs(solution.output("spot", truth.times) - right).max() < 10 * ATOL
        assert truth.error(solution) < 10 * 1e-2
    assert answered[:2] == [(0.45, 1), (1.5, 1.5)]
    assert (1e-3, 1) not in answered and (0.7, 1e4) not in answered


def test_a_sweep_gives_nan_for_the_samples_that_a_solve_refuses(rod):
    _, model = rod
    with pytest.warns(
        ddvs.ExtrapolationWarning, match="NaN for 3 of its samples, first for sample 2"
    ):
        sweep = model.sweep({"k": [0.7, 0.45, 1e-3, -1, 0.7], "q": [1, 1, 1, 1, 1e4]})
    for values in sweep.output("spot", 0.5), sweep.jacobian("spot", 0.5)[:, 0]:
        assert np.isnan(values).tolist() == [False, False, True, True, True]
    assert sweep[1].output("spot", 0.5) == pytest.approx(sweep.output("spot", 0.5)[1])
    assert np.isnan(sweep.mean(0.5).x.array).any() and np.isnan(sweep.std(0.5).x.array).any()
    with pytest.raises(ddvs.ToleranceError, match=r"k = 0.001 is outside"):
        sweep[2]
    traces = model.sweep({"k": 0.7, "q": ([0, 1], [[0, 1], [0, 1e5]])})
    assert np.isnan(traces.output("spot", 1.0)).tolist() == [False, True]


def test_steppers_and_exports_refuse_too(rod, tmp_path):
    _, model = rod
    far, stepper = {"k": 1e-3, "q": 1.0}, model.stepper({"k": 0.45, "q": 1.0})
    stepper.step(0.1, {"q": 1.2})
    for call in (
        lambda: stepper.step(0.1, {"q": 1e4}),
        lambda: model.stepper(far),
        lambda: model.state_space(far),
        lambda: model.export(tmp_path / "rod.fmu", far),
    ):
        with pytest.raises(ddvs.ToleranceError, match="outside"):
            call()
    assert stepper.t == 0.1 and not list(tmp_path.iterdir())


def test_a_sweep_too_large_for_the_memory_is_refused_with_its_size(rod):
    sweep = rod[1].sweep({"k": np.full(10**6, 0.7), "q": 1.0})
    with pytest.raises(MemoryError, match=r"\(1000000, 1000000\), would take 8,000.0 GB"):
        sweep.output("spot", np.linspace(0, 1, 10**6))
    with pytest.raises(ValueError, match="samples would take"):
        rod[1].sample(10**13)
