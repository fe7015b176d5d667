"""P1 on regular tetrahedra with any p: all cubes have the same rays, so the rule passes the patch test.

A linear function then pulls all inner vertices alike, and since its forces sum to zero, each is zero. That
holds for any weights. But all cubes now make the same error, which no longer averages out. So the weights are
fitted to a far finer rule, on functions that look alike in all cubes.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from fe_nonlocal._geometry.cells import simplex_gradients
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._kernels.density import SPHERE_AREA, Density
from fe_nonlocal._operators.rows.operator import BYTES_PER_NORMAL
from fe_nonlocal._operators.rows.repeated import RepeatedRows, Template
from fe_nonlocal._quadrature.effort import shared_ray_counts
from fe_nonlocal._quadrature.lattice import lattice
from fe_nonlocal._quadrature.p1.ray_weights import Rays, fitted_weights
from fe_nonlocal._quadrature.repeated_cells import Pattern, Translates, half_steps, one_period, sites_in_reach
from fe_nonlocal._quadrature.task import Task

_SHIFT = np.sqrt([2, 3, 5, 7, 11, 13]) % 1  # keeps the lattice's points off the faces of the cells
_RAYS_AT_ONCE = 1 << 14
_BYTES_PER_MARK = 1  # of whether a ray stays in the domain


def can_share_rays(pattern: Pattern, task: Task) -> bool:
    """Some vertices must be beyond the reach of the boundary. Else many rays would leave, and for no gain."""
    if (pattern.counts < 2 * sites_in_reach(pattern, task) + 2).any():
        return False
    return _has_one_kind_of_vertex(pattern) or _mirror_images(one_period(pattern, task), pattern) is not None


class SharedRays:
    """An `OperatorSource` on the patch's points. `factor` multiplies its energy."""

    def __init__(self, patch: Patch, task: Task, pattern: Pattern, factor: float) -> None:
        sample = one_period(pattern, task)
        mirror = None if _has_one_kind_of_vertex(pattern) else _mirror_images(sample, pattern)
        copies = 1 if mirror is None else 2
        count, finer = shared_ray_counts(task, sample.owned)
        drawn = _shoot(sample, pattern, task.density, count // copies)
        rays = Rays(*map(np.concatenate, zip(*drawn, strict=True)))
        reference = _shoot(sample, pattern, task.density, finer)
        places = half_steps(sample.points, pattern.origin, pattern.spacing) / 2
        weights = factor * fitted_weights(rays, reference, places, pattern.counts, task.p)
        rays = rays._replace(weights=weights / copies)
        if mirror is not None:
            images = rays._replace(cells=mirror[rays.cells], nodes=len(places) - 1 - rays.nodes)
            rays = Rays(*map(np.concatenate, zip(rays, images, strict=True)))

        self.size = len(patch.points)
        self.count = patch.owned * count // sample.owned
        self.bytes_each: float = _BYTES_PER_MARK + BYTES_PER_NORMAL * task.components
        self._rays = rays
        self._translates = Translates(patch, sample, task, pattern) if patch.owned else None

    def parts(self) -> Iterator[Template]:
        translates = self._translates
        if translates is None:
            return
        for cell in np.unique(self._rays.cells):
            _, nodes, coefficients, weights = (array[self._rays.cells == cell] for array in self._rays)
            keys, nodes = np.unique(translates.keys[nodes], return_inverse=True)
            yield Template(nodes, coefficients, weights, keys, translates.points_at(keys, cell))

    def operator(self, parts: Iterable[Template]) -> RepeatedRows:
        return RepeatedRows(self.size, parts)


def _shoot(sample: Patch, pattern: Pattern, density: Density, at_least: int) -> Iterator[Rays]:
    """One lattice rule in the direction, the kernel's mass along it, and x within the period.

    z and −z give the same, so the directions point upward.
    """
    count, generator = lattice(6, at_least)
    radii, masses = density.mass_curve()
    volume = (pattern.period * pattern.spacing).prod()
    gradients = simplex_gradients(sample.points[sample.cells[: sample.owned]])
    for first in range(0, count, _RAYS_AT_ONCE):
        numbers = np.arange(first, min(first + _RAYS_AT_ONCE, count))
        draws = ((numbers[:, None] * generator % count / count + _SHIFT) % 1).T
        angle = 2 * math.pi * draws[0]
        height, part = 1 - abs(2 * draws[1:3] - 1)  # the baker's transform
        across = np.sqrt(1 - height**2)
        direction = np.column_stack([across * np.cos(angle), across * np.sin(angle), height])
        mass = np.interp(density.support.half_width / abs(direction).max(axis=1), radii, masses)
        r = np.interp(part * mass, masses, radii)[:, None]

        x = draws[3:].T * pattern.period * pattern.spacing
        cells, here, at_x = _locate(sample, pattern, gradients, x)
        _, there, at_y = _locate(sample, pattern, gradients, x + r * direction)
        # Within one cell the quotient is a slope, however small r is.
        slopes = np.hstack([np.vecdot(gradients[cells], direction[:, None]), np.zeros_like(at_y)])
        is_across = (here != there).any(axis=1, keepdims=True)
        coefficients = np.divide(np.hstack([-at_x, at_y]), r, out=slopes, where=is_across)
        coefficients[:, 0] = -coefficients[:, 1:].sum(axis=1)
        yield Rays(cells, np.hstack([here, there]), coefficients, SPHERE_AREA[3] * volume / count * mass)


def _locate(
    sample: Patch, pattern: Pattern, gradients: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each offset x from the origin, a cell of the period, the sample's vertices and the hats at x.

    A translate of that cell holds x, and the vertices are those of the translate.
    """
    cells = sample.cells[: sample.owned]
    periods, within = np.divmod(x, pattern.period * pattern.spacing)
    at_origin = [1, 0, 0, 0] + np.vecdot(gradients, pattern.origin - sample.points[cells[:, :1]])
    hats = gradients @ within.T + at_origin[:, :, None]
    found = hats.min(axis=1).argmax(axis=0)
    steps = half_steps(sample.points, pattern.origin, pattern.spacing)
    strides = (np.ptp(steps) + 1) ** np.array([2, 1, 0])
    keys = steps @ strides  # ascending, as the sample's points are sorted
    moved = keys[cells[found]] + 2 * pattern.period * periods.astype(np.int64) @ strides[:, None]
    return found, np.searchsorted(keys, moved), hats[found, :, np.arange(len(x))]


def _has_one_kind_of_vertex(pattern: Pattern) -> bool:
    """Whether they all lie at the corners of the sites, and each site has the same cells."""
    corners = sum(1 << int(np.dot(corner, [1, 3, 9])) for corner in itertools.product((0, 2), repeat=3))
    return pattern.period == 1 and not (pattern.shapes & ~corners).any()


def _mirror_images(sample: Patch, pattern: Pattern) -> np.ndarray | None:
    """For each cell of one period, its image under x ↦ −x, if that keeps the cells and the kinds of vertices.

    Vertices of different kinds feel different forces, but a ray and its image pull each in opposite ways.
    The image of the sample's k-th point is its k-th from the end.
    """
    steps = half_steps(sample.points, pattern.origin, pattern.spacing)
    if (steps + steps[::-1] != 2 * pattern.period).any() or (steps % pattern.period).any():
        return None
    cells = np.sort(sample.cells[: sample.owned], axis=1)
    is_image = (cells[:, None] == len(steps) - 1 - cells[:, ::-1]).all(axis=2)
    return is_image.argmax(axis=1) if is_image.any(axis=1).all() else None
