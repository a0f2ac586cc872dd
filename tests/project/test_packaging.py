"""The metadata, the containers and the citation agree; the base install stands alone."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

from dolfinx_ddvs.base.dependencies import OLDEST_PETSC4PY

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
DOLFINX = Requirement(EXTRAS["real"][0]).specifier
DOCKERFILE = ROOT / "containers" / "Dockerfile"
FENICS = ["dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py"]
PLOTTING = ["pyvista", "vtkmodules", "matplotlib", "imageio", "PIL"]


def run_python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)


def test_the_base_install_asks_for_nothing_of_fenics():
    names = [Requirement(each).name for each in PROJECT["dependencies"]]
    assert not [name for name in names if re.search("|".join([*FENICS, "mpi", "fenics"]), name)]
    assert Requirement(EXTRAS["complex"][0]).specifier == DOLFINX


def test_the_online_stage_and_load_import_nothing_of_fenics():
    run = run_python(f"""
import importlib, pkgutil, sys
import dolfinx_ddvs as ddvs, dolfinx_ddvs.online as online
for module in pkgutil.walk_packages(online.__path__, online.__name__ + "."):
    importlib.import_module(module.name)
ddvs.load, ddvs.Model, ddvs.Solution, ddvs.Sweep, ddvs.FTDDVS, ddvs.FTVS
print(sorted(sys.modules.keys() & {FENICS + PLOTTING}))
""")
    assert run.stdout == "[]\n", run.stderr


def test_without_dolfinx_the_message_names_the_ways_to_get_it():
    run = run_python(f"""
import sys
sys.modules.update(dict.fromkeys({FENICS}))
import dolfinx_ddvs
dolfinx_ddvs.Problem
""")
    message = run.stderr.rpartition("ImportError:")[2]
    assert all(way in message for way in ("conda-forge", "Docker", "Spack", "[real]")), run.stderr


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("dolfinx", "0.10.0.post5", "0.12.0.dev0"), ("petsc4py", "3.23.4", "3.23.5")],
)
def test_an_old_version_is_refused_at_the_first_use(name, old, new):
    run = run_python(f"""
import mpi4py.MPI, {name}, dolfinx_ddvs
{name}.__version__ = "{old}"
try:
    dolfinx_ddvs.Problem
except ImportError as error:
    print(error)
{name}.__version__ = "{new}"
dolfinx_ddvs.Problem
""")
    assert f"{name} {old}" in run.stdout.lower() and run.returncode == 0, run.stderr


def test_the_package_works_when_it_is_imported_before_mpi4py():
    run = run_python("import dolfinx_ddvs as d; [getattr(d, name) for name in d.__all__]")
    assert run.returncode == 0, run.stderr


def test_the_dockerfile_passes_hadolint():
    subprocess.run(["hadolint", DOCKERFILE], check=True)


def test_the_dockerfile_agrees_with_the_project():
    text = DOCKERFILE.read_text()
    assert re.search(r"^FROM dolfinx/dolfinx:v(\S+)$", text, re.M)[1] in DOLFINX
    extras = set(re.search(r"pip install .*\[(.*)\]", text)[1].split(","))
    assert extras <= EXTRAS.keys() - {"real", "complex"}
    copied = [name for line in re.findall(r"^COPY (.*) \S+$", text, re.M) for name in line.split()]
    assert {"pyproject.toml", PROJECT["readme"], "dolfinx_ddvs"} <= set(copied)
    assert all((ROOT / name).exists() for name in [*copied, re.search(r'"(\S+\.py)"', text)[1]])


def test_the_conda_environment_agrees_with_the_project():
    environment = yaml.safe_load((ROOT / "containers" / "environment.yml").read_text())
    *names, from_pip = environment["dependencies"]
    pins = dict(re.match(r"([\w-]+?)(?:-base)?(?:=([\d.]*\d).*)?$", x).groups() for x in names)
    assert environment["channels"][0] == "conda-forge" and from_pip == {"pip": ["..[fmu]"]}
    assert pins["python"] in SpecifierSet(PROJECT["requires-python"])
    assert pins["fenics-dolfinx"] in DOLFINX
    assert tuple(map(int, pins["petsc4py"].split("."))) >= OLDEST_PETSC4PY
    for wanted in map(Requirement, PROJECT["dependencies"] + EXTRAS["plot"]):
        assert pins[wanted.name] in wanted.specifier


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert (citation["title"], citation["version"]) == (PROJECT["name"], PROJECT["version"])
