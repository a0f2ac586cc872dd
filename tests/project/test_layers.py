"""Imports run one way: down the layers, and with no cycle among modules."""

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


def layer(module):
    first = module.partition(".")[0]
    found = [index for index, names in enumerate(LAYERS) if first in names]
    assert found or first == module, f"the folder {first} has no layer"
    return found[0] if found else len(LAYERS)


def test_no_module_imports_from_a_later_layer():
    graph = imports()
    assert "online.reduced" in graph["model"]
    assert not [(a, b) for a, used in graph.items() for b in used if layer(b) > layer(a)]


def test_no_modules_import_each_other_in_a_cycle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)
