"""The numbers: results.json, the table, and the line of each solve."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from fe_nonlocal._formats.atomic import atomic_path
from fe_nonlocal._study.kernels import FRACTIONAL
from fe_nonlocal._study.outcome import Level, Outcome
from fe_nonlocal._study.solving import Statistics

RESULTS_FORMAT = 1
# Headings and widths.
_COLUMNS = (
    ("n", 5),
    ("δ", 8),
    ("δ/h", 5),
    ("dofs", 7),
    ("energy", 11),
    ("rel. error", 10),
    ("rate", 5),
    ("L¹ error", 9),
    ("rate", 5),
    ("L² error", 9),
    ("rate", 5),
    ("gap", 7),
)


def write_results(path: Path, outcomes: Sequence[Outcome]) -> None:
    keys = "name", "dim", "element", "p", "converges"
    studies = [
        {key: getattr(outcome, key) for key in keys}
        | ({} if outcome.quadrature == "cells" else {"quadrature": outcome.quadrature})
        | {"levels": list(map(_entries, outcome.levels))}
        for outcome in outcomes
    ]
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps({"format": RESULTS_FORMAT, "studies": studies}, indent=1) + "\n")


def _entries(level: Level) -> dict[str, float | None]:
    # JSON has no infinity, which can be the gap of a solve that failed.
    return {key: value if math.isfinite(value) else None for key, value in asdict(level).items()}


def effort(statistics: Statistics) -> str:
    plural = "" if statistics.iterations == 1 else "s"
    work = f"{statistics.iterations} iteration{plural}, {statistics.seconds:.1f} s"
    return work if statistics.converged else f"{work}, NOT CONVERGED"


def scheme(outcome: Outcome) -> str:
    return outcome.element if outcome.quadrature == "cells" else f"{outcome.element} on {outcome.quadrature}"


def table(outcomes: Sequence[Outcome]) -> str:
    lines = [_row([heading for heading, _ in _COLUMNS])]
    for outcome in outcomes:
        lines += ["", *_caption(outcome)]
        for i, level in enumerate(outcome.levels):
            cells = [str(level.n), f"{level.horizon:.3g}", f"{level.horizon / level.h:.1f}", str(level.dofs)]
            cells.append(f"{level.energy:#.6g}")
            for error in ("energy_error", "l1_error", "l2_error"):
                rate = outcome.rates(error)[i]
                cells += [f"{getattr(level, error):.2e}", "" if rate is None else f"{rate:.2f}"]
            lines.append(_row([*cells, f"{level.gap:.0e}"]))
    return "\n".join([*lines, "", "A rate r means that the error fell like δ^r since the level before."])


def _row(cells: Sequence[str]) -> str:
    return " ".join(cell.rjust(width) for cell, (_, width) in zip(cells, _COLUMNS, strict=True))


def _caption(outcome: Outcome) -> list[str]:
    lines = [
        f"{outcome.name}: {outcome.dim}D, {scheme(outcome)}, p = {outcome.p:g}, α = {outcome.alpha:g}, "
        f"{outcome.kernel} kernel",
        f"  against {outcome.reference}; reference energy {outcome.levels[0].reference_energy:.6g}",
    ]
    if outcome.kernel == FRACTIONAL:
        lines.append("  δ stands for 1 − s")
    if not outcome.converges:
        is_fixed = scheme(outcome) == "P1"
        need = "the mesh is fixed" if is_fixed else f"{scheme(outcome)} reaches the limit only if h/δ → 0"
        lines.append(f"  expected to stall: {need}")
    if not outcome.solved:
        lines.append("  NOT CONVERGED: a solve did not reach its tolerance")
    return lines
