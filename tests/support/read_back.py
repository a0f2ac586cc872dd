"""Reading time series with VTK and ADIOS2, which share no code with the writers' callers."""

import pickle
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pyvista

# In a process of its own: the adios2 wheel and DOLFINx each bring their own ADIOS2 library.
READ_VTX = """
import pickle, sys
import adios2, numpy
steps, points = [], None
with adios2.Stream(sys.argv[1], "r") as file:
    for _ in file.steps():
        def read(name):
            found = file.engine.blocks_info(name, file.current_step())
            blocks = [i for i, block in enumerate(found) if not block["Count"].startswith("0")]
            return numpy.concatenate([file.read(name, block_id=block) for block in blocks])
        names = file.available_variables()
        points = read("geometry") if "geometry" in names else points
        fields = {name: read(name) for name in names if name.startswith(("u", "T"))}
        steps.append((float(file.read("step")), points, fields))
pickle.dump(steps, sys.stdout.buffer)
"""


@dataclass
class Step:
    """``fields`` maps each name to its places ``(n, 3)`` and its values ``(n, components)``."""

    time: float
    fields: dict


def read_back(path):
    if path.suffix == ".bp":
        run = subprocess.run(
            [sys.executable, "-c", READ_VTX, path], stdout=subprocess.PIPE, check=True
        )
        return [
            Step(time, {name: (x, rows.reshape(len(x), -1)) for name, rows in fields.items()})
            for time, x, fields in pickle.loads(run.stdout)
        ]
    reader, steps = pyvista.get_reader(path), []
    for time in reader.time_values:
        reader.set_active_time_value(time)
        data, fields = reader.read(), {}
        for grid in data.recursive_iterator() if isinstance(data, pyvista.MultiBlock) else [data]:
            for x, arrays in (
                (grid.points, grid.point_data),
                (grid.cell_centers().points, grid.cell_data),
            ):
                for name, rows in arrays.items():
                    if not name.startswith("vtk"):
                        fields[name] = np.array(x), np.array(rows).reshape(len(x), -1)
        steps.append(Step(time, fields))
    return steps


def assert_matches(steps, formulas, times):
    """Each step holds ``(1 + t) * formula(x)`` for each named formula, and nothing else."""
    np.testing.assert_allclose([step.time for step in steps], times, rtol=1e-14)
    for step in steps:
        assert step.fields.keys() == formulas.keys()
        for name, (x, rows) in step.fields.items():
            expected = (1 + step.time) * np.atleast_2d(formulas[name](x.T)).T
            # DOLFINx pads vectors to three components and tensors to nine, with zeros at the end.
            padded = np.pad(expected, ((0, 0), (0, rows.shape[1] - expected.shape[1])))
            np.testing.assert_allclose(rows, padded, rtol=1e-12, atol=1e-12)
