"""What holds u in an equation: `DirichletBC`s, the zeros that an energy needs on ∂Ω, and bounds."""

from collections.abc import Iterable
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import DirichletBC

from fe_nonlocal._assembly.layout import joined
from fe_nonlocal._assembly.regularizers.protocol import Regularizer
from fe_nonlocal._assembly.space import Space
from fe_nonlocal._parallel import failing_together, require
from fe_nonlocal._solvers.arguments import Pointwise, checked_bounds
from fe_nonlocal._solvers.fidelities.bounds import Bounds

_ROUNDING = 1e-12  # of the largest prescribed value or bound, by which the one may miss the other


class Conditions:
    """On one row of the owned values, in the order of DOLFINx, as are the regularizers. Collective.

    Attributes:
        is_given: marks the prescribed values.
    """

    def __init__(self, space: Space, bcs: Iterable[DirichletBC], regularizers: list[Regularizer]) -> None:
        self._space = space
        # Every UFL expression counts as iterable.
        is_collection = isinstance(bcs, Iterable) and not isinstance(bcs, ufl.core.expr.Expr)
        self._bcs: list[Any] = list(bcs) if is_collection else [bcs]
        self._is_pinned = np.zeros((1, space.components * space.owned), bool)
        for regularizer in regularizers:
            if regularizer.pinned is not None:
                self._is_pinned |= regularizer.pinned
        self.is_given = self._is_pinned.copy()
        with failing_together(space.comm):
            for condition in self._bcs:
                if not isinstance(condition, DirichletBC):
                    raise TypeError(
                        f"bcs must be a list of DOLFINx DirichletBCs, got {type(condition).__name__}"
                    )
                if not _belongs_to(condition, space.V):
                    raise ValueError("a DirichletBC lives on another function space than the energy")
                dofs, _ = condition.dof_indices()
                self.is_given[0, dofs[dofs < self.is_given.size]] = True

    def limits(self, bounds: tuple[Pointwise, Pointwise] | None) -> Bounds:
        """The bounds as they are now. Where u is prescribed, both are that value."""
        space = self._space
        given = self._given()
        shape = space.components, space.owned
        lower, upper = (
            joined(np.broadcast_to(limit, shape)) for limit in checked_bounds(space, bounds, None)
        )
        sizes = abs(np.array([given, lower, upper]))
        slack = _ROUNDING * space.comm.allreduce(np.max(sizes, where=np.isfinite(sizes), initial=0), max)
        is_allowed = (lower - slack <= given) & (given <= upper + slack)
        message = "the bounds forbid a value that a DirichletBC or the zero exterior prescribes"
        require(space.comm, is_allowed[self.is_given].all(), message)
        return Bounds(*(np.where(self.is_given, given, limit) for limit in (lower, upper)))

    def _given(self) -> np.ndarray:
        space = self._space
        values = dolfinx.fem.Function(space.V, dtype=space.dtype).x.array
        for condition in self._bcs:
            condition.set(values)
        given = space.basis_value * values[None, : self.is_given.size].astype(np.float64)
        require(space.comm, np.isfinite(given).all(), "a DirichletBC has NaN or infinite values")
        message = "this energy is finite only for u = 0 on the boundary, but a DirichletBC is not"
        require(space.comm, not given[self._is_pinned].any(), message)
        return given


def _belongs_to(condition: DirichletBC, V: dolfinx.fem.FunctionSpace) -> bool:
    """Whether it is on V, on a subspace of V, or on a space with the same dofs."""
    other = getattr(condition.function_space, "_cpp_object", condition.function_space)  # wrapped after 0.11
    return V._cpp_object.contains(other) or (
        other.mesh is V.mesh._cpp_object
        and other.dofmap.bs == V.dofmap.bs
        and np.array_equal(other.dofmap.map(), V.dofmap.list)
    )
