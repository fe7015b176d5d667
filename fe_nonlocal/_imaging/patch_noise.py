"""The noise level of a picture, from the weakest principal components of its patches.

Texture fills few directions of the space of patches, and white noise fills all equally (Chen, Zhu and Heng).
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MOST_PATCHES = 60_000
_PATCHES_PER_DIRECTION = 40


def patch_noise(channels: np.ndarray, present: np.ndarray | None) -> float | None:
    """For an array of shape (channels, …). None if it has too few complete patches."""
    shape = channels.shape[1:]
    side = {0: 1, 1: 16, 2: 7, 3: 4}[sum(n > 1 for n in shape)]
    window = tuple(min(side, (n + 1) // 2) for n in shape)
    corners = [n - size + 1 for n, size in zip(shape, window, strict=True)]
    chosen = np.arange(0, math.prod(corners), math.prod(corners) // _MOST_PATCHES | 1)
    where = np.unravel_index(chosen, corners)
    if present is not None:
        complete = sliding_window_view(present, window)[where].reshape(len(chosen), -1).all(axis=1)
        where = tuple(index[complete] for index in where)
    if math.prod(window) < 8 or len(where[0]) < _PATCHES_PER_DIRECTION * math.prod(window):
        return None
    variances = [
        _floor(sliding_window_view(channel, window)[where].reshape(len(where[0]), -1)) for channel in channels
    ]
    return math.sqrt(max(float(np.mean(variances)), 0.0))


def _floor(patches: np.ndarray) -> float:
    """Drop the largest variances until the rest scatter evenly about their mean."""
    variances = np.linalg.eigvalsh(np.cov(patches, rowvar=False))
    while variances.mean() > np.median(variances) and len(variances) > 2:
        variances = variances[:-1]
    return float(variances.mean())
