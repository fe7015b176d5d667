"""Running a method inside SNES or TAO, which monitor, view and stop it, or one of their own types."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._solvers.dual_objective import DualObjective
from fe_nonlocal._solvers.problem import Certificate, Method, Problem, best
from fe_nonlocal._solvers.smooth import Smooth

type Monitor = Callable[[int, float, float], None]
type MethodFactory = Callable[[PETSc.KSP], Method]


class Progress:
    """The best certificate so far, and the work done."""

    def __init__(self, start: Certificate, rtol: float, monitor: Monitor | None) -> None:
        self.best, self.rtol, self.monitor = start, rtol, monitor
        self.iterations = self.linear_iterations = 0

    def record(self, iteration: int, certificate: Certificate) -> None:
        self.iterations = iteration
        self.best = certificate if certificate.meets(self.rtol) else best(certificate, self.best)
        if self.monitor is not None:
            self.monitor(iteration, self.best.energy, self.best.relative_error)

    @property
    def done(self) -> bool:
        return self.best.meets(self.rtol)


class _PythonType:
    """A method as the context of a Python-type SNES or TAO. The residual that they print is the gap."""

    def __init__(self, factory: MethodFactory, progress: Progress) -> None:
        self.factory, self.progress, self.description = factory, progress, "not started"
        self.failure: BaseException | None = None

    def view(self, _: object, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  fe_nonlocal: {self.description}\n")

    def solve(self, solver: PETSc.SNES | PETSc.TAO, *_: object) -> None:
        is_tao = isinstance(solver, PETSc.TAO)
        reasons = solver.ConvergedReason
        try:
            out_of_iterations = self._iterate(solver, is_tao)
        except BaseException as error:  # PETSc would bury it under its own traceback
            self.failure, out_of_iterations = error, False
        if self.progress.done:
            reason = reasons.CONVERGED_USER if is_tao else reasons.CONVERGED_FNORM_RELATIVE
        elif out_of_iterations:
            reason = reasons.DIVERGED_MAXITS if is_tao else reasons.DIVERGED_MAX_IT
        else:
            reason = reasons.DIVERGED_USER if is_tao else reasons.DIVERGED_LOCAL_MIN
        solver.setConvergedReason(reason)

    def _iterate(self, solver: PETSc.SNES | PETSc.TAO, is_tao: bool) -> bool:
        progress, method = self.progress, None
        most = solver.getMaximumIterations() if is_tao else solver.getTolerances()[3]
        for iteration in range(most + 1):
            if iteration:
                method = method or self.factory(solver.getKSP())
                self.description = method.description
                certificate = method.step()
                if certificate is None:
                    return False
                progress.linear_iterations = method.linear_iterations
                progress.record(iteration, certificate)
            solver.setIterationNumber(iteration)
            energy, error = (min(value, 1e300) for value in (progress.best.energy, progress.best.error))
            if is_tao:
                solver.monitor(iteration, energy, error)
            else:
                solver.monitor(iteration, error)
            if progress.done:
                return False
        return True


def run_method(kind: str, prefix: str, problem: Problem, factory: MethodFactory, progress: Progress) -> None:
    context = _PythonType(factory, progress)
    solver = (PETSc.TAO if kind == "tao" else PETSc.SNES)().createPython(context, comm=problem.comm)
    solver.setOptionsPrefix(prefix)
    # The method keeps its own arrays; PETSc needs a vector and a function only to set itself up.
    x = PETSc.Vec().createMPI((0, 0), comm=problem.comm)
    if kind == "tao":
        solver.setSolution(x)
        solver.setObjective(lambda *_: progress.best.energy)
    else:
        solver.setFunction(lambda *_: None, x.duplicate())
    try:
        solver.setFromOptions()
        solver.getKSP().setOptionsPrefix(prefix)
        solver.getKSP().setFromOptions()
        solver.solve(*([] if kind == "tao" else [None, x]))
    finally:
        solver.destroy()
    if context.failure is not None:
        raise context.failure


def run_snes(prefix: str, problem: Problem, start: np.ndarray, progress: Progress) -> None:
    """One of SNES's own types, on the equation ∇F = 0."""
    smooth, layout = Smooth(problem), problem.terms.layout
    snes = PETSc.SNES().create(problem.comm)
    snes.setOptionsPrefix(prefix)
    reasons = snes.ConvergedReason

    def gradient(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = smooth.gradient(x.array_r[None])[0]

    def hessian(_: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        if problem.terms.p != 2:
            smooth.hessian_at(x.array_r[None])

    def test(_: PETSc.SNES, iteration: int, __: tuple) -> int:
        progress.record(iteration, _certify_shifted(smooth, snes.getSolution().array_r))
        if progress.done:
            return reasons.CONVERGED_FNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if iteration >= snes.getTolerances()[3] else reasons.ITERATING

    snes.setFunction(gradient, layout.vector())
    snes.setObjective(lambda _, x: smooth.value(x.array_r[None]))
    snes.setJacobian(hessian, *smooth.hessian_at(start))
    snes.setConvergenceTest(test)
    try:
        snes.setFromOptions()
        snes.solve(None, layout.vector(start[0]))
        progress.linear_iterations = snes.getLinearSolveIterations()
        if progress.iterations < snes.getIterationNumber():  # some types, such as ksponly, skip the test
            progress.record(snes.getIterationNumber(), _certify_shifted(smooth, snes.getSolution().array_r))
    finally:
        snes.destroy()


def _certify_shifted(smooth: Smooth, values: np.ndarray) -> Certificate:
    """Certify a solver's iterate, made feasible or given the best mean."""
    problem, u = smooth.problem, values[None].copy()
    if problem.lower is not None:
        return smooth.certify(problem.feasible(u))
    y = smooth.slopes(u)  # before the shift, which rounds away the ripple that a huge α leaves
    return smooth.certify(u + problem.fidelity.best_shift(u), y, problem.terms.adjoint(y))


def run_tao(prefix: str, problem: Problem, start: np.ndarray, progress: Progress) -> None:
    """One of TAO's own types: on F for p > 1, and on the dual, a quadratic program in a box, for p = 1."""
    smooth, layout = Smooth(problem), problem.terms.layout
    tao = PETSc.TAO().create(problem.comm)
    tao.setOptionsPrefix(prefix)
    dual = DualObjective(smooth) if problem.terms.p == 1 else None

    def objective(_: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        gradient.array[:] = smooth.gradient(x.array_r[None])[0]
        return smooth.value(x.array_r[None])

    def test(_: PETSc.TAO) -> None:
        values, iteration = tao.getSolution().array_r, tao.getIterationNumber()
        progress.record(iteration, dual.certify(values) if dual else _certify_shifted(smooth, values))
        if progress.done:
            tao.setConvergedReason(tao.ConvergedReason.CONVERGED_USER)
        elif iteration >= tao.getMaximumIterations() or not math.isfinite(progress.best.energy):
            tao.setConvergedReason(tao.ConvergedReason.DIVERGED_MAXITS)
        else:  # overrule TAO's test of the gradient, which runs first
            tao.setConvergedReason(tao.ConvergedReason.CONTINUE_ITERATING)

    if dual is not None:
        dual.attach(tao)
    else:
        tao.setSolution(layout.vector(start[0]))
        tao.setObjectiveGradient(objective, layout.vector())
        tao.setHessian(lambda _, x, *__: smooth.hessian_at(x.array_r[None]), *smooth.hessian_at(start))
        if problem.lower is not None:
            tao.setVariableBounds(layout.vector(problem.lower), layout.vector(problem.upper))
    try:
        tao.setFromOptions()
        tao.setConvergenceTest(test)  # choosing the type resets it
        tao.solve()
    finally:
        tao.destroy()
