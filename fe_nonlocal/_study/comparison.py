"""Measuring a study's minimizers against its reference, on the ranks that own the cells."""

import numpy as np
from dolfinx.fem import Function

from fe_nonlocal._study.discretization.integration import Quadrature
from fe_nonlocal._study.discretization.parts import cell_count
from fe_nonlocal._study.kernels import horizon_of, kernel_name
from fe_nonlocal._study.outcome import Level, Outcome
from fe_nonlocal._study.plan import Plan
from fe_nonlocal._study.problems import Limit
from fe_nonlocal._study.solving import Solution


def compare(name: str, plan: Plan, solutions: dict[str, Solution]) -> tuple[Outcome, dict[str, Function]]:
    """The errors of the study `name`, and the reference projected onto each level. Keys are tasks' labels."""
    limit = _limit(plan, solutions)
    reference_energy = _minimal_energy(plan, limit, solutions) if limit.energy is None else limit.energy
    levels = []
    references = {}
    for n, task in plan.levels.items():
        solution = solutions[task.label]
        V = solution.u.function_space
        quadrature = Quadrature(V.mesh, [*plan.source.problem.interfaces, *limit.interfaces], limit.detail)
        reference = quadrature.sample(limit.u)
        error = np.abs(quadrature.sample(solution.u) - reference)
        assert task.kernel is not None
        level = Level(
            n=n,
            horizon=horizon_of(task.kernel),
            h=solution.h,
            dofs=V.dofmap.index_map.size_global,
            energy=solution.energy,
            reference_energy=reference_energy,
            l1_error=quadrature.integral(error),
            l2_error=quadrature.integral(error**2) ** 0.5,
            gap=solution.statistics.gap,
            seconds=solution.statistics.seconds,
        )
        levels.append(level)
        references[task.label] = quadrature.project(reference, V)
    assert plan.finest.kernel is not None
    outcome = Outcome(
        name=name,
        dim=plan.source.dim,
        element=plan.finest.element,
        p=plan.finest.p,
        kernel=kernel_name(plan.finest.kernel),
        alpha=plan.finest.alpha,
        converges=plan.converges,
        solved=all(solution.statistics.converged for solution in solutions.values()),
        reference=plan.reference.name,
        levels=tuple(levels),
        quadrature=plan.finest.quadrature,
    )
    return outcome, references


def _limit(plan: Plan, solutions: dict[str, Solution]) -> Limit:
    if plan.reference.exact is not None:
        return plan.reference.exact
    stand_in = solutions[(plan.reference.local or plan.finest).label]
    return Limit(stand_in.u, stand_in.energy, detail=cell_count(stand_in.u.function_space.mesh))


def _minimal_energy(plan: Plan, limit: Limit, solutions: dict[str, Solution]) -> float:
    """That of the local minimizer u, without its gradient, which it may not have.

    F(u + t(u − ū)) is least at t = 0, for the mean ū. So p α ∫|∇u|^p = ∫(f − u)(u − ū).
    """
    problem = plan.source.problem
    mesh = solutions[plan.finest.label].u.function_space.mesh
    quadrature = Quadrature(mesh, problem.interfaces, max(problem.detail, limit.detail))
    u = quadrature.sample(limit.u)
    residual = quadrature.sample(problem.f) - u
    mean = quadrature.integral(u) / quadrature.integral(np.ones_like(u))
    return quadrature.integral(residual * (residual / 2 + (u - mean) / plan.finest.p))
