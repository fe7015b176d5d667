"""P1 with both integrals as sums over the vertices: the graph total variation of [GarciaTrillosSlepcev2016].

Vertex i has a bond of strength mⱼ φ(xᵢ − xⱼ) to each vertex j, where m is the lumped mass. A few bonds sample
the kernel badly, so they are corrected to have its first two moments: their directions are balanced, and they
are scaled to the sum mᵢ. Then R(u) = Σᵢ Σⱼ bondᵢⱼ |uᵢ − uⱼ|^p / |xᵢ − xⱼ|^p.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fe_nonlocal._geometry.batches import near_batches
from fe_nonlocal._geometry.cells import cell_volumes
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._geometry.search import BoxTree, bounding_boxes
from fe_nonlocal._geometry.vectors import Vector, cross, dot, minus, point, scaled
from fe_nonlocal._jit import compiled, inlined, vectorized
from fe_nonlocal._kernels.density import SPHERE_AREA, Support
from fe_nonlocal._kernels.radial import lookup
from fe_nonlocal._operators.pairs.pair_sum import Pairs, PairSum, sparse_rows
from fe_nonlocal._quadrature.task import Task

# Along an edge of the mesh φ is at least this part of its mean, so that no horizon cuts the mesh apart.
_LEAST_ON_EDGES = 0.1
# Each step about halves the imbalance. Where no balance exists, more would only starve some bonds.
_BALANCING_STEPS = 4
_RIDGE = 1e-6  # keeps the second moment invertible on needles
_TIE = 1e-9  # of the horizon; a vertex this close to it is outside, whatever its rounding
_TWIN = 1e-5  # of a vertex's shortest edge; anything nearer is the same point on the other side of a slit
_BONDS_PER_BATCH = 1 << 17


class _Vertices(NamedTuple):
    """The points of a patch, in three dimensions.

    Attributes:
        normals: of a surface or a plane, and else zero.
        masses, roots: the lumped mass, and the mean of √a under the hat function.
        starts, neighbours: the vertices that share a cell with each, as CSR.
        shared_volumes, shared_roots: for each of those, the volume of the shared cells and their mean of √a.
    """

    points: np.ndarray
    normals: np.ndarray
    masses: np.ndarray
    roots: np.ndarray
    starts: np.ndarray
    neighbours: np.ndarray
    shared_volumes: np.ndarray
    shared_roots: np.ndarray


class _Kernel(NamedTuple):
    """φ as a table. Distances count as longer by `margin`, and φ on an edge is at least floor/r^N."""

    table: np.ndarray
    support: Support
    margin: float
    floor: float
    dim: int


def pair_weights(patch: Patch, task: Task) -> Pairs:
    total = PairSum(len(patch.points))
    if not patch.owned:
        return total.total()
    density = task.density
    vertices = _describe_vertices(patch)
    floor = _LEAST_ON_EDGES * density.mass() * density.dim / SPHERE_AREA[density.dim]
    margin = _TIE * density.reach + patch.seam
    kernel = _Kernel(density.phi.table(), density.support, margin, floor, density.dim)
    own = _own_vertices(patch)
    tree = BoxTree(bounding_boxes(patch.points[:, None]))

    def add_batch(part: PairSum, batch: tuple[np.ndarray, np.ndarray]) -> None:
        part.add(*_weigh_bonds(vertices, kernel, task.p, own[batch[0]], batch[1]))

    total.add_each(add_batch, near_batches(tree, tree.boxes[own], density.reach, _BONDS_PER_BATCH))
    return total.total()


def _own_vertices(patch: Patch) -> np.ndarray:
    """A vertex's bonds are made by the rank that owns its cell of the lowest label."""
    labels = np.repeat(patch.labels, patch.cells.shape[1]).reshape(patch.cells.shape)
    lowest = np.full((2, len(patch.points)), np.iinfo(labels.dtype).max)
    for row, cells in zip(lowest, (slice(patch.owned), slice(patch.owned, None)), strict=True):
        np.minimum.at(row, patch.cells[cells].ravel(), labels[cells].ravel())
    return np.flatnonzero(lowest[0] < lowest[1]).astype(np.int32)


def _describe_vertices(patch: Patch) -> _Vertices:
    size, ambient = patch.points.shape
    width = patch.cells.shape[1]
    corners = patch.points[patch.cells]
    volumes = cell_volumes(patch.cell_type, corners)
    incidence = sparse_rows(patch.cells, np.ones(patch.cells.shape), size)
    cells_at = incidence.T.tocsr()

    def summed_over_shared_cells(values: np.ndarray) -> sparse.csr_array:
        return cells_at @ sparse_rows(patch.cells, np.repeat(values, width), size)

    shared = summed_over_shared_cells(volumes)
    rooted = shared if patch.roots is None else summed_over_shared_cells(volumes * patch.roots)
    at_vertices = shared.diagonal()
    normals = np.zeros((size, 3))
    if patch.cell_type == "triangle" and ambient == 2:
        normals[:, 2] = 1
    elif patch.cell_type == "triangle":
        # The cells need not be oriented alike, so their normals are averaged as n nᵀ.
        of_cells = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        squares = (of_cells[:, :, None] * of_cells[:, None]).reshape(-1, 9) / volumes[:, None]
        normals[:] = np.linalg.eigh((cells_at @ squares).reshape(-1, 3, 3)).eigenvectors[:, :, -1]
    return _Vertices(
        np.pad(patch.points, ((0, 0), (0, 3 - ambient))),
        normals,
        at_vertices / width,
        np.divide(rooted.diagonal(), at_vertices, out=np.zeros(size), where=at_vertices > 0),
        shared.indptr.astype(np.int64),
        shared.indices.astype(np.int32, copy=False),
        shared.data,
        rooted.data / shared.data,
    )


@inlined
def _phi(kernel: _Kernel, z: Vector, r: float) -> float:
    support = kernel.support
    r += kernel.margin
    is_inside = (
        r < support.reach and max(abs(z[0]), abs(z[1]), abs(z[2])) + kernel.margin < support.half_width
    )
    return lookup(kernel.table, r * r) if is_inside else 0.0


@compiled
def _weigh_bonds(
    vertices: _Vertices, kernel: _Kernel, p: float, first: np.ndarray, near: np.ndarray
) -> Pairs:
    """From the pairs (first, near) of vertices within reach, which are sorted by the first and include i = j.

    A pair comes once from each of its ends, and once more where it is an edge that needs the floor.
    """
    points, normals, masses, roots, starts, neighbours, shared_volumes, shared_roots = vertices
    room = len(near) + starts[first[-1] + 1] - starts[first[0]]
    pairs = Pairs(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
    directions = np.empty((3, room))
    factors = np.empty(room)
    bonds = pairs.weights
    count = 0
    stop = 0
    while stop < len(first):
        i = first[stop]
        start = stop
        while stop < len(first) and first[stop] == i:
            stop += 1
        begin = count
        normal = point(normals, i)
        shortest = np.inf
        edges = starts[i + 1] - starts[i]
        for k in range(edges + stop - start):
            edge = starts[i] + k
            j = neighbours[edge] if k < edges else near[start + k - edges]
            if j == i:
                continue
            z = minus(point(points, j), point(points, i))
            r = np.sqrt(dot(z, z))
            if k < edges:
                shortest = min(shortest, r)
                least = kernel.floor / max(r, kernel.support.reach) ** kernel.dim
                bond = shared_volumes[edge] * (least - _phi(kernel, z, r))
                root = shared_roots[edge]
            else:
                bond = masses[j] * _phi(kernel, z, r) if r > _TWIN * shortest else 0.0
                root = roots[j]
            if bond > 0:
                tangent = scaled(minus(z, scaled(normal, dot(z, normal))), 1 / r)
                directions[0, count], directions[1, count], directions[2, count] = tangent
                pairs.first[count] = i
                pairs.second[count] = j
                bonds[count] = bond
                factors[count] = root / (r if p == 1 else r**p)
                count += 1
        for _ in range(_BALANCING_STEPS if kernel.dim > 1 else 0):
            _balance(bonds, directions, np.uint64(begin), np.uint64(count), normal, kernel.dim)
        scale = masses[i] * roots[i] / bonds[begin:count].sum()
        for k in range(begin, count):
            bonds[k] *= scale * factors[k]
    return Pairs(pairs.first[:count], pairs.second[:count], bonds[:count])


@vectorized
def _balance(
    bonds: np.ndarray, directions: np.ndarray, begin: np.uint64, end: np.uint64, normal: Vector, dim: int
) -> None:
    """Multiply each bond by ωᵀM⁻¹ω, for its direction ω and the second moment M of all, scaled to trace N.

    That is the multiplicative algorithm for a D-optimal design [SilveyTitteringtonTorsney1978], whose M tends
    to the identity. On a surface it acts in the tangent plane: `directions` are projected onto that.
    """
    xx = xy = xz = yy = yz = zz = 0.0
    for k in range(begin, end):
        x, y, z = directions[0, k], directions[1, k], directions[2, k]
        xx += bonds[k] * x * x
        xy += bonds[k] * x * y
        xz += bonds[k] * x * z
        yy += bonds[k] * y * y
        yz += bonds[k] * y * z
        zz += bonds[k] * z * z
    scale = dim / (xx + yy + zz)
    nx, ny, nz = normal
    row_x = scale * xx + nx * nx + _RIDGE, scale * xy + nx * ny, scale * xz + nx * nz
    row_y = row_x[1], scale * yy + ny * ny + _RIDGE, scale * yz + ny * nz
    row_z = row_x[2], row_y[2], scale * zz + nz * nz + _RIDGE
    inverse_determinant = 1 / dot(row_x, cross(row_y, row_z))
    inverse_x = scaled(cross(row_y, row_z), inverse_determinant)
    inverse_y = scaled(cross(row_z, row_x), inverse_determinant)
    inverse_z = scaled(cross(row_x, row_y), inverse_determinant)
    for k in range(begin, end):
        tangent = directions[0, k], directions[1, k], directions[2, k]
        solved = dot(inverse_x, tangent), dot(inverse_y, tangent), dot(inverse_z, tangent)
        bonds[k] *= dot(tangent, solved) + 1 - dot(tangent, tangent)
