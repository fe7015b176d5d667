"""P0 on triangles in space, at straight-line distance. A quadrilateral counts as two triangles.

The integral from a point over a triangle is exact; a Gauss rule covers the smaller triangle. Where the two
touch, scaling about a shared vertex integrates the singularity out [Duffy1982], and leaves parts that do
not touch.
"""

import math

import numpy as np

from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._geometry.vectors import Vector, between, corner, cross, dot, minus, norm
from fe_nonlocal._jit import compiled, inlined, inner
from fe_nonlocal._kernels.radial import lookup
from fe_nonlocal._operators.pairs.pair_sum import Pairs
from fe_nonlocal._quadrature.p0.weights import weigh_pairs
from fe_nonlocal._quadrature.segments import MAX_ORDER, NODES, WEIGHTS, next_piece, segment_moments
from fe_nonlocal._quadrature.task import Task

type Triangle = tuple[Vector, Vector, Vector]

_APART, _VERTEX, _EDGE, _EDGE_LINE = range(4)

_DEFAULT_ACCURACY = 1e-4
# The horizon puts a kink into the outer integrand, so n Gauss points leave an error of about (this / n)².
_ERROR_CONSTANT = 0.045


def pair_weights(patch: Patch, task: Task) -> Pairs:
    density = task.density
    triangles = [[0, 1, 2], [1, 3, 2]] if patch.cell_type == "quadrilateral" else [[0, 1, 2]]
    corners = patch.points[patch.cells[:, triangles].reshape(-1, 3)]
    parts = len(triangles)
    gamma = density.phi.times_power(-task.p)
    once = gamma.times_power(3).from_origin().times_power(-4)
    twice = once.times_power(2).from_origin().times_power(-3)
    fluxes = [function.times_power(1).to_infinity().table() for function in (gamma, once, twice)]
    tables = np.array([*fluxes, twice.table()])
    accuracy = task.accuracy or _DEFAULT_ACCURACY
    order = int(np.clip(math.ceil(_ERROR_CONSTANT * accuracy**-0.5), 4, MAX_ORDER))

    def integrals(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        weights = np.zeros(len(rows))
        for a, b in np.ndindex(parts, parts):
            weights += _weights(corners, parts * rows + a, parts * columns + b, tables, density.breaks, order)
        return weights

    return weigh_pairs(patch, density.reach, integrals)


@inlined
def _double_area(a: Vector, b: Vector, c: Vector) -> float:
    return norm(cross(minus(b, a), minus(c, a)))


@inner
def _distance(x: Vector, target: Triangle) -> tuple[float, bool]:
    """From x to a triangle, and whether x lies over it. A segment is a triangle with a repeated vertex."""
    normal = cross(minus(target[1], target[0]), minus(target[2], target[0]))
    over = target[1] != target[2]
    nearest = math.inf
    for side in range(3):
        start, along = minus(target[side], x), minus(target[(side + 1) % 3], target[side])
        if dot(along, along) > 0:
            t = min(max(-dot(start, along) / dot(along, along), 0.0), 1.0)
            nearest = min(nearest, norm(minus(between(target[side], target[(side + 1) % 3], t), x)))
            over = over and dot(cross(start, along), normal) >= 0
    return (abs(dot(minus(target[0], x), normal)) / norm(normal) if over else nearest), over


@inner
def _from_point(x: Vector, target: Triangle, table: np.ndarray, breaks: np.ndarray) -> float:
    """∫ f(|x − y|) dy over the target. For a triangle, `table` holds ∫ᵣ^∞ f s ds; for a segment, f."""
    if target[1] == target[2]:
        start, along = minus(target[0], x), minus(target[1], target[0])
        length = norm(along)
        height = norm(cross(start, along)) / length
        return segment_moments(table, breaks, height * height, dot(start, along) / length, length)[0]
    normal = cross(minus(target[1], target[0]), minus(target[2], target[0]))
    double_area = norm(normal)
    height = abs(dot(minus(target[0], x), normal)) / double_area
    distance, _ = _distance(x, target)
    # Beside the triangle any constant has no net flux, and one taken near r = 0 would cancel digits.
    centre = lookup(table, (height if height > 1e-3 * distance else distance) ** 2)
    total = 0.0
    for side in range(3):
        start, along = minus(target[side], x), minus(target[(side + 1) % 3], target[side])
        length = norm(along)
        inward = dot(cross(start, along), normal) / (double_area * length)
        first = dot(start, along) / length
        done = 0.0 if abs(inward) > 1e-9 * length else length
        while done < length:
            end, order = next_piece(breaks, height**2 + inward**2, first, length, done)
            order = (2 * order + 2) // 3
            for k in range(order):
                flat2 = inward**2 + (first + done + (end - done) * NODES[order, k]) ** 2
                weight = inward * (end - done) * WEIGHTS[order, k]
                total += weight * (centre - lookup(table, flat2 + height**2)) / flat2
            done = end
    return total


@inner
def _from_edge(
    a: Vector, b: Vector, target: Triangle, table: np.ndarray, breaks: np.ndarray, order: int
) -> float:
    """The mean of `_from_point` over the edge from a to b."""
    length = norm(minus(b, a))
    total = done = 0.0
    while done < 1:
        step = min(1 - done, max(0.7 * _distance(between(a, b, done), target)[0] / length, 1e-6))
        for k in range(order):
            x = between(a, b, done + step * NODES[order, k])
            total += step * WEIGHTS[order, k] * _from_point(x, target, table, breaks)
        done += step * (1 + 1e-15)
    return total


@inner
def _triangle(corners: np.ndarray, cell: int, other: int) -> tuple[Triangle, int]:
    """The cell with the vertices that it shares with `other` first, and their number.

    The order follows from the geometry, so that the result does not depend on numbering.
    """
    centre = between(
        between(corner(corners, cell, 0), corner(corners, cell, 1), 0.5), corner(corners, cell, 2), 1 / 3
    )
    keys = (0.0, 0.0, 0.0)
    shared = 0
    for k in range(3):
        vertex = corner(corners, cell, k)
        is_shared = False
        for m in range(3):
            is_shared |= vertex == corner(corners, other, m)
        shared += is_shared
        keys = keys[1], keys[2], (-1.0 if is_shared else 1.0) * norm(minus(vertex, centre))
    low = 0 if keys[0] <= min(keys[1], keys[2]) else 1 if keys[1] <= keys[2] else 2
    middle, high = (low + 1) % 3, (low + 2) % 3
    if keys[middle] > keys[high]:
        middle, high = high, middle
    return (corner(corners, cell, low), corner(corners, cell, middle), corner(corners, cell, high)), shared


@compiled
def _weights(
    corners: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    tables: np.ndarray,
    breaks: np.ndarray,
    order: int,
) -> np.ndarray:
    weights = np.zeros(len(rows))
    stack = np.empty((64, 3, 3))
    for pair in range(len(rows)):
        one, shared = _triangle(corners, rows[pair], columns[pair])
        two, _ = _triangle(corners, columns[pair], rows[pair])
        area_one, area_two = _double_area(*one), _double_area(*two)
        if shared == 0:
            if area_one < area_two * (1 + 1e-6):
                weights[pair] += _apart(one, two, tables[_APART], breaks, order, stack)
            if area_two < area_one * (1 + 1e-6):
                both = area_one < area_two * (1 + 1e-6)  # equal sizes: neither is preferred
                weights[pair] += _apart(two, one, tables[_APART], breaks, order, stack)
                weights[pair] /= 2 if both else 1
            continue
        for near, far, area, far_area in ((one, two, area_one, area_two), (two, one, area_two, area_one)):
            if shared == 1:
                weights[pair] += area * _from_edge(near[1], near[2], far, tables[_VERTEX], breaks, order)
                continue
            a, b = one[0], one[1]
            tip = _from_point(near[2], far, tables[_EDGE], breaks)
            side = _from_edge(b, near[2], (a, far[2], far[2]), tables[_EDGE_LINE], breaks, MAX_ORDER)
            weights[pair] += area * (tip + far_area / norm(minus(far[2], a)) * side)
    return weights


@inner
def _apart(
    source: Triangle, target: Triangle, table: np.ndarray, breaks: np.ndarray, order: int, stack: np.ndarray
) -> float:
    """Bisect the source until each part is small beside its distance and the horizon."""
    reach = breaks[-1]
    smallest = norm(minus(source[2], source[1])) / 256
    for k in range(3):
        for axis in range(3):
            stack[0, k, axis] = source[k][axis]
    total = 0.0
    depth = 1
    while depth:
        depth -= 1
        a, b, c = corner(stack, depth, 0), corner(stack, depth, 1), corner(stack, depth, 2)
        for _ in range(2):
            if norm(minus(b, c)) * (1 + 1e-9) < max(norm(minus(a, b)), norm(minus(a, c))):
                a, b, c = b, c, a
        size = norm(minus(b, c))
        middle = between(b, c, 0.5)
        distance, _ = _distance(between(middle, a, 1 / 3), target)
        if distance >= reach + 2 * size / 3:
            continue
        if size > max(min(1.5 * distance, reach), smallest) and depth < len(stack) - 2:
            for end in (b, c):
                for axis in range(3):
                    stack[depth, 0, axis] = middle[axis]
                    stack[depth, 1, axis] = a[axis]
                    stack[depth, 2, axis] = end[axis]
                depth += 1
            continue
        area = _double_area(a, b, c)
        for i in range(order):
            for j in range(order):
                x = between(a, between(b, c, NODES[order, j]), NODES[order, i])
                if _distance(x, target)[0] < reach:
                    weight = area * NODES[order, i] * WEIGHTS[order, i] * WEIGHTS[order, j]
                    total += weight * _from_point(x, target, table, breaks)
    return total
