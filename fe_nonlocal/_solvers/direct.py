"""Problems on a stencil that need no iteration: a chain with p = 1, and an α so large that u is constant."""

import numpy as np

from fe_nonlocal._assembly.stencil import Stencil
from fe_nonlocal._jit import compiled, inlined
from fe_nonlocal._solvers.problem import Certificate, Problem


class Solved:
    """The method whose one step hands over a known answer."""

    description = "direct"
    linear_iterations = 0

    def __init__(self, certificate: Certificate) -> None:
        self.remaining = [certificate]

    def step(self) -> Certificate | None:
        return self.remaining.pop() if self.remaining else None


def solve_directly(problem: Problem) -> Certificate | None:
    terms, fidelity = problem.terms, problem.fidelity
    plain = fidelity.weights is None and fidelity.forward is None and problem.lower is None
    if not (plain and isinstance(terms, Stencil) and terms.p == 1):
        return None
    if _is_flattened(problem, terms):
        mean = np.broadcast_to(fidelity.best_shift(), fidelity.data.shape).copy()
        return problem.certify(mean, fidelity.mass.apply(fidelity.data - mean), 0.0, 0.0)
    if problem.comm.size > 1 or len(fidelity.data) > 1 or terms.offsets.tolist() != [[0, 0, 1]]:
        return None
    mass, bound = float(fidelity.mass.lumped[0]), problem.scale * terms.weights[0]
    data = terms.layout.gather(fidelity.data)[0]
    u = _taut_string(data, bound / mass)
    pull, value, fenchel = _chain_dual(data, u, mass, bound)
    return problem.certify(terms.layout.pick(u[None]), terms.layout.pick(pull[None]), value, fenchel)


def _is_flattened(problem: Problem, stencil: Stencil) -> bool:
    """Whether the pairs along the axes can carry the flow that levels the data, one axis after the other.

    That flow is at most half a line's mass times the range of the data.
    """
    data, comm = problem.fidelity.data, problem.comm
    ranges = comm.allgather((data.min(initial=np.inf), data.max(initial=-np.inf)))
    spread = (max(high for _, high in ranges) - min(low for low, _ in ranges)) * np.sqrt(len(data))
    mass = comm.allreduce(float(problem.fidelity.mass.lumped.max(initial=0)), max)
    for axis, length in enumerate(stencil.grid_shape):
        along = (stencil.offsets == np.eye(3, dtype=int)[axis]).all(axis=1)
        if length > 1 and problem.scale * stencil.weights[along].sum() < length / 2 * mass * spread:
            return False
    return True


@compiled
def _taut_string(data: np.ndarray, radius: float) -> np.ndarray:
    """The minimizer of ½ Σ (u − data)² + radius Σ |uₖ₊₁ − uₖ|, in linear time.

    Its running sum is the shortest path within `radius` of the data's. From the last point known to be on
    that path, two stacks of (length, sum) hold the hulls of the tube's floor and ceiling.
    """
    n = len(data)
    u = np.empty(n)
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
                done = _fill(u, done, lengths[1, first_high], sums[1, first_high])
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
                done = _fill(u, done, lengths[0, first_low], sums[0, first_low])
                length, total = length - lengths[0, first_low], total - sums[0, first_low]
                first_low += 1
        lengths[1, last_high], sums[1, last_high] = length, total
        last_high += 1
    for piece in range(first_low, last_low):
        done = _fill(u, done, lengths[0, piece], sums[0, piece])
    return u


@inlined
def _fill(u: np.ndarray, done: int, length: float, total: float) -> int:
    for k in range(done, done + int(length)):
        u[k] = total / length
    return done + int(length)


@compiled
def _chain_dual(
    data: np.ndarray, u: np.ndarray, mass: float, bound: float
) -> tuple[np.ndarray, float, float]:
    """Bᵀy and the sums of `fenchel_gap`, for the feasible y that u implies."""
    pull = np.empty(len(u))
    y = value = gap = 0.0
    for k in range(len(u) - 1):
        t = u[k] - u[k + 1]
        new = min(max(y + mass * (data[k] - u[k]), -bound), bound)
        new = bound if t > 0 else -bound if t < 0 else new
        pull[k], y = new - y, new
        value += bound * abs(t)
        gap += bound * abs(t) - y * t
    pull[-1] = -y
    return pull, value, gap
