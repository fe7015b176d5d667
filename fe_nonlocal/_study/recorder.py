"""The bookkeeping of a run: progress, stored levels and output files."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.fem import Function

from fe_nonlocal._formats.meshes.contents import FileContents
from fe_nonlocal._formats.meshes.writing import write_contents
from fe_nonlocal._kernels import Kernel
from fe_nonlocal._parallel import on_root
from fe_nonlocal._plotting import RenderingUnavailable
from fe_nonlocal._progress import Bar, bars_hidden
from fe_nonlocal._study.comparison import compare
from fe_nonlocal._study.discretization.parts import collected, collected_values, dof_numbers
from fe_nonlocal._study.objects import is_path
from fe_nonlocal._study.outcome import Outcome
from fe_nonlocal._study.output import pictures, report
from fe_nonlocal._study.output.chores import Chores
from fe_nonlocal._study.output.folder import STUDIES_IN_A_PICTURE, OutputFolder, prepare_outputs
from fe_nonlocal._study.output.state import State, UnusableState, resumable_state, write_state
from fe_nonlocal._study.plan import Task, make_plan
from fe_nonlocal._study.solving import Job, Solution, computed_by, solve
from fe_nonlocal._study.study import DEFAULT_STUDIES, Study


class Recorder:
    """Stores each solve, and writes each study's results. Making one checks the studies and the folder.

    All of it is collective. Rank 0 prints and keeps the states.
    """

    def __init__(
        self, studies: Sequence[Study], folder: Path, restart: bool, quiet: bool, bar: Bar, comm: MPI.Comm
    ) -> None:
        self.plans = {study.name: make_plan(study, comm) for study in studies}
        if not studies or len(self.plans) < len(studies):
            raise ValueError("give one or more studies, each with a name of its own")
        self._comm = comm
        self._folder = OutputFolder(folder)
        self._quiet = quiet or comm.rank > 0
        self._bar = bar
        self._solve_count = bar.total = sum(len(plan.tasks) for plan in self.plans.values())
        self._begun_count = 0
        self._resumed_count = 0
        self._outcomes: list[Outcome] = []
        self._panels: list[pictures.Panels] = []
        self._chores = Chores(comm)
        self._painters = [self._chores.next_rank() for _ in self._folder.pictures(len(studies))]
        # Now, while the source on disk is still the source that runs.
        self._computed_by = computed_by()
        on_root(comm, lambda: self._prepare_folder(studies, restart))
        for study in studies:
            if isinstance(study.kernel, Kernel):
                self._say(f"{study.name}: the kernel gives its shape, and each level its own horizon or s")

    def _prepare_folder(self, studies: Sequence[Study], restart: bool) -> None:
        names = [(study, task.label) for study, plan in self.plans.items() for task in plan.tasks]
        states = [self._folder.state(*name) for name in names]
        minimizers = [self._folder.minimizer(*name) for name in names]
        given: list[Any] = [each for study in studies for each in (study.mesh, study.data)]
        prepare_outputs(
            [self._folder.results, self._folder.error_plot, *self._picture_paths(), *minimizers, *states],
            inputs=list(filter(is_path, given)),
        )
        if restart:
            # All at once, so that an interrupted restart does not resume from the run before it.
            _remove(states)

    def solution(self, study: str, task: Task) -> Solution:
        """The stored one if it suits, and else a new one, which is stored."""
        level = "local reference" if task.kernel is None else f"n = {task.label.removeprefix('n')}"
        self._bar.remark = f"{study}, {level}"
        self._begun_count += 1
        heading = f"[{self._begun_count}/{self._solve_count}] {study}, {level}"
        path = self._folder.state(study, task.label)
        job = Job(self.plans[study].source, task)
        V = job.f.function_space
        data = collected_values(job.f)

        def stored_state() -> State | None:
            try:
                return resumable_state(path, job.options, data) if path.exists() else None
            except UnusableState as reason:
                self._say(f"{heading}: solving again, because {reason}")
                return None

        if stored := on_root(self._comm, stored_state):
            u, statistics = Function(V), stored.statistics
            u.x.array[:] = stored.values[dof_numbers(V)]
            self._resumed_count += 1
        else:
            u, statistics = solve(task, job.f)
            state = State(job.options, self._computed_by, collected_values(u), statistics, data)
            on_root(self._comm, lambda: write_state(path, state))
        verdict = "resumed" if stored else report.effort(statistics)
        self._say(f"{heading}: {V.dofmap.index_map.size_global} dofs, {verdict}")
        self._bar.advance()
        return job.solution(u, statistics)

    def record(self, study: str, solutions: dict[str, Solution]) -> None:
        """Measure a study's errors, and write them and its minimizers. `solutions` are by their labels."""
        plan = self.plans[study]
        outcome, references = compare(study, plan, solutions)
        painter = self._painters[len(self._outcomes) // STUDIES_IN_A_PICTURE]
        self._outcomes.append(outcome)
        on_root(self._comm, lambda: report.write_results(self._folder.results, self._outcomes))
        self._panels.append(pictures.choose_panels(plan, solutions, references, painter))
        for label, solution in solutions.items():
            fields = {"u": solution.u, "f": solution.f, "reference": references.get(label, solution.u)}
            rank = self._chores.next_rank()
            contents = FileContents.of(collected(solution.u.function_space.mesh, fields, rank))
            self._chores.add(rank, partial(write_contents, self._folder.minimizer(study, label), contents))
        # The last study's files are written while the pictures are drawn.
        if len(self._outcomes) < len(self.plans):
            self._chores.finish()

    def conclude(self) -> list[Outcome]:
        """Print the table and draw the pictures."""
        self._bar.remark = "drawing"
        self._say(f"\n{report.table(self._outcomes)}")
        if self._resumed_count:
            self._say(
                f"Resumed {self._resumed_count} of {self._solve_count} solves from an earlier run; "
                "--restart solves them again."
            )
        # An earlier run's pictures must not pass for those of these numbers.
        on_root(self._comm, lambda: _remove(self._picture_paths()))
        chores = self._chores
        chores.add(0, lambda: pictures.draw_errors(self._folder.error_plot, self._outcomes))
        for number, rank in enumerate(self._painters):
            chores.add(rank, partial(self._draw_minimizers, number))
        for notice in chores.finish():
            self._say(notice)
        self._say(f"The results are in {self._folder.path}")
        return self._outcomes

    def _draw_minimizers(self, number: int) -> str | None:
        rows = slice(number * STUDIES_IN_A_PICTURE, (number + 1) * STUDIES_IN_A_PICTURE)
        # Heights suit the built-in shapes, but would make a user's picture unrecognizable.
        warp = all(plan.source.name != "data" for plan in self.plans.values())
        try:
            pictures.draw_minimizers(
                self._picture_paths()[number], self._outcomes[rows], self._panels[rows], warp
            )
        except RenderingUnavailable as reason:
            return f"The minimizers are not drawn, but the numbers are kept: {reason}"
        return None

    def _picture_paths(self) -> list[Path]:
        return self._folder.pictures(max(len(self.plans), len(DEFAULT_STUDIES)))

    def _say(self, message: str) -> None:
        if not self._quiet:
            with bars_hidden():
                print(message, flush=True)


def _remove(paths: Sequence[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
