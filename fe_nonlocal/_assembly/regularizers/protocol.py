"""The one interface through which the energies and the solvers use R."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.matrices import on_each_component
from fe_nonlocal._assembly.null_space import NullSpace, null_space_of
from fe_nonlocal._assembly.slabs import Grid
from fe_nonlocal._operators.pairs.operator import PairOperator
from fe_nonlocal._operators.protocol import DualPoint, Line, Linearization, Normals, Prediction
from fe_nonlocal._operators.rows.operator import RowOperator


class Hessian(NamedTuple):
    """sparse + diag(diagonal) + shell, on unknowns in the order of `Layout.vector`.

    A term whose Hessian is constant gives the same object in each step, so that nothing is set up again.

    Attributes:
        shell: the product with a part that is never formed, on owned values.
        stand_in: the diagonal that takes the shell's place in the preconditioner.
        ladder: sparse matrices whose inverses add up to about the inverse of sparse + shell, where a
            diagonal would be a poor stand-in.
    """

    sparse: PETSc.Mat | None = None
    diagonal: np.ndarray | float = 0.0
    shell: Callable[[np.ndarray], np.ndarray] | None = None
    stand_in: np.ndarray | float = 0.0
    ladder: tuple[PETSc.Mat, ...] = ()


class Derivatives(NamedTuple):
    """This rank's share of R, ∇R on the owned dofs, and ∇²R in a matrix that the next call overwrites."""

    value: float
    gradient: np.ndarray
    hessian: PETSc.Mat | None = None


class LineOf(NamedTuple):
    """A `Line`, made of its two functions."""

    value: Callable[[float], float]
    finish: Callable[[float, np.ndarray, np.ndarray | None], Prediction]


class Regularizer(ABC):
    """R(u) = Σ b|Bu|^p, of which each rank holds a share.

    Methods are collective, and take owned values of shape (components, dofs). One named `local_…` returns
    this rank's share of a sum. Beyond these methods, a solver may use what the attributes offer.

    Attributes:
        pairs: this rank's terms on the local entries of `layout`, if they are differences with b ≥ 0.
        grid: the uniform grid, if the pairs are a stencil on one.
        ignores_constants: whether R(u + c) = R(u).
        obeys_maximum_principle: whether clipping u to an interval never raises R.
        pinned: the owned dofs, if any, at which R is finite only for the value 0.
        is_dense: whether a fair part of all dofs interact with each other.
        has_shell: whether the `constant_hessian` has a shell and a ladder. The `laplacian` is then dense.
    """

    pairs: PairOperator | None = None
    grid: Grid | None = None
    ignores_constants = True
    obeys_maximum_principle = False
    pinned: np.ndarray | None = None
    is_dense = False
    has_shell = False

    def __init__(self, layout: Layout, p: float) -> None:
        self.layout = layout
        self.p = p
        self._constant_hessians: dict[int, Hessian] = {}

    @abstractmethod
    def local_value(self, u: np.ndarray, smoothing: float = 0.0) -> float: ...

    @abstractmethod
    def derivatives(self, u: np.ndarray, smoothing: float, order: int) -> Derivatives:
        """Up to the first or second order."""

    @abstractmethod
    def laplacian(self) -> PETSc.Mat:
        """A new matrix Bᵀ diag(b) B, for one component. For p = 2 it is the A with R(u) = uᵀAu."""

    @abstractmethod
    def total_weight(self) -> float:
        """Σ |b|."""

    def typical_size(self, u: np.ndarray) -> float:
        """The scale of the smoothing: the weighted mean of |t|, or 1 if that is zero or R is a matrix."""
        return 1.0

    def largest_size(self, u: np.ndarray) -> float:
        """For p < 2, a bound on the largest |t|."""
        raise NotImplementedError

    def is_flat_somewhere(self, u: np.ndarray) -> bool:
        """For p < 2, whether one of this rank's t is zero, where the curvature is infinite."""
        raise NotImplementedError

    def rows(self) -> RowOperator | None:
        """This rank's rows of B on the local entries, if they are explicit."""
        return None

    def keep_in_memory(self) -> None:  # noqa: B027
        """Prepare for many evaluations, as in a solve."""

    def value(self, u: np.ndarray, smoothing: float = 0.0) -> float:
        return self.layout.comm.allreduce(self.local_value(u, smoothing))

    @cached_property
    def null_space(self) -> NullSpace:
        laplacian = self.constant_hessian(1).sparse if self.p == 2 else self.laplacian()
        return null_space_of(self.layout.comm, laplacian)

    def slopes_at(self, u: np.ndarray) -> DualPoint:
        """For p > 1, the dual point y = b p |t|^(p−2) t, which leaves no Fenchel gap."""
        value, gradient, _ = self.derivatives(u, 0.0, 1)
        return DualPoint(gradient, value, 0.0, (self.p - 1) * value)  # by Euler's identity

    def linearize(self, u: np.ndarray, epsilon: float, normals: Normals) -> Linearization[Hessian]:
        """Begin a step of Newton's method. Values are this rank's shares, and arrays are on the owned dofs.

        This is the plain Taylor expansion, which serves for p ≥ 2. It has no normals.
        """
        value, gradient, matrix = self.derivatives(u, epsilon, 1 if self.p == 2 else 2)
        hessian = self.constant_hessian(len(u)) if self.p == 2 else Hessian(matrix)

        def finish(length: float, candidate: np.ndarray, compliance: np.ndarray | None) -> Prediction:
            dual = self.slopes_at(candidate)
            bias = self.local_value(candidate, epsilon) - dual.value if epsilon else 0.0
            return Prediction(dual, bias, None)

        def along(direction: np.ndarray) -> Line:
            return LineOf(lambda length: self.local_value(u + length * direction, epsilon), finish)

        return Linearization(value, gradient, hessian, along)

    def constant_hessian(self, components: int) -> Hessian:
        """For p = 2."""
        if components not in self._constant_hessians:
            self._constant_hessians[components] = self._make_hessian(components)
        return self._constant_hessians[components]

    def _make_hessian(self, components: int) -> Hessian:
        matrix = on_each_component(self.laplacian(), components)
        matrix.scale(2.0)
        return Hessian(matrix)

    def diagonal(self) -> np.ndarray:
        """For p = 2, that of the `laplacian`, on the owned dofs."""
        matrix = self.constant_hessian(1).sparse
        assert matrix is not None
        return matrix.getDiagonal().array_r / 2
