"""What a study finds."""

import math
from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Level:
    """The entries of a level in results.json."""

    n: int
    horizon: float
    h: float
    dofs: int
    energy: float
    reference_energy: float
    l1_error: float
    l2_error: float
    gap: float
    seconds: float

    @property
    def energy_error(self) -> float:
        """Relative to the reference energy, unless that is zero."""
        return abs(self.energy - self.reference_energy) / (self.reference_energy or 1.0)


@dataclass(frozen=True)
class Outcome:
    """The levels of one study.

    Attributes:
        converges: whether theory predicts that the errors tend to zero.
        solved: whether every solve reached its tolerance.
        reference: what the errors are measured against, in words.
    """

    name: str
    dim: int
    element: str
    p: float
    kernel: str
    alpha: float
    converges: bool
    solved: bool
    reference: str
    levels: tuple[Level, ...]

    def rates(self, error: str) -> list[float | None]:
        """For each level, r in error ∝ δ^r since the level before. `error` names an attribute of `Level`."""
        return [None] + [
            math.log(getattr(a, error) / getattr(b, error)) / math.log(a.horizon / b.horizon)
            if getattr(a, error) > 0 and getattr(b, error) > 0
            else None
            for a, b in pairwise(self.levels)
        ]
