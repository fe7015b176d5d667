"""Patches of one channel, as the power of their cosine coefficients.

Those coefficients are independent for white noise, and nearly so for any stationary noise. So choosing
patches by their low frequencies avoids edges and texture, and leaves the noise in the others unbiased.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct

_LEAST_PATCHES = 600  # with fewer, the estimate from neighbouring values is steadier
_LEAST_PATCH_SIZE = 8  # a smaller one has too few frequencies to split


class Patches(NamedTuple):
    """Their coefficients are in the order of rising frequency, without the constant one.

    Attributes:
        levels: each patch's mean.
        power: of shape (patches, coefficients).
        frequencies: of each coefficient, where 1 is the highest along one axis.
        window: the shape of a patch.
        order: each coefficient's place in the flattened window.
    """

    levels: np.ndarray
    power: np.ndarray
    frequencies: np.ndarray
    window: tuple[int, ...]
    order: np.ndarray


def sample_patches(channel: np.ndarray, present: np.ndarray | None, side: int, most: int) -> Patches | None:
    """Up to about `most` evenly spread patches with no missing pixel. None if too few are usable."""
    window = tuple(min(side, (n + 1) // 2) for n in channel.shape)
    if math.prod(window) < _LEAST_PATCH_SIZE:
        return None
    corners = [n - size + 1 for n, size in zip(channel.shape, window, strict=True)]
    if present is None:
        chosen = np.arange(0, math.prod(corners), math.prod(corners) // most | 1)
    else:
        complete = np.flatnonzero(_is_complete(present, window))
        chosen = complete[:: len(complete) // most | 1]
    if len(chosen) < _LEAST_PATCHES:
        return None
    sampled = sliding_window_view(channel, window)[np.unravel_index(chosen, corners)]
    patches = _unspoiled(sampled.reshape(len(chosen), -1))
    if len(patches) < _LEAST_PATCHES // 2:
        return None

    squares = sum((index / size) ** 2 for index, size in zip(np.indices(window), window, strict=True))
    order = np.argsort(squares, axis=None, kind="stable")[1:]
    # On patches this small, a product with the transform's matrix is several times as fast as the FFT.
    transform = functools.reduce(np.kron, (dct(np.eye(size), norm="ortho") for size in window))
    levels = patches.mean(axis=1)
    patches -= patches[:, [0]]  # so that a constant patch has no power, not even by rounding
    power = np.square(patches @ transform.take(order, axis=1))
    return Patches(levels, power, np.sqrt(np.ravel(squares)[order]), window, order)


def _is_complete(present: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    for axis, size in enumerate(window):
        present = sliding_window_view(present, size, axis).all(axis=-1)
    return present


def _unspoiled(patches: np.ndarray) -> np.ndarray:
    """Without clipped and padded regions, which have lost their noise and would pass for the flattest."""
    low = patches.min(axis=1)
    high = patches.max(axis=1)
    unclipped = (low > low.min()) & (high < high.max())
    varying = unclipped & (low < high)
    is_clean = 2 * varying.sum() < unclipped.sum()  # then constant patches are the rule, not padding
    return patches[unclipped if is_clean else varying]


def flattest(roughness: np.ndarray, share: float, enough: int) -> np.ndarray:
    """The indices of this share of the patches. Of few patches, it takes up to half to have `enough`."""
    count = len(roughness)
    return np.argsort(roughness)[: max(round(share * count), min(enough, count // 2))]
