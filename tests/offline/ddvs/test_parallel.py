"""The paper's methods on two ranks against one. Each rank runs this file as a script."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import graph, mesh

import dolfinx_ddvs as ddvs
from cases import examples
from dolfinx_ddvs.offline.ddvs import complex_solves, refitted, scope
from tests.support import printed
from tests.support.ranks import run_on_ranks

TIMES = [0.0, 0.4, 0.7]


def by_height(comm, ranks, cell_types, cells):
    """The upper half goes to the last rank, whichever partitioner DOLFINx was built with."""
    upper = np.reshape(cells[0], (-1, 3)).min(axis=1) >= 4 * 9
    return graph.adjacencylist((upper * (ranks - 1)).astype(np.int32))._cpp_object


def problem(comm, **options):
    """Two halves and a small corner, of which some rank holds nothing.

    With no parameter the final check is one solve: ranks that share a core are slow to talk.
    """
    msh = mesh.create_unit_square(comm, 8, 8, partitioner=by_height)
    s = examples.Setting(msh, marker=lambda x: (x[0] > 0.5) + 2 * (x[:2] < 0.25).all(axis=0))
    pulse = ufl.exp(-(((s.t - 0.5) / 0.15) ** 2))
    a = 3 * s.diffusion * s.dx + s.diffusion * s.dx(1)
    moving = [(0.01 * s.x[0] * pulse, examples.dofs_where(s.V), s.V)]
    return s.case(a, s.load(pulse) * s.dx(2), moving=moving, **options).problem()


def main():
    world = MPI.COMM_WORLD
    spread, whole = problem(world), problem(MPI.COMM_SELF)
    assert 0 in world.allgather(len(spread.blocks(2).interior))
    for method in ddvs.FTDDVS(9, 4, n_schur=2, n_load=1, n_interior=2), ddvs.FTVS(9, 4, n_terms=2):
        with pytest.warns(ddvs.ToleranceWarning):
            ours, alone = (ddvs.reduce(each, 1e-2, method=method) for each in (spread, whole))
        found, expected = (each.solve({}).output("heat", TIMES) for each in (ours, alone))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
        assert ours._training.error == pytest.approx(alone._training.error, rel=1e-2)
        assert len(set(world.allgather(found.tobytes()))) == 1

    with pytest.raises(ValueError, match="u0"):
        ddvs.reduce(problem(world, u0=1.0), method=method)
    # With few probes, this small X is tested on mixes of its columns, as a large one is.
    refitted.PROBED_ENTRIES = 0
    assert "by solves" not in str(check_with_no_settings(spread, whole))
    if world.rank == 1:
        scope.available_memory = lambda: 1e3
    with pytest.raises(ValueError, match="dense X"):
        ddvs.reduce(spread, method=ddvs.FTDDVS(45, 30))
    complex_solves.SMALL = 40  # the whole domain then iterates, as a large one does
    assert "by solves" in str(check_with_no_settings(spread, whole))


def check_with_no_settings(spread, whole):
    model, times = ddvs.reduce(spread, 1e-2, method=ddvs.FTDDVS()), np.linspace(0, 1, 21)
    found, expected = (each.solve({}).output("heat", times) for each in (model, whole))
    assert np.linalg.norm(found - expected) < 1e-2 * np.linalg.norm(expected)
    assert len(set(MPI.COMM_WORLD.allgather((found.tobytes(), printed.sizes(model))))) == 1
    return model


@pytest.mark.mpiexec
@pytest.mark.slow
def test_two_ranks_give_what_one_does():
    run_on_ranks(2, __name__)


if __name__ == "__main__":
    main()
