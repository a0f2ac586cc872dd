#!/bin/sh
# Run Python, with the given arguments, in the project's environment: the active one if it has
# DOLFINx 0.11, and otherwise .venv (.venv-complex with SCALARS=complex), made here if need be.
# This is shell because the python3 on PATH may be too old, or a pyenv shim that fails.
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

case "${SCALARS:=}" in
"" | real) venv=$root/.venv ;;
complex) venv=$root/.venv-complex ;;
*) fail "SCALARS must be real or complex, not '$SCALARS'." ;;
esac

has_dolfinx() {
    "$1" -c '
import sys
from mpi4py import MPI
from petsc4py import PETSc
import dolfinx
scalars = "complex" if "complex" in PETSc.ScalarType.__name__ else "real"
sys.exit(not dolfinx.__version__.startswith("0.11.") or sys.argv[1] not in ("", scalars))
' "$SCALARS" >/dev/null 2>&1
}

# The wheels need an ordinary CPython 3.12+, and FFCx compiles forms against its headers.
suits_wheels() {
    "$1" -c '
import ensurepip, os, sys, sysconfig, venv
assert sys.version_info >= (3, 12) and sys.implementation.name == "cpython"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
' >/dev/null 2>&1
}

# Oldest first: binary wheels reach a new Python late.
find_python() {
    pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
    for python in python3.12 python3.13 python3.14 python3 python \
        "$pyenv_root"/versions/*/bin/python3; do
        if suits_wheels "$python"; then
            return 0
        fi
    done
    command -v uv >/dev/null || return 1
    uv python find --system '>=3.12' >/dev/null 2>&1 || uv python install 3.12 >&2 || return 1
    python=$(uv python find --system '>=3.12') && suits_wheels "$python"
}

make_venv() {
    otherwise="Or activate an environment that has DOLFINx 0.11: docs/install.md shows conda and Docker."
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "DOLFINx 0.11 is not in the active environment, and its wheels are for Linux x86-64 only." \
            "Get it from conda or Docker, as docs/install.md shows, and run this again."
    find_python ||
        fail "Found no Python 3.12+ with venv and headers on PATH, in pyenv or through uv." \
            "Install one: 'apt install python3-venv python3-dev' where that is 3.12+, 'pyenv install 3.12'," \
            "or 'uv python install 3.12'." "$otherwise"
    command -v cc >/dev/null || command -v gcc >/dev/null ||
        fail "DOLFINx compiles forms with a C compiler, and there is none: 'apt install gcc'." "$otherwise"
    echo "Making $venv with $python" >&2
    "$python" -m venv "$venv" >&2
}

if has_dolfinx python; then
    python=python
elif has_dolfinx python3; then
    python=python3
else
    [ -e "$venv" ] || make_venv
    python=$venv/bin/python
    suits_wheels "$python" || fail "$venv has no working Python 3.12+. Remove it and run this again."
    # For mpiexec, which comes with the wheels.
    export PATH="$venv/bin:$PATH"
    # Tells install.py which wheels to add. The active environment never gets any.
    export DDVS_WHEELS="${SCALARS:-real}"
fi
exec "$python" "$@"
