"""One small problem with a parameter in every place, shared by the tests of this folder."""

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import pytest

import dolfinx_ddvs as ddvs
from tests.support.everywhere import everywhere


@pytest.fixture(scope="session")
def rich():
    return everywhere()


@pytest.fixture(scope="session")
def rich_problem(rich):
    return rich.problem()


@pytest.fixture(scope="session", params=["compact", "decomposed"])
def rich_model(request, rich_problem):
    return ddvs.reduce(rich_problem, 1e-5, form=request.param)
