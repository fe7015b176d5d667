"""From an integral over one pair of cells to the weights of all pairs."""

from collections.abc import Callable, Iterable

import numpy as np

from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._operators.pairs.pair_sum import Pairs
from fe_nonlocal._threads import map_batches

# Given the first and the second cell of each pair, returns ∫_K ∫_L φ/r^p. Threads call it at once.
type PairIntegrals = Callable[[np.ndarray, np.ndarray], np.ndarray]


def weigh_pairs(patch: Patch, reach: float, integrals: PairIntegrals) -> Pairs:
    """This rank's pairs of distinct cells that interact, weighted for both orders of x and y."""

    def weighed(batch: tuple[np.ndarray, np.ndarray]) -> Pairs:
        first, second = batch
        values = integrals(first, second)
        interacts = values > 0
        return Pairs(first[interacts], second[interacts], 2 * values[interacts])

    return joined_pairs(map_batches(weighed, patch.pairs(reach)))


def joined_pairs(batches: Iterable[Pairs]) -> Pairs:
    empty = Pairs(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))
    firsts, seconds, weights = map(list, zip(empty, *batches, strict=True))
    return Pairs(_joined(firsts), _joined(seconds), _joined(weights))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate and free the parts, so that only one of the three arrays exists twice at a time."""
    joined = np.concatenate(parts)
    parts.clear()
    return joined
