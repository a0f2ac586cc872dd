"""Measured signals as users hand them over: Series, stacks, untidy files and long logs."""

import datetime
import io
from zoneinfo import ZoneInfo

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
        pd.Index([0, 30, 60], name="s"),
        pd.RangeIndex(0, 61, 30, name="time"),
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
    for values in {"k": 1.5, "power": series}, pd.DataFrame({"k": 1.5, "power": series}):
        with pytest.raises(ValueError, match=r"3 constant levels.*series\.index, series"):
            model.sweep(values)
    trace = model.sweep({"k": [1, 2], "power": (series.index, series)})
    assert trace.output("heat", 60.0) == pytest.approx([60, 60])


def test_row_numbers_are_not_taken_for_seconds(model):
    table = pd.DataFrame({"k": 1.5, "power": np.ones(100)})
    for rows in table, table.drop([5, 9]), table[::2]:
        with pytest.raises(ValueError, match="may only count the rows"):
            heat(model, rows["power"])
    for rows in (table, table[:61], table.drop([5, 9]), table.rename(index=str), dict(table)):
        assert model.sweep(rows).output("heat", 60.0) == pytest.approx(60)
    with pytest.raises(ValueError, match="3 constant levels"):
        model.sweep({"k": 1.5, "power": pd.Series(WATTS, index=[0, 30, 60])})
    assert heat(model, table["power"].rename_axis("t")) == pytest.approx(60)


def test_two_pairs_that_can_be_read_in_two_ways(model):
    for pairs in ([(0, 70), (60, 1)], ((0, 70), (60, 1)), np.array([[0, 60], [70, 1]])):
        with pytest.raises(ValueError, match=r"two ways.*two \(time, value\) pairs"):
            heat(model, pairs)
    with pytest.raises(ValueError, match=r"do not cover.*\(time, value\) pairs"):
        heat(model, [(0, 2), (60, 1)])
    assert heat(model, [[0, 60], [3, 1]]) == pytest.approx(120)
    assert heat(model, (np.array([0, 120]), np.array([4, 0]))) == pytest.approx(180)


def test_two_stacked_rows_are_refused_in_a_sweep_of_two(model):
    values = {"k": [1.0, 2.0], "power": np.stack([TIMES, WATTS])}
    with pytest.raises(ValueError, match=r"two traces.*\(times, rows\)"):
        model.sweep(values)
    assert len(model.sweep(values | {"power": (TIMES, WATTS)})) == 2


def night(start, step, count=5):
    """Evenly spaced stamps in Berlin's time."""
    return pd.date_range(start, periods=count, freq=step, tz="UTC").tz_convert("Europe/Berlin")


@pytest.fixture(scope="module")
def tank():
    s = examples.square(2)
    L, outputs = s.load(ddvs.Input(s.msh, "power")) * s.dx, {"heat": s.load(1.0) * s.dx}
    problem = ddvs.Problem(s.diffusion * s.dx, L, t_end=14400.0, outputs=outputs)
    return lambda *trace: problem.solve({"power": trace}).output("heat", 14400.0)


@pytest.mark.parametrize("start", ["2026-03-28 23:00", "2026-10-24 23:00"])
def test_stamps_with_a_zone_count_real_seconds(tank, start):
    stamps = night(start, "h")
    plain = [each.astimezone(ZoneInfo("Europe/Berlin")) for each in stamps.to_pydatetime()]
    offsets = [datetime.datetime.fromisoformat(each.isoformat()) for each in plain]
    for times in stamps, pd.Series(stamps), list(stamps), plain, np.array(plain), offsets:
        assert tank(times, [0, 0, 0, 1, 0]) == pytest.approx(3600)
    with pytest.raises(ValueError, match="mixes stamps"):
        tank([*plain[:4], plain[4].replace(tzinfo=None)], np.ones(5))


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (night("2026-03-28 23:00", "h"), "after row 1 it skips.*tz_localize"),
        (night("2026-03-28 23:00", "min", 300), "after row 119 it skips"),
        (night("2026-10-24 23:00", "h", 9), "after row 1 it repeats"),
        (night("2026-10-24 23:00", "min", 400), "goes back.*row 120.*summer time"),
    ],
)
def test_a_clock_change_in_stamps_with_no_zone_is_named(tank, stamps, cause):
    with pytest.raises(ValueError, match=cause):
        tank(stamps.tz_localize(None), np.ones(len(stamps)))


def test_other_gaps_in_stamps_with_no_zone_are_real(tank):
    outage = pd.date_range("2026-06-10", periods=5, freq="h").delete(2)
    even = pd.date_range("2026-03-29", periods=3, freq="2h")
    assert tank(outage, [0, 1, 1, 0]) == pytest.approx(3 * 3600)
    assert tank(even, [0, 1, 0]) == pytest.approx(2 * 3600)


def test_stamps_that_are_coarser_than_the_samples(model):
    with pytest.raises(ValueError, match=r"time 0 .* more than twice.*rate"):
        heat(model, (TIMES.repeat(4), [0, 4, 4, 0] * 3))
    assert heat(model, ([0, 30, 30, 60], [1, 1, 3, 3])) == pytest.approx(120)
    with pytest.raises(ValueError, match="no rows"):
        heat(model, pd.Series([]))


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
    with pytest.raises(ValueError, match="decimal comma"):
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
