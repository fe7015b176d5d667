"""The numbers that a mesh's cells and points had in its input, which are the same on any ranks.

A refined mesh or a submesh has no input of its own, so its numbers can depend on the ranks.
"""

import contextlib

import dolfinx
import numpy as np


def input_cells(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each owned cell."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    with contextlib.suppress(RuntimeError):  # what a submesh raises
        original = np.asarray(mesh.topology.original_cell_index)
        if len(original) >= cells.size_local:
            return original[: cells.size_local]
    return np.arange(*cells.local_range)


def input_nodes(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each node of each local cell."""
    return np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)[mesh.geometry.dofmaps[0]]
