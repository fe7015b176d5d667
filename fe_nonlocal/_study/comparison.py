"""Measuring a study's minimizers against its reference."""

import numpy as np

from fe_nonlocal._study.integration import Quadrature
from fe_nonlocal._study.outcome import Level, Outcome
from fe_nonlocal._study.piecewise import Piecewise
from fe_nonlocal._study.plan import Plan, Task
from fe_nonlocal._study.problems import Limit
from fe_nonlocal._study.solving import Solution


def compare(name: str, plan: Plan, solutions: dict[str, Solution]) -> tuple[Outcome, dict[str, Piecewise]]:
    """The errors, and the reference projected onto each level. `solutions` are by their task's label."""
    finest = plan.levels[max(plan.levels)]
    limit = plan.reference
    if not isinstance(limit, Limit):
        stand_in = solutions[(limit or finest).label]
        limit = Limit(stand_in.u, stand_in.energy)
    levels, references = [], {}
    for n, task in plan.levels.items():
        level, references[task.label] = _measure(n, task, solutions[task.label], limit, plan)
        levels.append(level)
    outcome = Outcome(
        name,
        plan.source.dim,
        finest.element,
        finest.p,
        str(finest.kernel),
        finest.alpha,
        plan.converges,
        all(solution.statistics.converged for solution in solutions.values()),
        plan.reference_name,
        tuple(levels),
    )
    return outcome, references


def _measure(n: int, task: Task, solution: Solution, limit: Limit, plan: Plan) -> tuple[Level, Piecewise]:
    u, statistics = solution.u, solution.statistics
    detail = len(limit.u.mesh.cells) if isinstance(limit.u, Piecewise) else 0
    quadrature = Quadrature(u.mesh, [*plan.source.problem.interfaces, *limit.interfaces], detail)
    reference = quadrature.sample(limit.u)
    error = np.abs(quadrature.sample(u) - reference)
    level = Level(
        n=n,
        horizon=plan.source.width / n,
        h=solution.h,
        dofs=len(u.values),
        energy=solution.energy,
        reference_energy=limit.energy,
        l1_error=quadrature.integral(error),
        l2_error=quadrature.integral(error**2) ** 0.5,
        gap=statistics.gap,
        seconds=statistics.seconds,
    )
    return level, quadrature.project(reference, task.element)
