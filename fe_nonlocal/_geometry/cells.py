"""Volumes, gradients, neighbours and vertex orders of cells."""

import numpy as np


def simplex_gradients(corners: np.ndarray) -> np.ndarray:
    """Of the barycentric coordinates, (cells, vertices, dimension). The cells may lie in a larger space."""
    sides = corners[:, 1:] - corners[:, :1]
    invert = np.linalg.inv if sides.shape[1] == sides.shape[2] else np.linalg.pinv
    inverse = invert(sides).transpose(0, 2, 1)
    return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)


def cell_volumes(cell_type: str, corners: np.ndarray) -> np.ndarray:
    """Lengths, areas or volumes. Hexahedra are taken to be parallelepipeds."""
    if cell_type == "quadrilateral":
        return _spanned(corners[:, [3, 2]] - corners[:, [0, 1]]) / 2
    if cell_type == "hexahedron":
        return _spanned(corners[:, [1, 2, 4]] - corners[:, :1])
    return _spanned(corners[:, 1:] - corners[:, :1]) / [1, 2, 6][corners.shape[1] - 2]


def triangle_sizes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The length and the width of each triangle: its longest side, and its height over that."""
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    return lengths, 2 * cell_volumes("triangle", corners) / lengths


def _spanned(vectors: np.ndarray) -> np.ndarray:
    if vectors.shape[1] == 1:
        return np.linalg.norm(vectors[:, 0], axis=1)
    if vectors.shape[2] == 2:
        return np.abs(vectors[:, 0, 0] * vectors[:, 1, 1] - vectors[:, 0, 1] * vectors[:, 1, 0])
    normals = np.cross(vectors[:, 0], vectors[:, 1])
    if vectors.shape[1] == 2:
        return np.linalg.norm(normals, axis=1)
    return np.abs(np.einsum("ij,ij->i", normals, vectors[:, 2]))


def facet_neighbours(cells: np.ndarray) -> np.ndarray:
    """For simplices: the cell across the facet opposite each vertex, or −1."""
    corners = cells.shape[1]
    others = [[j for j in range(corners) if j != i] for i in range(corners)]
    facets = np.sort(cells[:, others], axis=2).reshape(-1, corners - 1)
    order = np.lexsort(facets.T)
    twins = np.flatnonzero((facets[order[1:]] == facets[order[:-1]]).all(axis=1))
    across = np.full(len(facets), -1, dtype=np.int32)
    across[order[twins]], across[order[twins + 1]] = order[twins + 1] // corners, order[twins] // corners
    return across.reshape(-1, corners)


def outer_facets(cells: np.ndarray, owned: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The facets of the first `owned` simplices with no neighbour: each one's cell, and a mask of corners."""
    cell, tip = np.nonzero(facet_neighbours(cells)[:owned] < 0)
    return cell, np.arange(cells.shape[1]) != tip[:, None]


def canonical_cells(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The cells' vertices in an order that follows from their shape alone.

    Samples placed by it do not depend on numbering, partition or, for scalene cells, rotation.
    """
    corners = points[cells]
    spokes = corners - corners.mean(axis=1, keepdims=True)
    spread = np.linalg.norm(spokes, axis=2)
    # Spokes that agree to three digits tie, and a direction that no mesh is aligned with decides.
    spread = np.rint(1000.3 * spread / spread.max(axis=1, keepdims=True))
    tie_break = spokes @ np.array([1, 0.618, 0.293])[: corners.shape[2]]
    return np.take_along_axis(cells, np.lexsort((tie_break, spread), axis=1), axis=1)
