"""Compiled code, shared by all integrands that differ only in numbers, symbols and Functions.

Everything is compiled for float64, so forms mean the same on the real and the complex build.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.domain import extract_domains

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.errors import FormError
from dolfinx_ddvs.forms.discrete.regions import Rule
from dolfinx_ddvs.forms.product_space import ProductSpace
from dolfinx_ddvs.forms.separation.graph import Node, walk
from dolfinx_ddvs.forms.separation.reader import UFL_CLASSES

JIT_OPTIONS = {"cffi_extra_compile_args": ["-O1", "-g0"], "timeout": 120}
"""A kernel runs a few times, so compiling it is the larger cost. The timeout is how long to wait
for another process that is compiling the same kernel."""

Values = Mapping[Node, float]
"""Numbers for the parameters and for time."""


class Template:
    """Expressions with their numbers, symbols and Functions taken out into numbered slots."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.scalars: list[Node] = []
        self.functions: list[fem.Function] = []
        self._steps: list[tuple[Any, ...]] = []
        self._terminals: dict[int, Any] = {}
        self._index: dict[Node, int] = {}
        for node in walk(roots):
            if node.op != "number":
                self._index[node] = self._step(node)
        self._roots = tuple(self._place(root) for root in roots)
        self.key = (tuple(self._steps), self._roots)
        held = (x for x in self._terminals.values() if isinstance(x.terminal, classes.Argument))
        numbered = sorted({(each.terminal.number(), each.factor) for each in held})
        self.factors = tuple(factor for _, factor in numbered)
        """Those of its test and its trial function. A kernel takes one of each."""

    def _place(self, node: Node) -> int:
        # Each use of a number has a slot of its own: two that happen to be equal here may
        # differ in the next integrand.
        return self._step(node) if node.op == "number" else self._index[node]

    def _step(self, node: Node) -> int:
        step: tuple[Any, ...]
        if node.op in ("field", "argument"):
            data, slot = node.data, None
            if isinstance(data.terminal, fem.Function):
                known = [each is data.terminal for each in self.functions]
                slot = known.index(True) if any(known) else len(known)
                self.functions[slot : slot + 1] = [data.terminal]
            self._terminals[len(self._steps)] = data
            step = ("terminal", node.shape, slot)
        elif not node.args:
            step = ("scalar", len(self.scalars))
            self.scalars.append(node)
        else:
            step = (node.op, *[self._operand(node, at) for at in range(len(node.args))])
        self._steps.append(step)
        return len(self._steps) - 1

    def _operand(self, node: Node, position: int) -> int:
        arg = node.args[position]
        order = node.op.startswith("bessel") and position == 0
        exponent = node.op == "pow" and position == 1
        if arg.op == "number" and (order or exponent) and arg.data.is_integer():
            self._steps.append(("integer", int(arg.data)))
            return len(self._steps) - 1
        return self._place(arg)

    def numbers(self, values: Values) -> Array:
        """What the slots hold. There is always one, as a Constant cannot be empty."""
        held = [node.data if node.op == "number" else values[node] for node in self.scalars]
        return np.array(held or [0.0], dtype=np.float64)

    def build(self, constant: Any, functions: Sequence[Any], mesh: Any) -> list[Any]:
        """The expressions in UFL on a mesh, given what stands in the slots."""
        built: list[Any] = []
        for index, (op, *operands) in enumerate(self._steps):
            if op == "scalar":
                built.append(constant[operands[0]])
            elif op == "integer":
                built.append(ufl.as_ufl(operands[0]))
            elif op == "terminal":
                data, slot = self._terminals[index], operands[1]
                value = data.terminal if slot is None else functions[slot]
                if isinstance(value, classes.Argument):
                    value = ufl.Argument(value.ufl_function_space(), value.number())
                elif isinstance(value, classes.SpatialCoordinate):
                    value = ufl.SpatialCoordinate(mesh)
                for _ in range(data.order):
                    value = classes.Grad(value)
                value = value[data.component] if data.component else value
                built.append(value(data.side) if data.side else value)
            else:
                built.append(UFL_CLASSES[op](*(built[operand] for operand in operands)))
        return [built[root] for root in self._roots]


@dataclass(frozen=True, eq=False)
class _Compiled:
    form: Any
    constant: ufl.Constant
    functions: tuple[ufl.Coefficient, ...]
    spaces: list[fem.FunctionSpace]


class Kernels:
    """Compiles on all ranks together, and binds data on each rank alone."""

    def __init__(self, spaces: ProductSpace) -> None:
        self.spaces, self.comm = spaces, spaces.comm
        self._compiled: dict[tuple[Any, ...], _Compiled] = {}

    def compile(self, template: Template, rule: Rule, where: str) -> None:
        if (template.key, rule) in self._compiled:
            return
        mesh = rule.mesh
        constant = ufl.Constant(mesh, shape=(max(len(template.scalars), 1),))
        functions = tuple(ufl.Coefficient(each.function_space) for each in template.functions)
        (integrand,) = template.build(constant, functions, mesh)
        measure = ufl.Measure(rule.kind, mesh, subdomain_id=0, metadata=rule.metadata())
        options = {"scalar_type": np.float64}
        try:
            form = fem.compile_form(mesh.comm, integrand * measure, options, JIT_OPTIONS)
        except (ValueError, RuntimeError) as error:
            raise FormError(
                f"FFCx cannot compile an integral of {where}: {error} "
                "Check that dolfinx.fem.form accepts the form."
            ) from error
        self._compiled[template.key, rule] = _Compiled(
            form, constant, functions, self.spaces.of_form(template.factors)
        )
        # DOLFINx numbers entities on first use, collectively; later a rank may be on its own.
        if rule.kind != "cell":
            mesh.topology.create_entity_permutations()

    def bind(
        self, template: Template, rule: Rule, entities: Array, values: Values | fem.Constant
    ) -> fem.Form:
        """The form over ``entities``, which are rows of (cell, local index) pairs or cells.

        With a Constant for the template's `numbers`, they can change between assemblies.
        """
        compiled, mesh = self._compiled[template.key, rule], rule.mesh
        if not isinstance(values, fem.Constant):
            values = fem.Constant(mesh, template.numbers(values))
        return fem.create_form(
            compiled.form,
            compiled.spaces,
            mesh,
            {fem.IntegralType[rule.kind]: [(0, entities.ravel())]},
            dict(zip(compiled.functions, template.functions, strict=True)),
            {compiled.constant: values},
            self.spaces.meshes.maps,
        )

    def expression(
        self,
        template: Template,
        shape: tuple[int, ...],
        mesh: Any,
        points: Array,
        values: Values,
        where: str,
    ) -> fem.Expression:
        """The template's expressions as one tensor, at ``points`` of a reference entity."""
        constant = fem.Constant(mesh, template.numbers(values))
        entries = np.empty(int(np.prod(shape)), dtype=object)
        for index, entry in enumerate(template.build(constant, template.functions, mesh)):
            entries[index] = entry
        tensor = ufl.as_tensor(entries.reshape(shape).tolist()) if shape else entries[0]
        if any(x.topological_dimension < mesh.topology.dim for x in extract_domains(tensor)):
            # FFCx compiles for the mesh of the highest dimension that an expression holds.
            x = ufl.real(ufl.SpatialCoordinate(mesh)[0])
            tensor = tensor * ufl.conditional(ufl.le(x, x), 1, 0)
        try:
            maps = self.spaces.meshes.maps
            return fem.Expression(tensor, points, mesh.comm, None, JIT_OPTIONS, np.float64, maps)
        except (ValueError, RuntimeError) as error:
            raise FormError(
                f"FFCx cannot compile {where}: {error} Check that fem.Expression accepts it."
            ) from error
