"""The functions that R ignores: constants on some of the parts that its terms connect."""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._parallel import count_before

_ROUNDING = 1e-11  # of the sum of a matrix's entries, relative to its trace


@dataclass(frozen=True)
class Parts:
    """The connected parts of a graph. `labels` gives each owned dof's part, a number below `count`."""

    comm: MPI.Comm
    labels: np.ndarray
    count: int

    def sum(self, values: np.ndarray) -> np.ndarray:
        """For each part, the sum of these owned values over all ranks."""
        if self.count == 1:  # pairwise summation, which is also quicker
            return np.array([self.comm.allreduce(float(values.sum()))])
        return self.comm.allreduce(np.bincount(self.labels, values, self.count))

    def least(self, values: np.ndarray) -> np.ndarray:
        """For each part, the least of these owned values over all ranks."""
        result = np.full(self.count, np.inf)
        np.minimum.at(result, self.labels, values)
        self.comm.Allreduce(MPI.IN_PLACE, result, MPI.MIN)
        return result

    def first_dofs(self, is_chosen: np.ndarray) -> np.ndarray:
        """Marks the owned dof with the lowest number in each chosen part."""
        numbers = count_before(self.comm, len(self.labels)) + np.arange(len(self.labels))
        return is_chosen[self.labels] & (numbers == self.least(numbers)[self.labels])


class NullSpace(NamedTuple):
    """`is_floating` says for each part whether R ignores a constant on it."""

    parts: Parts
    is_floating: np.ndarray


def constants(layout: Layout) -> NullSpace:
    """The null space of an R whose terms connect all dofs."""
    return NullSpace(Parts(layout.comm, np.zeros(layout.owned, np.intp), 1), np.ones(1, bool))


def null_space_of(comm: MPI.Comm, laplacian: PETSc.Mat) -> NullSpace:
    """Collective."""
    parts = _connected_parts(comm, laplacian)
    energies = abs(parts.sum(laplacian.getRowSum().array))
    return NullSpace(parts, energies <= _ROUNDING * parts.sum(laplacian.getDiagonal().array))


def _connected_parts(comm: MPI.Comm, matrix: PETSc.Mat) -> Parts:
    """Of the graph of the entries that are not zero. Collective."""
    starts, columns, entries = matrix.getValuesCSR()
    first, last = matrix.getOwnershipRange()
    owned_rows = sparse.csr_array((entries != 0, columns, starts), shape=(last - first, matrix.getSize()[1]))
    owned_rows.eliminate_zeros()
    count, labels = connected_components(owned_rows[:, first:last], directed=False)
    if comm.size == 1:
        return Parts(comm, labels, count)

    # Each rank's parts become the nodes of a small graph, whose edges are the entries between ranks.
    labels = labels + count_before(comm, count)
    edges = owned_rows.tocoo()
    leaves = (edges.col < first) | (edges.col >= last)
    ghosts, ghost_of_edge = np.unique(edges.col[leaves], return_inverse=True)
    ghost_labels = Layout(comm, last - first, ghosts).gather(labels).astype(labels.dtype)
    links = np.unique(np.column_stack([labels[edges.row[leaves]], ghost_labels[ghost_of_edge]]), axis=0)
    links = np.concatenate(comm.allgather(links))
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(comm.allreduce(count),) * 2)
    count, merged = connected_components(graph, directed=False)
    return Parts(comm, merged[labels], count)
