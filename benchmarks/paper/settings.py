"""The paper's settings and its published figures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cases import examples
from cases.reference import Case
from dolfinx_ddvs import FTDDVS


@dataclass(frozen=True)
class Example:
    """``signals`` maps times to the functions ``(terms, times)`` that the load is made of.

    ``published`` holds the paper's offline, online and FEM-BE seconds for 1000 samples.
    """

    name: str
    case: Callable[[int], Case]
    cells: int
    steps: int
    method: FTDDVS
    signals: Callable[[np.ndarray], list[np.ndarray]]
    published: tuple[float, float, float]

    @property
    def stem(self) -> str:
        return self.name.lower().replace(" ", "")


EXAMPLES = (
    Example(
        "Example 1",
        examples.heat,
        cells=50,
        steps=2000,
        method=FTDDVS(20, 20, n_interface=1, n_interior=4),
        signals=lambda t: [(1 - t**2) / (1 + t**2) ** 2, t / (1 + t**2)],
        published=(290, 939, 3.98e5),
    ),
    Example(
        "Example 2",
        examples.reaction,
        cells=20,
        steps=2000,
        method=FTDDVS(15, 15, n_interface=3, n_interior=2),
        signals=lambda t: [np.exp(-(t**2))],
        published=(28.7, 248, 7.56e4),
    ),
    Example(
        "Example 3",
        examples.no_diffusion,
        cells=20,
        steps=1000,
        method=FTDDVS(15, 15, n_interface=4, n_interior=4),
        signals=lambda t: [(1 - t**2) / (1 + t**2) ** 2],
        published=(28.1, 202, 3.69e4),
    ),
)


@dataclass(frozen=True)
class Effort:
    """How many samples each study takes, and by what factor meshes and steps are coarsened."""

    frequency_samples: int = 200
    time_samples: int = 100
    sweep_samples: int = 1000
    most_terms: int = 8
    many_samples: int = 60
    coarsening: int = 1


QUICK = Effort(6, 2, 20, most_terms=4, many_samples=10, coarsening=5)
