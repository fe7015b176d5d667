"""Choosing α by Stein's unbiased estimate of the risk (SURE).

The estimate needs the trace of the minimizer's derivative by the data. One more solve, on data nudged by a
fixed random pattern, gives it (Ramani, Blu and Unser). All solves share one assembly and start warm.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fe_nonlocal._solvers.fidelity import dot
from fe_nonlocal._solvers.model import Model, Settings
from fe_nonlocal._solvers.result import Result
from fe_nonlocal._solvers.solve import solve

_NUDGE = 0.2
_FACTOR = 1.5  # between neighbouring trials
_MOST_STEPS = 40
_FEW_VALUES = 2_000


def solve_tuned(model: Model, sigma: float, numbers: np.ndarray, settings: Settings) -> Result[np.ndarray]:
    """Solve at the best α for noise of size `sigma`. `numbers` name the data's dofs on any partition."""
    fidelity, comm, p = model.fidelity, model.terms.layout.comm, model.terms.p
    if sigma == 0:
        return replace(solve(model, 0.0, settings), sigma=0.0)
    pattern = _random_signs(len(fidelity.data) * numbers + np.arange(len(fidelity.data))[:, None])
    nudged = replace(model, fidelity=replace(fidelity, data=fidelity.data + _NUDGE * sigma * pattern))
    trial = replace(settings, rtol=max(settings.rtol, 2e-5))
    nudged_trial = replace(trial, memory={})

    lumped = np.broadcast_to(fidelity.mass.lumped, model.terms.layout.owned)
    cell = (comm.allreduce(lumped.sum()) / comm.allreduce(len(lumped))) ** (1 / model.dim)
    guess = (
        (0.7 if fidelity.forward is None else 0.1 * math.sqrt(fidelity.strength)) * sigma ** (2 - p) * cell**p
    )

    @functools.cache
    def risk(level: int) -> float:
        alpha = guess * _FACTOR**level
        fit = fidelity.predict(solve(model, alpha, trial).u)
        change = fidelity.predict(solve(nudged, alpha, nudged_trial).u) - fit
        misfit = fit - fidelity.data
        return dot(comm, misfit, fidelity.weigh(misfit)) + 2 * sigma / _NUDGE * dot(
            comm, change, fidelity.weigh(pattern)
        )

    # On few values the estimate is bumpy, and may fall again after a rise. Sweeps can afford to look on.
    is_bumpy = model.use_sweeps and comm.allreduce(fidelity.data.size) < _FEW_VALUES
    level = _descend(risk, reach=3 if is_bumpy else 1)
    below, here, above = risk(level - 1), risk(level), risk(level + 1)
    bend = below - 2 * here + above
    vertex = min(max((below - above) / (2 * bend), -0.5), 0.5) if bend > 0 else 0.0
    return replace(solve(model, float(guess * _FACTOR ** (level + vertex)), settings), sigma=sigma)


def _descend(risk: Callable[[int], float], reach: int) -> int:
    """From level 0 to one with no lower risk within `reach` of it."""
    level = 0
    for _ in range(_MOST_STEPS):
        nearby = (level + sign * distance for distance in range(1, reach + 1) for sign in (1, -1))
        lower = next((other for other in nearby if risk(other) < risk(level) - 1e-6 * abs(risk(level))), None)
        if lower is None:
            break
        level = lower
    return level


def _random_signs(numbers: np.ndarray) -> np.ndarray:
    """±1 by a multiply-and-shift hash."""
    mixed = numbers.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed *= np.uint64(multiplier)
        mixed ^= mixed >> np.uint64(31)
    return np.where(mixed >> np.uint64(63), 1.0, -1.0)
