"""From data and an α to a certified minimizer. Meshes and pictures both come through here."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._assembly.space import extremes
from fe_nonlocal._assembly.terms import Terms
from fe_nonlocal._checks import number
from fe_nonlocal._parallel import require
from fe_nonlocal._solvers import drivers
from fe_nonlocal._solvers.direct import Solved, solve_directly
from fe_nonlocal._solvers.fidelity import Fidelity
from fe_nonlocal._solvers.newton import Newton
from fe_nonlocal._solvers.options import scoped_options, set_defaults, solver_kind
from fe_nonlocal._solvers.problem import GAP, Certificate, Method, Problem
from fe_nonlocal._solvers.result import Result
from fe_nonlocal._solvers.smooth import linear_solver_options
from fe_nonlocal._solvers.sweeps import Sweeps

_STIFF = 1e4  # beyond this, for p > 1, sweeps need longer than assembling a matrix


@dataclass(frozen=True)
class Model:
    """Everything about a problem but α. `use_sweeps` chooses dual sweeps, for P0, over Newton's method."""

    terms: Terms
    constant: float
    dim: int
    is_p0: bool
    use_sweeps: bool
    fidelity: Fidelity
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


@dataclass(frozen=True)
class Settings:
    """`memory` is what a solve leaves for the next one on the same terms to start from."""

    rtol: float
    petsc_options: Mapping[str, object] | None = None
    prefix: str = "nonlocal_"
    monitor: drivers.Monitor | None = None
    memory: dict = field(default_factory=dict)
    method: type | None = None


def checked_data(comm: MPI.Comm, data: np.ndarray, weights: np.ndarray | None, name: str) -> np.ndarray:
    """The data with zeros at the places of weight zero, where they may be anything."""
    if weights is not None:
        require(
            comm,
            np.isfinite(weights).all() and (weights >= 0).all(),
            "weights must be finite and not negative",
        )
        require(
            comm,
            comm.allreduce(bool(weights.any()), MPI.LOR),
            "weights are zero everywhere: no data are left",
        )
        data = np.where(weights > 0, data, 0.0)
    advice = "give missing values the weight zero" if weights is None else "their weights must be zero"
    require(comm, np.isfinite(data).all(), f"{name} has NaN or infinite values: {advice}")
    return data


def checked_strength(alpha: float | None, sigma: float | None) -> tuple[float | None, float | None]:
    if alpha is None:
        return None, None if sigma is None else number("sigma", sigma, at_least=0)
    if sigma is not None:
        raise ValueError("sigma only serves to choose alpha: give one or the other")
    return number("alpha", alpha, at_least=0), None


def solve(model: Model, alpha: float, settings: Settings) -> Result[np.ndarray]:
    problem, offset = _centred(model, alpha)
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
        start = min(
            progress.best, _certify_plainly(problem, problem.feasible(flat)), key=lambda c: c.energy
        ).u
    _drive(model, problem, start, settings, progress)
    PETSc.garbage_cleanup(problem.comm)  # in parallel, nothing else frees what the solve has dropped

    certificate = progress.best
    u = certificate.u + offset
    if certificate is is_data and fidelity.forward is None:  # return the data themselves, to the last bit
        u = (
            model.fidelity.data.copy()
            if fidelity.weights is None
            else np.where(fidelity.weights > 0, model.fidelity.data, u)
        )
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
            stacklevel=3,
        )


def _centred(model: Model, alpha: float) -> tuple[Problem, np.ndarray]:
    """The problem for u − offset. R ignores constants, so the solvers need never see a large one."""
    fidelity, comm = model.fidelity, model.terms.layout.comm
    offset, hull = np.zeros((1, 1)), (-math.inf, math.inf)
    if fidelity.forward is None:
        present = slice(None) if fidelity.weights is None else fidelity.weights > 0
        low, high = extremes(comm, fidelity.data[:, present].T)
        offset = np.clip(fidelity.best_shift(), low[:, None], high[:, None])
        data = fidelity.data - offset
        if fidelity.weights is not None:
            data[:, fidelity.weights == 0] = 0
        fidelity = replace(fidelity, data=data)
        if model.is_p0:  # the maximum principle: clipping to the data's range lowers every term
            hull = float((low - offset[:, 0]).min()), float((high - offset[:, 0]).max())
    if model.lower is None or model.upper is None:
        return Problem(model.terms, alpha / model.constant, fidelity, hull=hull), offset
    lower, upper = model.lower - offset[0], model.upper - offset[0]
    least, most = extremes(comm, np.column_stack([upper, lower]))
    hull = min(hull[0], least[0]), max(hull[1], most[1])
    return Problem(model.terms, alpha / model.constant, fidelity, lower, upper, hull), offset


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


def _drive(
    model: Model, problem: Problem, start: np.ndarray, settings: Settings, progress: drivers.Progress
) -> None:
    def method(ksp: PETSc.KSP) -> Method:
        if settings.method is not None:
            return settings.method(problem, start)
        if not model.use_sweeps:
            return Newton(problem, start, settings.memory, settings.rtol, ksp)
        answer = solve_directly(problem)
        return Sweeps(problem, start, settings.memory, settings.rtol) if answer is None else Solved(answer)

    p, is_bounded = model.terms.p, problem.lower is not None
    with scoped_options(settings.prefix, settings.petsc_options) as options:
        given = options.getAll()
        kind = solver_kind(given, "tao" if p == 1 else "snes")
        plain_newton = (
            kind == "snes" and p >= 2 and problem.fidelity.is_plain and not (is_bounded or model.use_sweeps)
        )
        is_ours = given.get(f"{kind}_type", "newtonls" if plain_newton else "python") == "python"
        if kind == "snes" and not is_ours and (p == 1 or is_bounded):
            raise ValueError("SNES's own types need p > 1 and no bounds: use tao_type, not snes_type")
        set_defaults(options, {"tao_max_it": 10_000, "snes_max_it": 10_000 if is_ours else 500})
        if is_ours and not model.use_sweeps or kind == "snes" and not is_ours:
            set_defaults(options, linear_solver_options(problem, model.dim, given.get("pc_type")))
        if given.get("snes_type") in (
            "ncg",
            "nrichardson",
        ):  # a gradient has the size of a cell, not of a step
            set_defaults(options, {"snes_linesearch_maxlambda": 1e30})
        if is_ours or progress.done:
            options[f"{kind}_type"] = "python"
            drivers.run_method(kind, settings.prefix, problem, method, progress)
        else:
            (drivers.run_snes if kind == "snes" else drivers.run_tao)(
                settings.prefix, problem, start, progress
            )
