"""The benchmarks' problems, and how pyMOR is set up for each."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from benchmarks.paper.settings import EXAMPLES
from cases import examples
from cases.reference import Case

TIMES = np.linspace(0, 1, 101)
OUTPUT = "heat"


@dataclass(frozen=True)
class Effort:
    """Counts of samples, the factor by which meshes are coarsened, and limits on pyMOR's work."""

    sweep: int = 1000
    unseen: int = 20
    million: int = 10**6
    repeats: int = 7
    trainings: int = 3
    coarsening: int = 1
    most_steps: int = 6400
    budget: float = 90.0


QUICK = Effort(20, 3, 3000, 1, 1, coarsening=5, most_steps=200, budget=0.0)
"""With no budget pyMOR trains for one round, however fast the machine is."""


@dataclass(frozen=True)
class Benchmark:
    """``case`` takes the cells along a side, and ``signals`` is as for `BackwardEuler`.

    ``tols`` are further tolerances for the plot. pyMOR's greedy loop searches ``training``
    points and adds ``pod_modes`` modes at a time. Its estimate is ``scaled`` by a bound on
    the coercivity, unless that makes it pick worse points.
    """

    name: str
    case: Callable[[int], Case]
    cells: int
    tol: float
    signals: Callable[[np.ndarray], list[np.ndarray]]
    tols: tuple[float, ...]
    training: int
    pod_modes: int
    scaled: bool = True


def thermal_block(n: int) -> Case:
    """The problem of demos/demo_thermal_block.py, with the first disc's mean as its output."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    centres, radius = [(0.3, 0.3), (0.7, 0.3), (0.7, 0.7), (0.3, 0.7)], 0.1
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / n)
        occ = gmsh.model.occ
        square = occ.addRectangle(0, 0, 0, 1, 1)
        discs = [(2, occ.addDisk(x, y, 0, radius, radius)) for x, y in centres]
        pieces, _ = occ.fragment([(2, square)], discs)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [surface for _, surface in pieces], 1)
        gmsh.model.mesh.generate(2)
        msh = model_to_mesh(gmsh.model, MPI.COMM_WORLD, rank=0, gdim=2).mesh
    finally:
        gmsh.finalize()

    def disc_of(x):
        inside = [np.hypot(x[0] - a, x[1] - b) < radius for a, b in centres]
        return np.select(inside, [1, 2, 3, 4], 5)

    s = examples.Setting(msh, disc_of)
    a = s.diffusion * s.dx(5)
    for j in 1, 2, 3, 4:
        a += s.parameter(f"mu{j}", 1e-6, 1e2, log=True) * s.diffusion * s.dx(j)
    L = s.load(1.0) * examples.ds_where(msh, lambda x: np.isclose(x[0], 0))
    cold = examples.zero_on(s.V, lambda x: np.isclose(x[0], 1))
    density = fem.Constant(msh, default_scalar_type(1 / (np.pi * radius**2)))
    return s.case(a, L, bcs=[cold], outputs={OUTPUT: ufl.inner(density, s.v) * s.dx(1)})


def _constant(times: np.ndarray) -> list[np.ndarray]:
    return [np.ones_like(times)]


PAPER = tuple(
    Benchmark(each.name, each.case, each.cells, 1e-5, each.signals, (1e-2, 1e-3, 1e-7), 25, 8)
    for each in EXAMPLES
)
THERMAL = Benchmark("Thermal block", thermal_block, 50, 1e-3, _constant, (1e-1, 1e-2), 64, 5, False)
BLOCKS = Benchmark("64 blocks", lambda n: examples.blocks(8, n), 128, 1e-3, _constant, (), 25, 4)
