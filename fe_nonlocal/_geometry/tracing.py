"""Following rays from cell to cell of a mesh of tetrahedra, and across gaps in it."""

import math
from typing import NamedTuple

import numpy as np

from fe_nonlocal._geometry.batches import Batches
from fe_nonlocal._geometry.cells import canonical_cells, cell_volumes, facet_neighbours, simplex_gradients
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._geometry.search import BoxTree
from fe_nonlocal._geometry.vectors import Vector, corner, minus
from fe_nonlocal._jit import inlined, inner


class Tetrahedra(NamedTuple):
    """The cells that rays pass through.

    Attributes:
        gradients: of the barycentric coordinates.
        neighbours: the cell across the facet opposite each vertex, or −1.
    """

    corners: np.ndarray
    gradients: np.ndarray
    neighbours: np.ndarray


class Batch(NamedTuple):
    """Consecutive cells from `first` on.

    outer[starts[k] : starts[k + 1]] are the cells with a free facet within reach of the k-th.
    """

    first: int
    starts: np.ndarray
    outer: np.ndarray


class Path(NamedTuple):
    """The cells that a ray meets, and the distances at which it enters and leaves each."""

    cells: np.ndarray
    spans: np.ndarray


class Tracer:
    """A patch prepared for rays, with the vertices of its `cells` in canonical order."""

    def __init__(self, patch: Patch, reach: float) -> None:
        self.cells = canonical_cells(patch.points, patch.cells)
        corners = patch.points[self.cells]
        self.volumes = cell_volumes("tetrahedron", corners)
        neighbours = facet_neighbours(self.cells)
        self.mesh = Tetrahedra(corners, np.ascontiguousarray(simplex_gradients(corners)), neighbours)
        self._boxes = patch.tree.boxes
        self._reach = reach
        self._outer = np.flatnonzero((neighbours < 0).any(axis=1)).astype(np.int32)
        self._outer_tree = BoxTree(self._boxes[self._outer])
        self._owned = patch.owned

    def batches(self, size: int) -> Batches[Batch]:
        """The owned cells, `size` at a time."""

        def find(cells: slice) -> Batch:
            starts, found = self._outer_tree.near(self._boxes[cells], self._reach)
            return Batch(cells.start, starts, self._outer[found])

        return Batches(
            find, [slice(first, min(first + size, self._owned)) for first in range(0, self._owned, size)]
        )


@inlined
def barycentric(mesh: Tetrahedra, cell: int, k: int, x: Vector, direction: Vector) -> tuple[float, float]:
    """The k-th barycentric coordinate of x in a cell, and its slope along the direction."""
    corners, gradients, _ = mesh
    value = 1.0 if k == 0 else 0.0
    slope = 0.0
    for axis in range(3):
        value += gradients[cell, k, axis] * (x[axis] - corners[cell, 0, axis])
        slope += gradients[cell, k, axis] * direction[axis]
    return value, slope


@inlined
def chord(mesh: Tetrahedra, cell: int, x: Vector, direction: Vector) -> tuple[float, float]:
    """Where the line x + t·direction enters and leaves a cell."""
    enters, leaves = -math.inf, math.inf
    for k in range(4):
        value, slope = barycentric(mesh, cell, k, x, direction)
        if slope > 0:
            enters = max(enters, -value / slope)
        elif slope < 0:
            leaves = min(leaves, -value / slope)
        elif value < 0:
            leaves = -math.inf
    return enters, leaves


@inner
def facing(mesh: Tetrahedra, cell: int, candidates: np.ndarray) -> int:
    """Move to the front, and count, the candidates that a ray from `cell` could enter from outside.

    Convex domains have none.
    """
    corners, _, neighbours = mesh
    count = 0
    for other in candidates:
        visible = False
        for k in range(4):
            for vertex in range(4 if neighbours[other, k] < 0 else 0):
                x = corner(corners, cell, vertex)
                visible |= barycentric(mesh, other, k, x, x)[0] < -1e-7
        if visible:
            candidates[count] = other
            count += 1
    return count


@inner
def trace(
    mesh: Tetrahedra, cell: int, x: Vector, direction: Vector, end: float, entrances: np.ndarray, path: Path
) -> int:
    """Follow x + t·direction for t in (0, end), starting in `cell`, or outside if that is −1.

    Fills `path` with the cells met and the t at which each is entered and left; returns their number.
    """
    neighbours = mesh.neighbours
    cells, spans = path
    t = 0.0
    count = 0
    while count < len(cells):
        if cell < 0:
            nearest = end
            for other in entrances:
                enters, leaves = chord(mesh, other, x, direction)
                if enters < nearest and leaves > max(enters, t) + 1e-9 * end:
                    cell = other
                    nearest = enters
            if cell < 0:
                break
            t = nearest if nearest > t + 1e-9 * end else t
        leaves = math.inf
        through = 0
        for k in range(4):
            value, slope = barycentric(mesh, cell, k, x, direction)
            crossing = -value / slope if slope < 0 else math.inf
            through = k if crossing < leaves else through
            leaves = min(leaves, crossing)
        cells[count] = cell
        spans[count, 0] = t
        t = min(max(leaves, t), end)
        spans[count, 1] = t
        count += 1
        if t >= end:
            break
        cell = neighbours[cell, through]
    return count


@inlined
def side(corners: np.ndarray, cell: int, a: int, b: int) -> Vector:
    """From vertex a of a cell to its vertex b."""
    return minus(corner(corners, cell, b), corner(corners, cell, a))
