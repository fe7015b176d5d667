"""h5py, bound to its own HDF5 library."""

import importlib
import os
import sys
from typing import Any


def load_h5py() -> Any:
    """Importing `dolfinx.fem.petsc` can make PETSc's HDF5 global, which breaks a plain `import h5py`."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
