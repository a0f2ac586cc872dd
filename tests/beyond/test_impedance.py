"""Step responses, and their Foster and Cauer networks."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_ddvs as ddvs
from cases import parts, reference
from cases.simulators import ladder_in_ngspice
from dolfinx_ddvs.online.beyond.networks import cauer
from tests.beyond.rods import LINEAR, VALUES, Plain, model, named, problem

TIMES = np.geomspace(1e-3, 1e3, 25)


def foster_curve(R, tau, times):
    return -np.expm1(-times[:, None] / tau) @ R


@pytest.mark.parametrize("kind", LINEAR)
def test_the_curve_and_the_transfer_function(kind):
    zth, plain = model(kind).impedance(VALUES, "q", named(kind, "hot")), Plain(kind)
    assert zth.t_min <= 1e-3
    np.testing.assert_allclose(zth(TIMES), plain.step_response(TIMES)[:, 0], 1e-2)
    (A, B), omegas = plain.matrices, np.array([0, 0.1, 10, 1000])
    exact = [np.linalg.solve(1j * omega * np.eye(len(A)) - A, B[:, 0])[0] for omega in omegas]
    np.testing.assert_allclose(zth.frequency(omegas), exact, 1e-2)
    assert zth(np.inf) == pytest.approx(exact[0].real, rel=1e-3)


@pytest.mark.slow
def test_t_min_makes_a_power_module_right_from_ten_microseconds():
    case, values = parts.power_module(4.0), {"h": 7e3, "solder": 31.0}
    module = case.problem()
    coarse, fine = (ddvs.reduce(module, atol=0.5, t_min=each) for each in (None, 1e-5))
    assert fine.size <= 2 * coarse.size
    with pytest.raises(ddvs.ToleranceError, match="t_min=1e-05"):
        coarse.impedance(values, "igbt", "Tj")(1e-5)
    times, exact = reference.step_responses(case, values, "igbt", 1e-5)
    for name, each in exact.items():
        found = fine.impedance(values, "igbt", name)(times)
        assert (abs(found - each) < 0.01 * exact["Tj"]).all()
    own = coarse.impedance(values, "igbt", "Tj")
    np.testing.assert_allclose(own(times[times > own.t_min]), exact["Tj"][times > own.t_min], 1e-2)


def test_foster_terms_keep_the_total_and_only_mutual_ones_are_negative():
    exact = Plain().step_response(TIMES)
    own, mutual = (model().impedance(VALUES, "q", name) for name in Plain.rows)
    R, tau = own.foster(6)
    assert (R > 0).all() and (np.diff(tau) > 0).all() and R.sum() == pytest.approx(own(np.inf))
    np.testing.assert_allclose(foster_curve(R, tau, TIMES), exact[:, 0], 0.02)
    R, tau = mutual.foster(4)
    assert R.min() < 0 and R.sum() == pytest.approx(mutual(np.inf))
    np.testing.assert_allclose(foster_curve(R, tau, TIMES), exact[:, 12], atol=0.01 * R.sum())
    with pytest.raises(ValueError, match="mutual impedance"):
        mutual.cauer(4)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.floats(-4, 0), st.floats(0.1, 1.2)), min_size=1, max_size=16))
def test_a_ladder_has_the_impedance_of_its_foster_terms(terms):
    R, tau = 10 ** np.array(terms)[:, 0], 1e-7 * 10 ** np.cumsum(np.array(terms)[:, 1])
    s, ladder = 1j * np.append(0, 1 / tau), 0
    for r, c in reversed(list(zip(*cauer(R, tau), strict=True))):
        assert r > 0 and c > 0
        ladder = 1 / (s * c + 1 / (r + ladder))
    np.testing.assert_allclose(ladder, (1 / (1 + np.outer(s, tau))) @ R, 1e-7)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspice_runs_the_ladder(tmp_path):
    zth = model().impedance(VALUES, "q", "hot")
    zth.export(tmp_path / "rod.cir", 5)
    found = ladder_in_ngspice(tmp_path / "rod.cir", TIMES)
    np.testing.assert_allclose(found, foster_curve(*zth.foster(5), TIMES), 1e-3)


def test_the_description_for_plecs_holds_the_terms_and_its_name_as_text(tmp_path):
    zth, path = model().impedance(VALUES, "q", "hot"), tmp_path / "a&b <ü>.xml"
    zth.export(path, 3)
    package = ElementTree.parse(path).find("{*}Package")
    terms = package.findall("{*}ThermalModel/{*}Branch[@type='Foster']/{*}RTauElement")
    found = [[float(each.get(key)) for each in terms] for key in ("R", "Tau")]
    np.testing.assert_array_equal(found, zth.foster(3))
    assert package.get("partnumber") == path.stem


def test_the_duty_curves_are_the_peaks_of_settled_pulses():
    axes = model().impedance(VALUES, "q", "hot").plot().axes[0]
    assert axes.get_xscale() == axes.get_yscale() == "log"
    peak = Plain().cycle(lambda t, T: 1e5 * (t <= 1), 300.0, [1.0, 2.0])[0, 0]
    assert np.interp(1.0, *axes.lines[0].get_data()) == pytest.approx((peak - 300) / 1e5, rel=5e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda z: z(-1), "negative"),
        (lambda z: z(1e-9), "t_min=1e-09"),
        (lambda z: z.frequency(1e12), "t_min"),
        (lambda z: z.foster(0), "1 to 20 stages"),
        (lambda z: z.export("zth.txt", 3), r"\.cir"),
        (lambda z: model().impedance(VALUES, "p", "hot"), "no input 'p'"),
        (lambda z: model().impedance(VALUES, "q", "peak"), "Probe"),
        (lambda z: model("nonlinear").impedance(VALUES, "q", "hot"), "nonlinear"),
        (lambda z: model(film=False).impedance({"k": 99}, "q", "hot").foster(2), "never settles"),
        (lambda z: ddvs.reduce(problem("nonlinear"), t_min=1), "nonlinear"),
        (lambda z: ddvs.reduce(problem(), t_min=-1), "t_min must be positive"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises((ValueError, ddvs.ToleranceError), match=cause):
        call(model().impedance(VALUES, "q", "hot"))
