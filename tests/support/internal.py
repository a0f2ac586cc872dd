"""Problems with the arguments that have no public keyword yet."""

from dataclasses import replace

import dolfinx_ddvs as ddvs


def problem_with(**internal):
    """A kind of Problem that is also given a ``prolongation`` or a ``geometry``."""

    class Extended(ddvs.Problem):
        def _read(self, weak, data):
            super()._read(weak, replace(data, **internal))

    return Extended
