"""A regularizer that is an `Operator` on the local entries of a `Layout`."""

from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.memory import require_memory
from fe_nonlocal._assembly.regularizers.protocol import Derivatives, Hessian, LineOf, Regularizer
from fe_nonlocal._operators.protocol import (
    Blocks,
    Line,
    Linearization,
    Normals,
    Operator,
    OperatorSource,
    Prediction,
)
from fe_nonlocal._operators.rows.operator import RowOperator
from fe_nonlocal._quadrature.coupling import Coupling

# A value alone does not need the quadrature points kept. Few are kept all the same, for the next call.
_MOST_BYTES_TO_KEEP_UNASKED = 5e8


class IntegralRegularizer(Regularizer):
    """A subclass may give no `operator`, and make it on first use."""

    def __init__(self, layout: Layout, p: float, operator: Operator | None = None) -> None:
        super().__init__(layout, p)
        self._operator = operator
        self._matrices: dict[int, PETSc.Mat] = {}

    @property
    def operator(self) -> Operator:
        if self._operator is None:
            self._operator = self._make_operator()
        return self._operator

    def _make_operator(self) -> Operator:
        raise NotImplementedError

    def rows(self) -> RowOperator | None:
        return self.operator if isinstance(self.operator, RowOperator) else None

    def local_value(self, u: np.ndarray, smoothing: float = 0.0) -> float:
        return self.operator.expand(self.layout.gather(u), self.p, smoothing, 0).value

    def derivatives(self, u: np.ndarray, smoothing: float, order: int) -> Derivatives:
        value, gradient, hessian = self.operator.expand(self.layout.gather(u), self.p, smoothing, order)
        assert gradient is not None
        matrix = None if hessian is None else self._assembled(hessian, len(u))
        return Derivatives(value, self.layout.add_up(gradient), matrix)

    def linearize(self, u: np.ndarray, epsilon: float, normals: Normals) -> Linearization[Hessian]:
        if self.p >= 2:
            return super().linearize(u, epsilon, normals)
        layout = self.layout
        local = self.operator.linearize(layout.gather(u), self.p, epsilon, normals)
        return Linearization(
            local.value,
            layout.add_up(local.gradient),
            Hessian(self._assembled(local.hessian, len(u))),
            lambda direction: _distributed(layout, local.along(layout.gather(direction))),
        )

    def laplacian(self) -> PETSc.Mat:
        hessian = self.operator.expand(np.zeros((1, self.layout.size)), 2.0, 0.0, 2).hessian
        matrix = self._assembled(hessian, 1).copy()
        matrix.scale(0.5)
        return matrix

    def total_weight(self) -> float:
        return self._total_weight

    @cached_property
    def _total_weight(self) -> float:
        return self.layout.comm.allreduce(self.operator.total_weight())

    def typical_size(self, u: np.ndarray) -> float:
        total = self.layout.comm.allreduce(self.operator.expand(self.layout.gather(u), 1.0, 0.0, 0).value)
        return total / self.total_weight() if total > 0 else 1.0

    def largest_size(self, u: np.ndarray) -> float:
        return self.layout.comm.allreduce(float(self.operator.largest_size(self.layout.gather(u))), MPI.MAX)

    def is_flat_somewhere(self, u: np.ndarray) -> bool:
        return self.operator.is_flat_somewhere(self.layout.gather(u))

    def _assembled(self, local: sparse.csr_array, components: int) -> PETSc.Mat:
        """The sum of the ranks' Hessians. The next call overwrites the matrix."""
        size = components * self.layout.size
        if components not in self._matrices:
            # Every local diagonal entry is in the pattern, so that callers can add to it.
            pattern = sparse.coo_array(local)
            diagonal = np.arange(size, dtype=pattern.row.dtype)
            self._matrices[components] = self.layout.blocked(components).matrix_pattern(
                np.r_[pattern.row, diagonal], np.r_[pattern.col, diagonal]
            )
        self._matrices[components].setValuesCOO(np.r_[local.data, np.zeros(size)])
        return self._matrices[components]


def _distributed(layout: Layout, local: Line) -> Line:
    """From a line on the local entries, one on the owned dofs."""

    def finish(length: float, candidate: np.ndarray, compliance: np.ndarray | None) -> Prediction:
        if compliance is not None:
            compliance = layout.gather(np.broadcast_to(compliance, layout.owned))
        prediction = local.finish(length, layout.gather(candidate), compliance)
        return prediction._replace(dual=prediction.dual._replace(force=layout.add_up(prediction.dual.force)))

    return LineOf(local.value, finish)


class QuadratureRegularizer(IntegralRegularizer):
    """Quadrature points that can be generated again. Many are kept only once a solver asks for them."""

    def __init__(self, layout: Layout, p: float, source: OperatorSource, coupling: Coupling | None) -> None:
        super().__init__(layout, p)
        self._source = source
        self._coupling = coupling
        self._count_in_all = layout.comm.allreduce(source.count)
        self._bytes_each = layout.comm.allreduce(source.bytes_each, max)
        if p != 2 and self._count_in_all * self._bytes_each <= _MOST_BYTES_TO_KEEP_UNASKED:
            self._operator = source.operator(self._parts())

    def _parts(self) -> Iterator[Blocks]:
        parts = self._source.parts()
        return parts if self._coupling is None else map(self._coupling.weighted, parts)

    def operators(self) -> Iterator[Operator]:
        """Operators of moderate size that add up to the whole, made one at a time."""
        return (self._source.operator([part]) for part in self._parts())

    def _make_operator(self) -> Operator:
        advice = "Ask for a looser accuracy, or use a smaller horizon, a coarser mesh or more machines."
        require_memory(self.layout.comm, self._count_in_all, self._bytes_each, "quadrature points", advice)
        return self._source.operator(self._parts())

    def local_value(self, u: np.ndarray, smoothing: float = 0.0) -> float:
        if self._operator is not None:
            return super().local_value(u, smoothing)
        local = self.layout.gather(u)
        return sum((part.expand(local, self.p, smoothing, 0).value for part in self.operators()), 0.0)

    def keep_in_memory(self) -> None:
        _ = self.operator
