"""Moving values between the dofs that a rank owns and the dofs that its terms touch."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_nonlocal._assembly.memory import require_indexable
from fe_nonlocal._parallel import count_before


class Layout:
    """Local entry k is a copy of global dof ids[k]. Every dof has a copy on some rank.

    Arrays may have leading axes; the last one runs over the dofs. On one rank, `ids=None` is the identity.

    Attributes:
        owned, size, total: the numbers of owned dofs, of local entries, and of dofs on all ranks.
        offsets: each rank's first dof, and then the total.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ids: np.ndarray | None) -> None:
        self.comm = comm
        self.owned = owned
        self._ids = ids
        self.size = owned if ids is None else len(ids)
        self.offsets = np.cumsum([0, *comm.allgather(owned)])
        self.total = int(self.offsets[-1])
        if ids is not None:
            owners = self.owners(ids)
            remote = np.column_stack([owners, ids - self.offsets[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(owned, None, remote.ravel())

    @property
    def ids(self) -> np.ndarray:
        return np.arange(self.size) if self._ids is None else self._ids

    def owners(self, dofs: np.ndarray) -> np.ndarray:
        """The rank of each of these global dofs."""
        return np.searchsorted(self.offsets, dofs, side="right") - 1

    def gather(self, owned: np.ndarray) -> np.ndarray:
        """The local copies. The result may be the argument itself."""
        return owned if self._ids is None else self._move(owned, self.size, "bcast", MPI.REPLACE)

    def add_up(self, local: np.ndarray) -> np.ndarray:
        """For each owned dof, the sum over its copies. The result may be the argument itself."""
        return local if self._ids is None else self._move(local, self.owned, "reduce", MPI.SUM)

    def pick(self, local: np.ndarray) -> np.ndarray:
        """For each owned dof, the value of any one of its copies."""
        return local if self._ids is None else self._move(local, self.owned, "reduce", MPI.REPLACE)

    def _move(self, source: np.ndarray, size: int, direction: str, operation: MPI.Op) -> np.ndarray:
        source = np.ascontiguousarray(source, dtype=np.float64)
        target = np.zeros((*source.shape[:-1], size))
        for index in np.ndindex(source.shape[:-1]):
            for phase in ("Begin", "End"):
                getattr(self._forest, direction + phase)(MPI.DOUBLE, source[index], target[index], operation)
        return target

    @cached_property
    def shared(self) -> "SharedDofs":
        return SharedDofs(self)

    def blocked(self, components: int) -> "Layout":
        """The layout of the unknowns in `vector`, where each dof has this many. Collective."""
        if components == 1:
            return self
        return Layout(
            self.comm,
            components * self.owned,
            (components * self.ids[:, None] + np.arange(components)).ravel(),
        )

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """A new vector of owned values of shape (components, dofs). `components_of` is the inverse."""
        components = len(values)
        vector = PETSc.Vec().createMPI((components * self.owned, components * self.total), comm=self.comm)
        vector.array[:] = interleaved(values)
        return vector

    def matrix_pattern(self, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
        """A matrix to fill by `setValuesCOO`, at these local indices. Repeated entries add up."""
        require_indexable(self.comm, len(rows), "entries of a sparse matrix")
        sizes = (self.owned, self.total)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType(PETSc.Mat.Type.AIJ)
        ids = self.ids.astype(PETSc.IntType)
        matrix.setPreallocationCOO(ids[rows], ids[columns])
        return matrix

    def matrix_of_owned_rows(self, rows: sparse.csr_array) -> PETSc.Mat:
        """`rows` has global columns."""
        require_indexable(self.comm, rows.nnz, "entries of a sparse matrix")
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(((self.owned, self.total),) * 2, csr=csr, comm=self.comm)


def interleaved(values: np.ndarray) -> np.ndarray:
    """Values of shape (components, dofs) in the order of DOLFINx and PETSc: dof by dof."""
    return values.T.ravel()


def joined(values: np.ndarray) -> np.ndarray:
    """The `interleaved` values as one component."""
    return values.T.reshape(1, -1)


def split(row: np.ndarray, components: int) -> np.ndarray:
    """The inverse of `joined`."""
    return np.ascontiguousarray(row.reshape(-1, components).T)


def components_of(vector: PETSc.Vec, components: int) -> np.ndarray:
    """A copy of the owned values, of shape (components, dofs)."""
    return vector.array_r.reshape(-1, components).T.copy()


class SharedDofs:
    """The local entries whose dof has copies on several ranks.

    Attributes:
        where: those entries, and `copies` how many there are of each.
        layout: of those dofs alone. None on one rank.
    """

    def __init__(self, layout: Layout) -> None:
        comm = layout.comm
        self.where = np.zeros(0, dtype=np.intp)
        self.copies = np.zeros(0)
        self.layout: Layout | None = None
        if comm.size > 1:
            copies = layout.add_up(np.ones(layout.size))
            is_shared = copies > 1
            count = int(is_shared.sum())
            numbers = layout.gather(
                np.where(is_shared, count_before(comm, count) + np.cumsum(is_shared) - 1, -1)
            )
            self.where = np.flatnonzero(numbers >= 0)
            self.layout = Layout(comm, count, numbers[self.where].astype(np.int64))
            self.copies = self.layout.gather(copies[is_shared])

    def average(self, local: np.ndarray) -> None:
        """Replace each copy by the mean of the copies."""
        if self.layout is not None:
            total = self.layout.gather(self.layout.add_up(local[..., self.where]))
            local[..., self.where] = total / self.copies
