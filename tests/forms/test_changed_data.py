"""Data that change after a Problem is made are named, and never ignored."""

from mpi4py import MPI

import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_ddvs as ddvs
from tests.support.ranks import run_on_ranks


class Rod:
    """It has a datum of its own in each place, and rests at 1."""

    def __init__(self, nonlinear=False):
        self.mesh = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
        self.V = V = fem.functionspace(self.mesh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.data = d = {name: self.function(name) for name in ("T", "k", "end", "weight", "start")}
        for name in "ambient", "capacity", "wall", "factor":
            d[name] = fem.Constant(self.mesh, default_scalar_type(1))
        self.h = ddvs.Parameter(self.mesh, "h", 1, 2)
        left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        bcs = [
            fem.dirichletbc(d["wall"], left, V),
            fem.dirichletbc(d["end"], left),
            ddvs.dirichletbc(d["factor"] ** 2, left, V),
        ]
        T = d["T"] if nonlinear else u
        F = d["k"] * inner(grad(T), grad(v)) * dx + self.h * (T - d["ambient"]) * v * ds
        options = {"m": d["capacity"] * u * v * dx, "t_end": 1.0, "bcs": iter(bcs)}
        options |= {"u0": d["start"], "outputs": {"mean": d["weight"] * v * dx}}
        if nonlinear:
            self.problem = ddvs.NonlinearProblem(F, T, **options)
        else:
            self.problem = ddvs.Problem(*ufl.system(F), **options)

    def function(self, name):
        function = fem.Function(self.V, name=name)
        function.x.array[:] = 1
        return function

    def array(self, name):
        if name == "mesh":
            return self.mesh.geometry.x
        datum = self.data[name]
        return datum.x.array if isinstance(datum, fem.Function) else datum.value

    def mean(self):
        return self.problem.solve({"h": 1.5}).output("mean", 1.0)


NAMED = {
    "k": "Function 'k' in [aF] has changed",
    "ambient": r"Constant in [LF] that was 1\. has changed",
    "capacity": "Constant in m",
    "wall": r"Constant in bcs\[0\]",
    "end": r"Function 'end' in bcs\[1\]",
    "factor": r"Constant in bcs\[2\]",
    "weight": "Function 'weight' in the output 'mean'",
    "mesh": "coordinates have changed",
}


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_change_on_one_rank_is_named_until_it_is_undone(nonlinear):
    rod = Rod(nonlinear)
    for name, message in NAMED.items():
        factor = 2 if MPI.COMM_WORLD.rank == 0 else 1
        rod.array(name)[...] *= factor
        with pytest.raises(ValueError, match=message):
            rod.mean()
        if not nonlinear:
            with pytest.raises(ValueError, match=message):
                rod.problem.blocks(None)
        rod.array(name)[...] /= factor
    assert rod.mean() == pytest.approx(1)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_u0_the_unknown_and_parameters_may_change(nonlinear):
    rod = Rod(nonlinear)
    rod.array("start")[:] = rod.array("T")[:] = rod.h.value = 7
    assert rod.mean() == pytest.approx(1)


def test_a_function_that_the_form_does_not_depend_on_may_change():
    rod = Rod()
    T, v = rod.data["T"], ufl.TestFunction(rod.V)
    problem = ddvs.Problem(ufl.derivative(2 * T * v * dx, T), v * dx, outputs={"mean": v * dx})
    problem.solve({}).at(out=T)
    assert problem.solve({}).output("mean") == pytest.approx(0.5)


def test_a_time_that_a_loop_has_advanced():
    rod = Rod()
    t, u, v = ddvs.Time(rod.mesh), ufl.TrialFunction(rod.V), ufl.TestFunction(rod.V)
    a = inner(grad(u), grad(v)) * dx
    problem = ddvs.Problem(a, t * v * dx, t_end=1.0, outputs={"mean": v * dx})
    t.value = 0.5
    with pytest.raises(ValueError, match=r"Time in L.*t\.value = 0"):
        problem.solve({})
    t.value = 0
    assert problem.solve({}).output("mean", 1.0) == pytest.approx(0.5)


@pytest.mark.mpiexec
@pytest.mark.slow
def test_on_two_ranks():
    run_on_ranks(2, "pytest", "-qx", "-p", "no:cacheprovider", "-k", "one_rank", __file__)
