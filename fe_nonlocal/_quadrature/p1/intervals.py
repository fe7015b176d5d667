"""P1 on intervals with any p: Gauss rules on each pair of cells, whose points are difference quotients."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fe_nonlocal._geometry.intervals import IntervalPairs, ordered_pairs, stretch
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._jit import compiled, inlined, inner
from fe_nonlocal._kernels.radial import lookup
from fe_nonlocal._operators.rows.blocks import BlockRows
from fe_nonlocal._operators.rows.format import Rows
from fe_nonlocal._operators.rows.operator import BYTES_PER_NORMAL
from fe_nonlocal._quadrature.effort import interval_resolution
from fe_nonlocal._quadrature.segments import MAX_ORDER, NODES, WEIGHTS, next_piece
from fe_nonlocal._quadrature.task import Task

_ROWS_AT_ONCE = 1 << 18
_BYTES_PER_ROW = 40.0  # its coefficients and weight, and a share of its block and of the matrices
# Relative to the cells: a gap that is only rounding, and a distance at which slopes add nothing to a jump.
_TOUCHING = 1e-9
_SHORTEST = 1e-8


class _Rule(NamedTuple):
    """Tables, where to cut, and the number of points across a pair.

    The tables are of φ; of ∫∫φ and ∫ rφ from the origin; and of r^p ∫ r^(1−p) φ from the origin.
    """

    tables: np.ndarray
    breaks: np.ndarray
    resolution: int


class _Output(NamedTuple):
    coefficients: np.ndarray
    weights: np.ndarray


class IntervalQuotients:
    """An `OperatorSource` on the patch's points.

    The kink of |·| makes the error fall like `resolution`⁻², the number of points across a pair.
    """

    def __init__(self, patch: Patch, task: Task) -> None:
        density = task.density
        resolution = interval_resolution(task.domain.cell_count, task.p, task.accuracy)
        self.pairs = ordered_pairs(patch, density.reach)
        phi = density.phi
        tables = [
            phi.table(),
            phi.from_origin().from_origin().table(),
            phi.times_power(1).from_origin().table(0),
            phi.times_power(1 - min(task.p, 2)).from_origin().times_power(min(task.p, 2)).table(0),
        ]
        self.rule = _Rule(np.array(tables), density.breaks, resolution)
        self.starts = _rows(self.pairs, self.rule, _Output(np.zeros((1, 3, 0)), np.zeros(0)))
        self.count = int(self.starts[-1])
        self.size = len(patch.points)
        self.bytes_each = _BYTES_PER_ROW + BYTES_PER_NORMAL * task.components

    def operator(self, parts: Iterable[Rows]) -> BlockRows:
        """Each cell's right end comes first: rows are relative to the end that faces the other cell."""
        return BlockRows(self.pairs.cells[:, ::-1], self.size, parts)

    def parts(self) -> Iterator[Rows]:
        cells, ends, left, right = self.pairs
        first = 0
        while first < len(left):
            last = min(int(np.searchsorted(self.starts, self.starts[first] + _ROWS_AT_ONCE)), len(left))
            count = self.starts[last] - self.starts[first]
            pairs = IntervalPairs(cells, ends, left[first:last], right[first:last])
            out = _Output(np.empty((1, 3, count)), np.empty(count))
            yield Rows(pairs.left, pairs.right, _rows(pairs, self.rule, out), *out)
            first = last


@inlined
def _gauss(k: int, points: int) -> tuple[float, float]:
    """Point k of a composite rule on (0, 1). `points` comes from `_rounded`."""
    order = min(points, MAX_ORDER)
    panels = points // order
    return (k // order + NODES[order, k % order]) / panels, WEIGHTS[order, k % order] / panels


@inlined
def _rounded(points: float, fewest: int) -> int:
    whole = max(math.ceil(points), fewest)
    return whole if whole <= MAX_ORDER else MAX_ORDER * round(whole / MAX_ORDER)


@inner
def _put(out: _Output, row: int, back: float, near: float, far: float, weight: float) -> int:
    """Rows are relative to the left cell's right end. With no room in `out` they are only counted."""
    coefficients, weights = out
    if len(weights):
        coefficients[0, 0, row] = -back
        coefficients[0, 1, row] = far
        coefficients[0, 2, row] = near
        weights[row] = weight
    return row + 1


@compiled
def _rows(pairs: IntervalPairs, rule: _Rule, out: _Output) -> np.ndarray:
    """Returns the first row of each pair, and then the number of all."""
    cells, ends, left, right = pairs
    starts = np.zeros(len(left) + 1, np.int64)
    for pair in range(len(left)):
        i = left[pair]
        j = right[pair]
        row = starts[pair]
        a, b = ends[i, 1] - ends[i, 0], ends[j, 1] - ends[j, 0]
        if i == j:
            row = _put(out, row, 1 / a, 0.0, 0.0, 2 * lookup(rule.tables[1], a * a))
        elif cells[i, 1] == cells[j, 0]:
            row = _neighbours(a, b, rule, out, row)
        else:
            row = _apart(a, b, max(ends[j, 0] - ends[i, 1], 0.0), rule, out, row)
        starts[pair + 1] = row
    return starts


@inner
def _neighbours(a: float, b: float, rule: _Rule, out: _Output, row: int) -> int:
    """The quotient depends only on the part λ of the distance that lies in the left cell."""
    tables, breaks, resolution = rule
    reach = min(breaks[-1], a + b)
    cuts = 0.0, max(1 - b / reach, 0.0), min(a / reach, 1.0), 1.0
    for piece in range(3):
        length = cuts[piece + 1] - cuts[piece]
        points = _rounded(4 * resolution * math.sqrt(length), 4) if length > 1e-14 else 0
        for k in range(points):
            node, weight = _gauss(k, points)
            part = cuts[piece] + length * node
            mass = lookup(tables[2], min(a / part, b / (1 - part), reach) ** 2)
            row = _put(out, row, part / a, 0.0, (1 - part) / b, 2 * length * weight * mass)
    return row


@inner
def _apart(a: float, b: float, gap: float, rule: _Rule, out: _Output, row: int) -> int:
    tables, breaks, resolution = rule
    for index in range(3):
        start, length = stretch(a, b, index)
        length = min(length, breaks[-1] - gap - start)
        done = 0.0
        if index == 0 and gap < _TOUCHING * length:
            # Across a slit the quotient grows like 1/r. One row stands for all the shortest distances.
            gap = 0.0
            done = r = _SHORTEST * length
            weight = 2 * lookup(tables[3], r * r)
            row = _put(out, row, 0.5 / a, 1 / r - 0.5 / b, 0.5 / b, weight)
        while done < length and length > 1e-12 * min(a, b, breaks[-1]):
            end, order = next_piece(breaks, 0.0, gap + start, length, done)
            points = _rounded(resolution * math.sqrt((end - done) / (gap + start + end)), (order + 1) // 2)
            for k in range(points):
                node, weight = _gauss(k, points)
                shift = start + done + (end - done) * node
                r = gap + shift
                low = max(0.0, shift - b)
                high = min(a, shift)
                weight *= 2 * (end - done) * (high - low) * lookup(tables[0], r * r)
                for m in range(points):
                    across, share = _gauss(m, points)
                    back = low + (high - low) * across
                    forward = (shift - back) / b
                    row = _put(out, row, back / (a * r), (1 - forward) / r, forward / r, weight * share)
            done = end
    return row
