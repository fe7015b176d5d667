"""Where cells touch, or nearly touch, without sharing vertices: slits, hanging nodes and duplicated points.

A P1 function can jump there.
"""

import itertools
import math

import numpy as np

from fe_nonlocal._geometry.cells import outer_facets, simplex_gradients
from fe_nonlocal._geometry.patch import Patch

# Closer than this part of their heights, cells touch. It covers coordinates that were once single precision.
_TOUCHING = 1e-5
# Rounding is no excuse for more than this part of a height, or a cell's true neighbours would count.
_MOST_ROUNDING = 0.01


def narrowest_gaps(patch: Patch, reach: float) -> np.ndarray:
    """For each dimension k below the cells', how close a free k-face comes to a cell that does not have it.

    Faces are those of the owned cells, and are probed at their centroids. A gap is 0 where they touch, and
    infinite beyond `reach`.
    """
    dim = patch.cells.shape[1] - 1
    gaps = np.full(dim, math.inf)
    cells, is_on_facet = outer_facets(patch.cells, patch.owned)
    facets = patch.cells[cells][is_on_facet].reshape(-1, dim)
    own_heights = _least_heights(patch.points[patch.cells[cells]])
    for k in range(dim if len(cells) else 0):
        subsets = list(itertools.combinations(range(dim), k + 1))
        faces = np.sort(facets[:, subsets].reshape(-1, k + 1), axis=1)
        faces, sample = np.unique(faces, axis=0, return_index=True)
        heights = own_heights[sample // len(subsets)]
        probes = patch.points[faces].mean(axis=1)
        padded = np.pad(probes, ((0, 0), (0, 3 - probes.shape[1])))
        margin = np.minimum(heights / 4, reach)[:, None]
        starts, near = patch.tree.near(np.hstack([padded - margin, padded + margin]), float(margin.min()))
        face = np.repeat(np.arange(len(faces)), np.diff(starts))
        foreign = ~(faces[face][:, :, None] == patch.cells[near][:, None]).any(axis=2).all(axis=1)
        face, near = face[foreign], near[foreign]

        corners = patch.points[patch.cells[near]]
        distances = _distances(probes[face], corners)
        height = np.minimum(heights[face], _least_heights(corners))
        tolerance = np.clip(16 * patch.noise, _TOUCHING * height, _MOST_ROUNDING * height)
        distances[distances <= tolerance] = 0
        gaps[k] = distances[distances < reach].min(initial=math.inf)
    return gaps


def _least_heights(corners: np.ndarray) -> np.ndarray:
    return 1 / np.linalg.norm(simplex_gradients(corners), axis=2).max(axis=1)


def _distances(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """A lower bound for each point and simplex: how far it is beyond a facet, the plane or the box."""
    gradients = simplex_gradients(corners)
    offsets = points - corners[:, 0]
    barycentric = np.einsum("nkd,nd->nk", gradients, offsets)
    off_plane = offsets - np.einsum("nk,nkd->nd", barycentric, corners - corners[:, :1])
    barycentric[:, 0] += 1
    beyond_facets = -barycentric / np.linalg.norm(gradients, axis=2)
    beyond_box = np.maximum(corners.min(axis=1) - points, points - corners.max(axis=1))
    return np.column_stack([beyond_facets, beyond_box, np.linalg.norm(off_plane, axis=1)]).max(axis=1)
