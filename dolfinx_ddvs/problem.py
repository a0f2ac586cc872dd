"""Parametric problems, linear and nonlinear, stated in UFL."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, MeshTags
from numpy.typing import ArrayLike

from dolfinx_ddvs.base.table import Table, Tabular
from dolfinx_ddvs.fields.functions import FieldList, Fields, named_spaces
from dolfinx_ddvs.fields.parts import AnyFields
from dolfinx_ddvs.forms import checks
from dolfinx_ddvs.forms.assembly.plan import Plan
from dolfinx_ddvs.forms.discrete.blocks import Blocks
from dolfinx_ddvs.forms.nonlinear.checks import read_residual, tested_outputs
from dolfinx_ddvs.forms.outputs.kind import OutputKind
from dolfinx_ddvs.forms.separation import graph
from dolfinx_ddvs.forms.shape.shape import Shape
from dolfinx_ddvs.forms.statement import ProblemData, Statement, read_statement
from dolfinx_ddvs.offline.models.choice import full_order_model
from dolfinx_ddvs.offline.models.interface import FullOrderModel, MeshModel
from dolfinx_ddvs.online.beyond.setting import Setting
from dolfinx_ddvs.signals.inputs import read_values
from dolfinx_ddvs.signals.times import read_duration
from dolfinx_ddvs.solution import Solution
from dolfinx_ddvs.system.basis import Basis
from dolfinx_ddvs.system.parallel import collective


class Solvable(Tabular):
    """What a `Problem` and an `Assembly` share, and ``reduce`` and ``validate`` ask of them."""

    @property
    @abstractmethod
    def _statement(self) -> Statement | Plan: ...

    @property
    @abstractmethod
    def _full_order(self) -> FullOrderModel: ...

    @abstractmethod
    def _over(self, t_end: float) -> FullOrderModel:
        """The full order with another window."""

    @property
    @abstractmethod
    def _spaces(self) -> Mapping[Any, fem.FunctionSpace]:
        """By the names of the parts, or as `named_spaces` has a problem's."""

    @abstractmethod
    def _fields(self, basis: Basis) -> AnyFields: ...

    @property
    def t_end(self) -> float | None:
        """The end of the time window, or None for a steady problem."""
        return self._statement.t_end

    def solve(self, values: Mapping[str, Any], *, t_end: float | None = None) -> Solution:
        """The full-order solution. The arguments are as for ``model.solve``, with no `Feedback`."""
        statement = self._statement
        statement.require_unchanged()
        end = self.t_end if t_end is None else read_duration(t_end, "t_end", self.t_end)
        with collective(statement.comm):
            points, inputs = read_values(statement.parameters, statement.inputs, end, values, False)
        if statement.motion is not None:
            statement.motion.require_upright(statement.parameters.describe(points[0]))
        full_order = self._full_order if end is None or end == self.t_end else self._over(end)
        reduced, basis = full_order.solve(points[0], inputs)
        return Solution(
            Setting(replace(reduced, probes=statement.probes)), self._fields(basis), points, inputs
        )


class Problem(Solvable):
    """``m(du/dt, v) + a(u, v) = L(v)`` for ``0 < t <= t_end``, with ``u(0) = u0``.

    The solution is the limit of a backward Euler loop from ``u0`` as its step goes to zero.
    Ordinary Constants and Functions are read here, and the Problem refuses to go on once one has
    changed, other than in ``u0``. Under MPI, all ranks make the Problem.

    The forms may be on a ``ufl.MixedFunctionSpace``, or be lists of blocks. ``u0`` and the fields
    of a solution are then lists.

    Args:
        a: A bilinear form, which may hold parameters, time, and inputs that have ranges.
        L: A linear form, which may hold parameters, time and inputs. It may be zero.
        m: A bilinear form, which may hold the same as ``a``. The default is the L2 product.
        t_end: The end of the time window. Without it, the problem is ``a(u, v) = L(v)``.
        bcs: Conditions from ``fem.dirichletbc`` or ``ddvs.dirichletbc``. Later ones win.
        u0: A number, a Function, or a UFL expression that may hold parameters. The default is 0.
        subdomains: Cell tags. Untagged cells form one more subdomain.
        outputs: Probes, peaks, and forms in which the test function is the field, by name.
        petsc_options: Options for the full-order solver.
        ports: Named parts of the boundary, such as ``ds(1)``, that an `Assembly` can connect.
        shape: How the mesh moves. The solution is then that of these forms on the moved mesh.
        entity_maps: As for ``fem.form``, for forms that hold functions of submeshes.
        mpc: A finalized ``dolfinx_mpc.MultiPointConstraint``, or a list of one for each space.
        point_sources: Pairs ``(point, strength)``, each of which adds ``strength * v(point)`` to
            ``L``. A strength may hold parameters, time and inputs.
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
        outputs: Mapping[str, ufl.Form | OutputKind] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        ports: Mapping[str, ufl.Measure] | None = None,
        shape: Shape | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        mpc: Any = None,
        point_sources: Iterable[tuple[ArrayLike, Any]] = (),
    ) -> None:
        with graph.deep_recursion():
            weak = checks.read_linear(a, L, m, checks.read_window(t_end, m, u0), entity_maps)
            others = petsc_options, ports, shape, mpc, point_sources
            self._read(weak, ProblemData(bcs, u0, subdomains, outputs, *others))

    def _read(self, weak: checks.WeakForm, data: ProblemData) -> None:
        statement = read_statement(weak, data)
        self._built = statement, full_order_model(statement)

    @property
    def _statement(self) -> Statement:
        return self._built[0]

    @property
    def _full_order(self) -> MeshModel:
        return self._built[1]

    def _over(self, t_end: float) -> MeshModel:
        return full_order_model(replace(self._statement, t_end=t_end))

    @property
    def _spaces(self) -> Mapping[Any, fem.FunctionSpace]:
        return named_spaces(self._statement.shown)

    def _fields(self, basis: Basis) -> Fields | FieldList:
        statement = self._statement
        spaces, parts = statement.shown, statement.subdomains.cell_parts
        geometry = statement.motion.geometry if statement.motion else None
        members = tuple(
            Fields(space, basis.on_rows(rows), own, geometry)
            for space, rows, own in zip(spaces, spaces.rows, parts, strict=False)
        )
        return FieldList(members) if spaces.listed else members[0]

    def blocks(self, tag: int | None) -> Blocks:
        """A subdomain's unknowns, and its four blocks for each affine term of ``a`` and ``m``.

        The tag None stands for the untagged cells. Factors that do not separate are
        interpolated to 1e-6.
        """
        self._statement.require_unchanged()
        return self._full_order.blocks(tag)

    def plot(self, *, screenshot: str | os.PathLike[str] | None = None) -> Any:
        """Draw the subdomains and the interface, in the ways of ``Solution.plot``."""
        from dolfinx_ddvs.fields.pictures import plot_subdomains

        subdomains = self._statement.subdomains
        meshes = zip((x.mesh for x in subdomains.spaces), subdomains.cell_parts, strict=True)
        return plot_subdomains([*meshes], subdomains.tags, screenshot)

    @property
    def _table(self) -> Table:
        return self._full_order.summary


class NonlinearProblem(Problem):
    """``m(du/dt, v) + F(u; v) = 0`` for ``0 < t <= t_end``, with ``u(0) = u0``.

    Args:
        F: A form that is linear in the test function. It may hold ``u`` and its gradient,
            position, data, parameters, time and inputs in any way. Inputs need ranges.
        u: The Function that stands for the unknown. It is left as it was found. For several
            spaces it is a list.
        m: A bilinear form in a trial and the test function, which may hold all that ``F`` may.
            The default is the L2 product.
        t_end: The end of the time window. Without it, the problem is ``F(u; v) = 0``, and the
            values of ``u`` are the first guess.
        bcs: As for `Problem`, and so are the arguments that are not listed here.
        outputs: As for `Problem`. In a form, either ``u`` or the test function is the field.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function | Sequence[fem.Function],
        *,
        m: ufl.Form | None = None,
        t_end: float | None = None,
        bcs: Iterable[Any] = (),
        u0: Any = None,
        subdomains: MeshTags | None = None,
        outputs: Mapping[str, ufl.Form | OutputKind] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        shape: Shape | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        mpc: Any = None,
        point_sources: Iterable[tuple[ArrayLike, Any]] = (),
    ) -> None:
        with graph.deep_recursion():
            weak = read_residual(F, u, m, checks.read_window(t_end, m, u0), u0, entity_maps)
            others = petsc_options, None, shape, mpc, point_sources
            self._read(
                weak, ProblemData(bcs, u0, subdomains, tested_outputs(outputs, weak), *others)
            )
