"""How many points the rules that are not exact need for an accuracy.

The constants are fitted to rough data on irregular meshes; benchmarks/accuracy.py checks them.
"""

import math

# With 4096 samples and p = 1: five to seven standard deviations of one cell's relative error. Then the
# rate at which that falls with the samples, and the rate at which it grows with p.
_ERRORS = {
    "lines": (2.5e-2, 0.7, 1.0),
    "triangle": (1.3e-2, 0.85, 1.1),
    "tetrahedron": (2.1e-2, 0.72, 0.75),
    "surface": (3e-2, 0.65, 1.0),
    "shifts": (1e-4, 1.4, 1.0),
}
# Errors average out over the cells, but data may vary on only a part of a large mesh.
_MOST_CELLS_AVERAGED = 4096
_MOST_SAMPLES = 1 << 24


def samples_per_cell(rule: str, cells: int, p: float, accuracy: float | None) -> int:
    deviation, rate, growth = _ERRORS[rule]
    deviation *= p**growth / math.sqrt(min(cells, _MOST_CELLS_AVERAGED))
    samples = 4096 * (deviation / (accuracy or 2e-3)) ** (1 / rate)
    if samples > _MOST_SAMPLES:
        best = deviation * (4096 / _MOST_SAMPLES) ** rate
        raise ValueError(
            f"accuracy={accuracy:g} is out of reach on this space: ask for {1.5 * best:.0e} or more"
        )
    # Each of a tetrahedron's hundreds of weights should be meaningful too, not only their sum.
    return max(math.ceil(samples), 1024 if rule == "lines" and accuracy is None else 32)


def interval_resolution(cells: int, p: float, accuracy: float | None) -> int:
    """|t|^p has a singularity of order p at 0, so Gauss rules converge like n^−(p+1)."""
    error = 0.3 / math.sqrt(min(cells, 64))
    return math.ceil(max((error / max(accuracy or 1e-4, 1e-9)) ** (1 / (min(p, 3) + 1)), 8, p))
