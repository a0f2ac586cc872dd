"""Parametric problems, linear and nonlinear, stated in UFL."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.forms import checks
from dolfinx_ddvs.forms.affine import affine_system
from dolfinx_ddvs.forms.discrete.blocks import Blocks, blocks_of
from dolfinx_ddvs.forms.interpolation.factors import Factors, Interpolation
from dolfinx_ddvs.forms.nonlinear.checks import linear_outputs, read_residual
from dolfinx_ddvs.forms.nonlinear.statement import SteppedStatement, read_stepped
from dolfinx_ddvs.forms.outputs import Probe
from dolfinx_ddvs.forms.peaks import Peak
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.separation.reader import NeedsStepper
from dolfinx_ddvs.forms.slips import refuse_slips
from dolfinx_ddvs.forms.statement import read_statement
from dolfinx_ddvs.forms.summary import summary
from dolfinx_ddvs.forms.watch import Watch
from dolfinx_ddvs.offline.models.linear import full_order_solution
from dolfinx_ddvs.offline.models.stepped import REASON, Stepped
from dolfinx_ddvs.signals.inputs import read_values
from dolfinx_ddvs.solution import Solution
from dolfinx_ddvs.system.affine import AffineSystem
from dolfinx_ddvs.system.parallel import collective

BLOCK_ACCURACY = 1e-6
"""`Problem.blocks` has no tolerance to go by; this is below any that is used in practice."""


class Problem:
    """``m(du/dt, v) + a(u, v) = L(v)`` for ``0 < t <= t_end``, with ``u(0) = u0``.

    The solution is the limit of a backward Euler loop from ``u0`` as its step goes to zero.
    Ordinary Constants and Functions are read here, and the Problem refuses to go on once one has
    changed, other than in ``u0``. Under MPI, all ranks make the Problem.

    Args:
        a: A bilinear form, which may hold parameters, time, and inputs that have ranges.
        L: A linear form, which may hold parameters, time and inputs. It may be zero.
        m: A bilinear form, which may hold the same as ``a``. The default is the L2 product.
        t_end: The end of the time window. Without it, the problem is ``a(u, v) = L(v)``.
        bcs: Conditions from ``fem.dirichletbc`` or ``ddvs.dirichletbc``. Later ones win.
        u0: A number, a Function, or a UFL expression that may hold parameters. The default is 0.
        subdomains: Cell tags. Untagged cells form one more subdomain.
        outputs: Linear forms, probes and peaks, by name.
        petsc_options: Options for the full-order solver.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        *,
        m: ufl.Form | None = None,
        t_end: float | None = None,
        bcs: Iterable[Any] = (),
        u0: Any = None,
        subdomains: MeshTags | None = None,
        outputs: Mapping[str, ufl.Form | Probe | Peak] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._stepped: Stepped | None = None
        bcs, given = _listed(bcs), {"a": a, "L": L, "m": m}
        data = bcs, u0, subdomains, outputs, petsc_options
        with graph.deep_recursion():
            try:
                statement = read_statement(a, L, m, t_end, *data)
            except NeedsStepper:
                statement = None
            if statement is None:
                forms = {name: checks.read_form(given[name], name) for name in ("m", "a", "L")}
                space, end = (
                    checks.space_of(forms["a"], forms["L"]),
                    checks.read_window(t_end, m, u0),
                )
                self._adopt(read_stepped(forms, space, None, end, *data))
                self._guard(given, bcs, u0, outputs)
                return
            self._space = statement.space
            self._cell_parts = statement.cell_parts
            self._tags = [part.tag for part in statement.partition.parts]
            self._parameters = statement.parameters
            self._inputs = statement.inputs
            self._t_end = statement.t_end
            self._guard(given, bcs, u0, outputs)
            self._factors = None if statement.exact else Factors(statement)
            self._latest = (
                (0.0, affine_system(statement, lambda _: [])) if statement.exact else None
            )
            self._summary = summary(statement)

    def _adopt(self, statement: SteppedStatement) -> None:
        frame = statement.frame
        self._stepped = Stepped(statement)
        self._space, self._cell_parts = statement.space, statement.cell_parts
        self._tags = [part.tag for part in frame.partition.parts]
        self._parameters, self._inputs, self._t_end = frame.parameters, frame.inputs, frame.t_end
        self._summary = statement.summary

    def _guard(
        self,
        forms: Mapping[str, Any],
        bcs: list[Any],
        u0: Any,
        outputs: Mapping[str, Any] | None,
        u: fem.Function | None = None,
    ) -> None:
        """Refuse slips, and note the data. The arguments have passed all other checks."""
        if self._t_end is not None:
            refuse_slips(forms, self._space, u, u0)
        named = {f"the output {name!r}": each for name, each in (outputs or {}).items()}
        self._watch = Watch(self._space.mesh, {**forms, **named}, bcs, u)

    def _require_unchanged(self) -> None:
        """Raise, on every rank, if the mesh or any data differ from what was read."""
        self._watch.require_unchanged()

    @property
    def t_end(self) -> float | None:
        """The end of the time window, or None for a steady problem."""
        return self._t_end

    def solve(self, values: Mapping[str, Any]) -> Solution:
        """The full-order solution. ``values`` are as for ``model.solve``."""
        self._require_unchanged()
        with collective(self._space.mesh.comm):
            points, inputs = read_values(self._parameters, self._inputs, self._t_end, values, False)
        if self._stepped is not None:
            return self._stepped.solve(points, inputs)
        system = self._exact_system(points[0])
        return full_order_solution(system, self._space, self._cell_parts, points, inputs)

    def blocks(self, tag: int | None) -> Blocks:
        """A subdomain's unknowns, and its four blocks for each affine term of ``a`` and ``m``.

        The tag None stands for the untagged cells. Factors that do not separate are
        interpolated to 1e-6.
        """
        if self._stepped is not None:
            raise ValueError(f"There are no fixed matrices to give as blocks: {REASON}.")
        self._require_unchanged()
        return blocks_of(self._system(BLOCK_ACCURACY), tag)

    def plot(self, *, screenshot: str | os.PathLike[str] | None = None) -> Any:
        """Draw the subdomains and the interface, in the ways of ``Solution.plot``."""
        from dolfinx_ddvs.fields.pictures import plot_subdomains

        return plot_subdomains(self._space.mesh, self._cell_parts, self._tags, screenshot)

    def __repr__(self) -> str:
        return self._summary

    def _system(self, accuracy: float) -> AffineSystem:
        """The affine system, with any factors that do not separate interpolated to ``accuracy``."""
        if self._factors is not None and (self._latest is None or self._latest[0] != accuracy):
            self._latest = accuracy, Interpolation(self._factors).system(accuracy).system
        assert self._latest is not None
        return self._latest[1]

    def _exact_system(self, point: Array) -> AffineSystem:
        """A system that is exact at ``point`` ``(parameters,)``."""
        return self._system(0.0) if self._factors is None else self._factors.exact_system(point)


class NonlinearProblem(Problem):
    """``m(du/dt, v) + F(u; v) = 0`` for ``0 < t <= t_end``, with ``u(0) = u0``.

    Args:
        F: A form that is linear in the test function. It may hold ``u`` and its gradient,
            position, data, parameters, time and inputs in any way. Inputs need ranges.
        u: The Function that stands for the unknown. It is left as it was found.
        m: A bilinear form in a trial and the test function, which may hold all that ``F`` may.
            The default is the L2 product.
        t_end: The end of the time window. Without it, the problem is ``F(u; v) = 0``, and the
            values of ``u`` are the first guess.
        bcs: As for `Problem`, and so are ``u0``, ``subdomains`` and ``petsc_options``.
        outputs: As for `Problem`. In a form, either ``u`` or the test function is the field.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        m: ufl.Form | None = None,
        t_end: float | None = None,
        bcs: Iterable[Any] = (),
        u0: Any = None,
        subdomains: MeshTags | None = None,
        outputs: Mapping[str, ufl.Form | Probe | Peak] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        bcs = _listed(bcs)
        with graph.deep_recursion():
            end = checks.read_window(t_end, m, u0)
            forms = read_residual(F, u, m, end, u0)
            data = bcs, u0, subdomains, linear_outputs(outputs, u), petsc_options
            self._adopt(read_stepped(forms, u.function_space, u, end, *data))
            self._guard(forms, bcs, u0, outputs, u)


def _listed(bcs: Any) -> list[Any]:
    """The conditions are read more than once, and may have come from a generator."""
    if bcs is None:
        return []
    return list(bcs) if isinstance(bcs, Iterable) else [bcs]
