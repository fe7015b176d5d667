"""P1 on tetrahedra with any p: a positive rule whose points are difference quotients.

Each cell shoots rays by a quasi-Monte Carlo rule in x, the direction and the kernel's mass along the ray.
Only the mass inside the domain is sampled, so neither the horizon nor the boundary makes the integrand jump.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from fe_nonlocal._geometry import tracing
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._geometry.tracing import Batch, Path, Tetrahedra
from fe_nonlocal._geometry.vectors import Vector, combine, corner, orthonormal, plus
from fe_nonlocal._jit import compiled, inner
from fe_nonlocal._kernels.density import SPHERE_AREA, MassCurve, Support, interpolate, reach_along
from fe_nonlocal._operators.rows.blocks import BlockRows
from fe_nonlocal._operators.rows.format import Rows
from fe_nonlocal._operators.rows.operator import BYTES_PER_NORMAL
from fe_nonlocal._quadrature.effort import averaged_cells, samples_per_cell
from fe_nonlocal._quadrature.lattice import Lattice, baker, cell_shifts, lattice, next_prime, periodic
from fe_nonlocal._quadrature.task import Task
from fe_nonlocal._threads import map_batches

# Each part of the rule costs some work on all cells, so on large meshes the parts grow with the mesh.
_ROWS_AT_ONCE = 1 << 18
_ROWS_AT_ONCE_PER_CELL = 16
_BYTES_PER_ROW = 44.0  # with a block for every two rows


class RayQuotients:
    """An `OperatorSource` on the patch's points."""

    def __init__(self, patch: Patch, task: Task) -> None:
        density = task.density
        self.tracer = tracing.Tracer(patch, density.reach)
        self.size = len(patch.points)
        self.shifts = cell_shifts(patch.points[self.tracer.cells], task.domain.centroid)
        self.curve = density.mass_curve()
        self.support = density.support
        self.per_cell = next_prime(
            samples_per_cell("tetrahedron", averaged_cells(task), task.p, task.accuracy)
        )
        self.count = patch.owned * self.per_cell
        self.bytes_each = _BYTES_PER_ROW + BYTES_PER_NORMAL * task.components

    def operator(self, parts: Iterable[Rows]) -> BlockRows:
        return BlockRows(self.tracer.cells, self.size, parts)

    def parts(self) -> Iterator[Rows]:
        tracer = self.tracer
        rule = Lattice(*lattice(6, self.per_cell), self.shifts)
        shares = tracer.volumes * SPHERE_AREA[3] / self.per_cell
        at_once = max(_ROWS_AT_ONCE, _ROWS_AT_ONCE_PER_CELL * len(tracer.cells))

        def shoot(first: int, batch: Batch) -> Rows:
            count = min(at_once, self.per_cell - first)
            rows = _rows(tracer.mesh, batch, rule, first, count, self.curve, self.support)
            first_cells, second_cells, starts, coefficients, masses = rows
            starts = starts[: len(first_cells) + 1].copy()
            weights = masses * np.repeat(shares[first_cells], np.diff(starts))
            return Rows(first_cells.copy(), second_cells.copy(), starts, coefficients, weights)

        for first in range(0, self.per_cell, at_once):
            yield from map_batches(partial(shoot, first), tracer.batches(max(at_once // self.per_cell, 1)))


@inner
def _draw(rule: Lattice, cell: int, sample: int) -> tuple[Vector, Vector, float]:
    """A direction, the barycentric coordinates of x but the first, and a fraction of the ray's mass."""
    angle = 2 * math.pi * periodic(rule, cell, sample, 0)
    height = 2 * baker(rule, cell, sample, 4) - 1
    radius = math.sqrt(1 - height * height)
    direction = radius * math.cos(angle), radius * math.sin(angle), height
    out = math.sqrt(baker(rule, cell, sample, 2))
    across = baker(rule, cell, sample, 3)
    depth = baker(rule, cell, sample, 5) ** (1 / 3)
    position = depth * (1 - out), depth * out * (1 - across), depth * out * across
    return direction, position, baker(rule, cell, sample, 1)


@inner
def _place(path: Path, count: int, part: float, radii: np.ndarray, masses: np.ndarray) -> tuple[float, float]:
    """The radius before which `part` of a ray's mass inside the domain lies, and that whole mass."""
    spans = path.spans
    inside = interpolate(spans[count - 1, 1], radii, masses)
    for k in range(1, count):
        if spans[k, 0] > spans[k - 1, 1]:
            inside -= interpolate(spans[k, 0], radii, masses) - interpolate(spans[k - 1, 1], radii, masses)
    target = part * inside
    for k in range(1, count):
        if spans[k, 0] > spans[k - 1, 1]:
            before_gap = interpolate(spans[k - 1, 1], radii, masses)
            if target > before_gap:
                target += interpolate(spans[k, 0], radii, masses) - before_gap
    return interpolate(target, masses, radii), inside


@compiled
def _rows(
    mesh: Tetrahedra,
    batch: Batch,
    rule: Lattice,
    first_sample: int,
    per_cell: int,
    curve: MassCurve,
    support: Support,
) -> Rows:
    """The rays of a batch of cells, each weighted by the kernel's mass along it."""
    corners = mesh.corners
    first_cell, outer_starts, outer = batch
    radii, masses = curve
    size = len(corners)
    total = (len(outer_starts) - 1) * per_cell
    first = np.empty(total, np.int32)
    second = np.empty(total, np.int32)
    starts = np.zeros(total + 1, np.int32)
    coefficients = np.empty((1, 7, total), np.float32)
    weights = np.empty(total)
    path = Path(np.empty(size, np.int32), np.empty((size, 2)))
    # One cell's rays, in the order in which they are drawn.
    landed = np.empty(per_cell, np.int32)
    drawn = np.empty((per_cell, 7), np.float32)
    drawn_masses = np.empty(per_cell)
    tally = np.zeros(size, np.int32)
    blocks = 0
    for index in range(len(outer_starts) - 1):
        cell = first_cell + index
        first_block = blocks
        entrances = outer[outer_starts[index] : outer_starts[index + 1]]
        is_free = len(entrances) == 0 and not support.is_box
        entrances = entrances[: tracing.facing(mesh, cell, entrances)]
        sides = (
            tracing.side(corners, cell, 0, 1),
            tracing.side(corners, cell, 0, 2),
            tracing.side(corners, cell, 0, 3),
        )
        frame = orthonormal(sides[0], sides[1], sides[2])
        for s in range(per_cell):
            heading, position, part = _draw(rule, cell, first_sample + s)
            direction = combine(frame, *heading)
            x = plus(corner(corners, cell, 0), combine(sides, *position))
            end = (
                interpolate(part * masses[-1], masses, radii) if is_free else reach_along(support, *direction)
            )
            count = tracing.trace(mesh, cell, x, direction, end, entrances, path)
            r, drawn_masses[s] = (end, masses[-1]) if is_free else _place(path, count, part, radii, masses)
            k = 0
            while k < count - 1 and path.spans[k, 1] < r:
                k += 1
            other = landed[s] = path.cells[k]
            for vertex in range(4):
                value, slope = tracing.barycentric(mesh, other, vertex, x, direction)
                # Within one cell the quotient is a slope, however small r is.
                drawn[s, 3 + vertex] = 0.0 if other == cell else value / r + slope
                if vertex:
                    drawn[s, vertex - 1] = slope if other == cell else -position[vertex - 1] / r
            if tally[other] == 0:
                first[blocks] = cell
                second[blocks] = other
                blocks += 1
            tally[other] += 1

        # With blocks in the order of their lengths, the processor foresees where the loops over them end.
        met = second[first_block:blocks]
        met[:] = met[np.argsort(tally[met])]
        # Group the rows by the cell in which they land; `tally` becomes each group's next free row.
        for block in range(first_block, blocks):
            starts[block + 1] = starts[block] + tally[second[block]]
            tally[second[block]] = starts[block]
        for s in range(per_cell):
            row = tally[landed[s]]
            tally[landed[s]] += 1
            weights[row] = drawn_masses[s]
            for k in range(7):
                coefficients[0, k, row] = drawn[s, k]
        for block in range(first_block, blocks):
            tally[second[block]] = 0
    return Rows(first[:blocks], second[:blocks], starts, coefficients, weights)
