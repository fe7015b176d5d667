"""Accelerated coordinate ascent on the dual of a denoising problem, for P0."""

import math

import numpy as np

from fe_nonlocal._parallel import extremes
from fe_nonlocal._solvers.duals import new_dual
from fe_nonlocal._solvers.plateaus import plateau_means
from fe_nonlocal._solvers.problem import Problem
from fe_nonlocal._solvers.sweep_kernels import extrapolate, mass_product


class DualAscent:
    """Minimizes ½ Σ mass (u − target)² + scale·R(u) within the bounds, on local entries.

    A cell with k copies gives each a k-th of its mass. Ranks then sweep independently, and averaging the
    copies afterwards is an ascent step for the whole problem.
    """

    def __init__(self, problem: Problem, mass: np.ndarray, y: np.ndarray | None) -> None:
        self.layout = layout = problem.terms.layout
        low, high = extremes(layout.comm, mass[:, None])
        equal_masses = bool(low == high)
        self.dual = new_dual(problem.terms, problem.scale, len(problem.fidelity.data), y, equal_masses)
        self.mobility = 1 / layout.gather(np.broadcast_to(mass, layout.owned))
        self.mobility[layout.shared.where] *= layout.shared.copies
        self.bounds = None
        if problem.lower is not None and problem.upper is not None:
            self.bounds = layout.gather(problem.lower), layout.gather(problem.upper)
            self.held = np.zeros((len(self.dual.y), layout.size))  # how far the bounds hold u back
            self.held_before = self.held.copy()
        # The more neighbours a cell has, the shorter the steps that keep the momentum stable.
        degree = 2 * layout.comm.allreduce(self.dual.y.shape[1]) / layout.offsets[-1]
        self.age, self.damping, self.p = 0, max(2.0, 0.35 * math.sqrt(degree)), problem.terms.p

    def aim_at(self, target: np.ndarray) -> np.ndarray:
        """Compute u afresh from the duals, which also clears rounding drift. Returns the local Bᵀy."""
        pull = self.dual.pull()
        u = pull * self.mobility
        if self.bounds is not None:
            u += self.held
        self.layout.shared.average(u)
        np.subtract(target, u, out=u)
        if self.age:  # keep the momentum
            self.previous -= self.u
            self.previous += u
        else:
            self.previous: np.ndarray = u.copy()
        self.u: np.ndarray = u
        return pull

    def run(self, sweeps: int) -> None:
        before = math.inf
        for count in range(1, sweeps + 1):
            momentum = self.age / (self.age + 3)
            extrapolate(self.u, self.previous, momentum)
            self.dual.sweep(self.u, self.mobility, (momentum, self.damping))
            if self.bounds is not None:
                extrapolate(self.held, self.held_before, momentum)
                self.held += self.u
                np.clip(self.held, *self.bounds, out=self.u)
                self.held -= self.u
            self.layout.shared.average(self.u)
            self.age += 1
            if count % 8 == 0:
                now = self._objective()
                if now > before + 1e-14 * abs(before):  # the momentum has overshot, or is unstable
                    self.age, self.damping = 0, self.damping * (1.6 if self.age < 100 else 1.1)
                before = now

    def _objective(self) -> float:
        """What the sweeps minimize: the dual function, negated and up to a constant."""
        total = mass_product(self.u, self.u, self.mobility) / 2
        if self.bounds is not None:
            total += mass_product(self.held, np.clip(self.u + self.held, *self.bounds), self.mobility)
        if self.p > 1:
            total += self.dual.fenchel(np.zeros_like(self.u))[1]
        return self.layout.comm.allreduce(total)

    def polished(self) -> np.ndarray:
        return plateau_means(self.layout, self.dual.plateaus(), self.mobility, self.u)
