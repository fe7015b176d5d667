"""The paper's view of the minimizer: the fixed point of a bilateral filter."""

import numpy as np

from fe_nonlocal._solvers.problem import Certificate, Problem
from fe_nonlocal._solvers.smooth import Smooth

_PASSES = 50


class BilateralFilter:
    """uᵢ ← (mᵢ fᵢ + Σⱼ cᵢⱼ uⱼ) / (mᵢ + Σⱼ cᵢⱼ), with cᵢⱼ = 2p (α/K) Wᵢⱼ |uᵢ − uⱼ|^(p−2).

    For p < 2 the range weight is infinite between equal values, which would freeze them for good. So the
    difference is kept above an ε, which is halved whenever the filter has settled.
    """

    description = "bilateral filter"
    linear_iterations = 0

    def __init__(self, problem: Problem, start: np.ndarray) -> None:
        self.problem, self.smooth, self.u = problem, Smooth(problem), start.copy()
        self.unit = self.smooth.typical(problem.terms.apply(start[0]))
        self.epsilon = 0.1 * self.unit

    def step(self) -> Certificate:
        terms, fidelity = self.problem.terms, self.problem.fidelity
        p, layout, ends = terms.p, terms.layout, terms.rows.dofs
        for _ in range(_PASSES):
            t = terms.apply(self.u[0])
            softened = np.maximum(np.abs(t[:, 0]), self.epsilon if p < 2 else 0.0)
            coupling = p * self.smooth.weights * softened ** (p - 2)
            y = coupling[:, None] * t
            pull = terms.adjoint(y)
            total = layout.add_up(np.bincount(ends.ravel(), np.repeat(coupling, 2), layout.size))
            gradient = fidelity.local_value_and_gradient(self.u)[1] + pull
            # For p > 2 the plain filter overshoots; the factor p − 1 makes it Newton's step for each cell.
            self.u = self.u - gradient / (fidelity.floor + max(p - 1, 1) * total)
        self.u += fidelity.best_shift(self.u)
        certificate = self.smooth.certify(self.u.copy(), y, pull)
        if self._is_settled(certificate, gradient):
            self.epsilon /= 2
        return certificate

    def _is_settled(self, certificate: Certificate, gradient: np.ndarray) -> bool:
        """Whether ε, rather than the unfinished filtering, causes most of the gap."""
        unfinished = self.problem.comm.allreduce(float(np.sum(gradient**2 / self.problem.fidelity.floor)) / 2)
        return unfinished < 0.3 * certificate.gap
