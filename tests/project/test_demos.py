"""Every demo runs at a small size, and ends with a picture and an error within its tolerance.

A demo takes ``--small``, writes ``out/<its name>.png``, and leaves its tolerance in ``TOL`` or
``ATOL`` and
what ``model.validate`` measured in ``report``.
"""

import contextlib
import functools
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

pytestmark = pytest.mark.scripts

DEMOS = Path(__file__).parents[2] / "demos"
NAMES = sorted(path.stem.removeprefix("demo_") for path in DEMOS.glob("demo_*.py"))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a demo once, and gives its variables and the folder of its files."""

    @functools.cache
    def run(name):
        folder = tmp_path_factory.mktemp(name)
        with pytest.MonkeyPatch.context() as patch, contextlib.chdir(folder):
            patch.setattr(sys, "argv", [f"demo_{name}.py", "--small"])
            variables = runpy.run_path(str(DEMOS / f"demo_{name}.py"), run_name="__main__")
        plt.close("all")
        return variables, folder / "out"

    return run


@pytest.mark.parametrize("name", NAMES)
def test_a_demo_ends_with_a_picture_and_a_measured_error(name, run):
    demo, out = run(name)
    if name == "random_field":
        assert 0 < np.mean(demo["report"].output_errors["hot"] ** 2) <= demo["ATOL"] ** 2
    elif "ATOL" in demo:
        assert 0 < max(map(max, demo["report"].output_errors.values())) <= demo["ATOL"]
    else:
        assert 0 < demo["report"].max_error <= demo["TOL"]
    with Image.open(out / f"{name}.png") as picture:
        assert len(picture.convert("RGB").getcolors(2**24)) > 200
    assert f"demo_{name}.py" in (DEMOS.parent / "docs" / "pictures.md").read_text()


def test_the_heat_demo_is_near_its_closed_form(run):
    demo, _ = run("heat")
    assert demo["gap"] < 2 / demo["N"] ** 2


def test_the_chip_follows_its_trace_as_the_full_order_does(run):
    demo, _ = run("chip")
    full = demo["full"].output("die", demo["times"])
    assert abs(demo["die"] - full).max() <= demo["ATOL"] < 0.01 * np.ptp(full)


def test_the_calibration_finds_the_truth_within_its_error_bars(run):
    demo, _ = run("calibration")
    misses = np.log([demo["found"][name] / value for name, value in demo["TRUTH"].items()])
    assert (abs(misses) < 3 * demo["spreads"]).all() and (demo["spreads"] < 0.2).all()


def test_the_thermostat_holds_its_band_on_a_better_board(run):
    demo, _ = run("thermostat")
    assert demo["peak"](demo["best"])[0] < demo["peak"](demo["even"])[0] - 10
    late = demo["late"]
    assert abs(demo["sensor"][late] - demo["LIMIT"]).max() < 1.5 * demo["BAND"]
    assert demo["loss"][late].mean() == pytest.approx(demo["watts"][late].mean(), rel=0.01)
    assert demo["gap"] < 0.05


@pytest.mark.parametrize(("name", "value"), [("speed", 0.9), ("t", 0.3)])
def test_a_slider_changes_the_picture(name, value, run):
    demo, _ = run("sliders")
    before = demo["plotter"].screenshot()
    demo["sliders"][name].GetRepresentation().SetValue(value)
    demo["sliders"][name].InvokeEvent("InteractionEvent")
    demo["plotter"].render()

    chosen = {
        each: slider.GetRepresentation().GetValue() for each, slider in demo["sliders"].items()
    }
    t = chosen.pop("t")
    np.testing.assert_allclose(demo["grid"]["u"], demo["model"].solve(chosen).to_pyvista(t)["u"])
    above_the_sliders = slice(0, len(before) // 2)
    assert np.mean((demo["plotter"].screenshot() != before)[above_the_sliders]) > 0.05
