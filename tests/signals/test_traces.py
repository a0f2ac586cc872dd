"""Measured signals as users hand them over: Series, stacks, untidy files and long logs."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import dolfinx_ddvs as ddvs
from benchmarks import signals as benchmark
from cases import examples
from dolfinx_ddvs.signals import checkpoints, response
from tests.signals.test_drive import drive

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES, WATTS = np.array([0.0, 30, 60]), np.array([0.0, 2, 0])
STAMPS = pd.to_timedelta(TIMES, "s") + pd.Timestamp("2024-03-31 00:59:40", tz="UTC")


@pytest.fixture(scope="module")
def problem():
    """An insulated square, whose heat is the integral of its power."""
    s = examples.square(2)
    power, heat = ddvs.Input(s.msh, "power", 0, 5), s.load(1.0) * s.dx
    a = s.parameter("k", 1, 2) * s.diffusion * s.dx
    return ddvs.Problem(a, s.load(power) * s.dx, t_end=60.0, outputs={"heat": heat})


@pytest.fixture(scope="module")
def model(problem):
    return ddvs.reduce(problem)


def heat(solver, power):
    return solver.solve({"k": 1.5, "power": power}).output("heat", 60.0)


@pytest.mark.parametrize(
    "index",
    [
        TIMES,
        [0, 30, 60],
        range(0, 61, 30),
        pd.to_timedelta(TIMES, "s"),
        STAMPS.tz_localize(None),
        STAMPS.tz_convert(datetime.timezone(datetime.timedelta(hours=2))),
    ],
)
def test_a_series_is_a_trace_in_solve(problem, model, index):
    series = pd.Series(WATTS, index=index)
    assert [heat(model, series), heat(problem, series)] == pytest.approx([60, 60])
    for times in (series.index, pd.Series(series.index), list(series.index)):
        assert heat(model, (times, series)) == pytest.approx(60)
    with pytest.warns(UserWarning, match=r"3 constant levels.*series\.index, series"):
        levels = model.sweep({"k": 1.5, "power": series})
    assert levels.output("heat", 60.0) == pytest.approx(60 * WATTS)


def test_row_numbers_are_not_taken_for_seconds(model):
    table = pd.DataFrame({"k": 1.5, "power": np.ones(100)})
    with pytest.raises(ValueError, match="only counts the rows"):
        heat(model, table["power"])
    with pytest.warns(UserWarning, match="looks like row numbers"):
        heat(model, table["power"].drop([5, 9]))
    for rows in (table, table[:61], table.drop([5, 9]), table.sample(9, random_state=0)):
        assert model.sweep(rows).output("heat", 60.0) == pytest.approx(60)
    assert heat(model, table["power"].rename_axis("t")) == pytest.approx(60)


def test_two_pairs_that_can_be_read_in_two_ways(model):
    for pairs in ([(0, 70), (60, 1)], ((0, 70), (60, 1)), np.array([[0, 70], [60, 1]])):
        with pytest.warns(UserWarning) as caught:
            assert heat(model, pairs) == pytest.approx(60 * (60 - 59 * 3 / 7))
        assert "two (time, value) pairs" in str(caught[0].message)
    with pytest.raises(ValueError, match=r"do not cover.*\(time, value\) pairs"):
        heat(model, [(0, 2), (60, 1)])
    for plain in (([0, 60], [70, 1]), (np.array([0, 70]), np.array([60, 1])), [[0, 60], [70, 1]]):
        with pytest.warns(ddvs.ExtrapolationWarning) as caught:
            heat(model, plain)
        assert len(caught) == 1


def test_two_stacked_traces_are_read_as_times_and_samples(model):
    values = {"k": [1.0, 2.0], "power": np.stack([TIMES, WATTS])}
    with pytest.warns(UserWarning, match=r"two traces.*\(times, rows\)"):
        assert model.sweep(values).output("heat", 60.0) == pytest.approx([60, 60])
    assert len(model.sweep(values | {"power": (TIMES, WATTS)})) == 2


@pytest.mark.parametrize("k", [1.5, np.linspace(1, 2, 700)], ids=["one k", "many"])
def test_one_trace_for_each_sample(model, k):
    samples = np.random.default_rng(0).uniform(0, 5, (700, 3))
    sweep, areas = model.sweep({"k": k, "power": (TIMES, samples)}), np.trapezoid(samples, TIMES)
    assert sweep.output("heat", [0, 60]) == pytest.approx(np.outer(areas, [0, 1]))
    assert sweep[-3].output("heat", 60.0) == pytest.approx(areas[-3])
    assert sweep.std(60.0).x.array == pytest.approx(areas.std())
    assert abs(sweep.jacobian("heat", [60.0])).max() < 1e-6


def test_traces_of_the_wrong_shape(problem, model):
    with pytest.raises(ValueError, match="'k': 3, 'power': 2"):
        model.sweep({"k": [1, 1, 1], "power": (TIMES, np.ones((2, 3)))})
    with pytest.raises(ValueError, match=r"\(len\(sweep\), len\(times\)\)"):
        model.sweep({"k": 1, "power": (TIMES, np.ones((3, 2)))})
    with pytest.raises(ValueError, match=r"model\.sweep"):
        heat(problem, (TIMES, np.ones((2, 3))))


@pytest.mark.parametrize(
    "power", [5.1, -1, lambda t: 2.6 + 2.5 * np.sin(t), (TIMES, [0, 6, 0]), ([0, 120], [0, 11])]
)
def test_a_signal_outside_its_range_is_warned_of(problem, model, power):
    with pytest.warns(ddvs.ExtrapolationWarning, match=r"power .* outside \[0, 5\]") as caught:
        heat(problem, power), heat(model, power), model.sweep({"k": [1, 2], "power": power})
    assert [each.filename for each in caught] == [__file__] * 3


def test_the_range_holds_for_every_sample_and_only_in_the_window(model):
    for power in ([1, 2, 6], (TIMES, [WATTS, WATTS, -WATTS])):
        with pytest.warns(ddvs.ExtrapolationWarning):
            model.sweep({"k": 1.5, "power": power})
    assert heat(model, ([0, 120], [0, 10])) == pytest.approx(150)
    assert heat(model, lambda t: 5 * np.sin(np.pi * t / 6) ** 2) == pytest.approx(150)
    assert heat(model, lambda t: 5.0 * (t < 7)) == pytest.approx(35)


@pytest.mark.parametrize(
    ("text", "separator", "cause"),
    [
        ("k;power\n1;1\n1,5;2\n", ";", r"'k'.*'1,5' in row 1.*decimal comma.*decimal=','"),
        ('k,power\n1,1\n1,"2,5"\n', ",", r"'power'.*'2,5' in row 1.*decimal comma"),
        ("k,power\n1,1\n1,2\n,\n", ",", r"nan in row 2.*empty row.*dropna"),
        ("k,power\nW/mK,W\n1,2\n", ",", r"'W/mK' in row 0.*units"),
        ("k;power\n1;1\n", ",", r"sep=';'"),
        ("k, power\n1,1\n", ",", r"str\.strip"),
        ("k,power,\n1,1,\n", ",", r"'Unnamed: 2' has no header"),
    ],
)
def test_an_untidy_table_names_the_cause_and_the_row(model, text, separator, cause):
    table = pd.read_csv(io.StringIO(text), sep=separator)
    for each in (table, table.convert_dtypes()):
        with pytest.raises((ValueError, TypeError), match=cause):
            model.sweep(each)


def test_an_untidy_trace_names_the_cause_and_the_row(model):
    table = pd.read_csv(io.StringIO("t;p\n0;1\n;\n60;2,5\n"), sep=";")
    with pytest.raises(ValueError, match=r"time column.*row 1.*empty row"):
        heat(model, (table["t"], table["p"]))
    with pytest.raises(TypeError, match=r"'2,5' in row 1 .*label is 60.*decimal comma"):
        heat(model, table.dropna().set_index("t")["p"])


def test_decimal_commas_that_pandas_took_for_separators(model):
    with pytest.warns(UserWarning, match="decimal comma"):
        model.sweep(pd.read_csv(io.StringIO("k,power\n1,5,2,5\n1,2,1,3\n")))


@pytest.mark.parametrize("kind", ["one logger", "held values", "own times"])
def test_long_traces_in_stretches_against_lsim(kind, monkeypatch):
    monkeypatch.setattr(response, "STATES", 500)
    random, grid = np.random.default_rng(0), np.linspace(0, 1, 601)
    samples = random.random((4, 601))
    if kind == "held values":
        samples = np.round(samples - 0.1)
    steps = [2, 3, 5, 1] if kind == "own times" else [1] * 4
    traces = [(grid[::step], row[::step]) for step, row in zip(steps, samples, strict=True)]
    signals = benchmark.signals_of(4)
    found = signals.drive(benchmark.NO_POINT, dict(zip(signals.inputs, traces, strict=True)))
    assert len(found.sources) == 1 or kind == "own times"
    rates, forcing, start = np.array([-1.0, 0, 3, 80, 5e3]), *random.random((2, 5, 4))
    system = -np.diag(rates), forcing, np.eye(5), np.zeros((5, 4))
    loads = np.array([np.interp(grid, *trace) for trace in traces]).T
    expected = signal.lsim(system, loads, grid, start[:, 0])[1].T
    arguments = rates[None], forcing[None], start[None, :, 0]
    for some in (np.arange(601), random.integers(0, 601, 900), [600], [3, 599], [400, 256]):
        assert np.allclose(found.respond(*arguments, grid[some])[0], expected[:, some], 1e-10, 0)
    formulas = found.closed_forms(*arguments)
    for at in (600, checkpoints.SPACING, 5, 3 * checkpoints.SPACING - 1):
        assert np.allclose(sum(each(grid[at]) for each in formulas), expected[:, at], 1e-10, 0)


@pytest.mark.parametrize("both", [True, False])
def test_traces_for_each_sample_under_factors_of_time(both):
    grid, samples = np.linspace(0, 1, 9), np.random.default_rng(0).random((3, 9))
    texts, p = ("u*sin(p*t)", "u", "v*t", "v", "2*v"), [2.0, 5, 9]
    others = -samples if both else samples[[0, 0, 0]]
    arguments = np.array([[1.0, 40]]), np.arange(10.0).reshape(1, 2, 5), np.ones((1, 2)), grid
    together = drive(*texts, p=p, u=(grid, samples), v=(grid, others if both else others[0]))
    for row, each in enumerate(samples):
        alone = drive(*texts, p=[p[row]], u=(grid, each), v=(grid, others[row]))
        assert np.allclose(together.respond(*arguments)[row], alone.respond(*arguments)[0])
        assert np.allclose(together.values(grid / 3)[row], alone.values(grid / 3)[0])


def test_the_work_grows_no_faster_than_the_trace(monkeypatch):
    """Counted in polynomials that are integrated, for an output and for loops over the times."""
    counts, advance = [], response._advance
    monkeypatch.setattr(response, "STATES", 2000)
    monkeypatch.setattr(
        response, "_advance", lambda *args: counts.append(args[2].size) or advance(*args)
    )
    length, arguments = 3000, benchmark.modes(1, 10, 30)
    benchmark.output_job(30, 10, length)()
    assert length <= sum(counts) < 1.1 * length
    counts.clear()
    grid = np.linspace(0, 1, length)
    found = drive("u", u=(grid, np.sin(99 * grid)))
    (formula,) = found.closed_forms(arguments[0], arguments[1][:, :, :1], arguments[2])
    assert np.isfinite([formula(t) for t in grid[::10]]).all()
    assert sum(counts) < 3.2 * length
    counts.clear()
    for some in grid.reshape(10, -1):
        found.respond(arguments[0], arguments[1][:, :, :1], arguments[2], some)
    assert sum(counts) < 3.5 * length


def test_the_benchmark_runs(capsys):
    benchmark.main(["--quick"])
    assert capsys.readouterr().out.count("\n|") == 11
