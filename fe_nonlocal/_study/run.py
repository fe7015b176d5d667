"""Running studies on any number of ranks."""

import os
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

from fe_nonlocal._progress import bars_hidden, progress_bar
from fe_nonlocal._study.outcome import Outcome
from fe_nonlocal._study.recorder import Recorder
from fe_nonlocal._study.study import DEFAULT_STUDIES, Study


def run_studies(
    studies: Iterable[Study] = DEFAULT_STUDIES,
    output: str | os.PathLike[str] = "results",
    *,
    restart: bool = False,
    quiet: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[Outcome]:
    """Solve every level, print the errors, and write them with the minimizers and pictures. Collective.

    Args:
        studies: by default the six of `demos/gamma_convergence.py`.
        output: the folder to write to. Levels that the same code has finished there are not solved again.
        restart: solve them again.
        quiet: print nothing.
        comm: the ranks that share the work. A study's Mesh and Functions are spread over the same ranks,
            or each rank has all of them.

    Returns:
        On every rank, an `Outcome` for each study. A solve that did not converge shows in its `solved`.

    Raises:
        ValueError: if there is no study, two share a name, or one cannot be run as it is defined.
        OSError: if an input cannot be read, or `output` cannot be written.
        MemoryError: if a level would not fit in memory. The levels before it are kept.
    """
    with bars_hidden() if quiet else nullcontext(), progress_bar("study") as bar:
        recorder = Recorder(list(studies), Path(output), restart, quiet, bar, comm)
        for study, plan in recorder.plans.items():
            recorder.record(study, {task.label: recorder.solution(study, task) for task in plan.tasks})
        return recorder.conclude()
