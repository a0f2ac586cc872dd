"""Models of assemblies against a plain time loop, and all that a model can do."""

import copy
import pickle
import re

import numpy as np
import pytest
import pyvista
import ufl
from scipy import signal

import dolfinx_ddvs as ddvs
from cases import systems
from tests.assembly.parts import any_mesh, block, corner

TIMES = np.linspace(0, 1800, 21)[1:]


def switching(system, seed=0):
    return 1.0 * np.random.default_rng(seed).integers(2, size=(len(system.powers), 10))


def largest_error(system, model, values, levels, steps=1000):
    exact = systems.Plain(system, values).loop(levels, steps, 20)
    solution, times = model.solve(values | system.traces(levels)), TIMES * system.t_end / 1800
    return max(abs(solution.output(name, times) - each).max() for name, each in exact.items())


def test_a_pack_meets_atol_under_switching_and_with_one_cell_alone(pack):
    system, _, model = pack
    for seed, levels in enumerate([switching(system), np.eye(3)[:, [1]], np.ones((3, 1))]):
        assert largest_error(system, model, corner(model, seed), levels) < 0.05


@pytest.mark.slow
def test_a_long_pack_holds_to_its_outlet_from_as_few_neighbourhoods():
    system = systems.pack(30, 0.25, in_series=30)
    model = ddvs.reduce(system.assembly(), atol=0.1)
    assert int(re.search(r"(\d+) full solves", repr(model))[1]) < 15
    assert "for cell0 and its 29 copies" in repr(model)
    assert len(repr(model).splitlines()) < 20
    values = corner(model, 1) | {"flow": 0.01, "air": 20.0}
    assert largest_error(system, model, values, np.ones((30, 1)), 400) < 0.1


@pytest.mark.slow
def test_chiplets_that_are_turned_meet_atol():
    system = systems.chiplets(2, 0.4)
    model = ddvs.reduce(system.assembly(), atol=0.1)
    assert largest_error(system, model, corner(model, 3), switching(system)) < 0.1


def test_a_steady_pack_sweeps_and_differentiates():
    system = systems.pack(3, 0.3, t_end=None)
    model = ddvs.reduce(system.assembly(), tol=1e-4)
    samples = model.sample(3, seed=7)
    sweep = model.sweep(samples | system.powers)

    def exact(values):
        plain = systems.Plain(system, values)
        return plain.outputs(plain.steady(np.ones(3)))["cell1.hot"]

    values = {name: column[2] for name, column in samples.items()}
    assert sweep.output("cell1.hot")[2] == pytest.approx(exact(values), abs=0.02)
    for (name, x), slope in zip(values.items(), sweep.jacobian("cell1.hot")[2], strict=True):
        above, below = (exact(values | {name: x * factor}) for factor in (1.001, 0.999))
        assert x * slope == pytest.approx((above - below) / 0.002, abs=0.02)
    fields = np.array([each.at(part="plate2").x.array.real for each in sweep])
    np.testing.assert_allclose(sweep.mean(part="plate2").x.array, fields.mean(axis=0))
    np.testing.assert_allclose(sweep.std(part="plate2").x.array, fields.std(axis=0), atol=1e-9)


@pytest.fixture(scope="module")
def rods():
    """A boundary value, a source and a node that hold parameters, time and inputs."""
    shapes = {"size": (1.0,), "cells": (12,), "degree": 2, "t_end": 2.0}
    first = block(
        **shapes,
        k=lambda msh: ddvs.Parameter(msh, "k", 1, 3),
        held=lambda msh: ddvs.Parameter(msh, "gain", 1, 2) * ddvs.Input(msh, "wall", 0, 5),
    )
    second = block(**shapes, u0=1.0, source=lambda msh: ufl.sin(3 * ddvs.Time(msh)))
    msh, line = any_mesh(), ddvs.Assembly()
    h, mass = ddvs.Parameter(msh, "h", 1, 1e6, log=True), ddvs.Parameter(msh, "mass", 1, 2)
    line.add("a", first, shared=["wall"])
    line.add("b", second, offset=2, rotation=[[-1]])
    line.node("skin")
    line.node("tank", capacity=mass, initial=2 * mass, source=ddvs.Input(msh, "heat", -1, 1))
    line.node("air", value=ufl.cos(ddvs.Parameter(msh, "omega", 1, 2) * ddvs.Time(msh)))
    line.connect("a.right", "b.right", h)
    line.connect("b.left", "skin", 5)
    line.connect("skin", "tank", 3 * mass)
    line.connect("skin", "air", 2)
    values = {"a.k": 1.3, "a.gain": 1.5, "h": 40.0, "mass": 1.2, "omega": 1.4, "heat": 0.3}
    values["wall"] = [0, 0.5, 0.5, 2], [4, 4, 1, 3]
    return line, ddvs.reduce(line, tol=1e-3), values


@pytest.mark.parametrize("name", ["a.hot", "b.heat", "skin", "air"])
def test_derivatives_are_those_of_the_full_order(rods, name):
    line, model, values = rods
    times = np.array([0, 0.1, 0.7, 2])
    found = model.solve(values).jacobian(name, times)
    for column, key in enumerate(model.parameters):
        above, below = (
            line.solve(values | {key: values[key] * x}).output(name, times) for x in (1.01, 0.99)
        )
        np.testing.assert_allclose(
            values[key] * found[:, column], (above - below) / 0.02, atol=3e-3
        )


def test_the_estimate_follows_the_true_error(rods):
    line, model, values = rods
    report = model.validate(line, n=4, inputs={"wall": values["wall"]})
    assert report.max_error < 1e-3 and not model.certified
    assert (report.errors < report.estimates).all() and (report.estimates < 2e-3).all()
    assert max(report.output_errors["tank"]) < 3e-3


def test_a_stepper_follows_a_solve_and_goes_on_from_it(rods):
    _, model, values = rods
    solution = model.solve(values | {"wall": ([0, 1, 1, 2], [4, 4, 1, 1])})
    stepper = model.stepper(values | {"wall": 4})
    assert stepper.output("skin") == pytest.approx(solution.output("skin", 0.0))
    for wall in 4, 4, 1, 1:
        stepper.step(0.5, {"wall": wall})
    later = pickle.loads(pickle.dumps(solution.stepper(1.5)))
    later.step(0.5)
    for name in "a.hot", "b.r", "tank", "skin", "air":
        for each in stepper, later:
            assert each.output(name) == pytest.approx(solution.output(name, 2.0), abs=3e-4)
    expected = solution.functions([2.0], part="b")[0].x.array
    np.testing.assert_allclose(stepper.at(part="b").x.array, expected, atol=3e-4)


def test_a_stepper_comes_to_the_rest_of_a_plain_solve(pack):
    system, _, model = pack
    values = corner(model, 5)
    stepper, plain = model.stepper(values | system.powers), systems.Plain(system, values)
    stepper.step(1e7)
    for name, expected in plain.outputs(plain.steady(np.ones(3))).items():
        assert stepper.output(name) == pytest.approx(expected, abs=0.05)


def test_an_insulated_model_keeps_its_heat():
    heated = block((1.0, 1.0), (3, 4), "triangle", t_end=1.0, u0=300.0, source=lambda msh: 5.0)
    both = ddvs.Assembly()
    both.add("a", heated)
    both.add("b", block((1.0, 1.0), (2, 3), "triangle", t_end=1.0, u0=290.0), offset=(1, 0.3))
    both.connect("a.right", "b.left", 10)
    model = ddvs.reduce(both, tol=1e-2)
    stepper = model.stepper({})
    stepper.step(50.0)
    assert stepper.output("a.heat") + stepper.output("b.heat") == pytest.approx(840, rel=1e-5)
    assert abs(np.linalg.eigvals(model.state_space({}).A)).min() == 0
    with pytest.raises(ddvs.ToleranceError, match="past 1000"):
        stepper.step(1000.0)


def test_long_traces_are_solved_again_where_they_are_not_kept(pack, monkeypatch):
    system, assembly, model = pack
    random, stamps = np.random.default_rng(0), np.linspace(0, 1800, 400)
    values = corner(model, 2) | {name: (stamps, 40 * random.random(400)) for name in system.powers}
    expected = assembly.solve(values).output("cell2.hot", TIMES)
    assert abs(model.solve(values).output("cell2.hot", TIMES) - expected).max() < 0.05
    values |= system.traces(switching(system)[:, :5])
    expected = model.solve(values).output("cell2.hot", TIMES)
    monkeypatch.setattr("dolfinx_ddvs.online.marching.solution.KEPT_ENTRIES", 1)
    solution = model.solve(values)
    found = [solution.output("cell2.hot", t) for t in TIMES[::-1]]
    np.testing.assert_allclose(found[::-1], expected, rtol=1e-12)


def test_a_peak_is_found_in_its_part_s_place(pack):
    system, _, model = pack
    solution = model.solve(corner(model, 0) | system.powers)
    field = solution.at(900.0, part="cell2")
    place = field.function_space.tabulate_dof_coordinates()[field.x.array.real.argmax()]
    assert solution.output("cell2.hot", 900.0) == pytest.approx(field.x.array.real.max())
    assert solution.peak_location("cell2.hot", 900.0)[::2] == pytest.approx(
        np.add(place[::2], [0.054, 0])
    )


def test_far_outside_the_ranges_is_refused(pack):
    system, _, model = pack
    values = corner(model, 0) | system.powers
    with pytest.warns(ddvs.ExtrapolationWarning):
        assert model.solve(values | {"pad": 520}).output("cell0.hot", 900.0) > 293
    with pytest.warns(ddvs.ExtrapolationWarning), pytest.raises(ddvs.ToleranceError):
        model.solve(values | {"cell1.power": 1e6})


def test_a_saved_model_answers_alike_with_and_without_fields(pack, tmp_path):
    system, _, model = pack
    values = corner(model, 0) | system.traces(switching(system))
    model.save(tmp_path / "pack.ddvs")
    ddvs.load(tmp_path / "pack.ddvs").save(tmp_path / "again.ddvs")
    other = systems.pack(3, 0.3).assembly()
    opened, solution = ddvs.load(tmp_path / "again.ddvs", other), model.solve(values)
    for twin in opened, pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        found = twin.solve(values)
        assert found.output("cell1.hot", 700.0) == pytest.approx(
            solution.output("cell1.hot", 700.0)
        )
        assert found.error_estimate() == pytest.approx(solution.error_estimate())
    grids = [each.to_pyvista(700.0) for each in (opened.solve(values), solution)]
    np.testing.assert_allclose(grids[0]["u"], grids[1]["u"])
    assert opened.validate(other, n=1).max_error < 1e-2
    with pytest.raises(ddvs.ModelFileError, match="cell2"):
        ddvs.load(tmp_path / "pack.ddvs", systems.pack(2, 0.3).assembly())
    with pytest.raises(ddvs.ModelFileError, match="must be that Assembly"):
        ddvs.load(tmp_path / "pack.ddvs", system.parts["cell0"][0].V)


@pytest.mark.slow
def test_exports_answer_as_the_model_does(pack, tmp_path):
    system, _, model = pack
    values, times = corner(model, 4), np.linspace(0, 1800, 21)
    solution = model.solve(values | system.powers)
    space = model.state_space(values, outputs=["cell1.mean", "outlet"])
    levels = np.tile([(system.powers | {"1": 1})[name] for name in space.inputs], (21, 1))
    found = signal.lsim(space.to_scipy(), levels, times, space.x0)[1]
    for name, column in zip(space.outputs, found.T, strict=True):
        np.testing.assert_allclose(column, solution.output(name, times), atol=5e-3)
    fmpy = pytest.importorskip("fmpy")
    model.export(tmp_path / "pack.fmu", outputs=["cell1.hot", "outlet", "inlet"])
    given = {"start_values": values | system.powers, "output_interval": 90, "stop_time": 1800}
    run = fmpy.simulate_fmu(tmp_path / "pack.fmu", **given)
    for name in "cell1.hot", "outlet", "inlet":
        np.testing.assert_allclose(run[name], solution.output(name, times), atol=5e-3)


def test_files_and_pictures_show_all_parts_in_place(pack, tmp_path):
    system, assembly, model = pack
    solution = model.solve(corner(model, 0) | system.powers)
    solution.write(tmp_path / "pack.xdmf", [900.0])
    grid = pyvista.read(tmp_path / "pack.xdmf")
    grid = grid[-1] if isinstance(grid, pyvista.MultiBlock) else grid
    assert grid.bounds == pytest.approx((0, 0.081, -0.006, 0.154, -0.006, 0.091), abs=1e-9)
    assert grid["u"].max() == pytest.approx(
        max(solution.output(f"cell{i}.hot", 900.0) for i in range(3))
    )
    for image in solution.plot(900.0), assembly.plot():
        assert len(image.getcolors(2**24)) > 200


def test_max_modes_gives_the_best_small_model(pack):
    with pytest.warns(ddvs.ToleranceWarning, match="max_modes = 20 is too few"):
        assert ddvs.reduce(pack[1], atol=0.05, max_modes=20).size <= 20
