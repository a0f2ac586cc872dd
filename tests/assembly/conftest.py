import pytest

import dolfinx_ddvs as ddvs
from cases import systems


@pytest.fixture(scope="session")
def pack():
    """Three coarse cells: the system, its assembly and its model."""
    system = systems.pack(3, 0.3)
    assembly = system.assembly()
    return system, assembly, ddvs.reduce(assembly, atol=0.05)
