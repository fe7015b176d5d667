"""Communicators for the PETSc objects of a mesh, and sending rows of arrays over them."""

from collections.abc import Iterable, Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

_LASTING: list[MPI.Comm] = [MPI.COMM_WORLD, MPI.COMM_SELF]


def lasting_communicator(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that outlives `comm`, with its garbage collected. Collective.

    In parallel PETSc frees objects only when asked to, communicator by communicator. Those of a mesh that is
    gone would stay for good, and hold on to one of the two thousand communicators that MPI has. So all meshes
    on one group of ranks share one.
    """
    lasting = next((known for known in _LASTING if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT)), None)
    if lasting is None:
        lasting = comm.Dup()
        _LASTING.append(lasting)
    PETSc.garbage_cleanup(lasting)
    return lasting


def exchanged(
    comm: MPI.Comm, arrays: Sequence[np.ndarray], choices: Iterable[np.ndarray]
) -> list[np.ndarray]:
    """Send rank k the rows `choices[k]` of each array, and join those that arrive. Collective."""
    received = comm.alltoall([[array[chosen] for array in arrays] for chosen in choices])
    return [np.concatenate(parts) for parts in zip(*received, strict=True)]
