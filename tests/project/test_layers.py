"""Imports follow the data: forms, system, training, reduced system, results."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import dolfinx_ddvs

PACKAGE = Path(dolfinx_ddvs.__file__).parent
LAYERS = [
    {"base", "errors"},
    {"symbolic"},
    {"linalg"},
    {"signals"},
    {"system"},
    {"online"},
    {"forms"},
    {"fom"},
    {"offline"},
    {"fields", "storage", "export"},
    {"stepper"},
    {"solution", "observer", "impedance"},
    {"sweep", "problem"},
    {"validation", "assembly"},
    {"model"},
    {"reduction"},
    {"__init__"},
]
PUBLIC = {"assembly", "errors", "model", "problem", "reduction", "solution", "stepper", "sweep"}
PUBLIC |= {"validation", "observer", "impedance"}
APART = [
    # What forms and training hand on is a system, so that results never look back at either.
    *((user, used) for user in ("stepper", "solution", "sweep") for used in ("forms", "fom")),
    *((user, "offline") for user in ("stepper", "solution", "sweep", "model", "fields", "export")),
    # The public objects reach the full-order solvers only through a full-order model.
    *((user, "fom") for user in ("problem", "reduction", "validation", "model", "fields")),
    ("assembly", "fom"),
]


def imports():
    """What each module imports from the package: at its top, in functions, or only for types."""
    paths = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
            elif isinstance(node, ast.Import):
                names |= {each.name for each in node.names}
        ours = {name.partition(".")[2] for name in names if name.startswith("dolfinx_ddvs.")}
        graph[module] = ours & paths.keys()
    return graph


def room(module):
    return module.partition(".")[0]


def layer(module):
    (found,) = (index for index, names in enumerate(LAYERS) if room(module) in names)
    return found


def test_only_public_objects_are_at_the_top():
    assert {path.stem for path in PACKAGE.glob("*.py")} == PUBLIC | {"__init__"}
    assert {room(module) for module in imports()} == set().union(*LAYERS)


def test_no_stage_reaches_past_its_neighbours():
    pairs = [(a, b) for a, used in imports().items() for b in used]
    assert not [(a, b) for a, b in pairs if (room(a), room(b)) in APART]


def test_no_module_imports_from_a_later_layer():
    graph = imports()
    assert "online.reduced" in graph["model"]
    assert not [(a, b) for a, used in graph.items() for b in used if layer(b) > layer(a)]


def test_no_modules_import_each_other_in_a_cycle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)
