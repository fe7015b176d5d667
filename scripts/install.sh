#!/bin/sh
# Fill .venv from a Python >= 3.12. Set PYTHON to choose the interpreter.
set -eu

find_python() {
    for candidate in ${PYTHON:-} python3.12 python3.13 python3 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python \
        "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if "$candidate" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "fe_nonlocal needs Python 3.12 or newer, with venv. Install it, or set PYTHON=/path/to/python." >&2
    return 1
}

# Pictures without a display need OSMesa, and Gmsh's wheel needs GLU and a few X libraries.
install_libraries() {
    packages="libosmesa6 libx11-6 libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1"
    if command -v dpkg >/dev/null && ! dpkg -s $packages >/dev/null 2>&1; then
        if [ "$(id -u)" != 0 ] || ! { apt-get update -qq && apt-get install -y -qq $packages >/dev/null; }; then
            echo "For pictures without a display, and for Gmsh: sudo apt-get install $packages" >&2
        fi
    fi
}

if [ ! -x .venv/bin/pip ]; then
    python=$(find_python)
    "$python" -m venv .venv
fi
install_libraries &
trap wait EXIT
echo "Installing FEniCSx and fe_nonlocal into .venv"
sh scripts/pip_install.sh .venv/bin/python -e ".[fenicsx,test,docs,adjoint]"
# It requires DOLFINx by a name that the wheel on PyPI does not have.
.venv/bin/pip install -q --no-deps "dolfinx-adjoint>=0.4,<0.5" "fenicsx-compat>=0.4"
# A few files that the packages ship are not meant to compile.
.venv/bin/python -m compileall -q -j 0 -x /tests/ .venv/lib >/dev/null 2>&1 || true
