"""Solutions and sweeps, on both forms of model."""

import tracemalloc

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.linalg.moments import Moments
from dolfinx_ddvs.online import dense_terms

TIMES = np.array([0.0, 0.013, 0.4, 0.25, 1.0])
VALUES = {"k": 2.0, "q": 0.5, "power": 1.0}


def build(t_end=1.0):
    s = examples.square(8)
    k, q = s.parameter("k", 0.1, 10, log=True), s.parameter("q", -1, 1)
    a = s.diffusion * s.dx(1) + k * s.diffusion * s.dx(2)
    moving = [(q * s.x[1], examples.dofs_where(s.V, lambda x: np.isclose(x[0], 0)), s.V)]
    outputs = {"weighted": k * ufl.conj(s.v) * s.dx(2), "probe": ddvs.Probe((0.25, 0.5))}
    L = s.load(s.input("power")) * s.dx
    return s.case(a, L, moving=moving, outputs=outputs, t_end=t_end, u0=t_end and 0.5)


@pytest.fixture(scope="module")
def case():
    return build()


@pytest.fixture(scope="module", params=["compact", "decomposed"])
def model(request, case):
    return ddvs.reduce(case.problem(), 1e-2, form=request.param)


def test_outputs_are_functionals_of_the_field(case, model):
    solution = model.solve(VALUES)
    weights = fem.assemble_vector(fem.form(case.outputs["weighted"])).array.real
    weights = weights * VALUES["k"] / case.symbols["k"].value.real
    node = np.linalg.norm(case.V.tabulate_dof_coordinates() - (0.25, 0.5, 0), axis=1).argmin()
    fields = np.array([solution.at(t).x.array.real.copy() for t in TIMES])
    assert solution.output("weighted", TIMES) == pytest.approx(fields @ weights, rel=1e-6)
    assert solution.output("probe", TIMES) == pytest.approx(fields[:, node], rel=1e-6)
    assert solution.output("probe", 0.4) == pytest.approx(fields[2, node], rel=1e-6)
    assert solution.output("probe", TIMES).dtype == np.float64


def test_the_field_starts_at_u0_and_then_takes_the_boundary_values(case, model):
    solution, x = model.solve(VALUES), case.V.tabulate_dof_coordinates()
    wall = np.isclose(x[:, 0], 0)
    assert solution.at(0).x.array == pytest.approx(0.5, abs=1e-14)
    assert solution.at(1e-9).x.array[wall] == pytest.approx(0.5 * x[wall, 1], abs=1e-14)


def test_at_fills_a_given_function(case, model):
    solution, out = model.solve(VALUES), fem.Function(case.V)
    out.x.array[:] = 7
    assert solution.at(0.3, out=out) is out
    assert np.array_equal(out.x.array, solution.at(0.3).x.array)
    with pytest.raises(ValueError, match="another function space"):
        solution.at(0.3, out=fem.Function(fem.functionspace(case.V.mesh, ("DG", 0))))


def test_a_sweep_is_its_solutions_and_their_statistics(model, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(type(model._reduced.rom), "batch", 4)
    samples = model.sample(19) | {"power": np.linspace(1, 2, 19)}
    sweep = model.sweep(pd.DataFrame(samples))
    singles = [model.solve({name: each[i] for name, each in samples.items()}) for i in range(19)]
    expected = np.array([single.output("weighted", TIMES) for single in singles])
    assert sweep.output("weighted", TIMES) == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert sweep[-1].output("weighted", TIMES) == pytest.approx(expected[-1])
    fields = np.array([single.at(0.2).x.array.real.copy() for single in singles])
    assert sweep.mean(0.2).x.array == pytest.approx(fields.mean(axis=0), abs=1e-8)
    assert sweep.std(0.2).x.array == pytest.approx(fields.std(axis=0), abs=1e-8)
    assert len(sweep) == len(list(sweep)) == 19


def test_scalars_and_signals_broadcast_in_a_sweep(model):
    trace = ([0, 0.5, 1], [0, 2, 1])
    sweep = model.sweep({"k": 2, "q": [-1, 0.3], "power": trace})
    expected = model.solve({"k": 2, "q": 0.3, "power": trace}).output("probe", TIMES)
    assert sweep.output("probe", TIMES)[1] == pytest.approx(expected, rel=1e-6)


def test_a_solution_keeps_its_own_copy_of_the_values(model):
    k, trace = np.array([1.0, 2.0]), (np.array([0.0, 1.0]), np.array([1.0, 3.0]))
    sweep = model.sweep({"k": k, "q": 0, "power": trace})
    expected = model.solve({"k": 2, "q": 0, "power": trace}).output("probe", TIMES)
    k[:], trace[1][:] = 5, 0
    assert sweep[1].output("probe", TIMES) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["compact", "decomposed"])
def test_a_steady_model_leaves_out_the_times(form):
    problem = build(None).problem()
    model = ddvs.reduce(problem, 1e-5, form=form)
    expected = problem.solve(VALUES).output("probe")
    assert model.solve(VALUES).output("probe") == pytest.approx(expected, rel=1e-4)
    sweep = model.sweep(VALUES | {"k": [2.0, 3.0]})
    assert sweep.output("probe").shape == (2,)
    assert sweep.mean().x.array == pytest.approx(
        (sweep[0].at().x.array + sweep[1].at().x.array) / 2
    )
    with pytest.raises(ValueError, match="steady"):
        sweep.output("probe", TIMES)


def test_samples_fill_the_ranges_evenly(model):
    samples = model.sample(64, seed=3)
    assert model.parameters == {"k": (0.1, 10), "q": (-1, 1)}
    assert (np.histogram(np.log10(samples["k"]), 8, (-1, 1))[0] == 8).all()
    assert (np.histogram(samples["q"], 8, (-1, 1))[0] == 8).all()
    assert np.array_equal(samples["k"], model.sample(64, seed=3)["k"])


def test_a_parameter_out_of_range_is_solved_with_a_warning(case, model):
    with pytest.warns(ddvs.ExtrapolationWarning, match=r"k = 11 is outside \[0.1, 10\]") as caught:
        beyond = model.solve(VALUES | {"k": 11}).output("probe", 1.0)
    assert caught[0].filename == __file__
    assert beyond == pytest.approx(model.solve(VALUES | {"k": 10}).output("probe", 1.0), rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.solve({"k": 1, "q": 0}), "missing values for .'power'"),
        (lambda m: m.solve(VALUES | {"powr": 1}), "unknown name 'powr' .did you mean 'power'"),
        (lambda m: m.solve(VALUES | {"k": np.nan}), "'k' must be finite"),
        (lambda m: m.solve(VALUES | {"k": 1j}), "'k' must be real"),
        (lambda m: m.solve(VALUES | {"k": "1"}), "'k' must be real"),
        (lambda m: m.solve(VALUES | {"k": [1, 2]}), "model.sweep"),
        (lambda m: m.solve([1, 2]), "must map the names"),
        (lambda m: m.solve(VALUES | {"power": ([0, 0.5], [1, 1])}), "power"),
        (lambda m: m.solve(VALUES | {"power": ([0, 1, 0.5], [1, 1, 1])}), "power"),
        (lambda m: m.sweep(VALUES | {"k": [1, 2], "q": [0, 0, 0]}), "'k': 2, 'q': 3"),
        (lambda m: m.sweep(VALUES | {"k": [1, np.inf]}), "'k' must be finite"),
        (lambda m: m.sweep(VALUES | {"k": [[1, 2], [3]]}), "ragged"),
        (lambda m: m.sweep(VALUES | {"k": np.ones((2, 2))}), "one-dimensional"),
        (lambda m: m.sweep(VALUES | {"k": []}), "at least one sample"),
        (lambda m: m.solve(VALUES).at(1.5), r"outside the window \[0, 1\]"),
        (lambda m: m.solve(VALUES).at(), "give a time"),
        (lambda m: m.solve(VALUES).at([0, 1]), "one time"),
        (lambda m: m.solve(VALUES).output("probe", [0, np.nan]), "outside the window"),
        (lambda m: m.solve(VALUES).output("flux", 0), "no output 'flux'"),
        (lambda m: m.sample(0), "at least 1"),
    ],
)
def test_bad_values_are_named(model, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(model)


@pytest.fixture(scope="module")
def plain():
    return ddvs.reduce(examples.disc(8).problem(), 1e-3)


def test_a_long_sweep_takes_bounded_memory_and_shows_progress(plain, monkeypatch, capsys):
    monkeypatch.setattr("dolfinx_ddvs.online.system.Simulator.kept_batches", 2)
    peaks = []
    for count in (4000, 32000):
        sweep = plain.sweep(plain.sample(count), progress=True)
        tracemalloc.start()
        result = sweep.output("heat", TIMES)
        peaks.append(tracemalloc.get_traced_memory()[1] - result.nbytes)
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    assert "32000/32000" in capsys.readouterr().err


def test_changing_only_a_load_diagonalises_once(case, monkeypatch):
    model, calls = ddvs.reduce(case.problem(), 1e-2, form="compact"), []
    original = dense_terms.diagonalise_standard
    monkeypatch.setattr(
        dense_terms, "diagonalise_standard", lambda a: calls.append(len(a)) or original(a)
    )
    model.sweep(VALUES | {"q": np.linspace(-1, 1, 50)}).output("probe", TIMES)
    model.solve(VALUES | {"q": 0.123})
    assert calls == [1]


@settings(max_examples=25)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.sampled_from([0, 1e9]))
def test_moments_do_not_depend_on_the_batches_or_on_a_large_mean(sizes, offset):
    data = np.random.default_rng(0).standard_normal((sum(sizes), 3))
    moments = Moments(3, [np.arange(3)])
    for batch in np.split(data + offset, np.cumsum(sizes)[:-1]):
        moments.add(batch)
    assert moments.mean == pytest.approx(data.mean(axis=0) + offset)
    assert np.linalg.norm(moments.factors()[0], axis=1) == pytest.approx(data.std(axis=0), abs=1e-6)
