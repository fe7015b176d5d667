"""Integration over the lines that cross two edges in the plane, by direction and offset.

This is the Blaschke–Petkantschin formula [Santalo2004]. It serves `Box`, which has no radial potential:
along a line the kernel is one-dimensional, and the box ends at one point.
"""

import math
from typing import NamedTuple

import numpy as np

from fe_nonlocal._jit import inlined, inner
from fe_nonlocal._kernels.density import LineKernel, Support, cut_k2, reach_along
from fe_nonlocal._kernels.radial import lookup
from fe_nonlocal._quadrature.segments import (
    CLOSEST,
    MAX_ORDER,
    NODES,
    WEIGHTS,
    gauss_order,
    radial_rule,
    rule_buffer,
)

# A bundle is the parallel lines of one direction from e to e′. On them the positions s on e and τ on e′,
# in (0, 1), and the distance r are linear in the offset; r grows from the first line to the last.
WEIGHT, COS, SIN, END, S0, S1, TAU0, TAU1, R0, R1 = range(10)

# Angles are cut at the corners of the box and of the parallelogram of x − y, and where their sides cross.
_MOST_CUTS = 48
# The pieces are bisected toward a pole; this bounds the number that two edges can need.
_MOST_BISECTIONS = 512
# A narrower gap between two edges, over their length, is too uncertain to tell on which side it lies.
_NARROWEST = 1e-11


class Workspace(NamedTuple):
    """Room for the cuts in angle, the bundles and a radial rule."""

    angles: np.ndarray
    bundles: np.ndarray
    rule: np.ndarray


class _EdgePair(NamedTuple):
    """e′ starts at (x, y) from the start of e. Their directions are (tx, ty) and (vx, vy)."""

    x: float
    y: float
    tx: float
    ty: float
    vx: float
    vy: float


def workspace(breaks: np.ndarray) -> Workspace:
    room = np.empty((MAX_ORDER * (_MOST_CUTS + _MOST_BISECTIONS), 10))
    return Workspace(np.empty(_MOST_CUTS), room, rule_buffer(breaks))


@inner
def bundles(edges: np.ndarray, e: int, f: int, kernel: LineKernel, seam: float, work: Workspace) -> int:
    """Fill the workspace with the bundles from edge e to edge f; return their number.

    Edges that are closer than `seam` lie on one line.
    """
    angles, out, _ = work
    support = kernel.support
    x, y = edges[f, 0] - edges[e, 0], edges[f, 1] - edges[e, 1]
    tx = edges[e, 2]
    ty = edges[e, 3]
    vx = edges[f, 2]
    vy = edges[f, 3]
    size = max(edges[e, 4], edges[f, 4])
    mx, my = x + (vx - tx) / 2, y + (vy - ty) / 2
    if math.sqrt(mx * mx + my * my) >= support.reach + (edges[e, 4] + edges[f, 4]) / 2:
        return 0
    if edges[e, 4] >= edges[f, 4]:
        height = max(abs(x * ty - y * tx), abs((x + vx) * ty - (y + vy) * tx)) / size
    else:
        height = max(abs(x * vy - y * vx), abs((x - tx) * vy - (y - ty) * vx)) / size
    low = x * tx + y * ty
    high = (x + vx) * tx + (y + vy) * ty
    overlap = (min(max(low, high), tx * tx + ty * ty) - max(min(low, high), 0.0)) / edges[e, 4]
    on_one_line = height < 2 * seam + _NARROWEST * size and overlap > 2 * seam + _NARROWEST * size
    if on_one_line:
        mx = ty  # directions leave e on its right
        my = -tx
    elif height < 1e-14 * size:
        return 0
    norm = math.sqrt(mx * mx + my * my)
    mx, my = (mx / norm, my / norm) if norm > 0 else (1.0, 0.0)
    geometry = _EdgePair(x, y, tx, ty, vx, vy)
    cuts = _cut_angles(geometry, mx, my, on_one_line, support.half_width, angles)

    count = 0
    for piece in range(cuts - 1):
        low, high = angles[piece], angles[piece + 1]
        if high - low < 1e-15:
            continue
        if not _bundle(geometry, mx, my, (low + high) / 2, on_one_line, support, out[count]):
            continue
        # A line through a vertex of one edge meets the other ever further off as it turns parallel to it.
        pole_e = pole_f = math.inf
        for side in range(2):
            if 1e-13 * size < out[count, R0 + side] < out[count, END]:
                if 0 < out[count, S0 + side] < 1:
                    pole_e = _angle(mx, my, tx, ty)
                if 0 < out[count, TAU0 + side] < 1:
                    pole_f = _angle(mx, my, vx, vy)
        while low < high and count + MAX_ORDER < len(out):
            step = high - low
            while True:
                ratio = min(_clearance(pole_e, low, step), _clearance(pole_f, low, step), 1 + 1.5 / step)
                if ratio >= CLOSEST or step < 1e-13:
                    break
                step /= 2
            order = gauss_order(ratio)
            for k in range(order):
                angle = low + step * NODES[order, k]
                if _bundle(geometry, mx, my, angle, on_one_line, support, out[count]):
                    out[count, WEIGHT] *= step * WEIGHTS[order, k]
                    count += 1
            low = high if step == high - low else low + step
    return count


@inlined
def _angle(mx: float, my: float, x: float, y: float) -> float:
    return math.atan2(mx * y - my * x, mx * x + my * y)


@inlined
def _clearance(pole: float, low: float, step: float) -> float:
    if pole == math.inf:
        return math.inf
    offset = pole - low - step / 2
    return 2 * abs(offset - math.pi * np.rint(offset / math.pi)) / step


@inner
def _cut_angles(
    geometry: _EdgePair, mx: float, my: float, on_one_line: bool, half_width: float, angles: np.ndarray
) -> int:
    """The directions, measured from (mx, my), between which a bundle changes analytically."""
    x, y, tx, ty, vx, vy = geometry
    corners = ((x, y), (x + vx, y + vy), (x + vx - tx, y + vy - ty), (x - tx, y - ty))
    tiny2 = 1e-28 * max(tx * tx + ty * ty, vx * vx + vy * vy)
    # Edges that cross have lines in all directions.
    angles[1] = math.pi / 2 if on_one_line else math.pi
    angles[0] = -angles[1]
    count = 2
    for side in range(0 if on_one_line else 4):
        ax, ay = corners[side]
        dx, dy = corners[(side + 1) % 4][0] - ax, corners[(side + 1) % 4][1] - ay
        if ax * ax + ay * ay > tiny2:
            angles[count] = _angle(mx, my, ax, ay)
            count += 1
        for crossing in range(4):
            wall = half_width if crossing & 1 else -half_width
            along = (wall - ax) / dx if crossing < 2 else (wall - ay) / dy
            if 0 < along < 1:
                angles[count] = _angle(mx, my, ax + along * dx, ay + along * dy)
                count += 1
    for diagonal in range(4):
        angles[count] = _angle(mx, my, 1.0 if diagonal & 1 else -1.0, 1.0 if diagonal & 2 else -1.0)
        count += not on_one_line or abs(angles[count]) < math.pi / 2
    for i in range(1, count):
        while i > 0 and angles[i] < angles[i - 1]:
            angles[i], angles[i - 1] = angles[i - 1], angles[i]
            i -= 1
    return count


@inner
def _bundle(
    geometry: _EdgePair,
    mx: float,
    my: float,
    angle: float,
    on_one_line: bool,
    support: Support,
    out: np.ndarray,
) -> bool:
    """Describe the lines of one direction in `out`, with their width as the weight; False if none."""
    x, y, tx, ty, vx, vy = geometry
    cos = math.cos(angle)
    sin = math.sin(angle)
    cos, sin = mx * cos - my * sin, my * cos + mx * sin
    e1, f0 = cos * ty - sin * tx, cos * y - sin * x
    f1 = f0 + (cos * vy - sin * vx)
    low = max(min(0.0, e1), min(f0, f1))
    high = min(max(0.0, e1), max(f0, f1))
    if high <= low:
        return False
    s0 = low / e1
    s1 = high / e1
    tau0 = (low - f0) / (f1 - f0)
    tau1 = (high - f0) / (f1 - f0)
    r0 = r1 = 0.0
    if not on_one_line:
        r0 = cos * (x + tau0 * vx - s0 * tx) + sin * (y + tau0 * vy - s0 * ty)
        r1 = cos * (x + tau1 * vx - s1 * tx) + sin * (y + tau1 * vy - s1 * ty)
        if r0 > r1:
            s0, s1, tau0, tau1, r0, r1 = s1, s0, tau1, tau0, r1, r0
        if r1 <= 0:
            return False
        if r0 < 0:  # the edges cross
            behind = r0 / (r0 - r1)
            low += behind * (high - low)
            s0 += behind * (s1 - s0)
            tau0 += behind * (tau1 - tau0)
            r0 = 0.0
    end = reach_along(support, cos, sin, 0.0)
    if r0 >= end:
        return False
    part = (end - r0) / (r1 - r0) if r1 > end else 1.0
    out[WEIGHT] = (high - low) * part
    out[COS] = cos
    out[SIN] = sin
    out[END] = end
    out[S0] = s0
    out[TAU0] = tau0
    out[R0] = r0
    out[S1] = s0 + part * (s1 - s0) if r1 > end else s1
    out[TAU1] = tau0 + part * (tau1 - tau0) if r1 > end else tau1
    out[R1] = min(r1, end)
    return True


@inlined
def rule_across(bundle: np.ndarray, breaks: np.ndarray, rule: np.ndarray) -> int:
    """Fill `rule` with positions in (0, 1) across a bundle, and weights that add up to 1."""
    length = bundle[R1] - bundle[R0]
    if length <= 1e-12 * bundle[R1]:
        for k in range(2):
            rule[k, 0] = NODES[2, k]
            rule[k, 1] = WEIGHTS[2, k]
        return 2
    count = radial_rule(breaks, bundle[R0], length, rule)
    for k in range(count):
        rule[k, 0] /= length
        rule[k, 1] /= length
    return count


@inner
def chord_integral(
    edges: np.ndarray, e: int, f: int, kernel: LineKernel, seam: float, work: Workspace
) -> float:
    """∫ sign(n·ω) sign(n′·ω) k₂(r) over the lines from e to f: it stands in for (n·n′) ∫∫ G."""
    potentials, breaks, _ = kernel
    _, found, rule = work
    total = 0.0
    for index in range(bundles(edges, e, f, kernel, seam, work)):
        bundle = found[index]
        end = bundle[END]
        k1_end, k2_end = lookup(potentials[0], end * end), lookup(potentials[1], end * end)
        mean = 0.0
        for k in range(rule_across(bundle, breaks, rule)):
            r = bundle[R0] + rule[k, 0] * (bundle[R1] - bundle[R0])
            mean += rule[k, 1] * cut_k2(potentials, r, end, k1_end, k2_end)
        agree = leaves_right(edges, e, bundle) == leaves_right(edges, f, bundle)
        total += bundle[WEIGHT] * (mean if agree else -mean)
    return total


@inlined
def leaves_right(edges: np.ndarray, e: int, bundle: np.ndarray) -> bool:
    """Whether the bundle crosses edge e from its left to its right."""
    return bundle[COS] * edges[e, 3] - bundle[SIN] * edges[e, 2] > 0
