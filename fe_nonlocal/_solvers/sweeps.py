"""The method for P0 that is built on dual ascent: when to certify, and fidelities that are not diagonal."""

import math

from mpi4py import MPI

import numpy as np

from fe_nonlocal._solvers.ascent import DualAscent
from fe_nonlocal._solvers.fidelity import dot
from fe_nonlocal._solvers.problem import Certificate, Problem, best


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
        if dot(problem.comm, self.metric * (ahead - self.u), self.u - self.previous) > 0:
            self.age = 0  # the step undid the momentum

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
