"""What a notebook shows of a problem, an assembly, a model and a validation."""

from xml.etree import ElementTree

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfinx_ddvs as ddvs

NAME = "<b>k</b> & $1"


def test_tables_hold_the_printed_rows_and_names_stay_text():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("P", 1))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), ddvs.Parameter(V.mesh, NAME, 1, 2)
    long = ufl.exp(sum(ufl.sin(n * k) / n for n in range(1, 40)))
    outputs = {NAME: v * ufl.dx, "x" * 500: ddvs.Probe([0.5])}
    problem = ddvs.Problem(
        long * ufl.inner(u, v) * ufl.dx, ufl.inner(1, v) * ufl.dx, outputs=outputs
    )
    model, assembly = ddvs.reduce(problem), ddvs.Assembly()
    assembly.add("part", problem)
    for each in problem, assembly, model, model.validate(problem, n=2):
        table = ElementTree.fromstring(each._repr_html_().replace("<br>", "<br/>"))
        title, *lines = table.itertext()
        assert table.find(".//b") is None and any(NAME in line for line in lines)
        assert title == str(each).splitlines()[0] and max(map(len, lines)) <= 160
        assert all(line.removesuffix("...") in str(each) for line in lines)
