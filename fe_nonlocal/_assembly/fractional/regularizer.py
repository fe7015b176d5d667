"""The sum of the near field and the far field."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fe_nonlocal._assembly.fractional.far_field import FarField
from fe_nonlocal._assembly.fractional.ladder import ladder
from fe_nonlocal._assembly.fractional.plan import Plan, cheapest_plan
from fe_nonlocal._assembly.fractional.stars import find_stars
from fe_nonlocal._assembly.matrices import on_each_component
from fe_nonlocal._assembly.null_space import NullSpace, Parts, constants
from fe_nonlocal._assembly.priors import Priors
from fe_nonlocal._assembly.regularizers.protocol import Derivatives, Hessian, LineOf, Regularizer
from fe_nonlocal._kernels import Fractional, Kernel
from fe_nonlocal._operators.protocol import Line, Linearization, Normals
from fe_nonlocal._quadrature.task import Task


def split_if_cheaper(
    priors: Priors,
    kernel: Kernel,
    task: Task,
    assemble: Callable[[Priors, Kernel], Regularizer],
    assemble_dense: Callable[[], Regularizer],
) -> Regularizer | None:
    """`assemble` gives the same energy with other priors and another kernel. Collective."""
    space = priors.space
    is_a_form_on_cells = (task.element, task.p, task.quadrature) == ("P1", 2, "cells")
    if not (isinstance(kernel, Fractional) and is_a_form_on_cells) or space.is_curved:
        return None
    ones = np.ones(len(space.volumes))
    roots, regions = priors.coupling or (ones, ones)
    numbers = np.unique(np.concatenate(space.comm.allgather(np.unique(regions[roots > 0]))))
    plan = cheapest_plan(space, kernel.s, task.accuracy, len(numbers)) if len(numbers) else None
    if plan is None:
        return None
    near = assemble(replace(priors, factor=priors.factor * plan.kernel.mass(space.dim)), plan.kernel)
    weights = [np.sqrt(priors.factor) * roots * (regions == number) for number in numbers]
    return SplitRegularizer(priors, kernel, plan, near, weights, assemble_dense)


class SplitRegularizer(Regularizer):
    """The `near` regularizer, plus a far field for each region, whose `weights` are √a there and else zero.

    The dense matrix is assembled only if its entries are asked for, through `laplacian`.
    """

    has_shell = True

    def __init__(
        self,
        priors: Priors,
        kernel: Fractional,
        plan: Plan,
        near: Regularizer,
        weights: list[np.ndarray],
        assemble_dense: Callable[[], Regularizer],
    ) -> None:
        super().__init__(near.layout, 2.0)
        self.ignores_constants = near.ignores_constants
        self.pinned = near.pinned
        self._space = priors.space
        self._kernel = kernel
        self._near = near
        self._coefficient = np.sum(weights, axis=0) ** 2
        self._dense = cache(assemble_dense)
        self._is_free = np.ones(near.layout.owned, bool) if near.pinned is None else ~near.pinned
        self._fields = [
            FarField(find_stars(self._space, self.layout, region), plan, not near.ignores_constants)
            for region in weights
        ]

    def _centred(self, u: np.ndarray) -> np.ndarray:
        """u without its mean, which would cost digits; or, with an exterior, without its pinned values."""
        if not self.ignores_constants:
            return u * self._is_free
        sums = self.layout.comm.allreduce(u.sum(axis=1, keepdims=True))
        return u - sums / self.layout.total

    def _far_gradient(self, u: np.ndarray) -> np.ndarray:
        products = [sum(field.times(row) for field in self._fields) for row in self._centred(u)]
        return 2 * self._centred(np.array(products))

    def local_value(self, u: np.ndarray, smoothing: float = 0.0) -> float:
        return self._near.local_value(u) + float(np.vdot(self._centred(u), self._far_gradient(u))) / 2

    def derivatives(self, u: np.ndarray, smoothing: float, order: int) -> Derivatives:
        value, gradient, _ = self._near.derivatives(u, smoothing, 1)
        far = self._far_gradient(u)
        matrix = None
        if order == 2:
            matrix = on_each_component(self.laplacian(), len(u))
            matrix.scale(2.0)
        return Derivatives(value + float(np.vdot(self._centred(u), far)) / 2, gradient + far, matrix)

    def linearize(self, u: np.ndarray, epsilon: float, normals: Normals) -> Linearization[Hessian]:
        taylor = super().linearize(u, epsilon, normals)

        def along(direction: np.ndarray) -> Line:
            """A parabola: a product for each length would bring more rounding than a line search allows."""
            slope = float(np.vdot(taylor.gradient, direction))
            curvature = self.local_value(direction)
            finish = taylor.along(direction).finish
            return LineOf(lambda length: taylor.value + length * (slope + length * curvature), finish)

        return taylor._replace(along=along)

    def _make_hessian(self, components: int) -> Hessian:
        return Hessian(
            self._near.constant_hessian(components).sparse,
            shell=self._far_gradient,
            stand_in=2 * self._far_bound,
            ladder=tuple(on_each_component(rung, components) for rung in self._ladder),
        )

    @cached_property
    def _far_bound(self) -> np.ndarray:
        """A diagonal matrix above the far field's."""
        return 2 * self._is_free * sum(field.mass.getRowSum().array_r.copy() for field in self._fields)

    @cached_property
    def _ladder(self) -> list[PETSc.Mat]:
        space = self._space
        stars = find_stars(space, self.layout, self._coefficient)
        can_jump = not self.ignores_constants and self.pinned is None
        is_grounded = stars.on_boundary() if can_jump else np.zeros(self.layout.owned, bool)
        return ladder(
            stars, self._kernel.s, space.diameter, 2 * self._kernel.constant(2, space.dim), is_grounded
        )

    def diagonal(self) -> np.ndarray:
        return self._near.diagonal() + self._is_free * sum(field.diagonal() for field in self._fields)

    def laplacian(self) -> PETSc.Mat:
        matrix = self._dense().laplacian()
        if self.pinned is not None:  # their entries are arbitrary, but must be those of the product
            diagonal = matrix.getDiagonal()
            diagonal.array[self.pinned] = self._near.diagonal()[self.pinned]
            matrix.setDiagonal(diagonal)
        return matrix

    @cached_property
    def null_space(self) -> NullSpace:
        """A far field joins all the parts of the near field that it touches."""
        if not self.ignores_constants:
            return constants(self.layout)._replace(is_floating=np.zeros(1, bool))
        parts = self._near.null_space.parts
        touches = sparse.csr_array(np.array([parts.sum(field.is_touched) > 0 for field in self._fields]))
        count, merged = connected_components(sparse.block_array([[None, touches.T], [touches, None]]))
        return NullSpace(Parts(parts.comm, merged[parts.labels], count), np.ones(count, bool))

    def total_weight(self) -> float:
        return self._near.total_weight() + self.layout.comm.allreduce(float(self._far_bound.sum())) / 2
