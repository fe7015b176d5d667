"""The log-log plot, and the minimizers side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from dolfinx.fem import Function

from fe_nonlocal._formats.atomic import atomic_path
from fe_nonlocal._formats.meshes.arrays import PlainMesh
from fe_nonlocal._kernels import Fractional
from fe_nonlocal._plotting import plot_rows
from fe_nonlocal._plotting.panels import VALUES, Style
from fe_nonlocal._study.discretization.parts import collected, collected_field
from fe_nonlocal._study.kernels import FRACTIONAL, horizon_of
from fe_nonlocal._study.outcome import Outcome
from fe_nonlocal._study.output.report import scheme
from fe_nonlocal._study.plan import Plan
from fe_nonlocal._study.solving import Solution

type Panels = dict[str, PlainMesh]

_ERRORS = {"l2_error": "L² error", "l1_error": "L¹ error", "energy_error": "relative error of the energy"}


def choose_panels(
    plan: Plan, solutions: dict[str, Solution], references: dict[str, Function], rank: int
) -> Panels:
    """On that rank: the data, the first, middle and last minimizers, and the local one if it is known."""
    levels = list(plan.levels)
    last = plan.finest.label
    local = plan.reference.local
    f = plan.source.problem.f
    panels = {"data": f if isinstance(f, Function) else solutions[local.label if local else last].f}
    for n in (levels[0], levels[(len(levels) - 1) // 2], levels[-1]):
        task = plan.levels[n]
        assert task.kernel is not None
        horizon = horizon_of(task.kernel)
        size = f"1/{n}" if math.isclose(horizon, 1 / n) else f"{horizon:.3g}"
        title = f"s = 1 − {size}" if isinstance(task.kernel, Fractional) else f"δ = {size}"
        panels[f"nonlocal, {title}"] = solutions[task.label].u
    if local is not None:
        panels["local"] = solutions[local.label].u
    elif plan.reference.exact is not None:
        panels["local, exact"] = references[last]
    whole = cache(lambda mesh: collected(mesh, {}, rank))
    return {
        title: replace(whole(u.function_space.mesh), fields={VALUES: collected_field(u, rank)})
        for title, u in panels.items()
    }


def draw_minimizers(path: Path, outcomes: Sequence[Outcome], panels: Sequence[Panels], warp: bool) -> None:
    """A row of `panels` for each of the `outcomes`, on this rank alone."""
    labels = [f"{outcome.name}\n{scheme(outcome)}, p = {outcome.p:g}" for outcome in outcomes]
    plot_rows(dict(zip(labels, panels, strict=True)), path, Style(warp=warp))


def draw_errors(path: Path, outcomes: Sequence[Outcome]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    names = sorted({"1 − s" if outcome.kernel == FRACTIONAL else "horizon δ" for outcome in outcomes})
    figure = Figure(figsize=(11, 4.2), dpi=130, layout="constrained")
    for axes, (error, title) in zip(figure.subplots(1, len(_ERRORS)), _ERRORS.items(), strict=True):
        for outcome in outcomes:
            # A level that is its own reference has no error, and no place on a logarithmic axis.
            levels = [level for level in outcome.levels if getattr(level, error) > 0]
            label = f"{outcome.name}: {scheme(outcome)}, p = {outcome.p:g}"
            axes.plot(
                [level.horizon for level in levels],
                [getattr(level, error) for level in levels],
                "o-" if outcome.converges else "x--",
                markersize=4,
                label=label if outcome.converges else f"{label} (expected to stall)",
            )
        if not any(len(line.get_xdata()) for line in axes.lines):
            axes.set(xlim=(0.1, 1), ylim=(0.1, 1))
        axes.set(xscale="log", yscale="log", xlabel=", or ".join(reversed(names)), title=title)
        axes.tick_params(which="both", labelsize=8)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(which="both", color="0.93")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png")
