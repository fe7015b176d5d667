"""The data term ½ ‖√w (Au − f)‖² in L², on owned values of shape (channels, dofs)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._parallel import extremes


class LinearMap(Protocol):
    def apply(self, values: np.ndarray) -> np.ndarray: ...

    def adjoint(self, values: np.ndarray) -> np.ndarray: ...


class MatrixMap:
    """A PETSc matrix, assembled or shell, acting on arrays of one channel."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._right, self._left = matrix.createVecs()

    def apply(self, values: np.ndarray) -> np.ndarray:
        self._right.array[:] = values.ravel()
        self.matrix.mult(self._right, self._left)
        return self._left.array_r[None].copy()

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        self._left.array[:] = values.ravel()
        self.matrix.multTranspose(self._left, self._right)
        return self._right.array_r[None].copy()


@dataclass(frozen=True)
class Mass:
    """The L² product. `lumped` may be one number for all; a `consistent` matrix is ≥ `floor`·lumped."""

    lumped: np.ndarray
    consistent: MatrixMap | None = None
    floor: float = 1.0

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.lumped * values if self.consistent is None else self.consistent.apply(values)


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    return comm.allreduce(
        float(np.einsum("ij,ij->", *np.broadcast_arrays(np.atleast_2d(a), np.atleast_2d(b))))
    )


@dataclass(frozen=True)
class Fidelity:
    """`mass` is the unknown's L² product, and `data_mass` the data's; they differ only under `forward`."""

    layout: Layout
    data: np.ndarray
    mass: Mass
    data_mass: Mass
    weights: np.ndarray | None = None
    forward: LinearMap | None = None

    @property
    def is_plain(self) -> bool:
        return self.weights is None and self.forward is None

    def predict(self, u: np.ndarray) -> np.ndarray:
        return u if self.forward is None else self.forward.apply(u)

    def weigh(self, residual: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return self.data_mass.apply(residual)
        if self.data_mass.consistent is None:
            return self.weights * self.data_mass.apply(residual)
        return np.sqrt(self.weights) * self.data_mass.apply(np.sqrt(self.weights) * residual)

    def _pull_back(self, weighted: np.ndarray) -> np.ndarray:
        return weighted if self.forward is None else self.forward.adjoint(weighted)

    def local_value_and_gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """This rank's share of the value, and the gradient."""
        residual = self.predict(u) - self.data
        if (
            self.is_plain and self.mass.consistent is None and len(self.mass.lumped) == 1
        ):  # spares large pictures an array
            value = 0.5 * self.mass.lumped[0] * float(np.einsum("ij,ij->", residual, residual))
            return value, np.multiply(residual, self.mass.lumped, out=residual)
        weighted = self.weigh(residual)
        return 0.5 * float(np.einsum("ij,ij->", residual, weighted)), self._pull_back(weighted)

    def hessian_times(self, v: np.ndarray) -> np.ndarray:
        return self._pull_back(self.weigh(self.predict(v)))

    @cached_property
    def spread(self) -> float:
        """The range of the data, over all channels and ranks."""
        low, high = extremes(self.layout.comm, self.data.reshape(-1, 1))
        return float(high[0] - low[0])

    @cached_property
    def floor(self) -> np.ndarray:
        """A diagonal matrix below the Hessian."""
        if self.forward is not None:
            return np.zeros(1)
        return self.mass.floor * self.mass.lumped * (1.0 if self.weights is None else self.weights)

    @cached_property
    def strength(self) -> float:
        """L such that the Hessian is about L times the mass: the mean weight, or the norm of AᵀA."""
        comm, lumped = self.layout.comm, self.mass.lumped
        if self.forward is None:
            weights = self.weights
            return (
                1.0
                if weights is None
                else dot(comm, lumped, weights) / dot(comm, lumped, 1.0 * (weights > 0))
            )
        # The power iteration starts from the data, so that it does not depend on the partition.
        v = self._pull_back(self.weigh(self.data)) / lumped
        v = v / (np.sqrt(dot(comm, v, lumped * v)) or 1) + 1 / np.sqrt(dot(comm, np.ones_like(v), lumped))
        norm = 0.0
        for _ in range(50):
            v = self.hessian_times(v / np.sqrt(dot(comm, v, lumped * v))) / lumped
            previous, norm = norm, np.sqrt(dot(comm, v, lumped * v))
            if not norm > previous * (1 + 1e-3):
                break
        if not 0 < norm < np.inf:
            raise ValueError("the forward operator gives zero, NaN or infinite values")
        return float(norm)

    @cached_property
    def _constant_response(self) -> tuple[np.ndarray, np.ndarray]:
        ones = self.predict(np.ones((len(self.data), self.layout.owned)))
        weighted = self.weigh(ones)
        return weighted, self.layout.comm.allreduce(np.einsum("ij,ij->i", ones, weighted))

    def best_shift(self, u: np.ndarray | None = None) -> np.ndarray:
        """The constant of each channel that, added to u (or to 0), fits the data best."""
        misfit = self.data if u is None else self.data - self.predict(u)
        if self.is_plain:
            lumped = np.broadcast_to(self.mass.lumped, misfit.shape[1:])
            sums = self.layout.comm.allreduce(np.append(np.einsum("ij,j->i", misfit, lumped), lumped.sum()))
            return sums[:-1, None] / sums[-1]
        weighted, norm = self._constant_response
        fit = self.layout.comm.allreduce(np.einsum("ij,ij->i", misfit, weighted))
        return np.divide(fit, norm, out=np.zeros_like(fit), where=norm > 0)[:, None]

    def best_constant(self) -> np.ndarray:
        return np.repeat(self.best_shift(), self.layout.owned, axis=1)
