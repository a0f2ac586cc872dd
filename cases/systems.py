"""Systems of boxes and nodes, each as an `Assembly` and as one plain sparse system.

The plain one shares no code with the package. Its joints use that the faces of a box of hexahedra
are products of two grids, and its time loop is the L-stable SDIRK method of order 2.
"""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy import sparse
from ufl import grad, inner

import dolfinx_ddvs as ddvs
from cases.reference import JIT

FACES = "west", "east", "front", "back", "base", "top"
GAMMA = 1 - np.sqrt(0.5)
FIRST_STEPS = 8
AMBIENT = 293.15


class Box:
    """A block of one material, which may take a power and lose heat through a film on top.

    Each of its `FACES` is a port. The outputs are its mean and its peak.
    """

    def __init__(self, size, cells, conductivity, capacity, t_end, watts=0, spread=0, film=None):
        self.mesh = msh = mesh.create_box(
            MPI.COMM_SELF, [[0, 0, 0], size], cells, mesh.CellType.hexahedron
        )
        self.t_end, self.V = t_end, fem.functionspace(msh, ("Lagrange", 1))
        self.x = self.V.tabulate_dof_coordinates()
        msh.topology.create_connectivity(2, 3)
        skin = mesh.exterior_facet_indices(msh.topology)
        middles = mesh.compute_midpoints(msh, 2, skin) / size
        faces = abs(middles[:, :, None] - [0, 1]).reshape(-1, 6).argmin(axis=1).astype(np.int32)
        self.ds = ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, skin, faces))
        self.on = {
            name: np.flatnonzero(abs(self.x[:, k // 2] / size[k // 2] - k % 2) < 1e-9)
            for k, name in enumerate(FACES)
        }
        u, v, dx = ufl.TrialFunction(self.V), ufl.TestFunction(self.V), ufl.dx(msh)
        self.mean, self.symbols = inner(1 / np.prod(size), v) * dx, []
        k, self.L = list(np.broadcast_to(conductivity, 3)), 0 * self.mean
        if spread:
            k[0] = self._own(ddvs.Parameter(msh, "k", (1 - spread) * k[0], (1 + spread) * k[0]))
        self.a = inner(ufl.diag(ufl.as_vector(k)) * grad(u), grad(v)) * dx
        self.m = capacity * inner(u, v) * dx
        if film:
            air = self._own(ddvs.Parameter(msh, "air", *film, log=True))
            self.a += air * inner(u, v) * ds(5)
            self.L += inner(air * AMBIENT, v) * ds(5)
        if watts:
            self.L += self._own(ddvs.Input(msh, "power", 0, watts)) * self.mean
        self.outputs = {"mean": self.mean} | ({"hot": ddvs.Peak()} if watts else {})

    def _own(self, symbol):
        self.symbols.append(symbol)
        return symbol

    @cached_property
    def problem(self):
        window = {} if self.t_end is None else {"m": self.m, "t_end": self.t_end, "u0": AMBIENT}
        ports = {name: self.ds(tag) for tag, name in enumerate(FACES)}
        return ddvs.Problem(self.a, self.L, outputs=self.outputs, ports=ports, **window)

    @cached_property
    def _forms(self):
        return [fem.form(each, jit_options=JIT) for each in (self.a, self.m, self.mean)]

    def plain(self, values):
        """Its stiffness, its mass and the functional of its mean."""
        for symbol in self.symbols:
            symbol.value = values.get(symbol.name, 0) if isinstance(symbol, ddvs.Parameter) else 0
        a, m, mean = self._forms
        matrices = (sparse.csr_array(fem.assemble_matrix(x).to_scipy().real.copy()) for x in (a, m))
        return *matrices, fem.assemble_vector(mean).array.real.copy()


def number(expression, values):
    if not isinstance(expression, ufl.core.expr.Expr):
        return expression
    leaves = ufl.algorithms.analysis.extract_type(expression, fem.Constant)
    return float(expression((0, 0, 0), {each: values[each.name] for each in leaves}))


def traces(*faces):
    """Each face's hats at Gauss points of what the ``faces`` share, and the weights."""
    found, weights = [sparse.csr_array(np.ones((1, len(x)))) for x in faces], np.ones(1)
    for axis in np.flatnonzero(np.ptp(faces[0], axis=0) > 1e-9):
        grids = [np.unique(x[:, axis].round(12), return_inverse=True) for x in faces]
        ends = max(grid[0] for grid, _ in grids), min(grid[-1] for grid, _ in grids)
        cuts = np.unique(np.concatenate([grid for grid, _ in grids]).clip(*ends))
        points = (
            cuts[:-1, None] + np.outer(np.diff(cuts), 0.5 + np.array([-1, 1]) / 12**0.5)
        ).ravel()
        for k, (grid, index) in enumerate(grids):
            hats = np.array([np.interp(points, grid, unit) for unit in np.eye(len(grid))]).T[
                :, index
            ]
            before = sparse.kron(found[k], np.ones((len(points), 1)))
            found[k] = sparse.csr_array(before * np.tile(hats, (len(weights), 1)))
        weights = np.kron(weights, np.diff(cuts).repeat(2) / 2)
    return found, weights


@dataclass
class System:
    """The arguments of an `Assembly`'s calls, with a `Box` for each problem."""

    parts: dict = field(default_factory=dict)
    nodes: dict = field(default_factory=dict)
    links: list = field(default_factory=list)
    flows: list = field(default_factory=list)

    def assembly(self):
        whole = ddvs.Assembly()
        for name, (box, options) in self.parts.items():
            whole.add(name, box.problem, **options)
        for name, options in self.nodes.items():
            whole.node(name, **options)
        for each in self.links:
            whole.connect(*each)
        for each in self.flows:
            whole.flow(*each)
        return whole

    @property
    def t_end(self):
        return next(iter(self.parts.values()))[0].t_end

    @property
    def powers(self):
        """Each part's largest."""
        inputs = ((name, x) for name, (box, _) in self.parts.items() for x in box.symbols)
        return {f"{name}.power": x.high for name, x in inputs if isinstance(x, ddvs.Input)}

    def traces(self, levels):
        """From the powers' shares ``(powers, intervals)`` in equal intervals."""
        edges = np.linspace(0, self.t_end, levels.shape[1] + 1).repeat(2)[1:-1]
        pairs = zip(self.powers.items(), levels, strict=True)
        return {name: (edges, most * own.repeat(2)) for (name, most), own in pairs}


class Plain:
    """A `System` at parameter ``values``, as ``M u' + A u = fixed + powers @ watts``."""

    def __init__(self, system, values):
        self._system, self.rows, size = system, {}, 0
        for name in (*system.parts, *system.nodes):
            count = len(system.parts[name][0].x) if name in system.parts else 1
            self.rows[name] = np.arange(size, size := size + count)
        self.size, self.means, blocks = size, {}, []
        self.fixed, self.start = np.zeros(size), np.full(size, AMBIENT)
        for name, (box, options) in system.parts.items():
            shared = options.get("shared", ())
            own = {x.name: x.name if x.name in shared else f"{name}.{x.name}" for x in box.symbols}
            *matrices, self.means[name] = box.plain({k: values.get(x) for k, x in own.items()})
            self.fixed[self.rows[name]] = matrices[0] @ np.full(len(box.x), AMBIENT)
            blocks.append(matrices)
        blocks += [
            (np.zeros((1, 1)), [[float(x.get("capacity", 0))]]) for x in system.nodes.values()
        ]
        own, self.M = (sparse.block_diag([x[k] for x in blocks], "csr") for k in (0, 1))
        jumps = [self._jump(a, b, number(h, values)) for a, b, h in system.links]
        jumps = sparse.vstack(jumps, "csr") if jumps else sparse.csr_array((0, size))
        streams, free = sparse.lil_array((size, size)), np.ones(size)
        for a, b, rate in system.flows:
            streams[self.rows[b][0], self.rows[a][0]] -= number(rate, values)
            streams[self.rows[b][0], self.rows[b][0]] += number(rate, values)
        for name, options in system.nodes.items():
            row = self.rows[name]
            free[row], self.start[row] = "value" not in options, options.get("initial", AMBIENT)
            self.fixed[row] = number(options.get("value", options.get("source", 0)), values)
        whole = own + jumps.T @ jumps + streams.tocsr()
        self.A = sparse.csr_array(sparse.diags_array(free) @ whole + sparse.diags_array(1 - free))
        self.powers = sparse.lil_array((len(system.powers), size))
        for k, (name, most) in enumerate(system.powers.items()):
            part = name.partition(".")[0]
            self.powers[k, self.rows[part]] = most * self.means[part]
        self.powers = self.powers.tocsr().T

    def _jump(self, a, b, conductance):
        """The difference across a connection at its Gauss points, weighted for its square."""
        ends, faces = [each.partition(".")[::2] for each in (a, b)], []
        for name, port in ends:
            if port:
                box, options = self._system.parts[name]
                turned = box.x[box.on[port]] @ np.transpose(options.get("rotation", np.eye(3)))
                faces.append(turned + options.get("offset", 0))
        found, weights = traces(*faces) if faces else ([], np.ones(1))
        total = 0
        for sign, (name, port) in zip((1, -1), ends, strict=True):
            own = sparse.coo_array(found.pop(0) if port else np.ones((len(weights), 1)))
            rows = self.rows[name][self._system.parts[name][0].on[port] if port else [0]]
            entries = sign * own.data * np.sqrt(conductance * weights[own.row])
            total = total + sparse.csr_array(
                (entries, (own.row, rows[own.col])), (len(weights), self.size)
            )
        return total

    def outputs(self, state):
        found = {name: state[self.rows[name][0]] for name in self._system.nodes}
        for name, (box, _) in self._system.parts.items():
            own = state[self.rows[name]]
            found[f"{name}.mean"] = self.means[name] @ own
            found |= {f"{name}.hot": own.max()} if "hot" in box.outputs else {}
        return found

    def steady(self, levels):
        return factored(self.A)(self.fixed + self.powers @ levels)

    def loop(self, levels, steps, kept=100):
        """The outputs at ``kept`` even times after 0, under the shares ``(powers, intervals)``.

        The first step is cut into shorter ones, for the jump of the coolant's temperature.
        """
        state, found = self.start, []
        for step in range(steps):
            if step < 2:
                count = 1 if step else FIRST_STEPS
                shift = count * steps / (GAMMA * self._system.t_end)
                solve = factored(self.A + shift * self.M)
            load = self.fixed + self.powers @ levels[:, step * levels.shape[1] // steps]
            for _ in range(count):
                early = (solve(load + shift * (self.M @ state)) - state) * (1 / GAMMA - 1)
                state = solve(load + shift * (self.M @ (state + early)))
            found += [self.outputs(state)] if (step + 1) % (steps // kept) == 0 else []
        return {name: np.array([each[name] for each in found]) for name in found[0]}


def factored(matrix):
    """A solve with PETSc's LU, by MUMPS where that is installed."""
    matrix = sparse.csr_array(matrix, dtype=PETSc.ScalarType).sorted_indices()
    rows = (each.astype(PETSc.IntType) for each in (matrix.indptr, matrix.indices))
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=(*rows, matrix.data), comm=MPI.COMM_SELF)
    lu, (solved, given) = PETSc.PC().create(MPI.COMM_SELF), operator.createVecs()
    lu.setOperators(operator)
    lu.setType("lu")
    lu.setFactorSolverType("mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc")

    def solve(load):
        given.array_w[:] = load
        lu.apply(given, solved)
        return solved.array_r.real.copy()

    return solve


def pack(count, fineness=1.0, t_end=1800.0, in_series=12):
    """Prismatic cells in a row, each on its segment of a cold plate. Water passes ``in_series`` of
    those in each of several streams, which start 5 K colder than the pack.

    A cell and its segment have 2,619 unknowns. Each cell has a conductivity and a power of its own.
    """

    def cells(*counts):
        return [max(1, round(fineness * each)) for each in counts]

    pitch = 0.027
    cell = Box(
        (pitch, 0.148, 0.091), cells(8, 16, 12), (1.0, 25, 25), 2.3e6, t_end, 40, 0.3, (2, 20)
    )
    plate = Box((pitch, 0.16, 0.006), cells(6, 17, 4), 200, 2.43e6, t_end)
    pad = ddvs.Parameter(cell.mesh, "pad", 50, 500, log=True)
    filler = ddvs.Parameter(cell.mesh, "filler", 500, 3000, log=True)
    rate = 4180 * ddvs.Parameter(cell.mesh, "flow", 0.01, 0.1, log=True)
    system = System(nodes={"inlet": {"value": AMBIENT - 5}, "outlet": {}})
    for i in range(count):
        system.parts[f"cell{i}"] = cell, {"offset": (pitch * i, 0, 0), "shared": ("air",)}
        system.parts[f"plate{i}"] = plate, {"offset": (pitch * i, -0.006, -0.006)}
        system.nodes[f"water{i}"] = {"capacity": 15.0, "initial": AMBIENT}
        system.flows.append((f"water{i - 1}" if i % in_series else "inlet", f"water{i}", rate))
        if (i + 1) % in_series == 0 or i + 1 == count:
            system.flows.append((f"water{i}", "outlet", rate))
        system.links.append((f"cell{i}.base", f"plate{i}.top", filler))
        system.links.append((f"plate{i}.base", f"water{i}", 3000.0))
    for i in range(1, count):
        system.links.append((f"cell{i - 1}.east", f"cell{i}.west", pad))
        system.links.append((f"plate{i - 1}.east", f"plate{i}.west", 1e7))
    return system


def chiplets(side=4, fineness=1.0, t_end=20.0):
    """Logic and memory dies in a square of ``side`` by ``side``, on an interposer and under a lid.

    Every second row is turned by 90 degrees.
    """

    def cells(*counts):
        return [max(1, round(fineness * each)) for each in counts]

    pitch, high = 0.011, 7e-4
    wide = side * pitch
    logic = Box((0.009, 0.006, high), cells(9, 6, 2), 130, 1.63e6, t_end, 12, 0.15)
    memory = Box((0.0075, 0.005, high), cells(7, 5, 3), (90, 90, 12), 1.8e6, t_end, 3)
    interposer = Box((wide, wide, 2e-4), cells(8 * side, 8 * side, 1), 130, 1.63e6, t_end)
    lid = Box((wide, wide, 2e-3), cells(6 * side, 6 * side, 3), 390, 3.45e6, t_end, film=(2e3, 2e4))
    bumps = ddvs.Parameter(lid.mesh, "bumps", 2e4, 2e5, log=True)
    paste = ddvs.Parameter(lid.mesh, "paste", 2e4, 1e5, log=True)
    system = System(nodes={"board": {"value": AMBIENT + 20}})
    system.parts["interposer"] = interposer, {"offset": (0, 0, -2e-4)}
    system.parts["lid"] = lid, {"offset": (0, 0, high)}
    system.links.append(("interposer.base", "board", 200.0))
    for i, j in itertools.product(range(side), repeat=2):
        box, name = (memory, f"memory{i}{j}") if (i + j) % 2 else (logic, f"logic{i}{j}")
        turn = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]) if j % 2 else np.eye(3)
        middle = turn @ (box.x.max(axis=0) * [0.5, 0.5, 0])
        offset = np.array([i + 0.5, j + 0.5, 0]) * pitch - middle
        system.parts[name] = box, {"offset": offset, "rotation": turn}
        system.links += [
            (f"{name}.base", "interposer.top", bumps),
            (f"{name}.top", "lid.base", paste),
        ]
    return system
