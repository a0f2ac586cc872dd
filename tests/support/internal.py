"""What has no public name: a problem's matrices, and its arguments that have no keyword yet."""

from dataclasses import replace

import dolfinx_ddvs as ddvs


def system_of(problem, accuracy=0.0):
    """A linear problem's `AffineSystem`, for the tests that compare its terms with DOLFINx's."""
    return problem._full_order.system(accuracy)


def problem_with(**internal):
    """A kind of Problem that is also given a ``prolongation``."""

    class Extended(ddvs.Problem):
        def _read(self, weak, data):
            super()._read(weak, replace(data, **internal))

    return Extended
