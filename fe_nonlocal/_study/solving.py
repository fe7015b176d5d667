"""One solve of a study: prepared on rank 0, solved on all, and stored."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fe_nonlocal._energies.base import Energy
from fe_nonlocal._energies.local_energy import LocalEnergy
from fe_nonlocal._energies.nonlocal_energy import NonlocalEnergy
from fe_nonlocal._kernels import named_kernel
from fe_nonlocal._solvers.minimize import minimize
from fe_nonlocal._study.integration import Quadrature
from fe_nonlocal._study.meshes import as_simplices
from fe_nonlocal._study.piecewise import Piecewise, as_functions
from fe_nonlocal._study.plan import Task
from fe_nonlocal._study.sources import Source
from fe_nonlocal._study.state import Statistics, UnusableState, load_state, save_state


@dataclass(frozen=True)
class Solution:
    """`energy` is F(u) for the true data, of which `f` is the projection."""

    f: Piecewise
    u: Piecewise
    h: float
    energy: float
    statistics: Statistics
    resumed: bool


class Job:
    """Rank 0's side of a task. `solution` is None until it has been resumed or finished."""

    def __init__(self, source: Source, task: Task, path: Path) -> None:
        mesh, self._h = source.mesh(task.h)
        quadrature = Quadrature(
            as_simplices(mesh) if task.element == "P1" else mesh, source.problem.interfaces
        )
        data = quadrature.sample(source.problem.f)
        # Projecting the data leaves the minimizer as it is, and lowers the energy by a constant.
        self.f = quadrature.project(data, task.element)
        self._lost_energy = quadrature.integral((data - quadrature.sample(self.f)) ** 2) / 2
        self._path = path
        origin = {"problem": source.name, "dim": source.dim, "the input file": source.digest}
        self._options = asdict(task) | origin | {"h": f"{self._h:.12g}"}
        self.solution: Solution | None = None

    def resume(self, say: Callable[[str], None]) -> None:
        if self._path.exists():
            try:
                self._accept(*load_state(self._path, self._options, len(self.f.values)), resumed=True)
            except UnusableState as reason:
                say(f"solving again, because {reason}")

    def finish(self, values: np.ndarray, statistics: Statistics) -> None:
        save_state(self._path, self._options, values, statistics)
        self._accept(values, statistics, resumed=False)

    def _accept(self, values: np.ndarray, statistics: Statistics, resumed: bool) -> None:
        u = Piecewise(self.f.mesh, self.f.element, values)
        self.solution = Solution(
            self.f, u, self._h, statistics.energy + self._lost_energy, statistics, resumed
        )


def solve(task: Task, data: Piecewise | None, comm: MPI.Comm) -> tuple[Piecewise | None, Statistics]:
    """Minimize for the data that rank 0 holds, and bring the minimizer back there. Collective."""
    f = as_functions(None if data is None else {"f": data}, comm)["f"]
    start = time.perf_counter()
    R: Energy
    if task.kernel is None or task.horizon is None:
        R = LocalEnergy(f.function_space, task.p)
    else:
        R = NonlocalEnergy(f.function_space, named_kernel(task.kernel, task.horizon, task.exponent), task.p)
    result = minimize(R, f, task.alpha, task.rtol)
    seconds = time.perf_counter() - start
    statistics = Statistics(
        float(result.energy), float(result.gap), bool(result.converged), int(result.iterations), seconds
    )
    return Piecewise.gathered(result.u), statistics
