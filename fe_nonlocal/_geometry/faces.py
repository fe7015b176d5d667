"""The faces and edges of tetrahedra."""

from typing import NamedTuple

import numpy as np

from fe_nonlocal._geometry.cells import cell_volumes
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._geometry.vectors import Vector, between, corner, dot, minus, point
from fe_nonlocal._jit.callee import callee, inlined_callee

# The rows of a face's frame.
X_AXIS, Y_AXIS, NORMAL, SHAPE = range(4)
_OTHER_VERTICES = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
_OTHER_CORNERS = np.array([[1, 2], [0, 2], [0, 1]])

# A cell's height over its diameter is 0.4 in a split cube. Below half of that it counts as thin.
_THIN_BELOW = 0.2
# A computed height has an error of a few roundings of the coordinates.
_ROUNDING = 2e-15
# The search for a separating plane converges slowly, and failing costs only an integral that is zero.
_SEPARATION_STEPS = 12


class Faces(NamedTuple):
    """The distinct faces and edges of a patch.

    Attributes:
        points: the patch's points.
        corners: each face's vertices, in the order of their coordinates.
        sides: each face's edges, opposite those vertices.
        ends: each edge's vertices, in that order too.
        frames: for each face, three orthonormal axes and its shape (a, b, c): in those axes its corners are
            at (0, 0), (a, 0) and (b, c).
        thickness: for each face and then each edge, that of its thinnest cell; 1 for a well-shaped one.
    """

    points: np.ndarray
    corners: np.ndarray
    sides: np.ndarray
    ends: np.ndarray
    frames: np.ndarray
    thickness: np.ndarray


class CellFaces(NamedTuple):
    """For each cell: its vertices, the faces opposite them, and +1 or −1 as their normals point out or in."""

    vertices: np.ndarray
    faces: np.ndarray
    signs: np.ndarray


def find_faces(patch: Patch) -> tuple[Faces, CellFaces]:
    """Faces and edges are numbered by their first vertex, and so inherit the points' spatial order."""
    points = np.ascontiguousarray(patch.points, dtype=np.float64)
    vertices = np.ascontiguousarray(patch.cells, dtype=np.int64)
    triples = np.sort(vertices[:, _OTHER_VERTICES], axis=2).reshape(-1, 3)
    lowest, middle, first_sides = distinct_pairs(triples[:, 0], triples[:, 1])
    first_sides, highest, of_cell = distinct_pairs(first_sides, triples[:, 2])
    corners = np.column_stack([lowest[first_sides], middle[first_sides], highest])
    # The rules' errors depend on which corner comes first, and so must not follow a rank's numbering.
    order = np.lexsort(np.moveaxis(points[corners], 2, 0))
    corners = np.take_along_axis(corners, order, axis=1)
    *ends, sides = distinct_pairs(*corners[:, _OTHER_CORNERS].reshape(-1, 2).T)
    of_cell = of_cell.reshape(-1, 4)
    sides = sides.reshape(-1, 3)

    frames = _frames(points[corners])
    inward = points[patch.cells] - points[corners[of_cell, 0]]
    signs = -np.sign(np.einsum("cfd,cfd->cf", inward, frames[of_cell, NORMAL]))

    thickness = np.ones(len(corners) + len(ends[0]))
    np.minimum.at(thickness, of_cell, _cell_thickness(points[patch.cells], frames[of_cell, SHAPE])[:, None])
    np.minimum.at(thickness, len(corners) + sides, thickness[: len(corners), None].copy())
    faces = Faces(points, corners, sides, np.column_stack(ends), frames, thickness)
    return faces, CellFaces(vertices, of_cell, signs)


def distinct_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two members of each distinct pair, in order, and the number of every given pair among those."""
    keys, numbers = np.unique(first << 32 | second, return_inverse=True)
    return keys >> 32, keys & 0xFFFFFFFF, numbers


def _frames(corners: np.ndarray) -> np.ndarray:
    """The normal comes from orthogonal vectors, so that even a needle's corners have height 0 to rounding."""
    base = corners[:, 1] - corners[:, 0]
    tip = corners[:, 2] - corners[:, 0]
    length = np.linalg.norm(base, axis=1)
    x_axis = base / length[:, None]
    along = np.vecdot(tip, x_axis)
    normal = np.cross(x_axis, tip - along[:, None] * x_axis)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    y_axis = np.cross(normal, x_axis)
    return np.stack(
        [x_axis, y_axis, normal, np.column_stack([length, along, np.vecdot(tip, y_axis)])], axis=1
    )


def _cell_thickness(corners: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    height = 6 * cell_volumes("tetrahedron", corners) / (shapes[:, :, 0] * shapes[:, :, 2]).max(axis=1)
    diameter = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    return np.minimum(height / diameter / _THIN_BELOW, 1)


@inlined_callee
def area(frames: np.ndarray, face: int) -> float:
    return frames[face, SHAPE, 0] * frames[face, SHAPE, 2] / 2


@inlined_callee
def fullness(frames: np.ndarray, face: int) -> float:
    """1 for a well-shaped face, and about width over length for a needle."""
    a, b, c = corner(frames, face, SHAPE)
    return min(2 * a * c / max(a * a, b * b + c * c), 1.0)


@inlined_callee
def in_axes(frames: np.ndarray, face: int, v: Vector) -> Vector:
    """The components of a vector in a face's axes."""
    return (
        dot(v, corner(frames, face, X_AXIS)),
        dot(v, corner(frames, face, Y_AXIS)),
        dot(v, corner(frames, face, NORMAL)),
    )


@inlined_callee
def noise_at(x: Vector, size: float) -> float:
    """The distance that counts as zero in a figure of the given size near x."""
    return _ROUNDING * (size + max(abs(x[0]), abs(x[1]), abs(x[2])))


@inlined_callee
def locate(mesh: Faces, face: int, vertex: int) -> Vector:
    """A vertex in a face's frame. A height that is only rounding noise becomes 0."""
    x = point(mesh.points, vertex)
    along, across, height = in_axes(mesh.frames, face, minus(x, point(mesh.points, mesh.corners[face, 0])))
    return along, across, (height if abs(height) > noise_at(x, abs(along) + abs(across)) else 0.0)


@inlined_callee
def barycentric(frames: np.ndarray, face: int, x: float, y: float) -> Vector:
    third = y / frames[face, SHAPE, 2]
    second = (x - third * frames[face, SHAPE, 1]) / frames[face, SHAPE, 0]
    return 1 - second - third, second, third


@inlined_callee
def corner_at(mesh: Faces, face: int, vertex: int) -> int:
    """Which corner of a face is at a vertex, or −1. Positions decide, since vertices may be duplicated."""
    x = point(mesh.points, vertex)
    for k in range(3):
        y = point(mesh.points, mesh.corners[face, k])
        if x[0] == y[0] and x[1] == y[1] and x[2] == y[2]:
            return k
    return -1


@inlined_callee
def _lowest(points: np.ndarray, simplices: np.ndarray, index: int, direction: Vector, sign: float) -> Vector:
    best = simplices[index, 0]
    least = sign * dot(point(points, best), direction)
    for k in range(1, simplices.shape[1]):
        level = sign * dot(point(points, simplices[index, k]), direction)
        best = simplices[index, k] if level < least else best
        least = min(level, least)
    return point(points, best)


@callee
def surely_apart(
    points: np.ndarray, first: np.ndarray, i: int, second: np.ndarray, j: int, gap: float
) -> bool:
    """Whether the simplices with the vertices first[i] and second[j] are found to be `gap` or more apart.

    Frank–Wolfe steps shorten a vector z between them. Each z bounds their distance from above, and the plane
    across it bounds the distance from below.
    """
    x = between(point(points, first[i, 0]), point(points, first[i, 2]), 0.5)
    y = between(point(points, second[j, 0]), point(points, second[j, 2]), 0.5)
    z = minus(x, y)
    for _ in range(_SEPARATION_STEPS):
        length2 = dot(z, z)
        if length2 < gap * gap:
            return False
        extreme = minus(_lowest(points, first, i, z, 1.0), _lowest(points, second, j, z, -1.0))
        along = dot(z, extreme)
        if along > 0 and along * along >= gap * gap * length2:
            return True
        step = minus(extreme, z)
        z = between(z, extreme, min((length2 - along) / dot(step, step), 1.0))
    return False
