"""The manual's code runs, its links lead somewhere, and the reference names all that is public.

The ``python`` blocks of a page run in order in one namespace, in an empty folder.
"""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dolfinx_ddvs as ddvs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name_of(page):
    return str(page.relative_to(ROOT))


def python_blocks(page):
    """Each block's code, after blank lines that make a traceback's line numbers the page's."""
    text = page.read_text()
    return [
        "\n" * text.count("\n", 0, block.start(2)) + block[2]
        for block in BLOCK.finditer(text)
        if block[1] == "python"
    ]


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.scripts
@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name_of)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in python_blocks(page):
        exec(compile(code, str(page), "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_of_a_page_lead_somewhere(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or target.suffix != ".md" or anchor in anchors(target), link


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [f"`{name}" for name in ddvs.__all__]
    kinds = ddvs.Problem, ddvs.Assembly, ddvs.Model, ddvs.Solution, ddvs.Sweep, ddvs.Stepper
    for kind in (*kinds, ddvs.Observer, ddvs.Impedance):
        inherited = dir(ddvs.Stepper) if kind is ddvs.Observer else ()
        public = [name for name in dir(kind) if not name.startswith("_") and name not in inherited]
        names += [f"`{kind.__name__.lower()}.{name}" for name in public]
    assert [name for name in names if not re.search(rf"{name}\b", text)] == []


def test_the_reference_gives_every_argument():
    text = (ROOT / "docs" / "api.md").read_text()
    for name, arguments in re.findall(r"^(?:\| |### )`([\w.]+)\((.*?)\)`", text, re.MULTILINE):
        kind, _, member = name.rpartition(".")
        if name != "print":
            owner = getattr(ddvs, kind.title()) if kind else ddvs
            actual = inspect.signature(getattr(owner, member)).parameters.keys() - {"self"}
            assert set(re.findall(r"(?:^|, )\**(\w+)", arguments)) == actual, name
