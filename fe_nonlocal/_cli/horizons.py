"""The default horizon: long enough to average out the grid's directions, short enough to be cheap."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from dolfinx.fem import Function
from scipy.spatial import KDTree

from fe_nonlocal._formats.meshes.arrays import PlainMesh
from fe_nonlocal._formats.meshes.distribution import gather
from fe_nonlocal._parallel import on_root

_MOST_NEIGHBOURS = 100  # about three times as many as on an even mesh
_SAMPLED_CELLS = 1000


def array_horizon(shape: Sequence[int], spacing: Sequence[float] | None) -> float:
    """One voxel along every axis, unless thick slices would make that many voxels along the others.

    Voxels that touch interact at any horizon.
    """
    sides = [side for n, side in zip(shape, spacing or (), strict=False) if n > 1] or [1.0]
    return min(max(sides), 2 * min(sides))


def mesh_horizon(f: Function) -> float:
    """The same on any number of ranks, and rounded so that the printed value repeats the run."""
    mesh = gather({"f": f})

    def choose() -> float:
        assert mesh is not None
        # P0 nears the local limit only with a horizon beyond the cell size, which in 3D costs too much.
        edges = 2 if mesh.fields["f"].on_cells and mesh.shape.dim < 3 else 1
        return float(f"{_affordable(mesh, edges * _mean_edge(mesh)):.3g}")

    return on_root(f.function_space.mesh.comm, choose)


def _mean_edge(mesh: PlainMesh) -> float:
    shape, cells = mesh.shape, mesh.cells[:, mesh.shape.other_order]
    # In tensor-product order, the corners of an edge differ in one bit.
    pairs = [
        (i, j)
        for i, j in combinations(range(shape.corners), 2)
        if shape.is_simplex or (i ^ j).bit_count() == 1
    ]
    lengths = (np.linalg.norm(mesh.points[cells[:, i]] - mesh.points[cells[:, j]], axis=1) for i, j in pairs)
    return float(np.mean([length.mean() for length in lengths]))


def _affordable(mesh: PlainMesh, horizon: float) -> float:
    """On a graded mesh the mean edge spans very many of the small cells, and all of those would pair up."""
    centres = mesh.points[mesh.cells].mean(axis=1)
    tree, sample = KDTree(centres), centres[:: max(1, len(centres) // _SAMPLED_CELLS)]
    for _ in range(40):
        if tree.query_ball_point(sample, horizon, return_length=True).mean() <= _MOST_NEIGHBOURS:
            break
        horizon *= 0.8
    return horizon
