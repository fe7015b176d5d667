"""Uniform refinement, by DOLFINx."""

from collections.abc import Sequence
from dataclasses import replace

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from fe_nonlocal._formats.meshes.arrays import PlainMesh, Shape
from fe_nonlocal._study.discretization.meshes import as_simplices
from fe_nonlocal._study.discretization.parts import own_cells, renumbered

# An edge with both ends on a sphere follows it if its midpoint is this far out. Longer chords cut through.
_SHALLOW_CHORD = 0.9
# The three ways to pair a tetrahedron's corners into two opposite edges.
_OPPOSITE_EDGES = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])
# The corners around each face of a hexahedron that does not touch corner 0, from the one next to that.
_FAR_FACES = np.array([[1, 3, 7, 5], [2, 3, 7, 6], [4, 5, 7, 6]])
# Heights along a direction that no mesh is aligned with put the points in one order on all ranks.
_UPWARD = np.sqrt([2, 3, 5])


def simplicial(mesh: Mesh) -> Mesh:
    """The mesh itself, or else its boxes cut into simplices."""
    return mesh if own_cells(mesh).shape.is_simplex else renumbered(mesh, mesh.comm, _conforming_simplices)


def refined(mesh: Mesh, spheres: Sequence[float] = ()) -> Mesh:
    """Halve every edge. Edges along the spheres about the origin with these radii stay on them."""
    dim = mesh.topology.dim
    if dim == 3:
        mesh = renumbered(mesh, mesh.comm, lambda part: _shortest_diagonal_first(_conforming_simplices(part)))
    mesh = simplicial(mesh)
    mesh.topology.create_entities(1)
    # uniform_refine does not take intervals.
    fine = dolfinx.mesh.refine(mesh)[0] if dim == 1 else dolfinx.mesh.uniform_refine(mesh)
    points = fine.geometry.x
    for radius in spheres:
        # The children of a cell are on its rank, and so are the midpoints of its edges.
        _, moved = KDTree(points).query(_midpoints_along_sphere(mesh, radius))
        points[moved] *= radius / np.linalg.norm(points[moved], axis=1, keepdims=True)
    return renumbered(fine, mesh.comm)


def _conforming_simplices(mesh: PlainMesh) -> PlainMesh:
    """Hexahedra are cut so that each face is split at its lowest corner, on which neighbours agree."""
    if mesh.shape != Shape.hexahedron:
        return as_simplices(mesh)
    heights = (mesh.points * _UPWARD).sum(axis=1)
    boxes = mesh.cells[:, mesh.shape.other_order]
    boxes = np.take_along_axis(boxes, np.arange(8) ^ heights[boxes].argmin(axis=1, keepdims=True), axis=1)
    faces = boxes[:, _FAR_FACES]
    faces = np.where(heights[faces].argmin(axis=2, keepdims=True) % 2, np.roll(faces, 1, axis=2), faces)
    bases = faces[:, :, [[0, 1, 2], [0, 3, 2]]].reshape(-1, 3)
    return PlainMesh(mesh.points, Shape.tetrahedron, np.column_stack([boxes[:, 0].repeat(6), bases]), {})


def _shortest_diagonal_first(mesh: PlainMesh) -> PlainMesh:
    """Reorder the corners, so that refining again and again makes no slivers.

    Cutting off a tetrahedron's corners leaves an octahedron, which DOLFINx splits along the diagonal from the
    midpoint of corners 0 and 1 to that of corners 2 and 3.
    """
    corners = mesh.points[mesh.cells]
    diagonals = [np.linalg.norm([1, 1, -1, -1] @ corners[:, order], axis=1) for order in _OPPOSITE_EDGES]
    orders = _OPPOSITE_EDGES[np.argmin(diagonals, axis=0)]
    return replace(mesh, cells=np.take_along_axis(mesh.cells, orders, axis=1))


def _midpoints_along_sphere(mesh: Mesh, radius: float) -> np.ndarray:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(1, dim)
    mesh.topology.create_connectivity(dim, 1)
    own = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    edges = dolfinx.mesh.compute_incident_entities(mesh.topology, own, dim, 1)
    ends = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 1, edges)]
    midpoints = ends.mean(axis=1)
    ends_on_sphere = np.isclose(np.linalg.norm(ends, axis=2), radius).all(axis=1)
    return midpoints[ends_on_sphere & (np.linalg.norm(midpoints, axis=1) > _SHALLOW_CHORD * radius)]
