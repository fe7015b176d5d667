"""Pairs on a mesh that repeats a few simplices along the axes, from any rule on a small sample of it.

Sites are the boxes of the lattice. An unknown, which is a cell or a vertex, is known by its site and its
kind. Its pairs are those of an unknown in the sample that has the same surroundings, moved by whole sites.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._operators.pairs.pair_sum import Pairs
from fe_nonlocal._quadrature.p0.weights import joined_pairs
from fe_nonlocal._quadrature.task import Task

# Enough to hide Python's overhead, and few enough to stay in the cache.
_PAIRS_PER_BATCH = 1 << 17


class Pattern(NamedTuple):
    """Simplices that fill `counts` sites from `origin`, and repeat after `period` of them along each axis.

    Attributes:
        places: for each cell of one period, its site.
        shapes: and its `cell_shapes`.
    """

    origin: np.ndarray
    spacing: np.ndarray
    counts: np.ndarray
    period: int
    places: np.ndarray
    shapes: np.ndarray


class _Unknowns(NamedTuple):
    sites: np.ndarray
    kinds: np.ndarray


def half_steps(points: np.ndarray, origin: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Vertices lie at the corners of the sites, or halfway between them."""
    return np.rint(2 * (points - origin) / spacing).astype(np.int64)


def cell_shapes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From `half_steps`, each cell's site, and a bit for each of the site's 3^N points that is a corner."""
    sites = corners.min(axis=1) // 2
    points = (corners - 2 * sites[:, None]) @ 3 ** np.arange(corners.shape[2])
    return sites, (1 << points).sum(axis=1)


def sample_counts(pattern: Pattern, task: Task) -> np.ndarray:
    """The sites along each axis whose cells the rule has to pair with their neighbours."""
    if task.element == "P0":
        return np.full_like(pattern.counts, pattern.period)
    # A vertex feels the boundary through its own cells and all within reach of them.
    least = 2 * (sites_in_reach(pattern, task) + 1) + pattern.period - 1
    return np.minimum(least + (pattern.counts - least) % pattern.period, pattern.counts)


def own_shares(patch: Patch, task: Task) -> np.ndarray:
    """This rank's share of each unknown. A vertex is split among the ranks with a cell at it. Collective."""
    if task.element == "P0":
        return 1.0 * (np.arange(len(patch.cells)) < patch.owned)
    is_own = np.zeros(len(patch.points))
    is_own[patch.cells[: patch.owned]] = 1
    return is_own / task.sum_over_ranks(is_own)


def repeated_pairs(
    patch: Patch, task: Task, pattern: Pattern, integrate: Callable[[Patch, Task], object], shares: np.ndarray
) -> Pairs:
    """The pairs of each unknown of `patch` with those after it in the lattice, times its share."""
    if not patch.owned:
        return joined_pairs([])
    unknowns = _unknowns(patch, task, pattern)
    margin = sites_in_reach(pattern, task) + 1
    counts = sample_counts(pattern, task)
    period = pattern.period
    # An unknown's model is the one in the sample that has the same surroundings.
    if task.element == "P0":  # a weight does not depend on any third cell
        sample = _sample(patch.cell_type, pattern, counts, margin - 1)
        models = unknowns.sites % period
    else:
        sample = _sample(patch.cell_type, pattern, counts, 0 * margin)
        moves = (unknowns.sites - margin) // period * period
        models = unknowns.sites - np.clip(moves, 0, pattern.counts - counts)
    pairs = integrate(sample, task)
    assert isinstance(pairs, Pairs)

    known = _unknowns(sample, task, pattern)
    kinds = int(known.kinds.max()) + 1
    in_patch = _Directory(unknowns, margin + period, kinds)
    keys = in_patch.keys(known)
    steps = keys[pairs.second] - keys[pairs.first]
    starts = np.where(steps > 0, pairs.first, pairs.second)
    rows = sparse.csr_array((pairs.weights, (starts, abs(steps))), shape=(len(keys), len(in_patch.numbers)))

    own = np.flatnonzero(shares).astype(np.int32)
    in_sample = _Directory(known, 0 * margin, kinds)
    model_rows = in_sample.numbers[in_sample.keys(_Unknowns(models[own], unknowns.kinds[own]))]
    own_keys = in_patch.keys(unknowns)[own]

    def expanded(batch: slice) -> Pairs:
        found = rows[model_rows[batch]]
        sizes = np.diff(found.indptr)
        second = in_patch.numbers[np.repeat(own_keys[batch], sizes) + found.indices]
        weights = found.data * np.repeat(shares[own[batch]], sizes)
        exists = second >= 0
        return Pairs(np.repeat(own[batch], sizes)[exists], second[exists], weights[exists])

    size = _PAIRS_PER_BATCH // (int(np.diff(rows.indptr).max()) + 1) + 1
    return joined_pairs(expanded(slice(first, first + size)) for first in range(0, len(own), size))


def one_period(pattern: Pattern, task: Task) -> Patch:
    """The tetrahedra of one period, with a halo of all within reach."""
    return _sample("tetrahedron", pattern, np.full(3, pattern.period), sites_in_reach(pattern, task))


class Translates:
    """Finds the patch's vertices that those of the sample `one_period` land on, when moved by whole periods.

    Attributes:
        keys: of the sample's vertices. Their differences do not change under a translation.
    """

    def __init__(self, patch: Patch, sample: Patch, task: Task, pattern: Pattern) -> None:
        known = _unknowns(sample, task, pattern)
        margin = sites_in_reach(pattern, task) + 1
        self._directory = _Directory(_unknowns(patch, task, pattern), margin, int(known.kinds.max()) + 1)
        self.keys = self._directory.keys(known)
        self._period = pattern.period
        self._cells, self._models = (
            cell_shapes(half_steps(each.points, pattern.origin, pattern.spacing)[each.cells[: each.owned]])
            for each in (patch, sample)
        )

    def points_at(self, keys: np.ndarray, model: int) -> np.ndarray:
        """The vertex, or −1, for each key and each move that takes the cell `model` onto an owned cell."""
        sites, shapes = self._cells
        moves = sites[shapes == self._models[1][model]] - self._models[0][model]
        moves = moves[~(moves % self._period).any(axis=1)]
        return self._directory.numbers[keys[:, None] + moves @ self._directory.strides]


def sites_in_reach(pattern: Pattern, task: Task) -> np.ndarray:
    """How many sites the kernel spans along each axis."""
    reach = min(task.density.reach, task.density.support.half_width)
    return np.minimum(np.ceil(reach / pattern.spacing * (1 - 1e-12)), pattern.counts).astype(np.int64)


def _unknowns(patch: Patch, task: Task, pattern: Pattern) -> _Unknowns:
    steps = half_steps(patch.points, pattern.origin, pattern.spacing)
    if task.element == "P1":
        return _Unknowns(steps // 2, steps % 2 @ 2 ** np.arange(steps.shape[1]))
    sites, shapes = cell_shapes(steps[patch.cells])
    return _Unknowns(sites, np.searchsorted(np.unique(pattern.shapes), shapes))


def _sample(cell_type: str, pattern: Pattern, counts: np.ndarray, halo: np.ndarray) -> Patch:
    """The cells of the first `counts` sites, with `halo` more sites on every side."""
    dim = len(counts)
    sites = np.indices(tuple(counts + 2 * halo)).reshape(dim, -1).T - halo
    is_halo = ((sites < 0) | (sites >= counts)).any(axis=1)
    sites = sites[np.argsort(is_halo, kind="stable")]
    site, cell = np.nonzero((sites[:, None] % pattern.period == pattern.places).all(axis=2))
    bits = np.nonzero(pattern.shapes[:, None] >> np.arange(3**dim) & 1)[1].reshape(-1, dim + 1)
    corners = 2 * sites[site, None] + bits[cell, :, None] // 3 ** np.arange(dim) % 3
    steps, cells = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    owned = int(np.count_nonzero(site < math.prod(counts)))
    # The halo has odd labels, so that all pairs with it count as the sample's own.
    labels = 2 * np.arange(len(site)) + (np.arange(len(site)) >= owned)
    points = pattern.origin + steps * pattern.spacing / 2
    return Patch(cell_type, points, cells.reshape(-1, dim + 1).astype(np.int32), labels, owned)


class _Directory:
    """`numbers[keys(unknown)]` is the number of an unknown, or −1, up to `margin` sites around them all.

    Moving by whole sites adds the same to every key.
    """

    def __init__(self, unknowns: _Unknowns, margin: np.ndarray, kinds: int) -> None:
        self.lowest = unknowns.sites.min(axis=0) - margin
        shape = unknowns.sites.max(axis=0) + margin + 1 - self.lowest
        self.strides = kinds * np.cumprod([1, *shape[:-1]])
        self.numbers = np.full(kinds * math.prod(shape), -1, dtype=np.int32)
        self.numbers[self.keys(unknowns)] = np.arange(len(unknowns.kinds))

    def keys(self, unknowns: _Unknowns) -> np.ndarray:
        return (unknowns.sites - self.lowest) @ self.strides + unknowns.kinds
