"""Distributions, and the modes of random fields."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import optimize, stats

import dolfinx_ddvs as ddvs
from tests.support.ranks import run_on_ranks


def modes(field, terms):
    for row in np.eye(terms):
        yield field.function({f"xi{j}": x for j, x in enumerate(row)})


def integral(expression):
    return fem.assemble_scalar(fem.form(expression * ufl.dx)).real


def test_the_eigenvalues_of_the_exponential_kernel_are_those_of_the_closed_form():
    """They are 2 l / (1 + l^2 w^2), where w + 2 arctan(l w) is a multiple of pi."""
    msh, length, terms = mesh.create_unit_interval(MPI.COMM_SELF, 600), 0.25, 8
    field = ddvs.RandomField(msh, "xi", length, terms, kernel="exponential")
    waves = [
        optimize.brentq(lambda w, k=k: w + 2 * np.arctan(length * w) - k * np.pi, 0, 100)
        for k in range(1, terms + 1)
    ]
    exact = 2 * length / (1 + (length * np.array(waves)) ** 2)
    np.testing.assert_allclose([integral(x * x) for x in modes(field, terms)], exact, 1e-3)
    assert field.captured == pytest.approx(exact.sum(), 1e-3)


def test_a_solid_has_the_covariance_of_its_kernel():
    msh, lengths = mesh.create_unit_cube(MPI.COMM_SELF, 5, 5, 5), np.array([0.6, 1.0, 3.0])
    field = ddvs.RandomField(msh, "xi", lengths, 40, kernel=lambda r: np.exp(-(r**2) / 2))
    found = list(modes(field, 40))
    x, table = found[0].function_space.tabulate_dof_coordinates(), [f.x.array for f in found]
    exact = np.exp(-(((x[:, None] - x) / lengths) ** 2).sum(axis=2) / 2)
    np.testing.assert_allclose(np.transpose(table) @ table, exact, atol=1e-3)


def check_on_ranks(comm):
    sums = []
    for own in comm, MPI.COMM_SELF:
        msh = mesh.create_unit_square(own, 8, 8, mesh.CellType.quadrilateral)
        x, found = ufl.SpatialCoordinate(msh), modes(ddvs.RandomField(msh, "xi", 0.4, 5), 5)
        sums.append([own.allreduce(integral(each * x[0] ** 2 * x[1])) for each in found])
    np.testing.assert_allclose(*sums, atol=1e-7)


@pytest.mark.mpiexec
@pytest.mark.slow
def test_the_ranks_do_not_change_the_modes():
    assert run_on_ranks(2, __name__).count("done") == 2


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: ddvs.Parameter(m, "k", distribution=stats.poisson(3)), "discrete"),
        (lambda m: ddvs.Parameter(m, "k", distribution=stats.norm(1, -1)), "not a proper"),
        (lambda m: ddvs.Parameter(m, "k", distribution=stats.norm([1, 2])), "one number|proper"),
        (lambda m: ddvs.Parameter(m, "k", distribution=stats.lognorm), "its own parameters"),
        (lambda m: ddvs.Parameter(m, "k", distribution="normal"), "from SciPy"),
        (lambda m: ddvs.Parameter(m, "k", 1, 2, distribution=stats.norm()), "range"),
        (lambda m: ddvs.Parameter(m, "k"), "low and high"),
        (lambda m: ddvs.RandomField(m, "xi", 0, 3), "positive"),
        (lambda m: ddvs.RandomField(m, "xi", (1, 2), 3), "one or 1 positive"),
        (lambda m: ddvs.RandomField(m, "xi", 1, 2.5), "terms"),
        (lambda m: ddvs.RandomField(m, "xi", 1, 30), "has only"),
        (lambda m: ddvs.RandomField(m, "xi", 1, 2, kernel="matern"), "one of"),
        (lambda m: ddvs.RandomField(m, "xi", 1, 2, kernel=lambda r: 1.0 * (r < 1)), "definite"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make(mesh.create_unit_interval(MPI.COMM_SELF, 8))


if __name__ == "__main__":
    check_on_ranks(MPI.COMM_WORLD)
    print("done")
