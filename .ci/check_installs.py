"""A built wheel and a git URL each install outside the checkout, and run the heat demo.

The new environments borrow this one's packages, so that only dolfinx-ddvs is installed anew.
With --fresh they download everything, as a user's would.
"""

import shutil
import site
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(requirement: str, folder: Path, fresh: bool) -> None:
    venv.create(folder, symlinks=True)
    python = folder / "bin" / "python"
    if not fresh:
        (packages,) = folder.glob("lib/python*/site-packages")
        (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
        for library in Path(sys.prefix, "lib").glob("*"):  # the wheels look for MPICH here
            if not library.name.startswith("python"):
                (folder / "lib" / library.name).symlink_to(library)
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, requirement], check=True, cwd=folder)
    demo = shutil.copy(ROOT / "demos" / "demo_heat.py", folder)
    subprocess.run([python, demo, "--small"], check=True, cwd=folder)
    assert (folder / "out" / "heat.png").exists()
    assert list(folder.glob("lib/python*/site-packages/dolfinx_ddvs/py.typed"))
    assert list(folder.glob("lib/python*/site-packages/dolfinx_ddvs/export/fmu/runtime/fmi2.c"))
    print(f"{requirement} installs and runs the demo.")


def main(fresh: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        build = [sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL, cwd=folder)
        (wheel,) = folder.glob("dist/*.whl")
        check(f"{wheel}[real,plot]", folder / "wheel", fresh)
        # pip 23, which comes with Python 3.12, refuses a URL that names no host.
        url = ROOT.as_uri().replace("file://", "git+file://localhost")
        check(f"dolfinx-ddvs[real,plot] @ {url}", folder / "git", fresh)


if __name__ == "__main__":
    main(fresh="--fresh" in sys.argv)
