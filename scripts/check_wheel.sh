#!/bin/sh
# Build the wheel, install it into a new environment outside the checkout, and run a small study there.
set -eu

checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$checkout/.venv/bin/python}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
unset PYTHONPATH
cd "$scratch"

fail() {
    echo "check_wheel: $1" >&2
    exit 1
}

quietly() {
    "$@" >step.log 2>&1 || { cat step.log; fail "this failed: $*"; }
}

# Through the source distribution, so that a file missing from either shows.
quietly "$python" -m build --outdir dist "$checkout"
wheel=$(echo dist/*.whl)
"$python" -m venv env
PATH=$scratch/env/bin:$PATH

quietly pip install --no-deps "$wheel"
if fe-nonlocal --version 2>advice.txt || [ "$(wc -l <advice.txt)" -ne 1 ] || ! grep -q fenicsx advice.txt; then
    cat advice.txt
    fail "without DOLFINx, the command must say in one line how to get it"
fi

quietly sh "$checkout/scripts/pip_install.sh" env/bin/python "fe-nonlocal[fenicsx] @ file://$scratch/$wheel"
fe-nonlocal --version
fe-nonlocal study --study disc -n 4 8 --output results
for file in results.json convergence.png; do
    [ -s "results/$file" ] || fail "the study wrote no $file"
done
mpirun -n 2 fe-nonlocal denoise "$checkout/meshes/disc.msh" -o disc.xdmf --alpha 0.01
echo "check_wheel: $(basename "$wheel") installs and runs"
