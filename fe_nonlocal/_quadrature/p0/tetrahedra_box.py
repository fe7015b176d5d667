"""P0 on tetrahedra with a Box kernel, by a quasi-Monte Carlo rule over the lines that leave each face.

Along a line the double integral over two chords is exact, so the singularity and the horizon cost nothing,
and the weights are positive. This is the Blaschke–Petkantschin formula [Santalo2004].
"""

import math

import numpy as np

from fe_nonlocal._geometry import tracing
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._geometry.tracing import Batch, Path, Tetrahedra
from fe_nonlocal._geometry.vectors import combine, corner, dot, orthonormal, plus
from fe_nonlocal._jit import compiled
from fe_nonlocal._kernels.density import LineKernel, cut_k2, reach_along
from fe_nonlocal._kernels.radial import lookup
from fe_nonlocal._operators.pairs.pair_sum import Pairs, PairSum
from fe_nonlocal._quadrature.effort import samples_per_cell
from fe_nonlocal._quadrature.lattice import Lattice, baker, cell_shifts, lattice, periodic
from fe_nonlocal._quadrature.task import Task

_CELLS_AT_ONCE = 512


def pair_weights(patch: Patch, task: Task) -> Pairs:
    density = task.density
    lines = samples_per_cell("lines", task.domain.cell_count, task.p, task.accuracy)
    total = PairSum(len(patch.cells))
    if not patch.owned:
        return total.total()
    tracer = tracing.Tracer(patch, density.reach)
    kernel = density.along_lines(task.p, 2)
    rule = Lattice(*lattice(4, lines // 4), cell_shifts(patch.points[tracer.cells], task.domain.centroid))

    def add_batch(part: PairSum, batch: Batch) -> None:
        rows, columns, weights = _weights(tracer.mesh, batch, rule, kernel)
        # Both cells of a pair estimate its weight. The smaller one's lines see the other better.
        share = tracer.volumes[columns] / (tracer.volumes[rows] + tracer.volumes[columns])
        part.add(rows, columns, 2 * share * weights / rule.size)

    total.add_each(add_batch, tracer.batches(_CELLS_AT_ONCE))
    return total.total()


@compiled
def _weights(mesh: Tetrahedra, batch: Batch, rule: Lattice, kernel: LineKernel) -> Pairs:
    corners, _, neighbours = mesh
    first, starts, outer = batch
    potentials, _, support = kernel
    size = len(corners)
    path = Path(np.empty(size, np.int32), np.empty((size, 2)))
    row = np.zeros(size)
    seen = np.zeros(size, np.bool_)
    met = np.empty(size, np.int32)
    rows = [np.int32(0)]
    columns = [np.int32(0)]
    weights = [0.0]
    for index in range(len(starts) - 1):
        cell = first + index
        entrances = outer[starts[index] : starts[index + 1]]
        entrances = entrances[: tracing.facing(mesh, cell, entrances)]
        count = 0
        for face in range(4):
            a, b, c = (face + 1) % 4, (face + 2) % 4, (face + 3) % 4
            u, v = tracing.side(corners, cell, a, b), tracing.side(corners, cell, a, c)
            sides = u, v, tracing.side(corners, cell, a, face)
            frame = orthonormal(u, v, sides[2])
            measure = math.pi / 2 * dot(u, frame[0]) * dot(v, frame[1])
            for sample in range(rule.size):
                # Lines cross a face at a rate proportional to the cosine of their tilt.
                angle = 2 * math.pi * (periodic(rule, cell, sample, 0) + face * 0.382)
                sine2 = baker(rule, cell, sample, 1)
                sine, outward = math.sqrt(sine2), math.sqrt(1 - sine2)
                direction = combine(frame, sine * math.cos(angle), sine * math.sin(angle), -outward)
                out = math.sqrt(baker(rule, cell, sample, 2))
                across = baker(rule, cell, sample, 3)
                x = plus(corner(corners, cell, a), combine(sides, out * (1 - across), out * across, 0.0))
                behind = -tracing.chord(mesh, cell, x, direction)[0]
                end = reach_along(support, *direction)
                k1 = lookup(potentials[0], end * end)
                k2 = lookup(potentials[1], end * end)
                t = -1.0
                before = 0.0
                cells_met = tracing.trace(mesh, neighbours[cell, face], x, direction, end, entrances, path)
                for k in range(cells_met):
                    other = path.cells[k]
                    if path.spans[k, 0] != t:
                        t = path.spans[k, 0]
                        before = cut_k2(potentials, t, end, k1, k2) - cut_k2(
                            potentials, t + behind, end, k1, k2
                        )
                    t = path.spans[k, 1]
                    after = cut_k2(potentials, t, end, k1, k2) - cut_k2(potentials, t + behind, end, k1, k2)
                    row[other] += measure * (before - after)
                    before = after
                    if not seen[other]:
                        seen[other] = True
                        met[count] = other
                        count += 1
        for other in met[:count]:
            rows.append(np.int32(cell))
            columns.append(other)
            weights.append(max(row[other], 0.0))
            row[other] = 0.0
            seen[other] = False
    return Pairs(np.array(rows), np.array(columns), np.array(weights))
