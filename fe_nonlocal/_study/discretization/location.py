"""Finding the simplex that holds a point, with DOLFINx's bounding box trees."""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry

from fe_nonlocal._formats.meshes.arrays import PlainMesh, in_three_dimensions
from fe_nonlocal._study.discretization.meshes import coordinates
from fe_nonlocal._study.discretization.parts import joined

# A point is in the boxes of up to some thirty tetrahedra, so this many points take about 100 MB.
_POINTS_AT_ONCE = 1 << 14
# How negative rounding may make a barycentric coordinate of a point that is inside.
_ROUNDING = 1e-9


def locate(mesh: PlainMesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of x, the last simplex that holds it, and its barycentric coordinates there.

    A point outside the mesh is moved into the nearest simplex.
    """
    searched = joined(mesh, MPI.COMM_SELF)
    dim = mesh.shape.dim
    boxes = geometry.bb_tree(searched, dim)
    input_cells = np.asarray(searched.topology.original_cell_index)
    corners = coordinates(mesh)[mesh.cells]
    inverse_edges = np.linalg.inv(corners[:, 1:] - corners[:, :1])

    def barycentric(simplices: np.ndarray, points: np.ndarray) -> np.ndarray:
        local = np.einsum("pi,pij->pj", x[points] - corners[simplices, 0], inverse_edges[simplices])
        return np.column_stack([1 - local.sum(axis=1), local])

    found = np.full(len(x), -1)
    every_point = np.arange(len(x))
    for batch in np.array_split(every_point, 1 + len(x) // _POINTS_AT_ONCE):
        collisions = geometry.compute_collisions_points(boxes, in_three_dimensions(x[batch]))
        candidates = input_cells[collisions.array]
        points = np.repeat(batch, np.diff(collisions.offsets))
        # Not compute_colliding_cells, whose tolerance is a length and so depends on the mesh's units.
        holds = barycentric(candidates, points).min(axis=1) >= -_ROUNDING
        np.maximum.at(found, points[holds], candidates[holds])
    if (is_outside := found < 0).any():
        midpoints = geometry.create_midpoint_tree(searched, dim, np.arange(len(corners), dtype=np.int32))
        outside = in_three_dimensions(x[is_outside])
        found[is_outside] = input_cells[geometry.compute_closest_entity(boxes, midpoints, searched, outside)]
    clipped = barycentric(found, every_point).clip(min=0)
    return found, clipped / clipped.sum(axis=1, keepdims=True)
