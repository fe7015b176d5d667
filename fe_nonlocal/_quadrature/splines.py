"""Integrals of P1 hat functions against the B-splines of a uniform grid.

Lengths are in steps of the grid. A point y lies under the splines ⌊y⌋, …, ⌊y⌋ + order − 1 of each axis.
Arrays on the grid have three axes, of which a mesh uses the last ones.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from scipy import fft

from fe_nonlocal._geometry.cells import outer_facets, simplex_gradients
from fe_nonlocal._jit import compiled, inlined, inner, vectorized

_SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
_ENTRIES_AT_ONCE = 1 << 19


class SplineRule(NamedTuple):
    """A cell whose longest edge is L gets a rule of degree `least_degree` + `degree_per_step`·L."""

    order: int
    least_degree: float
    degree_per_step: float

    def orders(self, dim: int) -> np.ndarray:
        """Along each of the three axes."""
        return np.array([1] * (3 - dim) + [self.order] * dim)

    def degrees(self, lengths: np.ndarray) -> np.ndarray:
        return np.ceil(self.least_degree + self.degree_per_step * lengths).astype(int)


class Cells(NamedTuple):
    """Simplices on the grid.

    Attributes:
        hats: the number of the hat function at each corner, or −1 where it is not wanted.
        measures: each cell's volume, times any weight.
    """

    corners: np.ndarray
    hats: np.ndarray
    measures: np.ndarray


class Windows(NamedTuple):
    """For each hat function, its integrals against a box of splines.

    Attributes:
        lowest, shapes: the first spline of each box, and its sides.
        starts: where each box begins in `values`, and then their end.
    """

    lowest: np.ndarray
    shapes: np.ndarray
    starts: np.ndarray
    values: np.ndarray


def longest_edges(corners: np.ndarray) -> np.ndarray:
    edges = itertools.combinations_with_replacement(range(corners.shape[1]), 2)
    return np.max([np.linalg.norm(corners[:, i] - corners[:, j], axis=1) for i, j in edges], axis=0)


def hat_integrals(cells: Cells, count: int, rule: SplineRule, orders: np.ndarray | None = None) -> Windows:
    """Of `count` hat functions. One that has no cell gets an empty box."""
    dim = cells.corners.shape[2]
    orders = rule.orders(dim) if orders is None else orders
    cell, corner = np.nonzero(cells.hats >= 0)
    hats = cells.hats[cell, corner]
    floors = cells.corners.astype(np.int64)
    lowest = np.zeros((count, 3), np.int64)
    ends = np.zeros((count, 3), np.int64)
    lowest[hats, -dim:] = floors[cell, corner]
    ends[hats] = 1
    for axis in range(-dim, 0):
        np.minimum.at(lowest[:, axis], hats, floors[:, :, axis].min(axis=1)[cell])
        np.maximum.at(ends[:, axis], hats, floors[:, :, axis].max(axis=1)[cell] + orders[axis])
    starts = np.r_[0, np.cumsum((ends - lowest).prod(axis=1))]
    windows = Windows(lowest, ends - lowest, starts, np.zeros(starts[-1]))
    for chosen, points, weights in _rules(cells, rule):
        _integrate_hats(cells, chosen, points, weights, orders, windows)
    return windows


def domain_integrals(cells: Cells, vertices: np.ndarray, rule: SplineRule) -> Windows:
    """One window, for the function 1 on all cells. `vertices` number their corners.

    It is free of the noise of a rule on the cells, for it comes from the divergence theorem: along the last
    axis, the difference of two splines is the derivative of one of the next order.
    """
    dim = cells.corners.shape[2]
    cell, is_on_facet = outer_facets(vertices)
    corners = cells.corners[cell]
    inward_areas = dim * cells.measures[cell] * simplex_gradients(corners)[~is_on_facet, -1]
    on_facets = corners[is_on_facet].reshape(-1, dim, dim)
    facets = Cells(on_facets, np.zeros((len(cell), dim), np.int64), inward_areas)
    finer = SplineRule(rule.order, 2 * rule.least_degree, 2 * rule.degree_per_step)
    window = hat_integrals(facets, 1, finer, rule.orders(dim) + np.array([0, 0, 1]))
    return window._replace(values=window.values.reshape(window.shapes[0]).cumsum(axis=2).ravel())


def weighted_masses(cells: Cells, rule: SplineRule, grid: np.ndarray) -> np.ndarray:
    """Each cell's mass matrix, weighted by the spline whose coefficients are `grid`."""
    count, width = cells.hats.shape
    blocks = np.zeros((count, width, width))
    for chosen, points, weights in _rules(cells, rule):
        _integrate_products(cells, chosen, points, weights, rule.orders(width - 1), grid, blocks)
    return blocks


def _rules(cells: Cells, rule: SplineRule) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The cells of each degree, with barycentric points and weights that sum to 1."""
    dim = cells.corners.shape[1] - 1
    degrees = rule.degrees(longest_edges(cells.corners))
    for degree in np.unique(degrees).tolist():
        reference = basix.make_quadrature(_SIMPLICES[dim], degree) if dim else (np.zeros((1, 0)), np.ones(1))
        points, weights = map(np.asarray, reference)
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        yield np.flatnonzero(degrees == degree), barycentric, weights / weights.sum()


@inlined
def _splines_at(
    corners: np.ndarray, point: np.ndarray, orders: np.ndarray, first: np.ndarray, values: np.ndarray
) -> None:
    """For each axis, the first spline above the barycentric point, and all their values by de Boor's rule."""
    dim = corners.shape[1]
    for axis in range(dim):
        y = 0.0
        low = high = corners[0, axis]
        for k in range(len(point)):
            y += point[k] * corners[k, axis]
            low = min(low, corners[k, axis])
            high = max(high, corners[k, axis])
        y = min(max(y, low), high)  # rounding must not take it out of its window
        row = 3 - dim + axis
        first[row] = int(y)
        t = y - first[row]
        values[row, 0] = 1.0
        for degree in range(1, orders[row]):
            inverse = 1 / degree
            carried = 0.0
            for k in range(degree):
                share = values[row, k] * inverse
                values[row, k] = carried + (k + 1 - t) * share
                carried = (t + degree - k - 1) * share
            values[row, degree] = carried


@inlined
def _add_multiple(
    target: np.ndarray, start: int, factor: float, source: np.ndarray, offset: int, count: int
) -> None:
    for k in range(np.uint64(count)):
        target[np.uint64(start) + k] += factor * source[np.uint64(offset) + k]


@vectorized
def _dot(first: np.ndarray, start: int, second: np.ndarray, offset: int, count: int) -> float:
    total = 0.0
    for k in range(np.uint64(count)):
        total += first[np.uint64(start) + k] * second[np.uint64(offset) + k]
    return total


@compiled
def _integrate_hats(
    cells: Cells,
    chosen: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    orders: np.ndarray,
    out: Windows,
) -> None:
    width = cells.corners.shape[1]
    first = np.zeros(3, np.int64)
    splines = np.ones((3, orders[2]))
    along = splines[2]
    lowest, shapes, starts, values = out
    for cell in chosen:
        corners = cells.corners[cell]
        for q in range(len(weights)):
            _splines_at(corners, points[q], orders, first, splines)
            for corner in range(width):
                hat = cells.hats[cell, corner]
                if hat < 0:
                    continue
                weight = cells.measures[cell] * weights[q] * points[q, corner]
                for i in range(orders[0]):
                    for j in range(orders[1]):
                        line = (
                            (first[0] + i - lowest[hat, 0]) * shapes[hat, 1] + first[1] + j - lowest[hat, 1]
                        )
                        start = starts[hat] + line * shapes[hat, 2] + first[2] - lowest[hat, 2]
                        _add_multiple(
                            values, start, weight * splines[0, i] * splines[1, j], along, 0, orders[2]
                        )


@compiled
def _integrate_products(
    cells: Cells,
    chosen: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    orders: np.ndarray,
    grid: np.ndarray,
    blocks: np.ndarray,
) -> None:
    width = cells.corners.shape[1]
    first = np.zeros(3, np.int64)
    splines = np.ones((3, orders[2]))
    along = splines[2]
    flat = grid.ravel()
    for cell in chosen:
        corners = cells.corners[cell]
        for q in range(len(weights)):
            _splines_at(corners, points[q], orders, first, splines)
            value = 0.0
            for i in range(orders[0]):
                for j in range(orders[1]):
                    start = ((first[0] + i) * grid.shape[1] + first[1] + j) * grid.shape[2] + first[2]
                    value += splines[0, i] * splines[1, j] * _dot(flat, start, along, 0, orders[2])
            value *= cells.measures[cell] * weights[q]
            for m in range(width):
                for n in range(width):
                    blocks[cell, m, n] += value * points[q, m] * points[q, n]


@inner
def transfer(
    windows: Windows, u: np.ndarray, shape: tuple[int, int, int], grid: np.ndarray, to_grid: bool
) -> None:
    """Add Sᵀu to `grid`, or else S·grid to u. S has a window in each row, and `grid` is flattened."""
    lowest, shapes, starts, values = windows
    for hat in range(len(u)):
        offset = starts[hat]
        for i in range(lowest[hat, 0], lowest[hat, 0] + shapes[hat, 0]):
            for j in range(lowest[hat, 1], lowest[hat, 1] + shapes[hat, 1]):
                start = (i * shape[1] + j) * shape[2] + lowest[hat, 2]
                if to_grid:
                    _add_multiple(grid, start, u[hat], values, offset, shapes[hat, 2])
                else:
                    u[hat] += _dot(grid, start, values, offset, shapes[hat, 2])
                offset += shapes[hat, 2]


def self_interactions(windows: Windows, kernel: np.ndarray) -> np.ndarray:
    """w·(kernel ∗ w) for each window w, by Parseval's identity. The even kernel is given for offsets ≥ 0."""
    result = np.zeros(len(windows.shapes))
    axes = tuple(range(-kernel.ndim, 0))
    shapes, kinds = np.unique(windows.shapes[:, axes], axis=0, return_inverse=True)
    for kind, shape in enumerate(shapes):
        size = shape.prod()
        if size == 0:
            continue
        periodic = kernel[np.ix_(*(np.r_[0:side, side:0:-1] for side in shape))]
        symbol = fft.fftn(periodic).real.ravel() / periodic.size
        members = np.flatnonzero(kinds == kind)
        for hats in np.array_split(
            members, min(len(members) * periodic.size // _ENTRIES_AT_ONCE + 1, len(members))
        ):
            values = windows.values[windows.starts[hats, None] + np.arange(size)].reshape(-1, *shape)
            result[hats] = abs(fft.fftn(values, periodic.shape, axes).reshape(len(hats), -1)) ** 2 @ symbol
    return result
