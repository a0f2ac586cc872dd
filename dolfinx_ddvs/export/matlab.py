"""A state space as a version 5 MAT-file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from dolfinx_ddvs.arrays import Array
from dolfinx_ddvs.export.ports import Ports
from dolfinx_ddvs.export.state_space import from_ports


def write_mat(file: BinaryIO, ports: Ports) -> None:
    """The arrays, with vectors as columns, and the names as cell arrays of text."""
    from scipy.io import savemat

    space = from_ports(ports)
    contents = {name: getattr(space, name) for name in "ABCD"} | {
        "x0": space.x0[:, None],
        "inputs": _cells(space.inputs),
        "outputs": _cells(space.outputs),
        "parameters": _cells(ports.reduced.parameters.names),
        "values": ports.point.T,
    }
    savemat(file, contents)


def _cells(names: Sequence[str]) -> Array:
    return np.array(names, object).reshape(len(names), 1)
