"""What the paper's methods cannot treat at given frequencies. All ranks refuse alike."""

from __future__ import annotations

import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from dolfinx_ddvs.fom.solver import SingularError
from dolfinx_ddvs.offline.ddvs.frequency import FrequencyProblem
from dolfinx_ddvs.offline.ddvs.subdomains import Subdomain
from dolfinx_ddvs.system.affine import AffineSystem

DEFAULT = "Give no frequencies, or use the default method, reduce(problem, tol): either"
SLOWEST_DECAY = 1e-6
"""A solution that loses less than this part of itself in the window does not decay."""
INVERSE_ITERATIONS = 8
"""Enough to find the sign and the rough size of the slowest rate."""
WORK_ARRAYS = 14
"""Real arrays of the size of X, beside its modes and loads, that one greedy step holds."""
MEMORY_SHARE = 0.8
"""The rest is left to the mesh, the matrices and their factors."""


def require_transformable(system: AffineSystem, name: str) -> None:
    """Refuse the data that the transformed equation has no place for."""
    if system.t_end is None:
        raise ValueError(
            f"{name} transforms in time, but this problem is steady (it has no t_end). "
            f"{DEFAULT} treats steady problems."
        )
    if inputs := list(system.signals.inputs):
        raise ValueError(
            f"{name} trains on each signal's transform, so it cannot take the inputs {inputs}, "
            f"which are given only at solve time. {DEFAULT} can."
        )
    if system.layout.max(system.initial.vectors.count_nonzero()):
        raise ValueError(
            f"{name} has no place for an initial value, but u0 is not zero. {DEFAULT} starts "
            "from u0."
        )


def require_decay(problem: FrequencyProblem, name: str) -> None:
    """Refuse a solution that has no transform because it stays or grows when left alone.

    This looks at the rate nearest zero, in the middle of the ranges. The final check finds what
    goes wrong elsewhere.
    """
    system, operators, layout = problem.system, problem.operators, problem.system.layout
    assert system.t_end is not None
    centre = system.parameters.centre
    stiffness, mass = operators.stiffness(centre), operators.mass(centre)
    with suppress(SingularError):
        solver = operators.solver(stiffness)
        field = np.random.default_rng(0).random(layout.owned) * system.free[: layout.owned]
        field, slowness = layout.spread(field), 0.0
        for _ in range(INVERSE_ITERATIONS):
            load = mass @ field
            if not (square := layout.dot(field[:, None], load)[0]) > 0:
                break
            field = solver.solve(load / np.sqrt(square))
            slowness = layout.dot(field[:, None], load)[0] / np.sqrt(square)
        solver.destroy()
        # Without symmetry a negative quotient does not prove growth.
        grows = slowness < 0 and operators.symmetric
        if not grows and abs(slowness) * SLOWEST_DECAY < system.t_end:
            return
    raise ValueError(
        f"{name} needs a solution that dies away once the load has, but this one stays or grows, "
        f"as in an insulated body, and so has no Fourier transform. {DEFAULT} needs none."
    )


def require_memory(subdomains: Sequence[Subdomain], terms: int) -> None:
    """Refuse the dense ``X`` of ``terms`` terms, and the ``S`` made of it, if they cannot fit."""
    layout = subdomains[0].interior.layout
    # One X is held at a time. All terms of S are kept, with a column index for each entry.
    for_x = max(
        8
        * part.interior.layout.size
        * len(part.boundary)
        * (4 * terms + 2 * len(part.ig) + WORK_ARRAYS)
        for part in subdomains
    )
    for_s = sum(
        16 * len(part.boundary) ** 2 * len(part.gg) * (1 + 2 * terms) for part in subdomains
    )
    ranks = layout.comm.allgather((socket.gethostname(), for_x + for_s, available_memory()))
    for host, _, available in ranks:
        needed = sum(size for other, size, _ in ranks if other == host)
        if needed > MEMORY_SHARE * available:
            part = max(subdomains, key=lambda p: p.interior.layout.global_size * len(p.boundary))
            raise ValueError(
                f"FTDDVS would need {needed / 1e9:.3g} GB of memory, and this machine has "
                f"{available / 1e9:.3g} GB: each of the {terms} terms of the dense X of "
                f"{part.name} is {part.interior.layout.global_size} by {len(part.boundary)}. "
                f"{DEFAULT} does without X. FTVS does too, and a smaller n_schur needs less."
            )


def available_memory() -> float:
    """The bytes of physical memory, or the container's limit if that is lower."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
