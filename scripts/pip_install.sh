#!/bin/sh
# Usage: pip_install.sh PYTHON ARGUMENTS...   As that Python's `pip install`, without compiling the sources.
# uv takes a sixth of the time, but does not read pip's settings. So pip stays where those name an index.
set -eu

python=$1
shift
if "$python" -m pip config list | grep -q -E '\.(index-url|no-index|proxy)='; then
    exec "$python" -m pip install -q --no-compile "$@"
fi
"$python" -m pip install -q uv
"$python" -m uv pip install -q --python "$python" "$@" || "$python" -m pip install -q --no-compile "$@"
