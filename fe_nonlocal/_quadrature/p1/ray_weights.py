"""Fitting the weights of a few rays to a fine rule, on a lattice of sites that all have these rays.

The probes are functions whose mean of |q|^p over all translates of a ray follows from the ray's coefficients:
white noise, a spike, plane waves and plane jumps. Rough profiles along the axes are taken as they are.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fe_nonlocal._operators.pairs.pair_sum import sparse_rows
from fe_nonlocal._operators.powers import half_powers

# Data that vary along one of these directions alone resonate with the lattice.
_NORMALS = np.array([normal for normal in itertools.product((-1, 0, 1), repeat=3) if normal > (0, 0, 0)])
_PHASES = (1e-3, 1.2, 2.3)  # from one such plane of vertices to the next; the first wave is all but linear
_RANDOM_WAVES = 100
_PROFILES_PER_AXIS = 24
_RIDGE = 1e-3  # many probes are nearly alike, and their differences are the reference's own error
_LEAST_FACTOR = 0.2  # by which the fit may lower a weight
_RAYS_AT_ONCE = 256  # their probes fit in the cache


class Rays(NamedTuple):
    """Each ray's first cell, and its quotient as coefficients of the vertices of that cell and the last."""

    cells: np.ndarray
    nodes: np.ndarray
    coefficients: np.ndarray
    weights: np.ndarray


def fitted_weights(
    rays: Rays, reference: Iterable[Rays], places: np.ndarray, counts: np.ndarray, p: float
) -> np.ndarray:
    """Positive weights, by the least relative change that gives the probes their energies.

    `places` are the nodes' coordinates in sites, and `counts` the sites of the domain along each axis.
    """
    probes = _Probes(places, counts, p)
    wanted = np.sum([probes.energies(part) for part in reference], axis=0)
    gram = np.eye(len(wanted)) * _RIDGE / rays.weights.sum()
    residual = np.ones(len(wanted))
    for some, means in probes.means(rays):
        means /= wanted
        gram += means.T @ (rays.weights[some, None] * means)
        residual -= rays.weights[some] @ means
    multipliers = linalg.solve(gram, residual, assume_a="pos") / wanted
    changes = np.concatenate([means @ multipliers for _, means in probes.means(rays)])
    return rays.weights * np.maximum(1 + changes, _LEAST_FACTOR)


class _Probes:
    """The test functions, by their values at the nodes. A wave is a cosine and a sine."""

    def __init__(self, places: np.ndarray, counts: np.ndarray, p: float) -> None:
        self.places = places
        self.counts = counts
        self.p = float(p)
        lengths = np.linspace(0, 1, _RANDOM_WAVES + 1)[1:, None]
        rng = np.random.default_rng(0)
        random = lengths * rng.uniform(-np.pi, np.pi, (_RANDOM_WAVES, 3))
        phases = places @ np.vstack([random, *(phase * _NORMALS for phase in _PHASES)]).T
        self.cosines = np.cos(phases)
        self.sines = np.sin(phases)
        jumps = [height[:, None] > np.unique(height)[:-1] for height in _NORMALS @ places.T]
        self.jumps = np.hstack(jumps).astype(float)
        self.first_jumps = np.cumsum([0, *(jump.shape[1] for jump in jumps[:-1])])
        levels = (np.unique(height, return_inverse=True)[1] for height in places.T)
        self.profiles = np.hstack(
            [rng.normal(size=(level.max() + 1, _PROFILES_PER_AXIS))[level] for level in levels]
        )

    def energies(self, rays: Rays) -> np.ndarray:
        return np.sum([rays.weights[some] @ means for some, means in self.means(rays)], axis=0)

    def means(self, rays: Rays) -> Iterator[tuple[slice, np.ndarray]]:
        """For some rays at a time, the mean of |q|^p over their translates, of shape (rays, probes)."""
        rows = sparse_rows(rays.nodes.copy(), rays.coefficients.copy(), len(self.places))
        rows.sum_duplicates()
        of_noise_and_spike = np.column_stack(
            [rows.power(2).sum(axis=1) ** (self.p / 2), abs(rows).power(self.p).sum(axis=1)]
        )
        start, end = (np.floor(self.places[cell].mean(axis=1)) for cell in np.hsplit(rays.nodes, 2))
        staying = (1 - abs(end - start) / self.counts).prod(axis=1, keepdims=True)
        for first in range(0, len(rays.weights), _RAYS_AT_ONCE):
            some = slice(first, first + _RAYS_AT_ONCE)
            part = rows[some]
            of_waves = self._powers((part @ self.cosines) ** 2 + (part @ self.sines) ** 2)
            of_jumps = np.add.reduceat(self._powers((part @ self.jumps) ** 2), self.first_jumps, axis=1)
            of_profiles = self._powers((part @ self.profiles) ** 2)
            means = np.hstack([of_noise_and_spike[some], of_waves, of_jumps, of_profiles])
            # Data that fill the domain lose the translates that leave it, and data in its middle do not.
            yield some, np.hstack([means, staying[some] * means])

    def _powers(self, squares: np.ndarray) -> np.ndarray:
        return half_powers(squares.ravel(), self.p).reshape(squares.shape)
