"""From data and an α to a certified minimizer. Meshes and pictures both come through here."""

import math
import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._solvers import drivers
from fe_nonlocal._solvers.dispatch import drive
from fe_nonlocal._solvers.fidelity import Fidelity
from fe_nonlocal._solvers.model import Model, Settings, centred
from fe_nonlocal._solvers.problem import GAP, Certificate, Problem
from fe_nonlocal._solvers.result import Result

_STIFF = 1e4  # beyond this, for p > 1, sweeps need longer than assembling a matrix


def solve(model: Model, alpha: float, settings: Settings) -> Result[np.ndarray]:
    problem, offset = centred(model, alpha)
    fidelity, memory = problem.fidelity, settings.memory
    if model.use_sweeps and model.terms.p > 1 and len(fidelity.data) == 1 and problem.stiffness() > _STIFF:
        model = replace(model, use_sweeps=False)
    start = fidelity.data if fidelity.forward is None else _back_projection(fidelity)
    progress = drivers.Progress(
        _certify_plainly(problem, problem.feasible(start)), settings.rtol, settings.monitor
    )
    is_data = progress.best
    if "u" in memory:
        start = memory["u"] - offset
    elif not model.use_sweeps:
        flat = np.zeros_like(start) if fidelity.forward is None else fidelity.best_constant()
        plain = progress.best, _certify_plainly(problem, problem.feasible(flat))
        start = min(plain, key=lambda certificate: certificate.energy).u
    drive(model, problem, start, settings, progress)
    PETSc.garbage_cleanup(problem.comm)  # in parallel, nothing else frees what the solve has dropped

    certificate = progress.best
    u = certificate.u + offset
    if certificate is is_data and fidelity.forward is None:  # return the data themselves, to the last bit
        np.copyto(u, model.fidelity.data, where=True if fidelity.weights is None else fidelity.weights > 0)
    if model.lower is not None:
        np.clip(u, model.lower, model.upper, out=u)
    memory["u"] = u
    return Result(
        u=u,
        energy=certificate.energy,
        gap=certificate.gap,
        converged=progress.done,
        iterations=progress.iterations,
        linear_iterations=progress.linear_iterations,
        criterion=problem.criterion,
        residual=certificate.relative_error,
        alpha=alpha,
    )


def warn_unless_converged(comm: MPI.Comm, result: Result, rtol: float) -> None:
    if not result.converged and comm.rank == 0:
        warnings.warn(
            f"the solve did not converge: after {result.iterations} iterations the relative "
            f"{result.criterion} is {result.residual:.2g}, above rtol = {rtol:g}",
            RuntimeWarning,
            stacklevel=4,
        )


def _back_projection(fidelity: Fidelity) -> np.ndarray:
    """One gradient step from the best constant."""
    flat = fidelity.best_constant()
    return flat - fidelity.local_value_and_gradient(flat)[1] / (fidelity.strength * fidelity.mass.lumped)


def _certify_plainly(problem: Problem, u: np.ndarray) -> Certificate:
    """By the dual point 0."""
    value = problem.scale * problem.terms.local_value(problem.terms.layout.gather(u if len(u) > 1 else u[0]))
    if u is problem.fidelity.data and problem.fidelity.forward is None:
        value = problem.comm.allreduce(value)
        return Certificate(u, value, value if problem.criterion == GAP else math.inf, value)
    return problem.certify(u, 0.0, value, value)
