"""Plain DOLFINx assembly of unseparated forms, and the sums of terms to set beside it."""

import re

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from scipy import sparse

import dolfinx_ddvs as ddvs
from tests.support.internal import system_of

QUICK = {"cffi_extra_compile_args": ["-O0", "-g0"]}


def cell_tags(msh, marker):
    """Tags from a function of the midpoints; cells where it gives NaN stay untagged."""
    dim = msh.topology.dim
    index_map = msh.topology.index_map(dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    msh.topology.create_connectivity(dim, dim)
    values = np.asarray(marker(mesh.compute_midpoints(msh, dim, cells).T), dtype=float)
    kept = ~np.isnan(values)
    return mesh.meshtags(msh, dim, cells[kept], values[kept].astype(np.int32))


def facet_tags(msh, markers):
    dim = msh.topology.dim - 1
    found = [mesh.locate_entities(msh, dim, marker) for marker in markers.values()]
    values = np.repeat(list(markers), [len(each) for each in found]).astype(np.int32)
    order = np.argsort(np.concatenate(found))
    return mesh.meshtags(msh, dim, np.concatenate(found)[order], values[order])


class Square:
    """A unit square in quarters 1 to 4, with facets 1 (left), 2 (right) and 3 (the middle)."""

    def __init__(self, n=4, element=("Lagrange", 1), comm=MPI.COMM_WORLD, **options):
        self.msh = msh = mesh.create_unit_square(comm, n, n, **options)
        self.V = fem.functionspace(msh, element(msh) if callable(element) else element)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(msh)
        self.tags = cell_tags(msh, lambda x: 1 + (x[0] > 0.5) + 2 * (x[1] > 0.5))
        lines = {1: 0.0, 2: 1.0, 3: 0.5}
        self.facets = facet_tags(
            msh, {tag: lambda x, at=at: np.isclose(x[0], at) for tag, at in lines.items()}
        )
        self.dx = ufl.Measure("dx", msh, subdomain_data=self.tags)
        self.ds = ufl.Measure("ds", msh, subdomain_data=self.facets)
        self.dS = ufl.Measure("dS", msh, subdomain_data=self.facets)
        self.k = ddvs.Parameter(msh, "k", 0.5, 2.0)
        self.c = ddvs.Parameter(msh, "c", 0.1, 10.0, log=True)
        self.s = ddvs.Parameter(msh, "s", -1.0, 1.0)
        self.t = ddvs.Time(msh)
        self.q = ddvs.Input(msh, "q")
        self.laplace = ufl.inner(ufl.grad(self.u), ufl.grad(self.v))
        self.product = ufl.inner(self.u, self.v)

    def dofs(self, tag, space=None):
        self.msh.topology.create_connectivity(1, 2)
        return fem.locate_dofs_topological(space or self.V, 1, self.facets.find(tag))


def draw(seed):
    """Values for a `Square`'s symbols."""
    rng = np.random.default_rng(seed)
    ranges = {"k": (0.5, 2), "c": (0.1, 10), "s": (-1, 1), "t": (0, 1), "q": (-2, 2)}
    return {name: rng.uniform(*ends) for name, ends in ranges.items()}


def _real(form, values):
    """The form at ``values``, with float64 data, so that it means the same on both builds."""
    integrands = (
        [each.integrand() for each in form.integrals()] if isinstance(form, ufl.Form) else [form]
    )
    copies = {}
    for integrand in integrands:
        for each in ufl.corealg.traversal.traverse_unique_terminals(integrand):
            if isinstance(each, fem.Constant) and each not in copies:
                symbolic = isinstance(each, ddvs.Parameter | ddvs.Time | ddvs.Input)
                value = values[each.name] if symbolic else each.value.real
                copies[each] = fem.Constant(each.ufl_domain(), np.array(value, float))
            elif isinstance(each, fem.Function) and each not in copies:
                vector = la.vector(each.x.index_map, each.x.block_size, np.float64)
                vector.array[:] = each.x.array.real
                copies[each] = fem.Function(each.function_space, vector)
    return ufl.replace(form, copies)


def plain_matrix(form, values):
    """This rank's summand."""
    matrix = fem.assemble_matrix(
        fem.form(_real(form, values), np.float64, jit_options=QUICK),
        block_mode=la.BlockMode.expanded,
    )
    size = len(matrix.indptr) - 1
    width = max(size, matrix.indices.max() + 1)
    whole = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (size, width))
    return whole[:, :size].toarray()


def plain_vector(form, values):
    compiled = fem.form(_real(form, values), np.float64, jit_options=QUICK)
    return fem.assemble_vector(compiled).array.copy()


def plain_interpolant(expression, space, values):
    function = fem.Function(space, dtype=np.float64)
    points = space.element.interpolation_points
    real = _real(ufl.variable(expression), values)
    function.interpolate(fem.Expression(real, points, jit_options=QUICK, dtype=np.float64))
    return function.x.array.copy()


def summed_matrix(system, matrix, values):
    total = np.zeros((system.layout.size, system.layout.size))
    for piece in matrix.pieces:
        rows = system.partition.parts[piece.part].rows
        weight = matrix.coefficients.expressions[piece.term].evaluate(values)
        total[np.ix_(rows, rows)] += weight * piece.matrix.toarray()
    return total


def summed_vector(system, vectors, values, timed=True):
    weights = np.array([each.evaluate(values) for each in vectors.coefficients.expressions], float)
    if timed:
        with np.errstate(all="ignore"):
            signals = [each.evaluate(values, values["t"]) for each in system.signals.expressions]
        weights *= np.array(signals, float)[vectors.signals]
    return vectors.vectors @ weights


def assert_close(ours, plain, tol=1e-12):
    scale = MPI.COMM_WORLD.allreduce(np.abs(plain).max(initial=0.0), MPI.MAX)
    assert scale > 0
    assert np.abs(ours - plain).max(initial=0.0) <= tol * scale


def assert_blocks_add_up(problem, tags, plain, values, which="a"):
    """The blocks of all subdomains make up the plain matrix on the free unknowns."""
    total, free = np.zeros_like(plain), np.zeros(len(plain), bool)
    for tag in tags:
        blocks = problem.blocks(tag)
        inner, outer = blocks.interior, blocks.interface
        assert not free[inner].any()
        free[inner] = free[outer] = True
        for term in getattr(blocks, which):
            weight = term.coefficient(values)
            total[np.ix_(inner, inner)] += weight * term.II.toarray()
            total[np.ix_(inner, outer)] += weight * term.IG.toarray()
            total[np.ix_(outer, inner)] += weight * term.GI.toarray()
            total[np.ix_(outer, outer)] += weight * term.GG.toarray()
    assert (free == system_of(problem).free).all()
    assert_close(total[np.ix_(free, free)], plain[np.ix_(free, free)])


def parameters_of(problem):
    """The names that ``print(problem)`` lists with their ranges."""
    return re.findall(r"^  (?:parameters:)? +(.+) in \[", str(problem), re.MULTILINE)
