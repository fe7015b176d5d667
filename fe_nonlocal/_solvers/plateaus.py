"""Polishing for p = 1: cells joined by a pair whose dual is below its bound have equal values at the optimum.

Averaging over those plateaus removes the ripple that dominates the energy of an unfinished iterate.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._jit import compiled, inlined
from fe_nonlocal._parallel import count_before

_SLACK = 1 - 1e-9


@inlined
def _root(parent: np.ndarray, i: np.uint32) -> np.uint32:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@inlined
def _join(parent: np.ndarray, i: int, j: int) -> None:
    a, b = parent[np.uint32(i)], parent[np.uint32(j)]
    if a != b:
        a, b = _root(parent, a), _root(parent, b)
        parent[max(a, b)] = parent[np.uint32(j)] = min(a, b)


@compiled
def _numbered(parent: np.ndarray) -> np.ndarray:
    """Parents precede their children, so one pass turns the forest into labels 0, 1, …"""
    count = 0
    for i in range(len(parent)):
        is_root = parent[i] == i
        parent[i] = count if is_root else parent[parent[i]]
        count += is_root
    return parent


@compiled
def graph_plateaus(pairs: tuple, scale: float, y: np.ndarray, parent: np.ndarray) -> np.ndarray:
    first, second, weights = pairs
    for k in range(len(weights)):
        if abs(y[k]) < _SLACK * scale * weights[k]:
            _join(parent, first[k], second[k])
    return _numbered(parent)


@compiled
def stencil_plateaus(runs: np.ndarray, bounds: np.ndarray, y: np.ndarray, parent: np.ndarray) -> np.ndarray:
    at = 0
    for run in range(len(runs)):
        limit, i, j = (_SLACK * bounds[runs[run, 0]]) ** 2, runs[run, 1], runs[run, 2]
        for k in range(runs[run, 3]):
            square = 0.0
            for c in range(len(y)):
                square += y[c, np.uint64(at + k)] ** 2
            if square < limit:
                _join(parent, i + k, j + k)
        at += runs[run, 3]
    return _numbered(parent)


@compiled
def _totals(labels: np.ndarray, mobility: np.ndarray, u: np.ndarray, count: int) -> np.ndarray:
    """Each plateau's integrals of u, then its mass."""
    totals = np.zeros((len(u) + 1, count))
    for i in range(len(labels)):
        mass = 1 / mobility[i]
        totals[len(u), labels[i]] += mass
        for c in range(len(u)):
            totals[c, labels[i]] += mass * u[c, i]
    return totals


def plateau_means(layout: Layout, labels: np.ndarray, mobility: np.ndarray, u: np.ndarray) -> np.ndarray:
    """u averaged over each plateau, across ranks. `mobility` is the inverse of each copy's share of mass."""
    totals = _totals(labels, mobility, u, int(labels.max()) + 1 if len(labels) else 0)
    shared = layout.shared
    if shared.layout is not None:
        # Only the plateaus on the interfaces travel, and which of them are one.
        comm = layout.comm
        touching, index = np.unique(labels[shared.where], return_inverse=True)
        start = count_before(comm, len(touching))
        twin = shared.layout.gather(shared.layout.pick(start + index)).astype(np.int64)
        links = np.unique((start + index) << 32 | twin)
        sums, links = (
            np.concatenate(part, axis=-1)
            for part in zip(*comm.allgather((totals[:, touching], links)), strict=True)
        )
        graph = sparse.csr_array(
            (np.ones(len(links)), (links >> 32, links & 0xFFFFFFFF)), shape=(sums.shape[1],) * 2
        )
        groups = connected_components(graph, directed=False)[1]
        for row, parts in zip(totals, sums, strict=True):
            row[touching] = np.bincount(groups, parts)[groups[start : start + len(touching)]]
    return np.take(totals[:-1] / totals[-1], labels, axis=1)
