"""Starts MPI. Imported before anything that needs DOLFINx or PETSc."""

import importlib.util
import os

_HOW_TO_GET_DOLFINX = (
    "fe_nonlocal needs FEniCSx, but {name} is not installed. Install this package with its 'fenicsx' extra "
    '(in a clone: pip install ".[fenicsx]"), or into a conda or Docker environment that has DOLFINx '
    "(conda install -c conda-forge fenics-dolfinx petsc4py)."
)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


for _name in ("dolfinx", "mpi4py", "petsc4py"):
    if importlib.util.find_spec(_name) is None:
        raise ModuleNotFoundError(_HOW_TO_GET_DOLFINX.format(name=_name), name=_name)

_ranks_here = int(os.environ.get("MPI_LOCALNRANKS", "1"))
if _ranks_here > 1:
    # The ranks already fill the cores; BLAS threads would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if _ranks_here > _cores():
    # Waiting MPICH ranks spin, and starve the working ones. Yielding is ten times slower otherwise.
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

from mpi4py import MPI  # noqa: E402, F401
