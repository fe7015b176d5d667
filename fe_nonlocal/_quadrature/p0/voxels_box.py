"""A pair of voxels under a Box kernel, whose axes need not be the voxels'.

The overlap is trilinear on up to 27 boxes of offsets. The kernel clips each to a polytope, and in the cone
over each of its faces the radial integral is elementary.
"""

import math

import numpy as np

from fe_nonlocal._geometry.vectors import Vector, cross, minus, norm, point
from fe_nonlocal._jit import compiled, inlined, inner
from fe_nonlocal._quadrature.segments import NODES, WEIGHTS

# Where a trapezoid starts to rise, stops, starts to fall, and ends.
type Knots = tuple[float, float, float, float]


@inlined
def trapezoid_knots(shape: np.ndarray) -> Knots:
    """Where the overlap of two intervals, given as (offset, smaller size, larger size), has its kinks."""
    outer, middle = (shape[2] + shape[1]) / 2, (shape[2] - shape[1]) / 2
    noise = 1e-8 * shape[1]
    middle = middle if middle > noise else 0.0
    a = shape[0] - outer
    b = shape[0] - middle
    c = shape[0] + middle
    d = shape[0] + outer
    return a * (abs(a) > noise), b * (abs(b) > noise), c * (abs(c) > noise), d * (abs(d) > noise)


def box_kernel_weight(shape: np.ndarray, frame: np.ndarray, box: float, p: float) -> float:
    """∫ |z|^−p |K ∩ (L − z)| dz over max|zᵢ| < box."""
    knots = np.array([trapezoid_knots(axis) for axis in shape]) / box
    normals = np.vstack([np.eye(3), -np.eye(3), frame.T, -frame.T])
    total = 0.0
    for piece in np.ndindex(3, 3, 3):
        low, high = knots[range(3), piece], knots[range(3), np.add(piece, 1)]
        if (high > low).all():
            slope = 1.0 - np.array(piece)
            value = np.choose(piece, [-knots[:, 0], knots[:, 1] - knots[:, 0], knots[:, 3]])
            planes = np.column_stack([normals, np.concatenate([high, -low, np.ones(6)])])
            total += _polytope(planes, value, slope, p)
    return total * box ** (6 - p)


@compiled
def _polytope(planes: np.ndarray, value: np.ndarray, slope: np.ndarray, p: float) -> float:
    """∫ |z|^−p Π (value + slope·z) over {normal·z ≤ height}."""
    polygon = np.empty((20, 3))
    spare = np.empty((20, 3))
    total = 0.0
    for face in range(len(planes)):
        if planes[face, 3] == 0:
            continue
        _large_square(planes[face], polygon)
        count = 4
        for other in range(len(planes)):
            same = opposite = 0.0
            for k in range(4):
                same += abs(planes[other, k] - planes[face, k])
                opposite += abs(planes[other, k] + planes[face, k])
            if (same < 1e-9 and other < face) or opposite < 1e-9:  # counted already, or no volume
                count = 0
            elif same >= 1e-9:
                count = _clip(polygon, count, planes[other], spare)
                polygon, spare = spare, polygon
        for k in range(2, count):
            base = point(polygon, 0), point(polygon, k - 1), point(polygon, k)
            total += _cone(*base, planes[face, 3], value, slope, p)
    return total


@inner
def _large_square(plane: np.ndarray, out: np.ndarray) -> None:
    x, y, z = plane[0], plane[1], plane[2]
    a = (-y, x, 0.0) if abs(z) < 0.7 else (0.0, -z, y)
    b = cross((x, y, z), a)
    for corner, (s, t) in enumerate(((-3, -3), (3, -3), (3, 3), (-3, 3))):
        for axis in range(3):
            out[corner, axis] = plane[3] * plane[axis] + s * a[axis] + t * b[axis]


@inner
def _clip(polygon: np.ndarray, count: int, plane: np.ndarray, out: np.ndarray) -> int:
    kept = 0
    for k in range(count):
        a, b = polygon[k], polygon[(k + 1) % count]
        above_a = a[0] * plane[0] + a[1] * plane[1] + a[2] * plane[2] - plane[3]
        above_b = b[0] * plane[0] + b[1] * plane[1] + b[2] * plane[2] - plane[3]
        if above_a <= 0:
            for axis in range(3):
                out[kept, axis] = a[axis]
            kept += 1
        if above_a * above_b < 0:
            for axis in range(3):
                out[kept, axis] = a[axis] + above_a / (above_a - above_b) * (b[axis] - a[axis])
            kept += 1
    return kept


@inner
def _cone(
    a: Vector, b: Vector, c: Vector, height: float, value: np.ndarray, slope: np.ndarray, p: float
) -> float:
    """The part of `_polytope` between the origin and the triangle abc, which lies at that height."""
    u = minus(b, a)
    v = minus(c, b)
    area = norm(cross(u, v))
    size = norm(u) + norm(v)
    distance = max(abs(height), norm(a) - size)
    panels = int(min(1 + size / (2 * distance), 24))
    total = 0.0
    for i in range(10 * panels):
        s = (i // 10 + NODES[10, i % 10]) / panels
        for j in range(10 * panels):
            t = s * (j // 10 + NODES[10, j % 10]) / panels
            w0, w1, w2, w3 = 1.0, 0.0, 0.0, 0.0  # the overlap's parts of degree 0 to 3 in z
            r2 = 0.0
            for axis in range(3):
                z = a[axis] + s * u[axis] + t * v[axis]
                r2 += z * z
                fixed = value[axis]
                linear = slope[axis] * z
                w0, w1, w2, w3 = w0 * fixed, w1 * fixed + w0 * linear, w2 * fixed + w1 * linear, w2 * linear
            # z/r³ has no net flux, so removing it from the first term keeps that finite at p = 3.
            logarithm = math.log(r2) / 2
            first = logarithm if p == 3 else math.expm1((3 - p) * logarithm) / (3 - p)
            radial = w0 * first / r2**1.5 + (w1 / (4 - p) + w2 / (5 - p) + w3 / (6 - p)) * r2 ** (-p / 2)
            total += s * WEIGHTS[10, i % 10] * WEIGHTS[10, j % 10] * radial
    return total * area * height / panels**2
