"""How many points the rules that are not exact need for an accuracy.

The constants are fitted to rough data on irregular meshes; benchmarks/accuracy.py checks them.
"""

import math
from typing import NamedTuple

from fe_nonlocal._quadrature.task import Task

# With 4096 samples and p = 1: five to seven standard deviations of one cell's relative error. Then the
# rate at which that falls with the samples, and the rate at which it grows with p.
_ERRORS = {
    "lines": (2.5e-2, 0.7, 1.0),
    "tetrahedron": (2.1e-2, 0.72, 0.75),
    "surface": (3e-2, 0.65, 1.0),
}
# Errors average out over the cells, but data may vary on only a part of a large mesh.
_MOST_CELLS_AVERAGED = 4096
_MOST_SAMPLES = 1 << 24
_SHARED_RAYS = 1.5  # times those that the cells would draw by themselves
_REFERENCE_RAYS = 200  # times those of one cell, which leaves a fifth of the error that is allowed

_DEFAULT_ACCURACY = 2e-3
_MANY_CELLS = 4096  # on so many, the random part of the error has averaged out
_SMALLEST_SAFETY_FACTOR = 0.4
_SAFETY_FACTOR_ON_REQUEST = 0.65  # with many rings, the random part averages out among them
# With fewer, the sectors would be too wide to count as straight.
_FEWEST_DIRECTIONS = 7


def averaged_cells(task: Task) -> int:
    """The cells over which a sampled rule's errors average out: for a jump, only those that it touches."""
    cells = task.domain.cell_count
    if task.survey is None or task.survey.gap == math.inf:
        return cells
    return math.ceil(cells ** (1 - 1 / task.density.dim) / 4)


def samples_per_cell(rule: str, cells: int, p: float, accuracy: float | None) -> int:
    deviation, rate, growth = _ERRORS[rule]
    deviation *= p**growth / math.sqrt(min(cells, _MOST_CELLS_AVERAGED))
    wanted = accuracy or _DEFAULT_ACCURACY
    samples = 4096 * (deviation / wanted) ** (1 / rate)
    if samples > _MOST_SAMPLES:
        best = deviation * (4096 / _MOST_SAMPLES) ** rate
        raise ValueError(
            f"accuracy={wanted:g} is out of reach on this space: ask for {1.5 * best:.0e} or more"
        )
    # Each of a tetrahedron's hundreds of weights should be meaningful too, not only their sum.
    return max(math.ceil(samples), 1024 if rule == "lines" and accuracy is None else 32)


def shared_ray_counts(task: Task, cells: int) -> tuple[int, int]:
    """For a period of so many cells: its rays, and those of the rule to which their weights are fitted."""
    per_cell, on_a_large_mesh = (
        samples_per_cell("tetrahedron", count, task.p, task.accuracy)
        for count in (task.domain.cell_count, _MOST_CELLS_AVERAGED)
    )
    count = math.ceil(_SHARED_RAYS * cells * per_cell)
    return count, max(min(_REFERENCE_RAYS * on_a_large_mesh, _MOST_SAMPLES), count)


def interval_resolution(cells: int, p: float, accuracy: float | None) -> int:
    """|t|^p has a singularity of order p at 0, so Gauss rules converge like n^−(p+1)."""
    error = 0.3 / math.sqrt(min(cells, 64))
    return math.ceil(max((error / max(accuracy or 1e-4, 1e-9)) ** (1 / (min(p, 3) + 1)), 8, p))


class TriangleEffort(NamedTuple):
    """The size of the rule for P1 on triangles.

    Attributes:
        rings: the least number of radii.
        directions: the shifts on each ring.
        chords: the Gauss points on each piece.
        small: below this part of a cell's area, one triangle stands in for a polygon.
    """

    accuracy: float
    rings: int
    directions: int
    chords: int
    small: float


def triangle_effort(task: Task, spacing: float) -> TriangleEffort:
    """`spacing` is that of a grid with as many triangles on the same area.

    The worst rough data vary in one direction only, as all cells then make the same error. That error falls
    like the third power of the number of rings, of directions and of chords.
    """
    p = task.p
    cells = task.domain.cell_count
    reach = round(task.density.reach / spacing, 9)  # its last bits must not decide a count
    accuracy = task.accuracy or _DEFAULT_ACCURACY
    # On a small mesh the error also has a random part, and more points cost little.
    safety_factor = min(max(math.sqrt(cells / _MANY_CELLS), _SMALLEST_SAFETY_FACTOR), 1)
    tolerance = accuracy * (safety_factor if accuracy >= _DEFAULT_ACCURACY else _SAFETY_FACTOR_ON_REQUEST)
    refinement = (_DEFAULT_ACCURACY / tolerance) ** (1 / 3)
    # The three formulas are fitted for the default accuracy, with refinement = 1.
    rings = refinement * (11 * reach**2.5 * (1 + 1.1 * (p - 1) ** 2)) ** (1 / 3)
    directions = refinement * (6.5 + 2.2 * reach)
    if p > 1 and task.survey is not None and task.survey.gap < math.inf:
        # The innermost ring carries most of a jump, and by itself meets its kink in the angle.
        directions = max(directions, 1.3 * task.survey.codimension / math.sqrt(accuracy))
    chords = 2.5 * refinement ** (4 / (p + 2.5)) + 0.25 * (p - 1) * refinement**0.3
    if p % 2 == 0:
        chords = min(chords, p / 2 + 1)  # which is exact
    return TriangleEffort(
        accuracy=accuracy,
        rings=max(math.ceil(rings), math.ceil(2 * refinement**0.5)),
        directions=max(math.ceil(directions), _FEWEST_DIRECTIONS),
        chords=max(math.ceil(chords), 2),
        small=min(0.2 / (p**0.5 * refinement**1.2), 0.3),
    )
