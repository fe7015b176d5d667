"""What a solve returns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Result[Values]:
    """A minimizer and the proof of its quality.

    Attributes:
        u: the minimizer.
        energy: F(u).
        gap: an upper bound on F(u) − min F for the assembled F, so that without weights or a forward
            operator ‖u − u*‖² ≤ 2·gap in L². Infinite where no rigorous bound exists.
        converged: whether `residual` ≤ rtol.
        iterations: those of the SNES or TAO.
        linear_iterations: Krylov iterations in all.
        criterion: what the solver stopped on: "gap", or "proximal residual" where the gap is infinite.
        residual: that quantity, divided by the energy.
        alpha: the α that was given or chosen.
        sigma: the noise level by which α was chosen, if it was.
    """

    u: Values
    energy: float
    gap: float
    converged: bool
    iterations: int
    linear_iterations: int
    criterion: str
    residual: float
    alpha: float
    sigma: float | None = None
