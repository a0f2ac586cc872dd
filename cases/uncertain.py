"""Diffusion through a log-normal field, the standard test of uncertainty."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases.reference import Case


def lognormal(n, terms, t_end=None, kernel="gaussian", sigma=1.0, comm=MPI.COMM_SELF):
    """``-div(exp(sigma field) grad u) = 1`` on the unit square, which is 0 on its edge.

    The correlation length is 0.25. The case has the field as ``field``.
    """
    msh = mesh.create_unit_square(comm, n, n)
    V, field = (
        fem.functionspace(msh, ("P", 1)),
        ddvs.RandomField(msh, "xi", 0.25, terms, kernel=kernel),
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.exp(sigma * field) * inner(grad(u), grad(v)) * ufl.dx, inner(1, v) * ufl.dx
    edge = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    halves = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.5 + 1e-9), 1)
    symbols = {each.name: each for each in a.constants()}
    bcs = [fem.dirichletbc(np.zeros((), fem.Function(V).dtype), edge, V)]
    case = Case(
        V, a, L, symbols, t_end=t_end, bcs=bcs, tags=halves, outputs={"mean": L}, intervals=4
    )
    case.field = field
    return case


def draws(case, count, seed=2024):
    """Standard normal values, from a generator that training does not use."""
    table = np.random.default_rng(seed).normal(size=(count, len(case.symbols)))
    return [dict(zip(case.symbols, row.tolist(), strict=True)) for row in table]
