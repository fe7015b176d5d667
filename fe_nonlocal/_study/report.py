"""The numbers: results.json and the table."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from fe_nonlocal._formats.atomic import atomic_path
from fe_nonlocal._study.outcome import Outcome

RESULTS_FORMAT = 1
_COLUMNS = {"n": 5, "δ": 8, "δ/h": 5, "dofs": 7, "energy": 11, "rel. error": 10, "rate": 5}
_HEADINGS = [*_COLUMNS.items(), ("L¹ error", 9), ("rate", 5), ("L² error", 9), ("rate", 5), ("gap", 7)]


def write_results(path: Path, outcomes: Sequence[Outcome]) -> None:
    studies = [
        {key: getattr(outcome, key) for key in ("name", "dim", "element", "p", "converges")}
        # JSON has no infinity, which is the gap of a solve that failed.
        | {
            "levels": [
                {key: value if math.isfinite(value) else None for key, value in asdict(level).items()}
                for level in outcome.levels
            ]
        }
        for outcome in outcomes
    ]
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps({"format": RESULTS_FORMAT, "studies": studies}, indent=1) + "\n")


def table(outcomes: Sequence[Outcome]) -> str:
    lines = [_row([heading for heading, _ in _HEADINGS])]
    for outcome in outcomes:
        lines += ["", *_caption(outcome)]
        for i, level in enumerate(outcome.levels):
            cells = [str(level.n), f"{level.horizon:#.3g}", f"{level.horizon / level.h:.1f}", str(level.dofs)]
            cells.append(f"{level.energy:#.6g}")
            for error in ("energy_error", "l1_error", "l2_error"):
                rate = outcome.rates(error)[i]
                cells += [f"{getattr(level, error):.2e}", "" if rate is None else f"{rate:.2f}"]
            lines.append(_row([*cells, f"{level.gap:.0e}"]))
    return "\n".join([*lines, "", "A rate r means that the error fell like δ^r since the level before."])


def _row(cells: Sequence[str]) -> str:
    return " ".join(cell.rjust(width) for cell, (_, width) in zip(cells, _HEADINGS, strict=True))


def _caption(outcome: Outcome) -> list[str]:
    lines = [
        f"{outcome.name}: {outcome.dim}D, {outcome.element}, p = {outcome.p:g}, α = {outcome.alpha:g}, "
        f"{outcome.kernel} kernel; energy {outcome.levels[0].reference_energy:.6g} of {outcome.reference}"
    ]
    if not outcome.converges:
        need = "P0 reaches the limit only if h/δ → 0" if outcome.element == "P0" else "the mesh is fixed"
        lines.append(f"  expected to stall: {need}")
    if not outcome.solved:
        lines.append("  NOT CONVERGED: a solve did not reach its tolerance")
    return lines
