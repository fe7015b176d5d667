"""Accelerated coordinate ascent on the dual problem, for P0."""

import math

from mpi4py import MPI

import numpy as np

from fe_nonlocal._assembly.space import extremes
from fe_nonlocal._solvers.duals import new_dual
from fe_nonlocal._solvers.plateaus import plateau_means
from fe_nonlocal._solvers.problem import Certificate, Problem, best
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


class Sweeps:
    """Dual ascent on the problem itself where the fidelity is a positive diagonal.

    Otherwise an accelerated proximal gradient method, whose proximal steps are a few warm-started sweeps.
    """

    description = "Gauss-Seidel sweeps on the dual with momentum"
    linear_iterations = 0

    def __init__(self, problem: Problem, start: np.ndarray, memory: dict, rtol: float) -> None:
        self.problem, self.rtol = problem, rtol
        fidelity = problem.fidelity
        self.metric = fidelity.floor
        if fidelity.forward is not None:
            self.metric = 1.02 * fidelity.strength * fidelity.mass.lumped
        elif fidelity.weights is not None:
            # Missing cells get a mass that lets R move them by a fair part of the data's range in one step.
            lightest = min(max(4 * problem.stiffness(), 1e-8), 0.5) * fidelity.strength
            self.metric = np.maximum(fidelity.floor, lightest * fidelity.mass.lumped)
        self.is_direct = problem.comm.allreduce(bool(np.all(self.metric == fidelity.floor)), MPI.LAND)
        y = memory.get("y") if memory.get("scale") else None
        if y is not None:
            y *= problem.scale / memory["scale"]
        self.ascent = DualAscent(problem, self.metric, y)
        memory.update(y=self.ascent.dual.y, scale=problem.scale)
        self.u = self.previous = start
        self.target = problem.terms.layout.gather(fidelity.data)
        if self.is_direct:
            self.ascent.aim_at(self.target)
        self.age, self.sweeps, self.inner_sweeps = 0, 0, 16
        self.history: list[tuple[int, float]] = []

    def step(self) -> Certificate | None:
        if self._has_stalled():
            return None
        count = self._batch()
        if self.is_direct:
            self.ascent.run(count)
        else:
            for _ in range(math.ceil(count / self.inner_sweeps)):
                self._proximal_step()
        self.sweeps += count
        certificate = self._certify()
        if self.history and certificate.relative_error > 0.9 * self.history[-1][1]:
            # The outer momentum piles up the errors of inexact proximal steps.
            self.inner_sweeps = min(self.inner_sweeps + 4, count // 2 + 16)
        self.history.append((self.sweeps, certificate.relative_error))
        return certificate

    def _batch(self) -> int:
        """Sweeps until the next certificate, which costs about ten: fewer as the goal comes into sight."""
        count = max(32, int(5 * math.sqrt(self.sweeps)), self.sweeps // 10)
        if self.ascent.layout.offsets[-1] < 50_000:  # certificates cost next to nothing, so report early
            count = min(count, self.sweeps + 1)
        if len(self.history) > 1:
            (before, earlier), (now, error) = self.history[-2:]
            if self.rtol < error < earlier < math.inf:
                expected = (now - before) * math.log(error / self.rtol) / math.log(earlier / error)
                count = min(count, max(16, int(1.1 * expected)))
        return min(count, 2000)

    def _has_stalled(self) -> bool:
        early = [error for sweeps, error in self.history if sweeps < self.sweeps / 3]
        return self.sweeps > 20_000 and min(error for _, error in self.history) > 0.9 * min(early)

    def _proximal_step(self) -> None:
        problem, layout, ascent = self.problem, self.ascent.layout, self.ascent
        ahead = self.u + self.age / (self.age + 3) * (self.u - self.previous)
        self.target = layout.gather(ahead - problem.fidelity.local_value_and_gradient(ahead)[1] / self.metric)
        ascent.age = 0
        ascent.aim_at(self.target)
        ascent.run(self.inner_sweeps)
        self.previous, self.u = self.u, layout.pick(ascent.u).copy()
        self.age += 1
        if (
            problem.comm.allreduce(float(np.sum(self.metric * (ahead - self.u) * (self.u - self.previous))))
            > 0
        ):
            self.age = 0

    def _certify(self) -> Certificate:
        problem, layout, ascent = self.problem, self.ascent.layout, self.ascent
        pull = layout.add_up(ascent.aim_at(self.target))

        def certify(local: np.ndarray) -> Certificate:
            if ascent.bounds is not None:
                local = np.clip(local, *ascent.bounds)
            return problem.certify(layout.pick(local), pull, *ascent.dual.fenchel(local))

        if problem.terms.p == 1:
            certificate = certify(ascent.polished())
            if len(pull) == 1 and self.is_direct:
                return certificate
        else:  # a huge α magnifies the ripple of u, but leaves the mean nearly optimal
            certificate = certify(np.repeat(problem.fidelity.best_shift(), layout.size, axis=1))
        return best(certificate, certify(ascent.u.copy()))
