"""Vectors in space as tuples, which compiled code keeps in registers."""

import math

import numpy as np

from fe_nonlocal._jit import inlined, inner

type Vector = tuple[float, float, float]
type Frame = tuple[Vector, Vector, Vector]


@inlined
def corner(corners: np.ndarray, cell: int, vertex: int) -> Vector:
    return corners[cell, vertex, 0], corners[cell, vertex, 1], corners[cell, vertex, 2]


@inlined
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def between(a: Vector, b: Vector, t: float) -> Vector:
    return a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1]), a[2] + t * (b[2] - a[2])


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@inlined
def unit(a: Vector) -> Vector:
    length = norm(a)
    return a[0] / length, a[1] / length, a[2] / length


@inlined
def combine(frame: Frame, a: float, b: float, c: float) -> Vector:
    u, v, w = frame
    return a * u[0] + b * v[0] + c * w[0], a * u[1] + b * v[1] + c * w[1], a * u[2] + b * v[2] + c * w[2]


@inner
def orthonormal(a: Vector, b: Vector, c: Vector) -> Frame:
    """By Gram–Schmidt."""
    a = unit(a)
    b = unit(_without(b, a))
    return a, b, unit(_without(_without(c, a), b))


@inlined
def _without(v: Vector, axis: Vector) -> Vector:
    along = dot(v, axis)
    return v[0] - along * axis[0], v[1] - along * axis[1], v[2] - along * axis[2]


@inlined
def point(points: np.ndarray, index: int) -> Vector:
    return points[index, 0], points[index, 1], points[index, 2]


@inlined
def scaled(a: Vector, factor: float) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]
