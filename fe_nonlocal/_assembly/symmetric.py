"""A symmetric PETSc matrix from the pairs that the ranks hold.

Grouping the entries by columns and then by rows sorts them without comparing. For a single use that is
several times faster than PETSc's own assembly from coordinates, which would double the time to assemble a
regular mesh.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._assembly.communicators import exchanged
from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.memory import require_indexable
from fe_nonlocal._jit import inner
from fe_nonlocal._operators.pairs.pair_sum import Pairs
from fe_nonlocal._threads import thread_count, threaded_map

# Each thread reads all entries to find its own, so more threads gain nothing; nor do fewer entries than this.
_MOST_THREADS = 4
_ENTRIES_PER_THREAD = 1 << 16


class _Compressed(NamedTuple):
    """Rows or columns. `ends` hold the next free place of each while they are filled."""

    ends: np.ndarray
    indices: np.ndarray
    values: np.ndarray


def symmetric_matrix(
    layout: Layout, pairs: Pairs, factor: float, diagonal: np.ndarray | None = None
) -> PETSc.Mat:
    """With factor·weight at (i, j) and (j, i) for each pair of distinct dofs. Collective.

    The pairs and the `diagonal` are on the local entries, and repeats add up. The whole diagonal is in the
    matrix's pattern.
    """
    low, high = layout.offsets[layout.comm.rank : layout.comm.rank + 2].tolist()
    pairs = _with_foreign(layout, pairs)
    own_diagonal = np.zeros(layout.owned) if diagonal is None else layout.add_up(diagonal)

    row_sizes = np.ones(layout.owned, np.int64)
    column_sizes = np.zeros(layout.total, np.int64)
    column_sizes[low:high] = 1
    _count(pairs, low, row_sizes, column_sizes)
    require_indexable(layout.comm, int(row_sizes.sum()), "entries of a sparse matrix")
    columns = _filled(column_sizes, lambda *part: _by_columns(pairs, float(factor), own_diagonal, low, *part))
    rows = _filled(row_sizes, lambda *part: _by_rows(columns, *part))
    starts = np.r_[0, rows.ends].astype(PETSc.IntType)
    count = _add_repeats(starts, rows.indices, rows.values)
    csr = starts, rows.indices[:count], rows.values[:count]
    return PETSc.Mat().createAIJ(((layout.owned, layout.total),) * 2, csr=csr, comm=layout.comm)


def _with_foreign(layout: Layout, pairs: Pairs) -> Pairs:
    """In global numbers, and with the pairs of other ranks that have one of this rank's dofs."""
    comm = layout.comm
    ids = layout.ids.astype(PETSc.IntType)
    own = [ids[pairs.first], ids[pairs.second], np.ascontiguousarray(pairs.weights, dtype=float)]
    if comm.size == 1:
        return Pairs(*own)
    owners = layout.owners(ids).astype(np.int32)
    leaving = np.flatnonzero((owners != comm.rank)[pairs.first] | (owners != comm.rank)[pairs.second])
    one = owners[pairs.first[leaving]]
    other = owners[pairs.second[leaving]]
    chosen = (leaving[((one == rank) | (other == rank)) & (rank != comm.rank)] for rank in range(comm.size))
    return Pairs(*map(np.concatenate, zip(own, exchanged(comm, own, chosen), strict=True)))


def _filled(sizes: np.ndarray, fill: Callable[[int, int, _Compressed], None]) -> _Compressed:
    """`fill(first, last, result)` fills that range of the rows or columns, on a thread."""
    ends = np.cumsum(sizes)
    count = int(sizes.sum())
    result = _Compressed(ends - sizes, np.empty(count, PETSc.IntType), np.empty(count))
    threads = max(min(thread_count(), _MOST_THREADS, count // _ENTRIES_PER_THREAD), 1)
    cuts = [0, *np.searchsorted(ends, np.arange(1, threads) * count // threads).tolist(), len(sizes)]
    list(threaded_map(lambda part: fill(*part, result), itertools.pairwise(cuts)))
    return result


@inner
def _count(pairs: Pairs, low: int, row_sizes: np.ndarray, column_sizes: np.ndarray) -> None:
    for k in range(len(pairs.weights)):
        for row, column in (pairs.first[k], pairs.second[k]), (pairs.second[k], pairs.first[k]):
            if low <= row < low + len(row_sizes):
                row_sizes[np.uint64(row - low)] += 1
                column_sizes[np.uint64(column)] += 1


@inner
def _by_columns(
    pairs: Pairs, factor: float, diagonal: np.ndarray, low: int, first: int, last: int, out: _Compressed
) -> None:
    high = low + len(diagonal)
    for column in range(max(first, low), min(last, high)):
        out.indices[out.ends[column]] = column - low
        out.values[out.ends[column]] = diagonal[column - low]
        out.ends[column] += 1
    for k in range(len(pairs.weights)):
        for row, column in (pairs.first[k], pairs.second[k]), (pairs.second[k], pairs.first[k]):
            if first <= column < last and low <= row < high:
                place = np.uint64(out.ends[np.uint64(column)])
                out.indices[place] = row - low
                out.values[place] = factor * pairs.weights[k]
                out.ends[np.uint64(column)] += 1


@inner
def _by_rows(columns: _Compressed, first: int, last: int, out: _Compressed) -> None:
    start = np.uint64(0)
    for column in range(len(columns.ends)):
        end = np.uint64(columns.ends[column])
        for entry in range(start, end):
            row = columns.indices[entry]
            if first <= row < last:
                place = np.uint64(out.ends[np.uint64(row)])
                out.indices[place] = column
                out.values[place] = columns.values[entry]
                out.ends[np.uint64(row)] += 1
        start = end


@inner
def _add_repeats(starts: np.ndarray, indices: np.ndarray, values: np.ndarray) -> int:
    """In place. Returns how many entries are left."""
    count = start = np.uint64(0)
    for row in range(len(starts) - 1):
        end = np.uint64(starts[row + 1])
        previous = -1
        for entry in range(start, end):
            if indices[entry] == previous:
                values[count - np.uint64(1)] += values[entry]
            else:
                previous = indices[count] = indices[entry]
                values[count] = values[entry]
                count += np.uint64(1)
        starts[row + 1] = count
        start = end
    return int(np.int64(count))
