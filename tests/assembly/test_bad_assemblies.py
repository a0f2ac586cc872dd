"""Each slip is named before any training, and a call that fails adds nothing."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from scipy.spatial.transform import Rotation
from ufl import dx, inner

import dolfinx_ddvs as ddvs
from tests.assembly.parts import any_mesh, block

MESH = any_mesh()


def square(high=2.0, **options):
    options = {"t_end": 1.0, "u0": 300.0} | options
    k = lambda msh: ddvs.Parameter(msh, "k", 1, high)  # noqa: E731
    return block((1.0, 1.0), (2, 2), "triangle", k=k, **options)


@pytest.fixture(scope="module")
def part():
    return square()


@pytest.fixture
def two(part):
    both = ddvs.Assembly()
    both.add("a", part, shared=("k",))
    both.add("b", part, offset=(1, 0))
    both.node("inlet", value=300)
    both.node("tank", capacity=1, initial=300)
    return both


def other_problem(shape=None, nonlinear=False):
    V = fem.functionspace(MESH, ("P", 1, shape))
    u, v = fem.Function(V) if nonlinear else ufl.TrialFunction(V), ufl.TestFunction(V)
    if nonlinear:
        return ddvs.NonlinearProblem(inner(u**3, v) * dx, u, t_end=1.0)
    return ddvs.Problem(inner(ufl.grad(u), ufl.grad(v)) * dx, None, t_end=1.0, ports={"p": ufl.ds})


AT_ONCE = {
    "repeated: .* that part": lambda x, p: x.add("a", p),
    "repeated: .* that node": lambda x, p: x.add("tank", p),
    "or hold a dot": lambda x, p: x.node("a.left"),
    "did you mean 'tank'": lambda x, p: x.connect("a.left", "tnak", 1),
    "no port 'a.top'.*'a.left', 'a.right'": lambda x, p: x.connect("a.top", "tank", 1),
    "no port 'a'": lambda x, p: x.connect("a", "tank", 1),
    "connected to itself": lambda x, p: x.connect("tank", "tank", 1),
    "from one node to another": lambda x, p: x.flow("inlet", "a.left", 1),
    "no parameter or input of 'c' to share 'h'": lambda x, p: x.add("c", p, shared=["h"]),
    r"shared 'k' differ.*\[1, 2\] in 'a'.*\[1, 3\] in 'c'": lambda x, p: x.add(
        "c", square(3), shared="k"
    ),
    "shared 'k' differ": lambda x, p: x.connect("a.left", "tank", ddvs.Parameter(MESH, "k", 1, 5)),
    "windows differ: 'c' has t_end = 2": lambda x, p: x.add("c", square(t_end=2.0)),
    "'c' has a vector": lambda x, p: x.add("c", other_problem((2,))),
    "'c' is nonlinear": lambda x, p: x.add("c", other_problem(nonlinear=True)),
    "must be a Problem": lambda x, p: x.add("c", x),
    "orthogonal matrix": lambda x, p: x.add("c", p, rotation=90),
    "one SciPy Rotation": lambda x, p: x.add("c", p, rotation=2 * np.eye(2)),
    "offset of 'c'": lambda x, p: x.add("c", p, offset=(1, np.nan)),
    "must not be negative": lambda x, p: x.flow(
        "inlet", "tank", 1 - ddvs.Parameter(MESH, "q", 0, 2)
    ),
    "holds Input 'q'": lambda x, p: x.flow("inlet", "tank", ddvs.Input(MESH, "q", 0, 2)),
    "expression of Parameters": lambda x, p: x.connect(
        "a.left", "tank", ufl.SpatialCoordinate(MESH)[0]
    ),
    "not finite": lambda x, p: x.connect("a.left", "tank", 1 / ddvs.Parameter(MESH, "gap", 0, 1)),
    "enter it linearly": lambda x, p: x.node("c", source=ddvs.Input(MESH, "amps", 0, 2) ** 2),
    "would do nothing": lambda x, p: x.node("c", value=1, capacity=2),
}


@pytest.mark.parametrize("message", AT_ONCE)
def test_a_bad_call_is_refused_and_adds_nothing(two, part, message):
    before = repr(two)
    with pytest.raises((ValueError, TypeError), match=message):
        AT_ONCE[message](two, part)
    assert repr(two) == before


def joined(x, p, port="left", **place):
    x.add("c", p, **place)
    x.connect("b.right", f"c.{port}", 1)


AS_A_WHOLE = {
    "'b.right' and 'c.left' do not touch: the gap between them is 0.003": lambda x, p: joined(
        x, p, offset=(2.003, 0.2)
    ),
    "gap between them is 0.01": lambda x, p: joined(x, p, offset=(1.99, 0)),
    "gap between them is 5": lambda x, p: joined(x, p, offset=(5, 5)),
    "face the same way": lambda x, p: joined(x, p, "right", offset=(1, 0)),
    "only along an edge": lambda x, p: joined(x, p, offset=(2, 1)),
    "touch in places": lambda x, p: joined(
        x, p, offset=(2, 0), rotation=Rotation.from_rotvec([0, 0, -1e-4])
    ),
    "Nothing determines the value of 'c', 'd'": lambda x, p: (
        x.node("c"),
        x.node("d"),
        x.connect("c", "d", 1),
    ),
    "balance at node 'tank': 1 enters and 2 leaves": lambda x, p: (
        x.node("out"),
        x.flow("inlet", "tank", 1),
        x.flow("tank", "out", 2),
    ),
    "balance at node 'tank': 0 enters": lambda x, p: (x.node("out"), x.flow("tank", "out", 2)),
    "'c' has a capacity, but no initial": lambda x, p: x.node("c", capacity=1),
    "need ranges, but 'q'": lambda x, p: x.node("c", value=ddvs.Input(MESH, "q")),
}


@pytest.mark.parametrize("message", AS_A_WHOLE)
def test_a_bad_whole_is_refused_but_can_be_printed(two, part, message):
    AS_A_WHOLE[message](two, part)
    with pytest.raises(ValueError, match=message):
        ddvs.reduce(two)
    assert "0 < t <= 1" in repr(two)


def test_the_picture_marks_ports_that_miss(two, part):
    def orange(image):
        return (abs(np.array(image, int) - [255, 140, 0]).sum(axis=2) < 9).sum()

    two.connect("a.right", "b.left", 1)
    assert not orange(two.plot())
    joined(two, part, offset=(2.2, 0))
    assert orange(two.plot()) > 500


def test_a_steady_part_needs_something_that_fixes_its_level():
    alone = ddvs.Assembly()
    with pytest.raises(ValueError, match="no part yet"):
        alone.solve({})
    alone.add("a", square(t_end=None, u0=None))
    with pytest.raises(ValueError, match="Nothing determines the value of 'a'"):
        alone.solve({"a.k": 1})
    alone.node("air", value=7)
    alone.connect("air", "a.left", 1)
    solution = alone.solve({"a.k": 1})
    assert solution.output("a.hot") == pytest.approx(7)
    with pytest.raises(ValueError, match=r"part= one of 'a'"):
        solution.at()


def test_a_constant_that_changes_is_refused(two):
    h = fem.Constant(MESH, default_scalar_type(2))
    two.connect("a.left", "tank", 3 * h)
    h.value = 3
    with pytest.raises(ValueError, match=r"conductance between 'a.left' and 'tank' .* changed"):
        two.solve({"k": 1, "b.k": 1})


@pytest.mark.parametrize(
    ("ports", "message"),
    [({"p": dx}, "boundary measure"), ({"p": ufl.ds(1)}, "no tags"), ([ufl.ds], "must map names")],
)
def test_a_port_is_a_part_of_the_boundary(ports, message):
    V = fem.functionspace(MESH, ("P", 1))
    a = inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * dx
    with pytest.raises((ValueError, TypeError), match=message):
        ddvs.Problem(a, None, t_end=1.0, ports=ports)
