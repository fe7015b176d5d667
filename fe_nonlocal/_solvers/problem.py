"""F(u) = fidelity(u) + scale·R(u) within bounds, and the certificate of a candidate minimizer."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np

from fe_nonlocal._assembly.terms import PairTerms, Terms
from fe_nonlocal._jit import compiled
from fe_nonlocal._solvers.fidelity import Fidelity

GAP, RESIDUAL = "gap", "proximal residual"
# The residual is the gap that a fidelity with this part of its largest curvature everywhere would have.
_WEAK = 0.05


@dataclass(frozen=True)
class Certificate:
    """A feasible u, F(u), a bound on F(u) − min F (maybe infinite), and the error that the solver stops on.

    `fenchel` is the part of the error that the regularizer's terms cause.
    """

    u: np.ndarray
    energy: float
    gap: float
    error: float
    fenchel: float = 0.0

    def meets(self, rtol: float) -> bool:
        return self.error <= rtol * self.energy and math.isfinite(self.energy)

    @property
    def relative_error(self) -> float:
        return self.error / self.energy if self.energy > 0 else math.inf if self.error else 0.0


class Method(Protocol):
    """An iteration. PETSc drives it, and monitors and stops it by its certificates."""

    description: str
    linear_iterations: int

    def step(self) -> Certificate | None:
        """Advance; None means that no more progress is possible."""


@dataclass(frozen=True)
class Problem:
    """`lower` and `upper` are given together, per owned dof, with infinities where there is no bound.

    `hull` is an interval known to hold a minimizer, for problems that are not strongly convex.
    """

    terms: Terms
    scale: float
    fidelity: Fidelity
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    hull: tuple[float, float] = (-math.inf, math.inf)

    @property
    def comm(self) -> MPI.Comm:
        return self.terms.layout.comm

    @cached_property
    def criterion(self) -> str:
        """A rigorous gap needs, at every dof, curvature of the fidelity or a bounded range."""
        rigorous = self.fidelity.floor.all() or math.isfinite(self.hull[1] - self.hull[0])
        return GAP if self.comm.allreduce(bool(rigorous), MPI.LAND) else RESIDUAL

    def stiffness(self) -> float:
        """The regularizer's curvature over the fidelity's, for a jump as large as the data's range (P0)."""
        fidelity, terms = self.fidelity, self.terms
        assert isinstance(terms, PairTerms)
        mass = np.broadcast_to(fidelity.mass.lumped, terms.layout.owned).sum() * fidelity.strength
        coupling = self.comm.allreduce(terms.total_weight) / self.comm.allreduce(mass)
        return float(self.scale * coupling * (fidelity.spread or 1.0) ** (terms.p - 2))

    def feasible(self, u: np.ndarray) -> np.ndarray:
        return u if self.lower is None else np.clip(u, self.lower, self.upper)

    def certify(self, u: np.ndarray, pull: np.ndarray | float, value: float, fenchel: float) -> Certificate:
        """Certify u by a dual point y: `pull` is Bᵀy; the last two are this rank's `fenchel_gap`.

        For any feasible v, F(u) − F(v) ≤ fenchel − r·(v − u) − ½ (v − u)·D (v − u), where r is the
        fidelity's gradient plus Bᵀy and D lies below its Hessian. The gap is the maximum over v.
        """
        fidelity = self.fidelity
        misfit, residual = fidelity.local_value_and_gradient(u)
        residual += pull
        gap = error = self._descent(u, residual, fidelity.floor)
        if self.criterion == RESIDUAL:
            gap, error = (
                math.inf,
                self._descent(u, residual, _WEAK * fidelity.strength * fidelity.mass.lumped),
            )
        totals = np.array([misfit + value, gap + fenchel, error + fenchel, fenchel])
        self.comm.Allreduce(MPI.IN_PLACE, totals)
        energy, gap, error, fenchel = np.maximum(
            np.nan_to_num(totals, nan=math.inf, posinf=math.inf), 0
        ).tolist()
        return Certificate(u, energy, gap, error, fenchel)

    def _descent(self, u: np.ndarray, residual: np.ndarray, curvature: np.ndarray) -> float:
        if self.lower is None and len(curvature) == 1 and curvature[0] > 0:
            return 0.5 * float(np.einsum("ij,ij->", residual, residual)) / curvature[0]
        lower = np.atleast_1d(self.hull[0] if self.lower is None else np.maximum(self.lower, self.hull[0]))
        upper = np.atleast_1d(self.hull[1] if self.upper is None else np.minimum(self.upper, self.hull[1]))
        return _largest_descent(u, residual, curvature, lower, upper)


@compiled
def _largest_descent(
    u: np.ndarray, residual: np.ndarray, curvature: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> float:
    """The last three hold a value for each dof, or one for all."""
    total = 0.0
    for channel in range(len(u)):
        for i in range(u.shape[1]):
            r, d = residual[channel, i], curvature[min(i, len(curvature) - 1)]
            step = -r / d if r != 0 else 0.0
            step = max(step, lower[min(i, len(lower) - 1)] - u[channel, i])
            step = min(step, upper[min(i, len(upper) - 1)] - u[channel, i])
            total -= step * (r + 0.5 * d * step)
    return total


def best(*certificates: Certificate | None) -> Certificate:
    return min((c for c in certificates if c is not None), key=lambda c: c.error)
