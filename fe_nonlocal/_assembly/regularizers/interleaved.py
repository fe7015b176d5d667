"""R of a vector field, seen as that of one row of all its values, in the order of DOLFINx.

The solvers treat the components of a field alike. Where a problem does not, as with a forward operator that
mixes them or a condition on one of them, they get it in this form, and see a scalar field.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fe_nonlocal._assembly.layout import joined, split
from fe_nonlocal._assembly.matrices import on_each_component
from fe_nonlocal._assembly.null_space import NullSpace, Parts
from fe_nonlocal._assembly.regularizers.protocol import Derivatives, Hessian, LineOf, Regularizer
from fe_nonlocal._operators.protocol import Line, Linearization, Normals, Prediction


def interleaved_regularizer(regularizer: Regularizer, components: int) -> Regularizer:
    """Collective."""
    return regularizer if components == 1 else _Interleaved(regularizer, components)


class _Interleaved(Regularizer):
    """Matrices are in this order already, so only arrays are rearranged."""

    def __init__(self, inner: Regularizer, components: int) -> None:
        super().__init__(inner.layout.blocked(components), inner.p)
        self._inner = inner
        self._components = components
        self.ignores_constants = inner.ignores_constants
        self.obeys_maximum_principle = inner.obeys_maximum_principle
        self.is_dense = inner.is_dense
        self.has_shell = inner.has_shell
        self.pinned = None if inner.pinned is None else np.repeat(inner.pinned, components)

    def local_value(self, u: np.ndarray, smoothing: float = 0.0) -> float:
        return self._inner.local_value(split(u, self._components), smoothing)

    def derivatives(self, u: np.ndarray, smoothing: float, order: int) -> Derivatives:
        derivatives = self._inner.derivatives(split(u, self._components), smoothing, order)
        return derivatives._replace(gradient=joined(derivatives.gradient))

    def linearize(self, u: np.ndarray, epsilon: float, normals: Normals) -> Linearization[Hessian]:
        components = self._components
        inner = self._inner.linearize(split(u, components), epsilon, normals)
        return Linearization(
            inner.value,
            joined(inner.gradient),
            self.constant_hessian(1) if self.p == 2 else inner.hessian,
            lambda direction: _interleaved_line(inner.along(split(direction, components)), components),
        )

    def _make_hessian(self, components: int) -> Hessian:
        hessian = self._inner.constant_hessian(self._components)
        if (shell := hessian.shell) is None:
            return hessian
        return hessian._replace(
            shell=lambda u: joined(shell(split(u, self._components))),
            stand_in=np.repeat(hessian.stand_in, self._components),
        )

    @cached_property
    def null_space(self) -> NullSpace:
        parts, is_floating = self._inner.null_space
        components = self._components
        labels = (components * parts.labels[:, None] + np.arange(components)).ravel()
        return NullSpace(Parts(parts.comm, labels, components * parts.count), is_floating.repeat(components))

    def laplacian(self) -> PETSc.Mat:
        return on_each_component(self._inner.laplacian(), self._components)

    def total_weight(self) -> float:
        return self._inner.total_weight()

    def typical_size(self, u: np.ndarray) -> float:
        return self._inner.typical_size(split(u, self._components))

    def largest_size(self, u: np.ndarray) -> float:
        return self._inner.largest_size(split(u, self._components))

    def keep_in_memory(self) -> None:
        self._inner.keep_in_memory()


def _interleaved_line(inner: Line, components: int) -> Line:
    def finish(length: float, candidate: np.ndarray, compliance: np.ndarray | None) -> Prediction:
        """The dual points of vector fields are exact, and need no repair."""
        prediction = inner.finish(length, split(candidate, components), None)
        return prediction._replace(dual=prediction.dual._replace(force=joined(prediction.dual.force)))

    return LineOf(inner.value, finish)
