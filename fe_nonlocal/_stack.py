"""Refuses a FEniCSx that this package cannot work with, and evens out how the others differ.

It loads DOLFINx, so `--help` does not import it.
"""

import os
import re
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx and PETSc)

import dolfinx
import numpy as np
import petsc4py
from petsc4py import PETSc

from fe_nonlocal._threads import thread_count


def cell_partitioner(ghost_mode: dolfinx.mesh.GhostMode) -> Callable[..., object]:
    """With SCOTCH if it is there. ParMETIS, conda's default, fails on cells without neighbours."""
    graph_partitioner = getattr(dolfinx.graph, "partitioner_scotch", dolfinx.graph.partitioner)
    return dolfinx.mesh.create_cell_partitioner(graph_partitioner(), ghost_mode, 2)


def _require_version(name: str, version: str, oldest: tuple[int, int]) -> None:
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < oldest:
        raise ImportError(
            f"fe_nonlocal needs {name} {oldest[0]}.{oldest[1]} or newer, but this is {version}. "
            "Upgrade it, or use the 'fenicsx' extra in a new environment."
        )


def _limit_library_threads() -> None:
    """Those of OpenMP, as in conda's MUMPS, to this rank's share of the cores. They spin, and starve others.

    Those of BLAS to OPENBLAS_NUM_THREADS, which `_runtime` sets under `mpirun`. The variable itself does not
    reach an OpenBLAS built with OpenMP, another BLAS, or one loaded before.
    """
    asked = os.environ.get("OPENBLAS_NUM_THREADS", "")
    share = thread_count()
    limits = {"openmp": share, "blas": int(asked) if asked.isdecimal() and int(asked) > 0 else share}
    if min(limits.values()) < (os.cpu_count() or 1):
        from threadpoolctl import ThreadpoolController

        for library in ThreadpoolController().lib_controllers:
            library.set_num_threads(min(limits[library.user_api], library.num_threads))


_require_version("DOLFINx", dolfinx.__version__, (0, 11))
_require_version("petsc4py", petsc4py.__version__, (3, 23))
if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(
        f"fe_nonlocal needs PETSc with real scalars in double precision, but this one has "
        f"{np.dtype(PETSc.ScalarType)}. Use the real build: dolfinx-solver-real from pip, 'petsc=*=real*' "
        "from conda, or 'source dolfinx-real-mode' in a FEniCSx container."
    )
_limit_library_threads()
