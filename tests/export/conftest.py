import pytest


@pytest.fixture(scope="module", autouse=True)
def quick_compiler():
    """Not optimising the FMUs saves most of the tests' time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CFLAGS", "-O0")
        yield
