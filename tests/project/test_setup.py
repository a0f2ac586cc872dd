"""How `make setup` chooses its Python, on machines made of stand-in commands."""

import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"

# Passes the check for wheels but has no DOLFINx, and makes a venv by copying itself.
NEW_PYTHON = """
case "$*" in
*dolfinx*) exit 1 ;;
"-m venv "*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
--version) echo "$0 with $DDVS_WHEELS wheels" ;;
esac
"""


class Machine:
    def __init__(self, root):
        self.root = root
        shutil.copytree(SCRIPTS, root / "my clone" / "scripts")
        self.add("bin/uname", "echo Linux x86_64")
        self.add("bin/cc", "")
        self.add("bin/python3.12", "exit 127")  # a pyenv shim for a version that is not selected
        for tool in "cp", "dirname", "mkdir":
            (root / "bin" / tool).symlink_to(shutil.which(tool))

    def add(self, name, script):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)

    def run(self, **variables):
        return subprocess.run(
            ["/bin/sh", self.root / "my clone/scripts/python.sh", "--version"],
            env={"PATH": str(self.root / "bin"), "HOME": str(self.root), **variables},
            capture_output=True,
            text=True,
        )


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_an_active_dolfinx_is_used_as_it_is(machine):
    machine.add("bin/python", 'echo "active${DDVS_WHEELS:-}"')
    assert machine.run().stdout == "active\n"
    assert not (machine.root / "my clone/.venv").exists()


@pytest.mark.parametrize("place", ["bin/python3.13", ".pyenv/versions/3.12.1/bin/python3", "uv/py"])
def test_a_working_python_is_found(place, machine):
    machine.add(".pyenv/versions/3.11.7/bin/python3", "exit 1")
    machine.add("bin/uv", f'echo "{machine.root}/uv/py"')
    machine.add(place, NEW_PYTHON)
    assert machine.run().stdout.endswith("my clone/.venv/bin/python with real wheels\n")
    assert machine.run().stderr == ""
    assert ".venv-complex/bin/python with complex" in machine.run(SCALARS="complex").stdout


@pytest.mark.parametrize(
    ("name", "script", "remedy"),
    [
        ("bin/python3", "exit 1", "uv python install 3.12"),
        ("bin/uname", "echo Darwin arm64", "conda or Docker"),
        ("my clone/.venv/bin/python", "exit 1", "Remove it"),
    ],
)
def test_a_dead_end_names_the_remedy(name, script, remedy, machine):
    machine.add(name, script)
    run = machine.run()
    assert run.returncode == 1 and remedy in run.stderr


def test_only_what_is_missing_counts_as_missing(tmp_path, monkeypatch):
    is_met = runpy.run_path(str(SCRIPTS / "install.py"))["is_met"]
    (tmp_path / "with_no_metadata.py").touch()
    (tmp_path / "just_a_folder").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert is_met("numpy>=1.26") and is_met("with-no-metadata")
    assert not is_met("numpy<1") and not is_met("just-a-folder")
