"""The energy of the far kernel, as in the particle-mesh Ewald method [EssmannEtAl1995]."""

import math

import numpy as np

from fe_nonlocal._assembly.fractional.convolution import SplineConvolution
from fe_nonlocal._assembly.fractional.plan import Plan
from fe_nonlocal._assembly.fractional.stars import Stars
from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._parallel import extremes
from fe_nonlocal._quadrature.splines import (
    Cells,
    Windows,
    domain_integrals,
    hat_integrals,
    self_interactions,
    transfer,
    weighted_masses,
)


class FarField:
    """The A with uᵀAu = ∫∫ (u(x) − u(y))² w(x) w(y) far kernel(x − y), for the stars' weights w. Collective.

    A = 2 (C − S T Sᵀ). S holds the integrals of the hats against B-splines, and T is a `SplineConvolution`.
    C is the mass matrix, weighted by the kernel's integral over y. That is taken on the same grid, so that
    constants cancel: their residue would grow like δ^−2s.
    """

    def __init__(self, stars: Stars, plan: Plan, is_zero_outside: bool) -> None:
        comm = stars.layout.comm
        dim = stars.corners.shape[2]
        order = plan.rule.order
        low, _ = extremes(comm, stars.corners.reshape(-1, dim))
        corners = (stars.corners - low) / plan.spacing
        floors = corners.reshape(-1, dim).astype(np.int64)
        shape = extremes(comm, corners.reshape(-1, dim))[1].astype(np.int64) + order + 1
        self._convolution = SplineConvolution(comm, plan.kernel, shape, plan.spacing, order)

        # This rank's hats reach a box of the grid.
        first = floors.min(axis=0) if len(floors) else np.zeros(dim, np.int64)
        box = floors.max(axis=0, initial=0) - first + order + 1
        self._box = (1,) * (3 - dim) + tuple(box.tolist())
        ids = None
        if comm.size > 1:
            ids = np.ravel_multi_index(np.ix_(*map(np.arange, first, first + box)), shape).ravel()
        self._grid = Layout(comm, math.prod(self._convolution.slab), ids)

        cells = Cells(corners - first, stars.rows, stars.weights * stars.volumes)
        self._windows = hat_integrals(cells, stars.layout.owned, plan.rule)
        moments = self._spread(self._windows, np.ones(stars.layout.owned))
        whole_integral = 0.0
        if is_zero_outside:  # the outside is all space less Ω, and has Ω's one weight
            is_mine = stars.rows[:, 0] >= 0
            mine = Cells(*(array[is_mine] for array in cells))
            moments -= self._spread(domain_integrals(mine, stars.dofs[is_mine], plan.rule), np.ones(1))
            whole_integral = plan.kernel.far_sum(dim, plan.spacing) * stars.weights.max(initial=0)
        potential = self._convolved(moments).reshape(self._box) + whole_integral
        self.mass = stars.matrix(weighted_masses(cells, plan.rule, potential))
        self._work = self.mass.createVecs()  # in parallel, new ones would pile up until PETSc's next cleanup

    def _spread(self, windows: Windows, u: np.ndarray) -> np.ndarray:
        moments = np.zeros(self._grid.size)
        transfer(windows, np.ascontiguousarray(u), self._box, moments, to_grid=True)
        return moments

    def _convolved(self, moments: np.ndarray) -> np.ndarray:
        """T times the sum of the ranks' moments, on this rank's box."""
        slab = self._grid.add_up(moments).reshape(self._convolution.slab)
        return self._grid.gather(self._convolution(slab).ravel())

    def times(self, u: np.ndarray) -> np.ndarray:
        """A u, for the owned values of one component."""
        potential = self._convolved(self._spread(self._windows, u))
        pull = np.zeros(len(u))
        transfer(self._windows, pull, self._box, potential, to_grid=False)
        vector, product = self._work
        vector.array[:] = u
        self.mass.mult(vector, product)
        return 2 * (product.array_r - pull)

    def diagonal(self) -> np.ndarray:
        return 2 * (
            self.mass.getDiagonal().array_r - self_interactions(self._windows, self._convolution.entries())
        )

    @property
    def is_touched(self) -> np.ndarray:
        """Marks the owned dofs that this far field acts on: those at a cell of its stars."""
        return np.diff(self._windows.starts) > 0
