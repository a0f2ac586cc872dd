"""An FMU's modelDescription.xml, for FMI 2.0."""

from __future__ import annotations

from collections.abc import Iterable
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from dolfinx_ddvs.export.fmu.source import Source
from dolfinx_ddvs.export.fmu.unit import Unit, Variable
from dolfinx_ddvs.export.names import distinct, one_line

MAIN_SOURCE = "fmi2.c"
DEFAULT_STEPS = 500
"""The communication steps over the window that the default experiment suggests."""
SOLVER_TOLERANCE = 1e-6
"""For Model Exchange. With none, PyFMI takes 1e-4, and can err by more than the model does."""


def describe(unit: Unit, source: Source) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=one_line(unit.title),
        guid=source.guid,
        description="A reduced model of a finite element problem",
        generationTool="dolfinx_ddvs",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    shared = ["canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"]
    stepping = ["canHandleVariableCommunicationStepSize", "canInterpolateInputs"]
    for tag, abilities in ("ModelExchange", shared), ("CoSimulation", shared + stepping):
        flags = {"modelIdentifier": unit.identifier} | dict.fromkeys(abilities, "true")
        SubElement(
            SubElement(SubElement(root, tag, flags), "SourceFiles"), "File", name=MAIN_SOURCE
        )
    categories = SubElement(root, "LogCategories")
    for name in "logStatusWarning", "logStatusError":
        SubElement(categories, "Category", name=name)
    t_end = float(unit.reduced.t_end or 1)
    times = {"startTime": "0", "stopTime": repr(t_end), "stepSize": repr(t_end / DEFAULT_STEPS)}
    SubElement(root, "DefaultExperiment", times, tolerance=repr(SOLVER_TOLERANCE))
    _variables(root, unit, source)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _variables(root: Element, unit: Unit, source: Source) -> None:
    """The variables and what they depend on. An index is a value reference plus 1."""
    listed = SubElement(root, "ModelVariables")

    def add(label: str, causality: str, real: dict[str, str], name: str | None = None) -> int:
        variable = SubElement(listed, "ScalarVariable", name=label, valueReference=str(len(listed)))
        if name not in (None, label):
            variable.set("description", f"The model's {name!a}")
        variable.set("causality", causality)
        variable.set("variability", "fixed" if causality == "parameter" else "continuous")
        SubElement(variable, "Real", real)
        return len(listed)

    parameters = [add(v.label, "parameter", _start(v), v.name) for v in unit.parameters]
    inputs = {v.name: add(v.label, "input", _start(v), v.name) for v in unit.inputs}
    outputs = [add(v.label, "output", {}, v.name) for v in unit.outputs]
    names = [pattern.format(k + 1) for pattern in ("x{}", "der(x{})") for k in range(source.states)]
    taken = [each.label for each in (*unit.parameters, *unit.inputs, *unit.outputs)]
    labels = iter(distinct(names, reserved=taken))
    states = [add(next(labels), "local", {}) for _ in range(source.states)]
    derivatives = [add(next(labels), "local", {"derivative": str(index)}) for index in states]

    structure = SubElement(root, "ModelStructure")
    # Naming only the inputs that act at once spares a feedback loop from being algebraic.
    direct = [sorted(inputs[name] for name in each) for each in source.direct]
    section = SubElement(structure, "Outputs")
    for index, at_once in zip(outputs, direct, strict=True):
        _unknown(section, index, at_once + states)
    if derivatives:
        # No list means all of them, but PyFMI reads it as none. Whether a linear model's states
        # are uncoupled is known only once its parameters are.
        section = SubElement(structure, "Derivatives")
        for index in derivatives:
            _unknown(section, index, [*inputs.values(), *states])
    section = SubElement(structure, "InitialUnknowns")
    for index, at_once in zip(outputs, direct, strict=True):
        _unknown(section, index, parameters + at_once)
    for index in states + derivatives:
        SubElement(section, "Unknown", index=str(index))


def _unknown(section: Element, index: int, dependencies: Iterable[int]) -> None:
    SubElement(section, "Unknown", index=str(index), dependencies=" ".join(map(str, dependencies)))


def _start(variable: Variable) -> dict[str, str]:
    """The standard wants a start value inside its limits, so one out of range widens them."""
    limits = {"min": min(variable.low, variable.start), "max": max(variable.high, variable.start)}
    numbers = {"start": variable.start} | limits
    return {key: repr(float(value)) for key, value in numbers.items() if np.isfinite(value)}
