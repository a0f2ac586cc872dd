"""What ``print(model)`` tells a user of its training."""

import re


def error_reached(model):
    return float(re.search(r"error reached: +(\S+)", str(model))[1])


def full_solves(model):
    return int(re.search(r"(\d+) full solves", str(model))[1])
