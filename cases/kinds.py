"""One small problem for each kind of data, operator and space that users bring."""

import tempfile

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import model_to_mesh
from ufl import avg, conditional, dot, grad, inner, jump, lt

import dolfinx_ddvs as ddvs
from cases.examples import Setting, dofs_where, ds_where, square, zero_on

WORLD = MPI.COMM_WORLD
KINDS = {}


def kind(build):
    KINDS[build.__name__] = build
    return build


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def two_materials(n=8, low=0.1, high=10.0, setting=None):
    s = setting or square(n)
    k = s.parameter("k", low, high, log=True)
    return s, s.diffusion * s.dx(1) + k * s.diffusion * s.dx(2)


def heated(signal, **options):
    s, a = two_materials()
    return s.case(a, s.load(signal(s)) * s.dx(1), bcs=[zero_on(s.V, right)], **options)


@kind
def initial_number_against_the_boundary():
    s, a = two_materials()
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V)], u0=2.0)


@kind
def rough_initial_function_in_an_insulated_body():
    s, a = two_materials()
    u0 = fem.Function(s.V)
    u0.interpolate(lambda x: np.sign(np.sin(9 * x[0] + 5 * x[1])))
    return s.case(a, s.load(fem.Constant(s.msh, default_scalar_type(0))) * s.dx, u0=u0)


@kind
def initial_expression_with_ranges_across_zero():
    s, a = two_materials()
    u0 = (s.parameter("b", -1, 2) - 0.5) * ufl.sin(3 * s.x[0])
    return s.case(a, s.load(s.parameter("q", -1e-2, 1e-2)) * s.dx, bcs=[zero_on(s.V, left)], u0=u0)


@kind
def fixed_boundary_values():
    s, a = two_materials()
    profile = fem.Function(s.V)
    profile.interpolate(lambda x: 1 + x[1] ** 2)
    level = fem.Constant(s.msh, default_scalar_type(3))
    bcs = [
        fem.dirichletbc(profile, dofs_where(s.V, left)),
        fem.dirichletbc(level, dofs_where(s.V, right), s.V),
    ]
    return s.case(a, s.load(1.0) * s.dx, bcs=bcs)


@kind
def boundary_values_that_move_and_jump():
    s, a = two_materials()
    g = s.parameter("g", -1, 1) * s.x[1] * ufl.cos(7 * s.t) + conditional(lt(s.t, 0.4), 0, 1)
    moving = [(g, dofs_where(s.V, left), s.V)]
    return s.case(a, s.load(1.0) * s.dx, moving=moving, breaks=[0.4])


@kind
def robin_and_neumann():
    s, a = two_materials()
    h, wall = s.parameter("h", 0.01, 100, log=True), ds_where(s.msh, left)
    L = s.load(h * s.parameter("outside", 0, 2) + s.t * s.parameter("q", 1, 2)) * wall
    return s.case(a + h * s.product * wall, L)


@kind
def short_pulse_in_a_long_window():
    def pulse(s):
        return conditional(ufl.And(ufl.gt(s.t, 61.7), lt(s.t, 61.701)), 1.0, 0.0)

    return heated(pulse, t_end=100.0, breaks=[61.7, 61.701])


@kind
def ramp():
    return heated(lambda s: conditional(lt(s.t, 0.3), s.t / 0.3, 1.0), breaks=[0.3])


@kind
def many_periods_of_a_parametric_sine():
    return heated(lambda s: ufl.sin(s.parameter("w", 5, 130) * s.t), intervals=60)


@kind
def parametric_decay_and_switch_off():
    def signal(s):
        decay = ufl.exp(-s.t / s.parameter("tau", 0.01, 1, log=True))
        return conditional(lt(s.t, s.parameter("off", 0.05, 0.9)), decay, 0.0)

    return heated(signal, breaks=lambda values: [values["off"]])


@kind
def inputs_in_a_source_and_on_the_boundary():
    s, a = two_materials()
    moving = [(s.input("wall") * (1 + s.x[1]), dofs_where(s.V, right), s.V)]
    case = s.case(a, s.load(s.input("power")) * s.dx(1), moving=moving, intervals=30)
    case.breaks = [0.2, 0.21, 0.5]
    case.inputs = {
        "power": ([0, 0.2, 0.21, 0.5, 1], [0, 0, 30, -10, 5]),
        "wall": lambda t: np.cos(40 * t),
    }
    return case


@kind
def parametric_mass_and_arrhenius():
    s = square(8)
    rate = 1e6 * ufl.exp(-5000 / s.parameter("T", 300, 450))
    m = s.parameter("c", 0.01, 10, log=True) * s.product * s.dx(1) + 3 * s.product * s.dx(2)
    return s.case(rate * s.diffusion * s.dx, s.load(1.0) * s.dx, m=m, bcs=[zero_on(s.V)], u0=0.1)


@kind
def rotated_anisotropy():
    s = square(8)
    angle, ratio = s.parameter("angle", 0, np.pi), s.parameter("ratio", 0.1, 1)
    turn = ufl.as_matrix([[ufl.cos(angle), -ufl.sin(angle)], [ufl.sin(angle), ufl.cos(angle)]])
    K = turn * ufl.as_matrix([[1, 0], [0, ratio]]) * turn.T
    return s.case(inner(K * grad(s.u), grad(s.v)) * s.dx, s.load(1.0) * s.dx, bcs=[zero_on(s.V)])


@kind
def advection_at_peclet_100():
    s = Setting(mesh.create_unit_interval(WORLD, 200))
    a = (0.01 * s.diffusion + s.load(s.parameter("speed", 0.1, 1) * s.u.dx(0))) * s.dx
    bcs = [fem.dirichletbc(default_scalar_type(1), dofs_where(s.V, left), s.V)]
    return s.case(a, s.load(ufl.sin(5 * s.t)) * s.dx(2), bcs=bcs, t_end=2.0, intervals=40)


@kind
def swirl():
    s = square(12)
    wind = s.parameter("speed", -3, 3) * ufl.as_vector([0.5 - s.x[1], s.x[0] - 0.5])
    a = (0.02 * s.diffusion + s.load(dot(wind, grad(s.u)))) * s.dx
    u0 = ufl.exp(-30 * ((s.x[0] - 0.3) ** 2 + (s.x[1] - 0.5) ** 2))
    return s.case(a, s.load(0.01) * s.dx, bcs=[zero_on(s.V)], u0=u0, intervals=20)


@kind
def growth():
    s, a = two_materials(high=1.0)
    a += s.parameter("r", -25, 5) * s.product * s.dx
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V)], intervals=60)


@kind
def another_equation_in_each_subdomain():
    s = square(9, marker=lambda x: np.floor(3 * x[0]))
    a = s.parameter("k", 0.1, 1) * s.diffusion * s.dx(0) + s.parameter(
        "r", 0, 9
    ) * s.product * s.dx(2)
    a += (0.1 * s.diffusion + s.load(s.u.dx(1))) * s.dx(1)
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V, left)])


@kind
def contrast_of_1e8():
    s = square(10, marker=lambda x: 1 + (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3))
    s, a = two_materials(low=1e-8, high=1e8, setting=s)
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V, right)])


@kind
def a_subdomain_without_mass():
    s, a = two_materials()
    L = s.load(1 + s.t) * s.dx
    return s.case(a, L, m=s.product * s.dx(1), bcs=[zero_on(s.V, left)], u0=1.0)


@kind
def cubic_in_1d():
    s, a = two_materials(setting=Setting(mesh.create_unit_interval(WORLD, 10), element=("P", 3)))
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V)], u0=s.x[0])


@kind
def quadratic_quadrilaterals():
    msh = mesh.create_unit_square(WORLD, 4, 4, mesh.CellType.quadrilateral)
    s, a = two_materials(setting=Setting(msh, element=("Q", 2)))
    return s.case(a, s.load(1.0) * s.dx, bcs=[zero_on(s.V)])


@kind
def hexahedra():
    msh = mesh.create_unit_cube(WORLD, 4, 3, 3, mesh.CellType.hexahedron)
    s, a = two_materials(setting=Setting(msh))
    return s.case(a, s.load(s.x[2]) * s.dx, bcs=[zero_on(s.V, left)])


@kind
def vectors_on_tetrahedra_with_one_component_fixed():
    s = Setting(mesh.create_unit_cube(WORLD, 2, 2, 2), element=("Lagrange", 1, (3,)))
    s, a = two_materials(setting=s)
    a += inner(ufl.div(s.u), ufl.div(s.v)) * s.dx
    bc = fem.dirichletbc(default_scalar_type(0.5), dofs_where(s.V.sub(1), left), s.V.sub(1))
    return s.case(a, s.load(ufl.as_vector([s.t, 0, s.x[0]])) * s.dx, bcs=[bc])


@kind
def mixed_species_that_react():
    msh = mesh.create_unit_square(WORLD, 4, 4)
    element = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", d) for d in (2, 1)])
    s = Setting(msh, element=element)
    (c, d), (p, q) = ufl.split(s.u), ufl.split(s.v)
    rate = s.parameter("rate", 0.1, 50, log=True)
    a = (inner(grad(c), grad(p)) + 0.1 * inner(grad(d), grad(q)) + rate * inner(c, p - q)) * s.dx
    first = s.V.sub(0)
    dofs = fem.locate_dofs_geometrical((first, first.collapse()[0]), left)
    return s.case(a, inner(s.x[1], q) * s.dx(2), moving=[(s.t * s.x[1] + 1, dofs, first)])


@kind
def interior_penalty_across_an_interface():
    s, a = two_materials(low=0.5, high=2, setting=square(4, element=("DG", 1)))
    n, u, v = ufl.FacetNormal(s.msh), s.u, s.v
    flux = inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))
    a += (s.parameter("penalty", 60, 200) * inner(jump(u), jump(v)) - flux) * ufl.dS
    return s.case(a + s.product * ufl.ds, s.load(1.0) * s.dx(1))


@kind
def steady_with_boundary_values():
    s, a = two_materials()
    moving = [(s.parameter("g", -1, 1) * s.x[1], dofs_where(s.V, left), s.V)]
    outputs = {"probe": ddvs.Probe((0.3, 0.4)), "flux": s.load(s.symbols["k"]) * s.dx(2)}
    return s.case(a, s.load(1.0) * s.dx, moving=moving, t=None, t_end=None, outputs=outputs)


@kind
def no_tags_and_no_parameters():
    s = square(8)
    return s.case(s.diffusion * ufl.dx, s.load(1.0) * ufl.dx, bcs=[zero_on(s.V)], tags=None)


@kind
def tags_from_gmsh_through_an_xdmf_file():
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)
        occ = gmsh.model.occ
        plate, core = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.5, 0.5, 0, 0.25, 0.25)
        pieces, _ = occ.fragment([(2, plate)], [(2, core)])
        occ.synchronize()
        for tag, (_, surface) in zip((40, 17), pieces, strict=True):
            gmsh.model.addPhysicalGroup(2, [surface], tag)
        gmsh.model.mesh.generate(2)
        made = model_to_mesh(gmsh.model, WORLD, rank=0, gdim=2)
    finally:
        gmsh.finalize()
    with tempfile.TemporaryDirectory() as folder:
        with XDMFFile(WORLD, f"{folder}/plate.xdmf", "w") as file:
            file.write_mesh(made.mesh)
            file.write_meshtags(made.cell_tags, made.mesh.geometry)
        with XDMFFile(WORLD, f"{folder}/plate.xdmf", "r") as file:
            msh = file.read_mesh(name=made.mesh.name)
            tags = file.read_meshtags(msh, made.cell_tags.name)
    s, dx = Setting(msh), ufl.Measure("dx", domain=msh, subdomain_data=tags)
    a = s.diffusion * dx(17) + s.parameter("k", 0.1, 10, log=True) * s.diffusion * dx(40)
    return s.case(a, s.load(1.0) * dx(40), bcs=[zero_on(s.V, left)], tags=tags, outputs=None)


@kind
def odd_tags():
    """Tag 0 in two pieces, a one-cell-wide strip with no interior unknown, and untagged cells."""
    s = square(
        8, marker=lambda x: np.array([0, 0, -7, 5, 5, 0, 0, 9])[np.floor(8 * x[0]).astype(int)]
    )
    tagged = s.tags.values != 9
    tags = mesh.meshtags(s.msh, 2, s.tags.indices[tagged], s.tags.values[tagged])
    a = s.diffusion * s.dx + s.parameter("k", 0.1, 10) * s.diffusion * s.dx((0, 9))
    return s.case(a, s.load(1.0) * s.dx(5), bcs=[zero_on(s.V, left)], tags=tags)
