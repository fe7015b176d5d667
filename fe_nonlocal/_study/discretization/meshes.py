"""The study's meshes: grids, discs and balls. Each rank makes only its own run of the cells."""

import math
from collections.abc import Sequence
from itertools import permutations

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from fe_nonlocal._formats.meshes.arrays import PlainMesh, Shape, in_three_dimensions
from fe_nonlocal._parallel import count_before
from fe_nonlocal._study.discretization.parts import cell_count, joined, own_cells, share, total

# Of the round domain, and of the circle or sphere in it that the facets follow.
OUTER_RADIUS = 0.5
INNER_RADIUS = 0.25
_SIMPLICES = (Shape.interval, Shape.triangle, Shape.tetrahedron)
_BOXES = (Shape.interval, Shape.quadrilateral, Shape.hexahedron)
# Random moves of the points, in mesh widths, so that no direction is special. On the disc they are so small
# that the edges along each ring stay in the Delaunay triangulation; in the ball, that no cell turns over.
_JITTER_ALONG_RING = 0.15
_JITTER_ACROSS_RING = 0.12
_JITTER_IN_BALL = 0.1


def coordinates(mesh: PlainMesh) -> np.ndarray:
    return mesh.points[:, : mesh.shape.dim]


def mean_edge_length(mesh: Mesh) -> float:
    return total(mesh.comm, own_cells(mesh).edge_length_of_cells()) / cell_count(mesh)


def grid(counts: Sequence[int], lengths: Sequence[float], comm: MPI.Comm, simplices: bool = False) -> Mesh:
    """Intervals, pixels or voxels from the origin, numbered like the entries of an array."""
    part = _part_of_lattice(counts, comm)
    part.points[:, : len(counts)] *= np.divide(lengths, counts)
    return joined(as_simplices(part) if simplices else part, comm)


def _part_of_lattice(counts: Sequence[int], comm: MPI.Comm) -> PlainMesh:
    dim = len(counts)
    sizes = tuple(np.add(counts, 1))
    points = np.column_stack(np.unravel_index(share(math.prod(sizes), comm), sizes))
    offsets = (np.array(_BOXES[dim - 1].other_order) >> np.arange(dim)[:, None]) & 1
    first_corners = np.ravel_multi_index(np.unravel_index(share(math.prod(counts), comm), counts), sizes)
    cells = first_corners[:, None] + np.ravel_multi_index(tuple(offsets), sizes)
    return PlainMesh(in_three_dimensions(points), _BOXES[dim - 1], cells, {})


def as_simplices(mesh: PlainMesh) -> PlainMesh:
    """Each box cut into simplices about its first diagonal; those of one box are consecutive."""
    if mesh.shape.is_simplex:
        return mesh
    dim = mesh.shape.dim
    paths = [np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(dim))]
    cells = mesh.cells[:, mesh.shape.other_order][:, paths].reshape(-1, dim + 1)
    return PlainMesh(mesh.points, _SIMPLICES[dim - 1], cells, {})


def round_mesh(dim: int, h: float, comm: MPI.Comm) -> Mesh:
    """An irregular disc or ball about the origin, with facets along the inner circle or sphere."""
    if dim == 2:
        return joined(_part_of_disc(h, comm), comm)
    layers = 2 * max(1, round(INNER_RADIUS / h))
    if dim == 3:
        return joined(_part_of_ball(layers, comm), comm)
    line = _part_of_lattice([2 * layers], comm)
    line.points[:, 0] = (line.points[:, 0] - layers) / (2 * layers)
    return joined(line, comm)


def _part_of_disc(h: float, comm: MPI.Comm) -> PlainMesh:
    """A band of rings. The centre is ring 0, and a rank's last ring is the first of the next rank."""
    from scipy.spatial import Delaunay

    random = np.random.default_rng(0)
    rings = 2 * max(1, round(INNER_RADIUS / (h * math.sqrt(3) / 2)))
    spacing = OUTER_RADIUS / rings
    counts = np.rint(math.sqrt(3) * math.pi * np.arange(rings + 1)).astype(int) + 1
    first, last = (round(rings * math.sqrt(rank / comm.size)) for rank in (comm.rank, comm.rank + 1))
    points = [np.zeros(1, dtype=complex)] if first == 0 else []
    for ring, count in enumerate(counts[1 : last + 1], 1):
        places = np.arange(count) + random.uniform()
        angles = 2 * math.pi * (places + random.uniform(-_JITTER_ALONG_RING, _JITTER_ALONG_RING, count))
        on_circle = ring in (rings // 2, rings)
        jitter = 0 if on_circle else random.uniform(-_JITTER_ACROSS_RING, _JITTER_ACROSS_RING, count)
        if ring >= first:
            points.append(spacing * (ring + jitter) * np.exp(1j * angles / count))
    planar = np.concatenate(points).view(float).reshape(-1, 2)
    cells = np.sort(Delaunay(planar).simplices) if first < last else np.empty((0, 3), int)
    ring_of = np.repeat(np.arange(first, last + 1), counts[first : last + 1])
    # Triangles on a single ring fill the band's hole, or its convex hull.
    cells = cells[ring_of[cells[:, 0]] < ring_of[cells[:, 2]]]
    own_points = planar[(ring_of < last) | (comm.rank == comm.size - 1)]
    cells = counts[:first].sum() + cells[np.lexsort(cells.T[::-1])]
    return PlainMesh(in_three_dimensions(own_points), Shape.triangle, cells, {})


def _part_of_ball(layers: int, comm: MPI.Comm) -> PlainMesh:
    """A cube's shells, bent into spheres. Delaunay's tetrahedra would include slivers."""
    cube = _part_of_lattice([2 * layers] * 3, comm)
    side = 2 * layers + 1
    # With every diagonal pointing outward, no tetrahedron has all its corners on one sphere.
    boxes = cube.cells[:, cube.shape.other_order]
    mirrored = np.less(np.unravel_index(boxes[:, 0], [side] * 3), layers).T @ [1, 2, 4]
    boxes = np.take_along_axis(boxes, np.arange(8) ^ mirrored[:, None], axis=1)
    shell = np.abs(cube.points - layers).max(axis=1, keepdims=True)
    random = np.random.Generator(np.random.PCG64(0).advance(3 * count_before(comm, len(cube.points))))
    moved = cube.points - layers + random.uniform(-_JITTER_IN_BALL, _JITTER_IN_BALL, cube.points.shape)
    points = moved / np.linalg.norm(moved, axis=1, keepdims=True) * shell * OUTER_RADIUS / layers
    return as_simplices(PlainMesh(points, cube.shape, boxes[:, cube.shape.other_order], {}))


def boundary_points(mesh: Mesh) -> np.ndarray:
    """Those of this rank's facets."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    return mesh.geometry.x[np.unique(dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets)), :dim]
