"""A tolerance holds in every copy and all over the ranges, where few tests can look."""

import numpy as np
import pytest
import ufl

import dolfinx_ddvs as ddvs
from cases import systems
from cases.systems import AMBIENT
from tests.assembly.parts import any_mesh, block

COUNT, ODD = 40, 27


@pytest.fixture(scope="module")
def box():
    return systems.Box((0.03, 0.01, 0.03), (5, 1, 5), 20.0, 2e6, None, watts=1)


def row_on_nodes(box):
    system = systems.System(nodes={"water": {"value": AMBIENT}})
    for i in range(COUNT):
        system.parts[f"p{i}"], system.nodes[f"x{i}"] = (box, {"offset": (0.03 * i, 0, 0)}), {}
        system.links += [(f"p{i}.base", f"x{i}", 1e3), (f"x{i}", "water", 10.0)]
        system.links += [(f"p{i - 1}.east", f"p{i}.west", 1e3)] if i else []
    return system


def largest_error(system, model, values, levels):
    plain, solution = systems.Plain(system, {}), model.solve(values)
    exact = plain.outputs(plain.steady(levels))
    return max(abs(solution.output(name) - each) for name, each in exact.items())


@pytest.mark.parametrize("node", [{"value": 360.0}, {"source": 500.0}], ids=["value", "source"])
def test_one_odd_node_in_a_long_row_is_found(box, node):
    system = row_on_nodes(box)
    if "value" in node:
        system.nodes = {name: {"value": AMBIENT} for name in system.nodes if name != "water"}
        system.links = [each for each in system.links if "water" not in each]
    system.nodes[f"x{ODD}"] = node
    for _, options in system.parts.values():
        options["shared"] = ("power",)
    model = ddvs.reduce(system.assembly(), atol=0.01)
    assert largest_error(system, model, {"power": 1}, np.ones(COUNT)) < 0.01


def test_one_copy_with_an_input_of_its_own_is_found(box):
    system = row_on_nodes(box)
    for name, (_, options) in system.parts.items():
        options["shared"] = () if name == f"p{ODD}" else ("power",)
    model = ddvs.reduce(system.assembly(), atol=1e-3)
    values = {"power": 0, f"p{ODD}.power": 1}
    assert largest_error(system, model, values, np.eye(COUNT)[ODD]) < 1e-3


def chain(part, count, conductance, first, shared=()):
    """From the node ``a``, with the options ``first``, to a node at 300."""
    whole = ddvs.Assembly()
    whole.node("a", **first)
    whole.node("b", value=300.0)
    for i in range(count):
        whole.add(f"p{i}", part, offset=i, shared=shared)
        whole.connect(f"p{i}.left", f"p{i - 1}.right" if i else "a", conductance)
    whole.connect(f"p{count - 1}.right", "b", conductance)
    return whole


CELLS = 24


@pytest.fixture(scope="module")
def wedge():
    def conductivity(msh):
        return 1 + ddvs.Parameter(msh, "k", 0, 30) * ufl.SpatialCoordinate(msh)[0]

    return block((1.0,), (CELLS,), k=conductivity)


@pytest.mark.parametrize(("count", "shared", "seed"), [(4, ["k"], 4), (60, ["k"], 0), (60, [], 1)])
def test_resistances_add_up_at_both_ends_of_a_range_and_inside_it(wedge, count, shared, seed):
    whole = chain(wedge, count, 100.0, {"source": 200 / count}, shared)
    model = ddvs.reduce(whole, atol={"a": 0.01}, seed=seed)
    k, middles = np.append(0, np.geomspace(0.1, 30, 20)), (np.arange(CELLS) + 0.5) / CELLS
    resistance = count * (1 / (1 + np.outer(k, middles))).mean(axis=1) + (count + 1) / 100
    found = model.sweep(dict.fromkeys(model.parameters, k)).output("a")
    np.testing.assert_allclose(found, 300 + 200 / count * resistance, rtol=0, atol=0.01)


def test_a_field_that_is_uniform_at_a_corner_is_not_refused(wedge):
    end = ddvs.Parameter(any_mesh(), "end", 300, 400)
    model = ddvs.reduce(chain(wedge, 60, 1e7, {"value": end}, ["k"]))
    for value in 300, 400:
        found = model.solve({"k": 3, "end": value}).output("p29.r")
        assert found == pytest.approx((value + 300) / 2, abs=1e-3)


def test_an_assembly_in_which_nothing_happens_stays_at_zero():
    both, part = ddvs.Assembly(), block((1.0,), (4,), t_end=1.0)
    both.add("a", part)
    both.add("b", part, offset=1)
    both.connect("a.right", "b.left", 10)
    assert ddvs.reduce(both).solve({}).output("b.hot", 1.0) == 0


def test_an_early_interrupt_quotes_a_measured_error(wedge, caplog):
    def interrupt_at_the_second_test(record):
        if caplog.records:
            raise KeyboardInterrupt
        return True

    caplog.set_level("INFO", "dolfinx_ddvs.offline.assembly")
    caplog.handler.addFilter(interrupt_at_the_second_test)
    try:
        with pytest.warns(ddvs.ToleranceWarning, match=r"error of \d.*missed.*interrupted"):
            ddvs.reduce(chain(wedge, 4, 100.0, {"source": 1.0}))
    finally:
        caplog.handler.removeFilter(interrupt_at_the_second_test)
