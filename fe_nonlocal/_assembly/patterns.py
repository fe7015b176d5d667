"""Recognizing meshes that repeat a few simplices along the axes, like DOLFINx's rectangles and boxes."""

import math

from mpi4py import MPI

import numpy as np

from fe_nonlocal._assembly.space import Space
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._parallel import extremes
from fe_nonlocal._quadrature.repeated_cells import Pattern, cell_shapes, half_steps, sample_counts
from fe_nonlocal._quadrature.task import Task

# How far a vertex may be from its place, over the spacing: well below the error that the rules promise.
_MISFIT = 1e-11
# Diagonals that alternate repeat after two sites.
_PERIODS = (1, 2)
# Unless the sample is at most this part of a rank's cells, the rule may as well run on those.
_LARGEST_SAMPLE = 0.5


def find_pattern(space: Space) -> Pattern | None:
    """Collective."""
    if space.is_curved or space.cell_type not in ("triangle", "tetrahedron"):
        return None
    comm = space.comm
    low = space.boxes[:, : space.dim]
    high = space.boxes[:, 3 : 3 + space.dim]
    origin = extremes(comm, low)[0]
    extent = extremes(comm, high)[1] - origin
    counts = np.rint(extent / extremes(comm, high - low)[1]).astype(np.int64)
    spacing = extent / counts
    corners = half_steps(space.corners, origin, spacing)
    misfit = np.abs(space.corners - origin - corners * spacing / 2)
    if not comm.allreduce(bool((misfit <= _MISFIT * spacing).all()), MPI.LAND):
        return None
    sites, shapes = cell_shapes(corners)
    if not comm.allreduce(bool((corners <= 2 * sites[:, None] + 2).all()), MPI.LAND):
        return None

    for period in _PERIODS:
        block = (period,) * space.dim
        keys = shapes * math.prod(block) + np.ravel_multi_index(tuple(sites.T % period), block)
        distinct = np.unique(np.concatenate(comm.allgather(np.unique(keys))))
        places = np.column_stack(np.unravel_index(distinct % math.prod(block), block))
        # The pattern holds if every kind of cell is at all the sites where it could be.
        if ((counts - places + period - 1) // period).prod(axis=1).sum() == space.cell_count:
            return Pattern(origin, spacing, counts, period, places, distinct // math.prod(block))
    return None


def pattern_for_pairs(space: Space, task: Task) -> Pattern | None:
    """The pattern, if the rule is exact and a sample saves work. Collective."""
    # The errors of a sampled rule average out only while the cells draw different samples.
    is_exact = (
        (task.element == "P0" or task.p == 2)
        and task.quadrature == "cells"
        and not task.prefers_sampling
        and (task.density.is_radial or space.dim == 2)
    )
    pattern = find_pattern(space) if is_exact else None
    if pattern is None:
        return None
    part = (sample_counts(pattern, task) / pattern.counts).prod()
    return pattern if part * space.comm.size <= _LARGEST_SAMPLE else None


def has_a_slit(space: Space, patch: Patch, pattern: Pattern) -> bool:
    """Whether two vertices lie at one point, so that the cells repeat but the vertices do not. Collective."""
    steps = half_steps(patch.points, pattern.origin, pattern.spacing)
    places = np.unique(np.ravel_multi_index(tuple(steps.T), 2 * pattern.counts + 1))
    return space.comm.allreduce(len(places) < len(steps), MPI.LOR)
