"""Each rank's cells and the halo within reach of them, found by distance rather than by adjacency."""

import numpy as np

from fe_nonlocal._assembly.communicators import exchanged
from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.memory import require_indexable, require_memory
from fe_nonlocal._assembly.space import Space
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._geometry.search import BoxTree, bounding_boxes, spatial_order

# The number of pairs is estimated from so many cells: enough for a memory check, and quick.
_SURVEYED_CELLS = 128


def build_patch(space: Space, reach: float, bytes_per_pair: float) -> tuple[Patch, Layout]:
    """The patch, and the layout of its unknowns: its cells for P0, its points for P1."""
    comm = space.comm
    order = spatial_order(space.boxes)
    tree = BoxTree(space.boxes[order])
    pairs = estimate_pairs(space, tree, reach)
    require_memory(comm, pairs, bytes_per_pair, "pairs of cells")
    if space.element == "P0":  # whose pairs are all kept
        require_indexable(comm, pairs / comm.size, "pairs of cells")

    arrays = [space.corners[order], space.vertices[order], space.dofs[order, 0], space.first_cell + order]
    if comm.size > 1:
        covers = comm.allgather(tree.cover())
        covers[comm.rank] = covers[comm.rank][:0]
        # A cover is coarse, so it draws more cells than are within reach.
        offered = exchanged(comm, arrays, (np.unique(tree.near(cover, reach)[1]) for cover in covers))
        is_near = tree.count_near(bounding_boxes(offered[0]), reach, any_only=True) > 0
        arrays = [np.concatenate([own, other[is_near]]) for own, other in zip(arrays, offered, strict=True)]
    corners, vertices, dofs, labels = arrays

    # Number the points as they first appear, so that they are in spatial order too.
    distinct, first, places = np.unique(vertices, return_index=True, return_inverse=True)
    appearance = np.argsort(first)
    renumbered = np.empty(len(distinct), dtype=np.int32)
    renumbered[appearance] = np.arange(len(distinct))
    points = corners.reshape(-1, corners.shape[2])[first[appearance]]
    cells = renumbered[places].reshape(vertices.shape)
    patch = Patch(space.cell_type, points, cells, labels, len(order), space.noise)
    return patch, Layout(comm, space.owned, dofs if space.element == "P0" else distinct[appearance])


def estimate_pairs(space: Space, tree: BoxTree, reach: float) -> float:
    """Of cells within reach on all ranks, given the tree of this rank's cells. Collective."""
    counts = np.sort(space.comm.allreduce(tree.count_near(space.sample(tree.boxes, _SURVEYED_CELLS), reach)))
    # One huge cell that touches all others should not speak for a hundredth of the mesh.
    return float(counts[: max(len(counts) - 1, 1)].mean() * space.cell_count / 2)
