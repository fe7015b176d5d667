"""The exact minimizer of ½ Σ (u − data)² + radius Σ |uₖ₊₁ − uₖ|.

Its running sum is the taut string: the shortest path within `radius` of the data's running sum.
"""

import numpy as np

from fe_nonlocal._jit import compiled, inlined


def taut_string(data: np.ndarray, radius: float) -> np.ndarray:
    u = np.empty_like(data)
    if not _by_rescanning(data, radius, u):
        _by_hulls(data, radius, u)
    return u


@compiled
def _by_rescanning(data: np.ndarray, radius: float, u: np.ndarray) -> bool:
    """Narrow the cone of slopes from the last bend until it closes, then start again from the next bend.

    This is the fastest way on noisy data, but quadratic on smooth data, so it gives up when that shows.
    """
    n = len(data)
    done, height, visits = 0, 0.0, 0
    while done < n:
        low, high, low_end, high_end, total = -np.inf, np.inf, done, done, -height
        for k in range(done, n):
            total += data[np.uint64(k)]
            slack, inverse = (radius if k < n - 1 else 0.0), 1 / (k + 1 - done)
            floor, ceiling = (total - slack) * inverse, (total + slack) * inverse
            if floor > high or ceiling < low:
                break
            low_end, high_end = (k if floor >= low else low_end), (k if ceiling <= high else high_end)
            low, high = max(low, floor), min(high, ceiling)
        visits += k - done
        end, slope, height = (high_end, high, radius) if floor > high else (low_end, low, -radius)
        done = _fill(u, done, end + 1 - done, slope)
        if visits > 16 * done + n:
            return False
    return True


@compiled
def _by_hulls(data: np.ndarray, radius: float, u: np.ndarray) -> None:
    """In linear time: from the last bend, two stacks of (length, sum) hold the hulls of floor and ceiling."""
    n = len(data)
    lengths, sums = np.empty((2, n + 1)), np.empty((2, n + 1))
    first_low = last_low = first_high = last_high = done = 0
    for k in range(n):
        end = radius if k == n - 1 else 0.0
        start = radius if k == 0 else 0.0
        # The floor's slopes fall along its hull, and the ceiling's rise.
        length, total = 1.0, data[k] - start + end
        while last_low > first_low and total * lengths[0, last_low - 1] >= sums[0, last_low - 1] * length:
            last_low -= 1
            length, total = length + lengths[0, last_low], total + sums[0, last_low]
        if last_low == first_low:
            first_low = last_low = 0
            while first_high < last_high and total * lengths[1, first_high] > sums[1, first_high] * length:
                done = _fill(
                    u, done, int(lengths[1, first_high]), sums[1, first_high] / lengths[1, first_high]
                )
                length, total = length - lengths[1, first_high], total - sums[1, first_high]
                first_high += 1
        lengths[0, last_low], sums[0, last_low] = length, total
        last_low += 1

        length, total = 1.0, data[k] + start - end
        if first_high == last_high:
            length, total = lengths[0, first_low], sums[0, first_low] + 2 * (radius - end)
        while last_high > first_high and total * lengths[1, last_high - 1] <= sums[1, last_high - 1] * length:
            last_high -= 1
            length, total = length + lengths[1, last_high], total + sums[1, last_high]
        if last_high == first_high:
            first_high = last_high = 0
            while first_low < last_low - 1 and total * lengths[0, first_low] < sums[0, first_low] * length:
                done = _fill(u, done, int(lengths[0, first_low]), sums[0, first_low] / lengths[0, first_low])
                length, total = length - lengths[0, first_low], total - sums[0, first_low]
                first_low += 1
        lengths[1, last_high], sums[1, last_high] = length, total
        last_high += 1
    for piece in range(first_low, last_low):
        done = _fill(u, done, int(lengths[0, piece]), sums[0, piece] / lengths[0, piece])


@inlined
def _fill(u: np.ndarray, done: int, length: int, value: float) -> int:
    for k in range(done, done + length):
        u[np.uint64(k)] = value
    return done + length


@compiled
def chain_dual(data: np.ndarray, u: np.ndarray, mass: float, bound: float) -> tuple[np.ndarray, float, float]:
    """Bᵀy and the sums of `fenchel_gap`, for the feasible y that u implies."""
    pull = np.empty(len(u))
    y = value = gap = 0.0
    for k in range(len(u) - 1):
        t = u[k] - u[k + 1]
        new = min(max(y + mass * (data[k] - u[k]), -bound), bound)
        if abs(new) > (1 - 1e-9) * bound:  # keeps rounding from piling up along the chain
            new = bound if new > 0 else -bound
        pull[k], y = new - y, new
        value += bound * abs(t)
        gap += bound * abs(t) - y * t
    pull[-1] = -y
    return pull, value, gap
