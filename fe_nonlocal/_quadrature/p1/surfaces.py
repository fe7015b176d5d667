"""P1 on a curved triangle surface: a positive rule whose points are difference quotients.

A lattice rule picks x, a distance r and an angle. The sphere of radius r meets the plane of each nearby cell
in a circle, where the area element is r dr dθ as in a flat mesh. The point of that circle at the angle gives
a row if it lies in the cell.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from fe_nonlocal._geometry.cells import canonical_cells, cell_volumes, simplex_gradients
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._jit import compiled
from fe_nonlocal._kernels.density import interpolate
from fe_nonlocal._operators.rows.blocks import BlockRows
from fe_nonlocal._operators.rows.format import Rows
from fe_nonlocal._operators.rows.operator import BYTES_PER_NORMAL
from fe_nonlocal._quadrature.effort import averaged_cells, samples_per_cell
from fe_nonlocal._quadrature.lattice import Lattice, baker, cell_shifts, lattice, next_prime, periodic
from fe_nonlocal._quadrature.task import Task

_ROWS_AT_ONCE = 1 << 18
_BYTES_PER_ROW = 36.0  # with a block for every two rows


class SurfaceQuotients:
    """An `OperatorSource` on the patch's points."""

    def __init__(self, patch: Patch, task: Task) -> None:
        self.patch = patch
        self.density = task.density
        self.centre = task.domain.centroid
        samples = samples_per_cell("surface", averaged_cells(task), task.p, task.accuracy)
        # Circles much larger than the surface mostly miss it.
        oversampling = np.clip(6 * task.density.reach**2 / task.domain.measure, 1, 32)
        self.per_cell = next_prime(round(samples * oversampling))
        self.count = patch.owned * self.per_cell
        self.bytes_each = _BYTES_PER_ROW + BYTES_PER_NORMAL * task.components
        self.cells = canonical_cells(patch.points, patch.cells)

    def operator(self, parts: Iterable[Rows]) -> BlockRows:
        return BlockRows(self.cells, len(self.patch.points), parts)

    def parts(self) -> Iterator[Rows]:
        for cells in itertools.batched(self._by_cell(), max(_ROWS_AT_ONCE // self.per_cell, 1)):
            first, second, _, coefficients, weights = (
                np.concatenate(arrays, axis=-1) for arrays in zip(*cells, strict=True)
            )
            counts = np.concatenate([[0], *(np.diff(rows.starts) for rows in cells)])
            yield Rows(first, second, np.cumsum(counts, dtype=np.int32), coefficients, weights)

    def _by_cell(self) -> Iterator[Rows]:
        patch = self.patch
        cells = self.cells
        corners = patch.points[cells]
        sides = corners[:, 1:] - corners[:, :1]
        first = sides[:, 0] / np.linalg.norm(sides[:, 0], axis=1, keepdims=True)
        normals = np.cross(sides[:, 0], sides[:, 1])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        frames = np.stack([first, np.cross(normals, first), normals], axis=1)
        gradients = simplex_gradients(corners)[:, 1:]
        rule = Lattice(*lattice(4, self.per_cell), cell_shifts(corners, self.centre))
        radii, masses = self.density.mass_curve()
        weights = cell_volumes("triangle", corners) * 2 * math.pi * masses[-1] / self.per_cell
        for cell in range(patch.owned):
            _, near = patch.tree.near(patch.tree.boxes[cell : cell + 1], self.density.reach)
            samples = _samples(rule, cell, radii, masses)
            planes = _planes(cell, near, corners, frames, gradients)
            starts, coefficients = _rows(samples, planes, int(np.flatnonzero(near == cell)[0]))
            met = np.diff(starts) > 0
            yield Rows(
                np.full(met.sum(), cell, np.int32),
                near[met].astype(np.int32),
                np.r_[0, starts[1:][met]],
                coefficients.T[None].astype(np.float32, order="C"),
                np.full(len(coefficients), weights[cell]),
            )


def _planes(
    cell: int, near: np.ndarray, corners: np.ndarray, frames: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """For each near cell, its two barycentric coordinates and the height over it, as linear forms.

    Their arguments are 1, the two barycentric coordinates of x, and the cosine and sine of the angle. The
    angle is carried over by the smallest rotation between the planes, so it varies little across an edge.
    """
    own, normals = frames[cell, 2], frames[near, 2]
    normals = normals * np.where(normals @ own < 0, -1.0, 1.0)[:, None]
    tilt = (normals @ frames[cell, :2].T / (1 + normals @ own)[:, None])[:, :, None]
    axes = frames[cell, :2] - tilt * (own + normals)[:, None]
    offsets = (corners[cell, 0] - corners[near, 0])[:, None]
    sides = np.broadcast_to(corners[cell, 1:] - corners[cell, 0], axes.shape)
    forms = np.concatenate([gradients[near], normals[:, None]], axis=1)
    return forms @ np.concatenate([offsets, sides, axes], axis=1).transpose(0, 2, 1)


@compiled
def _samples(rule: Lattice, cell: int, radii: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Rows of the two barycentric coordinates of x, the cosine and sine of the angle, and r."""
    samples = np.empty((rule.size, 5))
    for k in range(rule.size):
        out = math.sqrt(baker(rule, cell, k, 2))
        across = baker(rule, cell, k, 3)
        angle = 2 * math.pi * periodic(rule, cell, k, 0)
        samples[k, 0] = out * (1 - across)
        samples[k, 1] = out * across
        samples[k, 2] = math.cos(angle)
        samples[k, 3] = math.sin(angle)
        samples[k, 4] = interpolate(baker(rule, cell, k, 1) * masses[-1], masses, radii)
    return samples


@compiled
def _rows(samples: np.ndarray, planes: np.ndarray, own: int) -> tuple[np.ndarray, np.ndarray]:
    starts = np.zeros(len(planes) + 1, np.int64)
    found = [0.0][:0]
    for index, plane in enumerate(planes):
        for k in range(len(samples)):
            s = samples[k, 0]
            t = samples[k, 1]
            cos = samples[k, 2]
            sin = samples[k, 3]
            r = samples[k, 4]
            height = 0.0 if index == own else plane[2, 0] + plane[2, 1] * s + plane[2, 2] * t
            if abs(height) >= r:
                continue
            radius = math.sqrt(r * r - height * height)
            slope_a, slope_b = plane[0, 3] * cos + plane[0, 4] * sin, plane[1, 3] * cos + plane[1, 4] * sin
            a = plane[0, 0] + plane[0, 1] * s + plane[0, 2] * t + radius * slope_a
            b = plane[1, 0] + plane[1, 1] * s + plane[1, 2] * t + radius * slope_b
            if min(a, b, 1 - a - b) >= 0:
                across = (-s / r, -t / r, (1 - a - b) / r, a / r, b / r)
                for coefficient in (slope_a, slope_b, 0.0, 0.0, 0.0) if index == own else across:
                    found.append(coefficient)
        starts[index + 1] = len(found) // 5
    return starts, np.array(found).reshape((-1, 5))
