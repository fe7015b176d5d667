"""What the user asks for, checked, and the problem that the solvers get for it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from fe_nonlocal._assembly.terms import Terms
from fe_nonlocal._checks import number
from fe_nonlocal._parallel import extremes, require
from fe_nonlocal._solvers import drivers
from fe_nonlocal._solvers.fidelity import Fidelity
from fe_nonlocal._solvers.problem import Problem


@dataclass(frozen=True)
class Model:
    """Everything about a problem but α. `use_sweeps` chooses dual sweeps, for P0, over Newton's method."""

    terms: Terms
    constant: float
    dim: int
    is_p0: bool
    use_sweeps: bool
    fidelity: Fidelity
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


@dataclass(frozen=True)
class Settings:
    """`memory` is what a solve leaves for the next one on the same terms to start from."""

    rtol: float
    petsc_options: Mapping[str, object] | None = None
    prefix: str = "nonlocal_"
    monitor: drivers.Monitor | None = None
    memory: dict = field(default_factory=dict)
    method: type | None = None


def checked_data(comm: MPI.Comm, data: np.ndarray, weights: np.ndarray | None, name: str) -> np.ndarray:
    """The data with zeros at the places of weight zero, where they may be anything."""
    if weights is not None:
        require(
            comm,
            np.isfinite(weights).all() and (weights >= 0).all(),
            "weights must be finite and not negative",
        )
        require(
            comm,
            comm.allreduce(bool(weights.any()), MPI.LOR),
            "weights are zero everywhere: no data are left",
        )
        data = np.where(weights > 0, data, 0.0)
    advice = "give missing values the weight zero" if weights is None else "their weights must be zero"
    require(comm, np.isfinite(data).all(), f"{name} has NaN or infinite values: {advice}")
    return data


def checked_strength(alpha: float | None, sigma: float | None) -> tuple[float | None, float | None]:
    if alpha is None:
        return None, None if sigma is None else number("sigma", sigma, at_least=0)
    if sigma is not None:
        raise ValueError("sigma only serves to choose alpha: give one or the other")
    return number("alpha", alpha, at_least=0), None


def centred(model: Model, alpha: float) -> tuple[Problem, np.ndarray]:
    """The problem for u − offset. R ignores constants, so the solvers need never see a large one."""
    fidelity, comm = model.fidelity, model.terms.layout.comm
    offset, hull = np.zeros((1, 1)), (-math.inf, math.inf)
    if fidelity.forward is None:
        present = slice(None) if fidelity.weights is None else fidelity.weights > 0
        low, high = extremes(comm, fidelity.data[:, present].T)
        offset = np.clip(fidelity.best_shift(), low[:, None], high[:, None])
        data = fidelity.data - offset
        if fidelity.weights is not None:
            data[:, fidelity.weights == 0] = 0
        fidelity = replace(fidelity, data=data)
        if model.is_p0:  # the maximum principle: clipping to the data's range lowers every term
            hull = float((low - offset[:, 0]).min()), float((high - offset[:, 0]).max())
    if model.lower is None or model.upper is None:
        return Problem(model.terms, alpha / model.constant, fidelity, hull=hull), offset
    lower, upper = model.lower - offset[0], model.upper - offset[0]
    least, most = extremes(comm, np.column_stack([upper, lower]))
    hull = min(hull[0], least[0]), max(hull[1], most[1])
    return Problem(model.terms, alpha / model.constant, fidelity, lower, upper, hull), offset
