"""A thermal impedance for other tools: a Cauer ladder for SPICE, and a Foster chain for PLECS."""

from __future__ import annotations

import json
from xml.etree import ElementTree

from dolfinx_ddvs.base.arrays import Array
from dolfinx_ddvs.export.names import identifier, one_line

PLECS = "http://www.plexim.com/xml/semiconductors/"


def spice_ladder(resistances: Array, capacities: Array, stem: str, comment: str) -> bytes:
    """A subcircuit with the pins junction and ambient. Its capacitors go to ground, so that another
    ladder can follow it."""
    name = identifier(stem, "zth")
    nodes = ["junction", *(f"n{k}" for k in range(1, len(resistances))), "ambient"]
    lines = [
        f"* {json.dumps(comment)[1:-1]}",
        "* A current is a power, and a voltage a temperature.",
    ]
    lines.append(f".subckt {name} junction ambient")
    for k, (r, c) in enumerate(zip(resistances.tolist(), capacities.tolist(), strict=True)):
        lines += [f"C{k + 1} {nodes[k]} 0 {c!r}", f"R{k + 1} {nodes[k]} {nodes[k + 1]} {r!r}"]
    return "\n".join([*lines, f".ends {name}", ""]).encode("ascii")


def plecs_description(resistances: Array, constants: Array, stem: str, comment: str) -> bytes:
    """A thermal description whose tables of losses are 0, for the user to fill in."""
    add = ElementTree.SubElement
    root = ElementTree.Element("SemiconductorLibrary", xmlns=PLECS, version="1.1")
    package = add(root, "Package", {"class": "IGBT"}, vendor="", partnumber=one_line(stem))
    add(package, "Variables")
    data = add(package, "SemiconductorData", type="IGBT")
    for kind in "TurnOnLoss", "TurnOffLoss", "ConductionLoss":
        table, switching = add(data, kind), kind != "ConductionLoss"
        add(table, "ComputationMethod").text = "Table only"
        for axis in ["Current", *["Voltage"] * switching, "Temperature"]:
            add(table, f"{axis}Axis").text = "25" if axis == "Temperature" else "0"
        values = add(add(table, "Energy" if switching else "VoltageDrop", scale="1"), "Temperature")
        (add(values, "Voltage") if switching else values).text = "0"
    branch = add(add(package, "ThermalModel"), "Branch", type="Foster")
    for r, tau in zip(resistances.tolist(), constants.tolist(), strict=True):
        add(branch, "RTauElement", R=repr(r), Tau=repr(tau))
    lines = add(package, "Comment")
    for text in one_line(comment), "The losses are 0: enter those of the device.":
        add(lines, "Line").text = text
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n"
