import functools
from types import SimpleNamespace

import pytest

import dolfinx_ddvs as ddvs
from cases.nonlinear import CASES, NewtonLoop

TOL = 1e-3
SIZES = {"radiating_plate": 8, "tabled_wall": 8, "fitzhugh_nagumo": 24, "switching_film": 4}
ATOL = {"switching_film": {"source": 0.05}}


@functools.cache
def stated(name):
    """A case, its problem and its plain loop."""
    case = CASES[name](*[SIZES[name]] if name in SIZES else [])
    return SimpleNamespace(case=case, problem=case.problem(), loop=NewtonLoop(case))


@functools.cache
def trained(name):
    return ddvs.reduce(stated(name).problem, TOL, atol=ATOL.get(name))


@pytest.fixture(name="stated", scope="session")
def stated_fixture():
    return stated


@pytest.fixture(name="trained", scope="session")
def trained_fixture():
    return trained
