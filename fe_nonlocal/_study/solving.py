"""One solve of a study. All of it is collective."""

import importlib
import time
from dataclasses import dataclass

from dolfinx.fem import Function

from fe_nonlocal._energies.base import Energy
from fe_nonlocal._energies.local_energy import LocalEnergy
from fe_nonlocal._energies.nonlocal_energy import NonlocalEnergy
from fe_nonlocal._solvers.minimize import minimize
from fe_nonlocal._sources import source_digest
from fe_nonlocal._study.discretization.integration import Quadrature
from fe_nonlocal._study.discretization.parts import space_on
from fe_nonlocal._study.kernels import kernel_options
from fe_nonlocal._study.plan import Task
from fe_nonlocal._study.sources import Source

# Those that make the meshes and the data, or do the arithmetic.
_LIBRARIES = ("basix", "dolfinx", "ffcx", "numba", "numpy", "petsc4py", "scipy")


@dataclass(frozen=True)
class Statistics:
    """What `minimize` reported, and the seconds of assembly and solve."""

    energy: float
    gap: float
    converged: bool
    iterations: int
    seconds: float


@dataclass(frozen=True)
class Solution:
    """`energy` is F(u) for the true data, of which `f` is the projection."""

    f: Function
    u: Function
    h: float
    energy: float
    statistics: Statistics


class Job:
    """A task, with its mesh and data.

    Attributes:
        f: the data, projected onto the task's mesh.
        options: with `f`, all that defines the discrete problem, as JSON values. Those that are None count
            as absent.
    """

    def __init__(self, source: Source, task: Task) -> None:
        mesh, self._h = source.mesh(task.h, task.element == "P1")
        problem = source.problem
        quadrature = Quadrature(mesh, problem.interfaces, problem.detail)
        data = quadrature.sample(problem.f)
        # Projecting the data leaves the minimizer as it is, and lowers the energy by a constant.
        self.f = quadrature.project(data, space_on(mesh, task.element))
        self._lost_energy = quadrature.integral((data - quadrature.sample(self.f)) ** 2) / 2
        self.options = {name: getattr(task, name) for name in ("label", "element", "p", "alpha", "rtol")}
        self.options |= {} if task.kernel is None else kernel_options(task.kernel)
        self.options["quadrature"] = None if task.quadrature == "cells" else task.quadrature
        self.options |= {"h": f"{self._h:.12g}", "problem": source.name, "dim": source.dim, **source.digests}

    def solution(self, u: Function, statistics: Statistics) -> Solution:
        return Solution(self.f, u, self._h, statistics.energy + self._lost_energy, statistics)


def solve(task: Task, f: Function) -> tuple[Function, Statistics]:
    start = time.perf_counter()
    R: Energy
    if task.kernel is None:
        R = LocalEnergy(f.function_space, task.p)
    else:
        R = NonlocalEnergy(f.function_space, task.kernel, task.p, quadrature=task.quadrature)
    result = minimize(R, f, task.alpha, task.rtol)
    statistics = Statistics(
        energy=float(result.energy),
        gap=float(result.gap),
        converged=bool(result.converged),
        iterations=int(result.iterations),
        seconds=f.function_space.mesh.comm.bcast(time.perf_counter() - start),
    )
    return result.u, statistics


def computed_by() -> dict[str, str]:
    """What the numbers of a solve depend on, besides its options: all code that this module reaches."""
    versions = {name: str(importlib.import_module(name).__version__) for name in _LIBRARIES}
    return {"fe_nonlocal's code": source_digest(__name__)} | versions
