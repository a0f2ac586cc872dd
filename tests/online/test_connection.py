"""Transfer functions, and systems that are connected, against the matrices of plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy import linalg

import dolfinx_ddvs as ddvs
from cases import examples
from cases.reference import TimeLoop, matrix
from dolfinx_ddvs.online.connection import connect
from dolfinx_ddvs.symbolic.expressions import Expr, number

POINT = {"ka": 0.37, "kb": 1.9, "h": 6.0}


def rod(name, cells, form, u0):
    """Held at 1 at x = 0 and heated inside. Heat flows in at x = 1, where a probe is."""
    s = examples.Setting(mesh.create_unit_interval(MPI.COMM_SELF, cells))
    a = s.parameter(f"k{name}", 0.2, 2) * s.diffusion * s.dx(1) + s.diffusion * s.dx(2)
    L = s.load(s.input("power")) * s.dx(1) + s.load(s.input(f"flow {name}") * s.x[0]) * ufl.ds
    moving = [(1.0, examples.dofs_where(s.V, lambda x: x[0] < 1e-9), s.V)]
    case = s.case(a, L, outputs={f"end {name}": ddvs.Probe([1.0])}, moving=moving, u0=u0)
    system = ddvs.reduce(case.problem(), 1e-6, form=form)._reduced.rom
    case.moving, order = [], case.V.tabulate_dof_coordinates()[:, 0].argsort()
    loop = TimeLoop(case)
    load = loop.data({f"k{name}": POINT[f"k{name}"], "power": 1.0, f"flow {name}": 0.0}, 0.0)[0]
    a, m = (matrix(each).toarray()[order][:, order] for each in (loop.a, loop.m))
    return system, a, m, load[order]


@pytest.fixture(scope="module")
def rods():
    return rod("a", 20, "compact", 1.0), rod("b", 14, "decomposed", 3.0)


def joint():
    h = Expr("parameter", name="h")
    return {
        (f"flow {i}", f"end {j}"): Expr("mul", (number(-1 if i == j else 1), h))
        for i in "ab"
        for j in "ab"
    }


def test_the_transfer_function_is_that_of_the_full_order(rods):
    s = np.array([0, 3j, 2 + 500j])
    for name, (system, a, m, load) in zip("ab", rods, strict=True):
        right = [np.linalg.solve((a + each * m)[1:, 1:], load[1:])[-1] for each in s]
        found = system.transfer(np.array([[POINT[f"k{name}"]]]), s, "power", f"end {name}")
        assert found == pytest.approx(right, abs=1e-6)


def test_two_rods_with_a_contact_conductance_between_their_ends(rods):
    systems, a, m, loads = zip(*rods, strict=True)
    joined, point = connect(systems, joint()), np.array([list(POINT.values())])
    assert joined.excitation.signals.inputs == ("power",) and joined.spectrum.symmetric
    a, m, across = linalg.block_diag(*a), linalg.block_diag(*m), np.zeros(36)
    across[[20, 35]] = 1, -1
    a += POINT["h"] * np.outer(across, across)
    free, times = ~np.isin(range(36), [0, 21]), np.array([0.01, 0.2, 1.0])
    rates, modes = linalg.eigh(a[free][:, free], m[free][:, free])
    rest = modes.T @ (5 * np.concatenate(loads))[free] / rates
    start = modes.T @ (m @ np.repeat([0.0, 2.0], [21, 15]))[free]
    right = 1 + modes[[19, -1]] @ (
        rest[:, None] + (start - rest)[:, None] * np.exp(-np.outer(rates, times))
    )
    solution = joined.solve(point, {"power": 5.0})
    for name, values in zip(("end a", "end b"), right, strict=True):
        found = solution.project(joined.outputs[name](point), times)[0]
        assert found == pytest.approx(values, abs=1e-4)
    gain = joined.transfer(point, np.zeros(1), "power", "end b")
    assert gain == pytest.approx(modes[-1] @ rest / 5, abs=1e-6)


def test_what_cannot_be_connected_is_named(rods):
    first, second = (each[0] for each in rods)
    with pytest.raises(ValueError, match="Two of the systems have an output 'end a'"):
        connect([first, first], {})
    with pytest.raises(ValueError, match="'flow c' must act as a load"):
        connect([first, second], {("flow c", "end a"): number(1)})
