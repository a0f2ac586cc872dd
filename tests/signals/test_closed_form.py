"""One time after another, against exact rational arithmetic and against whole arrays of times."""

import numpy as np
import pytest

from dolfinx_ddvs.online.modal import ModalSolution
from dolfinx_ddvs.signals import closed_form
from tests.signals.test_drive import drive, high_precision


@pytest.mark.parametrize("text", ["1", "t", "1 - t**3", "exp(-t**2)", "sin(9*t)", "abs(t - 0.3)"])
def test_rounding_level_at_any_rate(text):
    found = drive(text)
    rates = np.array([-20, -3.1, -1e-3, 1e-14, *np.geomspace(0.3, 60, 14), 1e3, 1e8, 1e16])
    times = [1.0, 0.0, 1e-17, 1e-7, 0.01, 0.3, 0.300000001, 0.49, 0.5, 0.77]
    pieces = found.sources[0].pieces
    expected = np.array([[high_precision(pieces, rate, t) for rate in rates] for t in times])
    (formula,) = found.closed_forms(rates[None], np.ones((1, len(rates), 1)), 0 * rates[None])
    errors = abs(np.array([formula(t) for t in times]) - expected)
    assert (errors <= 2e-14 * abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("t_end", [1e-6, 1.0, 1e9])
@pytest.mark.parametrize("spiral", [0, 3j])
def test_several_sources_with_jumps_and_fixed_coordinates(t_end, spiral):
    random = np.random.default_rng(0)
    knots = np.linspace(0, t_end, 3 * closed_form.KEPT_PANELS)
    texts = f"cos(5*t/{t_end})", f"where(t < p*{t_end}, 1, -2)", "u"
    found = drive(*texts, t_end=t_end, p=(0.4,), u=(knots, random.random(len(knots))))
    assert len(found.sources) == 3
    rates = np.array([[0, -2, 0.7, 3, 40, 1e4]]) * (1 + spiral) / t_end
    sizes = (1, 4, 6), (1, 6, 3), (1, 6), (1, 5, 3), (1, 5)
    shapes, forcing, start, direct, initial = map(random.standard_normal, sizes)
    modal = ModalSolution(found, rates, shapes, forcing / t_end, start, direct, initial)
    times = np.concatenate([knots, [0.4 * t_end], t_end * random.random(50)])
    singly, together = np.array([modal.at(t) for t in times]), modal.coordinates(times)[0].T
    assert abs(singly - together).max() < 1e-12 * abs(together).max()
    assert np.array_equal(singly[::-1], [modal.at(t) for t in times[::-1]])
