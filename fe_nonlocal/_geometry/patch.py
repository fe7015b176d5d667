"""The cells that one rank integrates over: its own, then a halo of those within reach."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fe_nonlocal._geometry.batches import Batches, batch_ranges
from fe_nonlocal._geometry.search import BoxTree, bounding_boxes
from fe_nonlocal._jit import compiled

# Few enough for the rules' work arrays to stay small.
_PAIRS_PER_BATCH = 1 << 18


@dataclass(frozen=True)
class Patch:
    """`cells` index `points` in DOLFINx vertex order; `labels` number the cells across all ranks.

    The first `owned` cells are this rank's. `noise` is the rounding error of a coordinate. `roots` holds each
    cell's √a > 0, for the rules that give pairs of vertices; None stands for a = 1.
    """

    cell_type: str
    points: np.ndarray
    cells: np.ndarray
    labels: np.ndarray
    owned: int
    noise: float = 0.0
    roots: np.ndarray | None = None

    @property
    def seam(self) -> float:
        """The widest gap or overlap that rounding opens between cells that touch without sharing vertices."""
        return 2 * self.noise

    def part(self, keep: np.ndarray) -> "Patch":
        """The cells that are marked in `keep`, on the same points."""
        owned = int(np.count_nonzero(keep[: self.owned]))
        roots = None if self.roots is None else self.roots[keep]
        return replace(self, cells=self.cells[keep], labels=self.labels[keep], owned=owned, roots=roots)

    def cell_roots(self) -> np.ndarray:
        return np.ones(len(self.cells)) if self.roots is None else self.roots

    def jumps(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each cell's `facets`, those across which √a jumps. It is zero beyond the patch.

        For each, in the order of the cells: its cell of the lower label, its place in that cell, and by how
        much √a falls from there to the other side.
        """
        cells, places = np.indices(facets.shape).reshape(2, -1)
        order = np.lexsort((self.labels[cells], facets.ravel()))
        is_first = np.diff(facets.ravel()[order], prepend=-1) > 0
        signed = np.where(is_first, 1, -1) * self.cell_roots()[cells[order]]
        falls = np.zeros(len(cells))
        falls[order[is_first]] = np.add.reduceat(signed, np.flatnonzero(is_first))
        return cells[falls != 0], places[falls != 0], falls[falls != 0]

    @cached_property
    def tree(self) -> BoxTree:
        return BoxTree(bounding_boxes(self.points[self.cells]))

    def pairs(self, reach: float, *, with_self: bool = False) -> Batches[tuple[np.ndarray, np.ndarray]]:
        """This rank's pairs of cells, in batches sorted by first cell. Each pair is on one rank only."""
        tree = self.tree

        def find(cells: slice) -> tuple[np.ndarray, np.ndarray]:
            lowest = np.arange(cells.start, cells.stop) + (not with_self)
            starts, found = tree.near(tree.boxes[cells], reach, lowest)
            return _keep_own(starts, found, cells.start, self.owned, self.labels)

        return Batches(find, batch_ranges(tree, tree.boxes[: self.owned], reach, _PAIRS_PER_BATCH, once=True))


@compiled
def _keep_own(
    starts: np.ndarray, found: np.ndarray, first: int, owned: int, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows = np.empty(len(found), dtype=np.int32)
    columns = np.empty(len(found), dtype=np.int32)
    count = 0
    for q in range(len(starts) - 1):
        i = first + q
        for j in found[starts[q] : starts[q + 1]]:
            # Two ranks see a pair that straddles them; the parity of its labels gives each half the work.
            if j < owned or (labels[i] < labels[j]) == bool((labels[i] ^ labels[j]) & 1):
                rows[count] = i
                columns[count] = j
                count += 1
    return rows[:count], columns[:count]
