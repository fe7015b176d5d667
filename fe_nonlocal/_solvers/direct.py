"""Problems on a stencil that need no iteration: a chain with p = 1, and an α so large that u is constant."""

import numpy as np

from fe_nonlocal._assembly.stencil import Stencil
from fe_nonlocal._solvers.chain import chain_dual, taut_string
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
    plain = fidelity.is_plain and problem.lower is None
    if not (plain and isinstance(terms, Stencil) and terms.p == 1):
        return None
    if _is_flattened(problem, terms):
        mean = fidelity.best_constant()
        return problem.certify(mean, fidelity.mass.apply(fidelity.data - mean), 0.0, 0.0)
    if problem.comm.size > 1 or len(fidelity.data) > 1 or terms.offsets.tolist() != [[0, 0, 1]]:
        return None
    mass, bound = float(fidelity.mass.lumped[0]), problem.scale * terms.weights[0]
    data = terms.layout.gather(fidelity.data)[0]
    u = taut_string(data, bound / mass)
    pull, value, fenchel = chain_dual(data, u, mass, bound)
    return problem.certify(terms.layout.pick(u[None]), terms.layout.pick(pull[None]), value, fenchel)


def _is_flattened(problem: Problem, stencil: Stencil) -> bool:
    """Whether the pairs along the axes can carry the flow that levels the data, one axis after the other.

    That flow is at most half a line's mass times the range of the data.
    """
    fidelity = problem.fidelity
    spread = fidelity.spread * np.sqrt(len(fidelity.data))
    mass = problem.comm.allreduce(float(fidelity.mass.lumped.max(initial=0)), max)
    for axis, length in enumerate(stencil.grid_shape):
        along = (stencil.offsets == np.eye(3, dtype=int)[axis]).all(axis=1)
        if length > 1 and problem.scale * stencil.weights[along].sum() < length / 2 * mass * spread:
            return False
    return True
