"""numba, with this package's settings and a notice while it compiles."""

import contextlib
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
from numba.core import event


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use and cache. Fused multiply-adds are the only liberty taken with arithmetic."""
    _drop_stale_cache(Path(function.__code__.co_filename).parent)
    settings = {
        "cache": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "fastmath": {"contract"},
    } | options
    return numba.njit(**settings)(function)


def inner(function: Callable[..., Any]) -> Any:
    """For functions that allocate nothing: calls skip reference counting, which would dominate them."""
    return compiled(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    return compiled(function, _nrt=False, forceinline=True)


def vectorized(function: Callable[..., Any]) -> Any:
    """For loops whose sums may be reordered, so that they can use SIMD."""
    return compiled(
        function, _nrt=False, forceinline=True, fastmath={"contract", "reassoc", "nsz", "nnan", "arcp"}
    )


@functools.cache
def _drop_stale_cache(folder: Path) -> None:
    # numba notices edits to a function's own file, but not to the files of the functions that it calls.
    with contextlib.suppress(OSError, ValueError):
        edited = max(source.stat().st_mtime for source in folder.glob("*.py"))
        for index in folder.glob("__pycache__/*.nbi"):
            if index.stat().st_mtime < edited:
                index.unlink(missing_ok=True)


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("fe_nonlocal")
        if ours and not self.said and MPI.COMM_WORLD.rank == 0:
            self.said = True
            print("fe_nonlocal: compiling its loops; later runs reuse them.", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
