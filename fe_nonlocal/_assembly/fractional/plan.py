"""Where to split the fractional kernel, and whether that is cheaper than a dense matrix."""

import math
from typing import NamedTuple

import numpy as np

from fe_nonlocal._assembly.fractional.convolution import margin
from fe_nonlocal._assembly.halo import estimate_pairs
from fe_nonlocal._assembly.memory import require_memory
from fe_nonlocal._assembly.space import Space
from fe_nonlocal._geometry.search import BoxTree, spatial_order
from fe_nonlocal._kernels.splitting import NearKernel
from fe_nonlocal._parallel import extremes
from fe_nonlocal._quadrature.splines import SplineRule, longest_edges


class _Resolution(NamedTuple):
    """What keeps the relative error of every u's energy below `error`, as measured against dense matrices.

    Attributes:
        terms: of the Taylor polynomial.
        steps: of the grid in one horizon.
    """

    error: float
    terms: int
    steps: float
    rule: SplineRule


_RESOLUTIONS = (
    _Resolution(1e-4, 6, 4.5, SplineRule(6, 3, 1.0)),
    _Resolution(1e-6, 8, 6.5, SplineRule(8, 4, 1.3)),
    _Resolution(1e-9, 12, 10.0, SplineRule(12, 7, 1.8)),
)
_DEFAULT_ACCURACY = 1e-6

# Microseconds, by dimension: for a pair of cells in the exact rule, and for a point of the splines' rule.
_PAIR_COST = {1: 2.0, 2: 0.7, 3: 2.5}
_POINT_COST = {1: 0.1, 2: 0.3, 3: 1.3}
# For the products of one solve: of an entry of the padded grid, and of one of the windows.
_GRID_COST = 0.8
_WINDOW_COST = 0.08
_LEAST_COST = 2e5  # below it the dense matrix is quick enough, and exact
_BYTES_PER_GRID_ENTRY = 24

_GROWTH = 2**0.25  # from one horizon that is tried to the next
_MOST_STEPS_IN_A_CELL = 200  # which bounds the degree of its rule
_SURVEYED_CELLS = 2000


class Plan(NamedTuple):
    kernel: NearKernel
    spacing: float
    rule: SplineRule


def cheapest_plan(space: Space, s: float, accuracy: float | None, regions: int) -> Plan | None:
    """None if the dense matrix is cheaper, or alone accurate enough. Collective.

    A shorter horizon leaves fewer pairs of cells to the near field, and needs a finer grid. It may well be
    shorter than some cells, as on a graded mesh.
    """
    comm = space.comm
    dim = space.dim
    resolution = next((row for row in _RESOLUTIONS if row.error <= (accuracy or _DEFAULT_ACCURACY)), None)
    least_cost = _PAIR_COST[dim] * space.cell_count**2 / 2 - _LEAST_COST
    if resolution is None or least_cost < 0:
        return None
    rule = resolution.rule
    tree = BoxTree(space.boxes[spatial_order(space.boxes)])
    low, high = extremes(comm, space.corners.reshape(-1, dim))
    surveyed = space.sample(space.corners, _SURVEYED_CELLS)
    sides = np.ptp(surveyed, axis=1)
    lengths = longest_edges(surveyed)
    dofs = comm.allreduce(space.owned)

    best = None
    horizon = resolution.steps * space.cell_size / _MOST_STEPS_IN_A_CELL
    while (horizon := _GROWTH * horizon) < space.diameter:
        near_cost = _PAIR_COST[dim] * estimate_pairs(space, tree, horizon)
        if near_cost > least_cost:
            break
        spacing = horizon / resolution.steps
        grid = regions * math.prod(2 * ((high - low) / spacing + rule.order + margin(rule.order)))
        windows = dofs * (2 * sides / spacing + rule.order).prod(axis=1).mean()
        points = space.cell_count * ((rule.degrees(lengths / spacing) / 2 + 1) ** dim).mean()
        cost = near_cost + _GRID_COST * grid + _WINDOW_COST * windows + _POINT_COST[dim] * points
        if cost < least_cost:
            least_cost = cost
            best = horizon, _BYTES_PER_GRID_ENTRY * grid + 8 * windows
    if best is None:
        return None
    horizon, size = best
    require_memory(
        comm, size / 8, 8, "values on the far field's grid", "Use a coarser mesh or more machines."
    )
    return Plan(NearKernel(horizon, dim + 2 * s - 2, resolution.terms), horizon / resolution.steps, rule)
