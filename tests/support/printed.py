"""What ``print(model)`` tells a user of its training."""

import re


def error_reached(model):
    return float(re.search(r"error reached: +(\S+)", str(model))[1])


def full_solves(model):
    return int(re.search(r"(\d+) full solves", str(model))[1])


def names(model, kind):
    """Of its ``"inputs"`` or its ``"outputs"``."""
    found = re.search(rf"^  {kind}: +(.*)", str(model), re.MULTILINE)
    return found[1].split(", ") if found else []


def sizes(model):
    return tuple(re.findall(r"size: +(.*)", str(model)))


def peak_nodes(model, name):
    """How many nodes a peak keeps, and of how many."""
    return tuple(map(int, re.search(rf"{name} keeps (\d+) of (\d+)", str(model)).groups()))
