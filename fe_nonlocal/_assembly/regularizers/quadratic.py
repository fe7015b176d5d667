"""R(u) = uᵀAu, for P1 with p = 2 and for a zero exterior."""

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.matrices import is_dense, require_room_for_matrix
from fe_nonlocal._assembly.regularizers.protocol import Derivatives, Regularizer
from fe_nonlocal._assembly.symmetric import symmetric_matrix
from fe_nonlocal._operators.pairs.pair_sum import Pairs
from fe_nonlocal._operators.pairs.quadratic_form import QuadraticForm

# A value on a pinned dof counts as zero below this part of the largest. (1 − |x|²)^s for s ≥ ½ leaves up to
# the root of the rounding error on ∂Ω.
_NEGLIGIBLE = 1e-6


class QuadraticRegularizer(Regularizer):
    """Smoothing has no effect on it. R is infinite unless u is zero on the `pinned` dofs.

    `ground` holds each local entry's weight of u², and is None if R ignores constants.
    """

    def __init__(
        self, layout: Layout, pairs: Pairs, ground: np.ndarray | None = None, pinned: np.ndarray | None = None
    ) -> None:
        super().__init__(layout, 2.0)
        self._form = QuadraticForm(pairs, np.zeros(layout.size) if ground is None else ground)
        self.ignores_constants = ground is None
        self.pinned = pinned
        self.is_dense = is_dense(layout, len(pairs.weights))

    def local_value(self, u: np.ndarray, smoothing: float = 0.0) -> float:
        if self.pinned is not None:
            sizes = np.array([np.abs(values).max(initial=0) for values in (u[:, self.pinned], u)])
            self.layout.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
            if sizes[0] > _NEGLIGIBLE * sizes[1]:
                return math.inf
            u = u * ~self.pinned
        return self._form.value(self.layout.gather(u))

    def derivatives(self, u: np.ndarray, smoothing: float, order: int) -> Derivatives:
        local = self.layout.gather(u)
        matrix = self.constant_hessian(len(u)).sparse if order == 2 else None
        return Derivatives(self._form.value(local), self.layout.add_up(self._form.gradient(local)), matrix)

    def laplacian(self) -> PETSc.Mat:
        require_room_for_matrix(self.layout, len(self._form.pairs.weights))
        return symmetric_matrix(self.layout, self._form.pairs, -1.0, self._form.diagonal())

    def total_weight(self) -> float:
        return self.layout.comm.allreduce(
            float(abs(self._form.pairs.weights).sum() + self._form.ground.sum())
        )
