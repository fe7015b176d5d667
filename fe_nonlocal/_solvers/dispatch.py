"""Choosing the PETSc solver and the method in it, from the problem and the user's options."""

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._solvers import drivers
from fe_nonlocal._solvers.direct import Solved, solve_directly
from fe_nonlocal._solvers.model import Model, Settings
from fe_nonlocal._solvers.newton import Newton
from fe_nonlocal._solvers.options import scoped_options, set_defaults, solver_kind
from fe_nonlocal._solvers.problem import Method, Problem
from fe_nonlocal._solvers.smooth import linear_solver_options
from fe_nonlocal._solvers.sweeps import Sweeps


def drive(
    model: Model, problem: Problem, start: np.ndarray, settings: Settings, progress: drivers.Progress
) -> None:
    def method(ksp: PETSc.KSP) -> Method:
        if settings.method is not None:
            return settings.method(problem, start)
        if not model.use_sweeps:
            return Newton(problem, start, settings.memory, settings.rtol, ksp)
        answer = solve_directly(problem)
        return Sweeps(problem, start, settings.memory, settings.rtol) if answer is None else Solved(answer)

    with scoped_options(settings.prefix, settings.petsc_options) as options:
        given = options.getAll()
        kind = solver_kind(given, "tao" if model.terms.p == 1 else "snes")
        name = given.get(f"{kind}_type", _default_type(kind, model))
        if kind == "snes" and name != "python" and (model.terms.p == 1 or model.lower is not None):
            raise ValueError("SNES's own types need p > 1 and no bounds: use tao_type, not snes_type")
        set_defaults(options, {"tao_max_it": 10_000, "snes_max_it": 10_000 if name == "python" else 500})
        has_our_ksp = not model.use_sweeps if name == "python" else kind == "snes"
        if has_our_ksp:
            set_defaults(options, linear_solver_options(problem, model.dim, given.get("pc_type")))
        if name in ("ncg", "nrichardson"):
            # A gradient is as small as a cell, so these need steps far longer than 1.
            set_defaults(options, {"snes_linesearch_maxlambda": 1e30})

        if name == "python" or progress.done:
            options[f"{kind}_type"] = "python"
            drivers.run_method(kind, settings.prefix, problem, method, progress)
        elif kind == "snes":
            drivers.run_snes(settings.prefix, problem, start, progress)
        else:
            drivers.run_tao(settings.prefix, problem, start, progress)


def _default_type(kind: str, model: Model) -> str:
    is_smooth = model.terms.p >= 2 and model.fidelity.is_plain and model.lower is None
    return "newtonls" if kind == "snes" and is_smooth and not model.use_sweeps else "python"
