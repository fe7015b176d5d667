"""Rank 0's side of a run: progress, stored levels and output files."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from fe_nonlocal._formats.atomic import StrPath, check_writable
from fe_nonlocal._formats.meshes import write_functions
from fe_nonlocal._plotting import RenderingUnavailable
from fe_nonlocal._study import pictures, report
from fe_nonlocal._study.comparison import compare
from fe_nonlocal._study.outcome import Outcome
from fe_nonlocal._study.piecewise import Piecewise, as_functions
from fe_nonlocal._study.plan import Task, make_plan
from fe_nonlocal._study.solving import Job, Solution
from fe_nonlocal._study.state import Statistics
from fe_nonlocal._study.study import DEFAULT_STUDIES, Study


class Recorder:
    """Hands out the tasks that are still to solve, and takes their minimizers.

    Making one checks the studies and the folder.
    """

    def __init__(self, studies: Sequence[Study], folder: Path, restart: bool, quiet: bool) -> None:
        self._plans = {study.name: make_plan(study) for study in studies}
        if not studies or len(self._plans) < len(studies):
            raise ValueError("give one or more studies, each with a name of its own")
        self._folder, self._quiet = folder, quiet
        self._queue: list[tuple[str, Task]] = []
        for name, plan in self._plans.items():
            local = [plan.reference] if isinstance(plan.reference, Task) else []
            self._queue += [(name, task) for task in [*plan.levels.values(), *local]]
        self._check_outputs([path for study in studies for path in (study.mesh, study.data) if path])
        if restart:
            # All at once, so that an interrupted restart does not resume from the run before it.
            for name, task in self._queue:
                self._state_path(name, task.label).unlink(missing_ok=True)
        self._position = self._resumed = 0
        self._solutions: dict[str, Solution] = {}
        self._finished: list[tuple[Outcome, pictures.Panels]] = []

    @property
    def data(self) -> Piecewise:
        """The data of the task handed out last."""
        return self._job.f

    def next_task(self) -> Task | None:
        while self._position < len(self._queue):
            name, task = self._queue[self._position]
            self._job = Job(self._plans[name].source, task, self._state_path(name, task.label))
            self._job.resume(self._say_of_task)
            if self._job.solution is None:
                return task
            self._advance()
        return None

    def record(self, u: Piecewise | None, statistics: Statistics) -> None:
        assert u is not None
        self._job.finish(u.values, statistics)
        self._advance()

    def conclude(self) -> list[Outcome]:
        outcomes = [outcome for outcome, _ in self._finished]
        self._say(f"\n{report.table(outcomes)}")
        if self._resumed:
            self._say(
                f"Resumed {self._resumed} of {len(self._queue)} solves from an earlier run; "
                "--restart solves them again."
            )
        pictures.draw_errors(self._folder / "convergence.png", outcomes)
        # An earlier run's pictures must not pass for those of these numbers.
        for path in self._picture_paths():
            path.unlink(missing_ok=True)
        try:
            # Heights suit the built-in shapes, but would make a user's picture unrecognizable.
            warp = all(plan.source.name != "data" for plan in self._plans.values())
            pictures.draw_minimizers(self._folder, self._finished, warp)
        except RenderingUnavailable as reason:
            self._say(f"The minimizers are not drawn, but the numbers are kept: {reason}")
        self._say(f"The results are in {self._folder}")
        return outcomes

    def _advance(self) -> None:
        name, task = self._queue[self._position]
        solution = self._job.solution
        assert solution is not None
        statistics = solution.statistics
        plural = "" if statistics.iterations == 1 else "s"
        work = f"{statistics.iterations} iteration{plural}, {statistics.seconds:.1f} s"
        verdict = (
            "resumed" if solution.resumed else work if statistics.converged else f"{work}, NOT CONVERGED"
        )
        self._say_of_task(f"{len(solution.u.values)} dofs, {verdict}")
        self._solutions[task.label] = solution
        self._resumed += solution.resumed
        self._position += 1
        if self._position == len(self._queue) or self._queue[self._position][0] != name:
            self._close_study(name)

    def _close_study(self, name: str) -> None:
        plan, solutions, self._solutions = self._plans[name], self._solutions, {}
        outcome, references = compare(name, plan, solutions)
        self._finished.append((outcome, pictures.choose_panels(plan, solutions, references)))
        report.write_results(self._folder / "results.json", [outcome for outcome, _ in self._finished])
        for label, solution in solutions.items():
            fields = {"u": solution.u, "f": solution.f, "reference": references.get(label, solution.u)}
            write_functions(self._minimizer_path(name, label), as_functions(fields, MPI.COMM_SELF))

    def _check_outputs(self, inputs: Sequence[StrPath]) -> None:
        folder = self._folder
        paths = [folder / "results.json", folder / "convergence.png", *self._picture_paths()]
        for name, task in self._queue:
            paths += [self._minimizer_path(name, task.label), self._state_path(name, task.label)]
        for path in paths:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
                raise type(error)(f"cannot use {path.parent} as a folder: {reason}") from None
            check_writable(path, inputs=inputs)

    def _picture_paths(self) -> list[Path]:
        return pictures.picture_paths(self._folder, max(len(self._plans), len(DEFAULT_STUDIES)))

    def _minimizer_path(self, name: str, label: str) -> Path:
        return self._folder / "minimizers" / f"{name}_{label}.vtu"

    def _state_path(self, name: str, label: str) -> Path:
        return self._folder / "state" / f"{name}_{label}.npz"

    def _say_of_task(self, message: str) -> None:
        name, task = self._queue[self._position]
        level = "local reference" if task.horizon is None else f"n = {task.label[1:]}"
        self._say(f"[{self._position + 1}/{len(self._queue)}] {name}, {level}: {message}")

    def _say(self, message: str) -> None:
        if not self._quiet:
            print(message, flush=True)
