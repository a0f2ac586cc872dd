"""Time series for ParaView: XDMF, VTX and PVD, written one step at a time by every rank."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeAlias

from mpi4py import MPI  # noqa: F401 (before dolfinx)

from dolfinx import fem, io

from dolfinx_ddvs.fields.drafts import DraftFolder
from dolfinx_ddvs.fields.functions import FieldList, Fields
from dolfinx_ddvs.fields.nodal import by_mesh, geometry_degree
from dolfinx_ddvs.fields.paths import read_path
from dolfinx_ddvs.fields.series import Series
from dolfinx_ddvs.fields.subdivision import Subdivision
from dolfinx_ddvs.system.parallel import collective

WriteStep: TypeAlias = Callable[[float], None]
Groups: TypeAlias = list[list[fem.Function]]
"""The Functions on each mesh."""
_TEXT_BYTES = 25
"""A double in full, with its sign, its exponent and a space."""


@contextmanager
def _xdmf(path: Path, groups: Groups) -> Iterator[WriteStep]:
    groups, subdivisions = list(groups), []
    for index, functions in enumerate(groups):
        if geometry_degree(functions[0].function_space.mesh) > 2:
            subdivisions.append(Subdivision(functions))
            groups[index] = subdivisions[-1].functions
    meshes = [functions[0].function_space.mesh for functions in groups]
    with io.XDMFFile(meshes[0].comm, path, "w") as file:
        for index, mesh in enumerate(meshes):
            name = mesh.name  # which the file takes, and submeshes have in common
            mesh.name = name if len(meshes) == 1 else f"mesh_{index}"
            try:
                file.write_mesh(mesh)
            finally:
                mesh.name = name

        def write_step(t: float) -> None:
            for each in subdivisions:
                each.update()
            for index, functions in enumerate(groups):
                for function in functions:
                    file.write_function(
                        function, t, f"/Xdmf/Domain/Grid[@GridType='Uniform'][{index + 1}]"
                    )
            file.flush()  # what HDF5 held back would need room that no step has checked

        yield write_step
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            path.write_bytes(_mend_xdmf(path.read_bytes()))


def _mend_xdmf(text: bytes) -> bytes:
    """Correct two things in the XML that DOLFINx 0.11 writes.

    It spells the XInclude namespace with https, which leaves the steps without their mesh and
    crashes VTK's reader, and so ``pyvista.read``. It also gives no precision, so readers round
    its doubles to seven digits.
    """
    text = re.sub(rb"https(?=://www\.w3\.org/2001/XInclude)", b"http", text)
    return re.sub(rb'(<DataItem Dimensions="[\d ]*") Format=', rb'\1 Precision="8" Format=', text)


@contextmanager
def _vtx(path: Path, groups: Groups) -> Iterator[WriteStep]:
    (functions,) = groups
    comm = functions[0].function_space.mesh.comm
    with io.VTXWriter(comm, path, functions, mesh_policy=io.VTXMeshPolicy.reuse) as file:
        yield file.write


@contextmanager
def _pvd(path: Path, groups: Groups) -> Iterator[WriteStep]:
    with io.VTKFile(groups[0][0].function_space.mesh.comm, path, "w") as file:

        def write_step(t: float) -> None:
            for functions in groups:
                file.write_function(functions, t)

        yield write_step


_WRITERS = {".xdmf": _xdmf, ".bp": _vtx, ".pvd": _pvd}


def write(
    fields: Fields | FieldList, series: Series, path: str | os.PathLike[str], name: str
) -> None:
    """Write ``series`` in the format that the suffix of ``path`` names."""
    target = read_path(path, _WRITERS)
    suffix = target.suffix.lower()
    if suffix == ".bp" and not hasattr(io, "VTXWriter"):
        raise ValueError("This DOLFINx has no ADIOS2, which .bp needs. Write .xdmf or .pvd.")
    if suffix == ".xdmf" and ":" in target.name:
        raise ValueError(f"XDMF readers cannot follow the colon in {target.name!r}. Leave it out.")
    # The name becomes part of HDF5 paths, XPath queries and XML that DOLFINx does not escape.
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w .-]*", name):
        raise ValueError(f"name must be letters, digits, spaces, '_', '.' or '-', not {name!r}.")

    nodals = by_mesh(fields, name, on_geometry=suffix == ".xdmf")
    if suffix == ".bp" and len(nodals) > 1:
        raise ValueError(
            "A .bp file holds one mesh, but this field has several. Write .xdmf or .pvd."
        )
    groups = [each.functions for each in nodals]
    mesh_bytes, step_bytes = map(sum, zip(*(_most_bytes(x, suffix) for x in groups), strict=True))
    with closing(DraftFolder(target, fields.comm)) as draft:
        draft.require_room(mesh_bytes + step_bytes)
        with _WRITERS[suffix](draft.path, groups) as write_step:
            for t, coordinates in series:
                for nodal in nodals:
                    nodal.update(coordinates)
                write_step(t)
                draft.require_room(step_bytes)
        draft.commit()


def _most_bytes(functions: list[fem.Function], suffix: str) -> tuple[int, int]:
    """Upper bounds for this rank's share of what is written once, and for each time."""
    mesh = functions[0].function_space.mesh
    # Each node has three coordinates, a number and a ghost flag. So has each cell, at most.
    tables = [mesh.geometry.dofmaps[0], *(each.function_space.dofmap.list for each in functions)]
    cells, corners = max(tables, key=lambda table: table.shape[1]).shape
    nodes = max(int(table.max(initial=0)) + 1 for table in tables)
    pieces = geometry_degree(mesh) ** mesh.topology.dim if suffix == ".xdmf" else 1
    grid = 5 * nodes + cells * (corners + 5) * pieces
    # Vectors are padded to 3 components, and tensors to 9.
    sizes = [max(3 ** len(each.ufl_shape), each.function_space.value_size) for each in functions]
    values = max(nodes, cells * pieces) * sum(sizes)
    if suffix == ".pvd":
        return 0, _TEXT_BYTES * (grid + values)
    # VTX writes the mesh with the first step, and the nodes' numbers with each.
    return 8 * grid, 8 * (values + 2 * nodes)
