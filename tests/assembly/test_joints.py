"""The full order against closed forms, on meshes that do not match."""

import numpy as np
import pytest
from scipy import linalg, special
from scipy.spatial.transform import Rotation

import dolfinx_ddvs as ddvs
from tests.assembly.parts import any_mesh, block, ring

PAIRS = {
    "1D": (((1.0,), (3,)), ((0.5,), (2,), None, 3)),
    "2D": (((1.0, 2.0), (2, 3), "triangle", 2), ((0.5, 2.0), (2, 5), "quadrilateral")),
    "3D": (((1.0, 2.0, 1.5), (1, 3, 2), "tetrahedron"), ((0.5, 2.0, 1.5), (2, 2, 5), "hexahedron")),
}


@pytest.mark.parametrize("pair", PAIRS)
def test_resistances_add_up_however_the_parts_are_turned(pair, tmp_path):
    first, second = (block(*each) for each in PAIRS[pair])
    area, dimension = np.prod(PAIRS[pair][0][0][1:]), int(pair[0])
    turn = Rotation.from_rotvec([[0, 0, np.pi], [0, 0, 0.7], [0.3, -1, 0.7]][dimension - 1])
    wall = ddvs.Assembly()
    wall.add("a", first, rotation=turn, offset=(5, 0, 0))
    wall.add(
        "b", second, rotation=turn.as_matrix(), offset=np.add(turn.apply([1, 0, 0]), [5, 0, 0])
    )
    wall.node("heater", source=6 * area)
    wall.node("room", value=300)
    wall.connect("heater", "a.left", 3)
    wall.connect("a.right", "b.left", 4)
    wall.connect("b.right", "room", 2)
    solution = wall.solve({})
    expected = 300 + 6 * np.cumsum([1 / 2, 0.5 / 2, 1 / 4, 1 / 2, 1 / 3])
    found = [solution.output(name) for name in ("b.r", "b.l", "a.r", "a.hot", "heater")]
    np.testing.assert_allclose(found, expected, rtol=1e-11)
    assert np.ptp(solution.at(part="b").x.array.real) == pytest.approx(1.5)
    # One grid holds both kinds of cell, with the field of each part in its place.
    grid = solution.to_pyvista()
    along = (grid.points - [5, 0, 0]) @ turn.apply([1, 0, 0])
    jump = np.where(grid["u"] < expected[1] + 1e-6, 1.5, 0)
    np.testing.assert_allclose(grid["u"], expected[3] - 3 * along - jump, rtol=1e-10)
    sizes = grid.compute_cell_sizes()[("Length", "Area", "Volume")[dimension - 1]]
    assert abs(sizes).sum() == pytest.approx(1.5 * area)


@pytest.mark.parametrize("pair", ["2D", "3D"])
def test_ports_that_overlap_in_part_pass_heat_over_that_area_and_lose_none(pair):
    first, second = PAIRS[pair]
    parts = block(*first, k=1e7, t_end=1.0, u0=310.0), block(*second, k=1e7, t_end=1.0, u0=300.0)
    both = ddvs.Assembly()
    both.add("a", parts[0])
    both.add("b", parts[1], offset=(1, 0.77, -0.4)[: int(pair[0])])
    both.connect("a.right", "b.left", 0.5)
    times, solution = np.linspace(0, 1, 5), both.solve({})
    a, b = np.prod(first[0]), np.prod(second[0])
    area = 1.23 * (1.1 if pair == "3D" else 1)
    heat = [solution.output(f"{name}.heat", times) for name in "ab"]
    expected = 10 * np.exp(-0.5 * area * (1 / a + 1 / b) * times)
    np.testing.assert_allclose(heat[0] / a - heat[1] / b, expected, rtol=1e-5)
    np.testing.assert_allclose(heat[0] + heat[1], 310 * a + 300 * b, rtol=1e-7)


@pytest.mark.parametrize(("order", "accuracy"), [(1, 1e-2), (2, 5e-4)])
def test_a_sleeve_on_a_tube(order, accuracy):
    pipe = ddvs.Assembly()
    pipe.add("tube", ring((1, 1.5), 24, order))
    pipe.add("sleeve", ring((1.5, 2), 37, order, 0.1))
    pipe.node("steam", source=2 * np.pi)
    pipe.node("air", value=0)
    pipe.connect("steam", "tube.inner", 5)
    pipe.connect("tube.outer", "sleeve.inner", 1)
    pipe.connect("sleeve.outer", "air", 4)
    expected = 1 / 5 + np.log(2) + 1 / 1.5 + 1 / 8
    assert pipe.solve({}).output("steam") == pytest.approx(expected, rel=accuracy)


def stream(count, capacity, **inlet):
    line = ddvs.Assembly()
    line.add("idle", block((1.0,), (2,), t_end=3.0))
    line.node("n0", **inlet)
    for k in range(1, count + 1):
        line.node(f"n{k}", capacity=capacity, initial=0)
        line.flow(f"n{k - 1}", f"n{k}", count * 2.0)
    return line


def test_a_front_runs_down_a_long_stream():
    times = np.linspace(0, 3, 61)
    found = stream(400, 2.0, value=1.0).solve({}).output("n400", times)
    np.testing.assert_allclose(found, special.gammainc(400, 400 * times), atol=2e-6)


def test_nodes_with_no_capacity_follow_at_once():
    msh = any_mesh()
    line = stream(3, 0, value=ddvs.Input(msh, "inlet", 0, 9) + ddvs.Time(msh))
    times = np.array([0, 1e-9, 1, 1 + 1e-9, 2.5, 3])
    solution = line.solve({"inlet": ([0, 1, 1, 3], [2, 2, 7, 9])})
    expected = times + np.where(times < 1, 2, 6 + times)
    for name in "n0", "n3":
        np.testing.assert_allclose(solution.output(name, times), expected, rtol=1e-7)


def test_nodes_exchange_a_total_conductance():
    network = stream(1, 2.0, value=1.0)
    network.node("wall", capacity=5.0, initial=3.0, source=4.0)
    network.connect("wall", "n1", 7.0)
    rates = np.array([[-9 / 2, 7 / 2, 1], [7 / 5, -7 / 5, 4 / 5], [0, 0, 0]])
    solution = network.solve({})
    found = [solution.output(name, 2.0) for name in ("n1", "wall")]
    np.testing.assert_allclose(found, (linalg.expm(2 * rates) @ [0, 3, 1])[:2], rtol=1e-6)
