"""Install this checkout, and what the running Python lacks of the extras named as arguments.

Whatever is there already stays as it is, also where conda or Spack put it with no metadata for
pip. When nothing is missing, this needs no network.
"""

import importlib.metadata
import importlib.util
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def pip_install(*arguments: str) -> None:
    if importlib.util.find_spec("pip") is None and shutil.which("uv"):
        command = ["uv", "pip", "install", "--python", sys.executable]
    else:  # Compiling every module of VTK and SciPy would take longer than all the rest.
        command = [sys.executable, "-m", "pip", "install", "--no-compile"]
    print(f"Installing {' '.join(arguments)} for {sys.executable}", flush=True)
    if subprocess.run([*command, "--quiet", *arguments]).returncode:
        sys.exit(
            "That install failed; the cause is above. Install those packages in another way, "
            "or see docs/install.md for conda and Docker."
        )


def is_met(requirement: str) -> bool:
    from packaging.requirements import Requirement

    wanted = Requirement(requirement)
    try:
        return wanted.specifier.contains(importlib.metadata.version(wanted.name), prereleases=True)
    except importlib.metadata.PackageNotFoundError:
        module = importlib.util.find_spec(wanted.name.replace("-", "_"))
        return module is not None and module.origin is not None


def checkout_is_installed() -> bool:
    script = "import dolfinx_ddvs; print(dolfinx_ddvs.__file__)"
    found = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    return Path(found.stdout.strip()).parent == ROOT / "dolfinx_ddvs"


def main(extras: list[str]) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    if wheels := os.environ.get("DDVS_WHEELS"):
        extras = [wheels, *extras]
    wanted = project["dependencies"] + [
        each for extra in extras for each in project["optional-dependencies"][extra]
    ]
    if importlib.util.find_spec("packaging") is None:
        pip_install("packaging")
        importlib.invalidate_caches()
    if missing := [each for each in dict.fromkeys(wanted) if not is_met(each)]:
        pip_install(*missing)
    if not checkout_is_installed():
        pip_install("--no-deps", "--editable", str(ROOT))


if __name__ == "__main__":
    main(sys.argv[1:])
