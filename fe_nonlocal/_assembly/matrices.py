"""Square PETSc matrices on the dofs of a space."""

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.memory import require_indexable, require_memory

_NEWTON_BYTES_PER_PAIR = 200  # at the peak of Newton's method
_DENSE_SHARE = 0.1  # of a matrix's entries


def require_room_for_matrix(layout: Layout, pairs: int) -> None:
    """Raise unless a sparse matrix fits in memory, given this rank's number of pairs of dofs. Collective."""
    count = layout.comm.allreduce(pairs)
    require_memory(layout.comm, count, _NEWTON_BYTES_PER_PAIR, "pairs in a sparse matrix")
    require_indexable(layout.comm, 2 * pairs, "entries of a sparse matrix")


def is_dense(layout: Layout, pairs: int) -> bool:
    """Whether the pairs of dofs, of which this rank has `pairs`, fill much of a matrix. Collective."""
    return 2 * layout.comm.allreduce(pairs) > _DENSE_SHARE * layout.total**2


def on_each_component(matrix: PETSc.Mat, components: int) -> PETSc.Mat:
    """matrix ⊗ identity, which acts on interleaved components. For one component, the matrix itself."""
    if components == 1:
        return matrix
    starts, columns, entries = matrix.getValuesCSR()
    require_indexable(matrix.getComm().tompi4py(), components * len(entries), "entries of a sparse matrix")
    rows = sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))
    rows = sparse.kron(rows, sparse.eye_array(components), format="csr")
    sizes = [[components * size for size in pair] for pair in matrix.getSizes()]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=matrix.getComm())


def like_dolfinx(matrix: PETSc.Mat, V: dolfinx.fem.FunctionSpace, block_size: int) -> PETSc.Mat:
    """The same matrix, set up as `dolfinx.fem.petsc.create_matrix` does, so that it takes V's local indices.

    A form may also reach outside its pattern, which then grows.
    """
    index_map = V.dofmap.index_map
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(PETSc.IntType)
    local_to_global = PETSc.LGMap().create(numbers, block_size, comm=matrix.getComm())
    matrix.setBlockSize(block_size)
    matrix.setLGMap(local_to_global, local_to_global)
    options = PETSc.Mat.Option
    matrix.setOption(options.NEW_NONZERO_LOCATIONS, True)
    matrix.setOption(options.NEW_NONZERO_LOCATION_ERR, False)
    matrix.setOption(options.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setOption(options.NO_OFF_PROC_ENTRIES, False)
    matrix.setOption(options.KEEP_NONZERO_PATTERN, True)
    return matrix
