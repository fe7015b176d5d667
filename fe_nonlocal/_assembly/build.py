"""Assembling the nonlocal energy of a space. `BUILDERS` is the only place that chooses how."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fe_nonlocal._assembly.exterior import exterior_regularizer
from fe_nonlocal._assembly.fractional.regularizer import split_if_cheaper
from fe_nonlocal._assembly.grid import uniform_grid
from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.memory import require_indexable, require_memory
from fe_nonlocal._assembly.patterns import find_pattern, has_a_slit, pattern_for_pairs
from fe_nonlocal._assembly.priors import Priors
from fe_nonlocal._assembly.regularizers.integral import QuadratureRegularizer
from fe_nonlocal._assembly.regularizers.pairs import on_graph, on_grid
from fe_nonlocal._assembly.regularizers.protocol import Regularizer
from fe_nonlocal._assembly.regularizers.quadratic import QuadraticRegularizer
from fe_nonlocal._assembly.tasks import describe, patch_for, with_sampling_decided
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._kernels import Fractional, Kernel, require_finite_p0_energy
from fe_nonlocal._operators.pairs.pair_sum import Pairs, PairSum
from fe_nonlocal._operators.protocol import OperatorSource
from fe_nonlocal._parallel import failing_together
from fe_nonlocal._quadrature.coupling import Coupling
from fe_nonlocal._quadrature.exterior import require_exterior_rule
from fe_nonlocal._quadrature.p1.rays import RayQuotients
from fe_nonlocal._quadrature.p1.shared_rays import SharedRays, can_share_rays
from fe_nonlocal._quadrature.repeated_cells import own_shares, repeated_pairs
from fe_nonlocal._quadrature.rules import Rule, select_rule
from fe_nonlocal._quadrature.task import Task

_BYTES_PER_DENSE_ENTRY = 100  # at the peak of assembling a dense form and solving with it
_BYTES_PER_LISTED_PAIR = 56  # at the peak of listing and weighting a stencil's pairs


@dataclass(frozen=True)
class Request:
    """The energy to assemble. Its methods are collective."""

    priors: Priors
    kernel: Kernel
    task: Task
    is_zero_outside: bool = False

    @cached_property
    def rule(self) -> Rule:
        return select_rule(self.task)

    def patch(self, margin: float = 0.0) -> tuple[Layout, Patch, Task]:
        """This rank's cells with their halo, which reaches `margin` further than the kernel."""
        space = self.priors.space
        if isinstance(self.kernel, Fractional):
            entries = float(space.comm.allreduce(space.owned)) ** 2
            advice = "Use a coarser mesh, more machines, or a kernel with a horizon such as Power."
            require_memory(space.comm, entries, _BYTES_PER_DENSE_ENTRY, "entries of a dense matrix", advice)
        return patch_for(space, self.task, self.rule, self.task.density.reach + margin)

    def of_pairs(self, layout: Layout, pairs: Pairs) -> Regularizer:
        """From the pairs of a rule, which know nothing of the priors."""
        return self.of_weighted_pairs(layout, self.priors.weighted(layout, pairs))

    def of_weighted_pairs(self, layout: Layout, pairs: Pairs) -> Regularizer:
        """The exact rules for P1 give a quadratic form, with weights of either sign. Others give a graph."""
        if self.rule.p is None:
            return on_graph(layout, self.task.p, pairs)
        return QuadraticRegularizer(layout, pairs)


type Builder = Callable[[Request], Regularizer | None]


def assemble(
    priors: Priors,
    kernel: Kernel,
    p: float,
    accuracy: float | None,
    is_zero_outside: bool = False,
    quadrature: str = "cells",
) -> Regularizer:
    """Collective."""
    space = priors.space
    task = describe(space, kernel, p, accuracy, quadrature)
    if priors.anisotropy is not None and space.cell_type == "hexahedron" and task.domain.axes is None:
        raise ValueError(
            "hexahedra must be voxels, rectangular with parallel sides, and stay so under the anisotropy: "
            "give its diagonal along their sides, or split them into tetrahedra"
        )
    if space.element == "P0":
        require_finite_p0_energy(kernel, p, space.dim)
    if is_zero_outside:
        require_exterior_rule(task)
    else:
        task = with_sampling_decided(task, priors)
    return _first_fit(Request(priors, kernel, task, is_zero_outside), BUILDERS)


def _first_fit(request: Request, builders: Iterable[Builder]) -> Regularizer:
    return next(built for build in builders if (built := build(request)) is not None)


def _near_and_far(request: Request) -> Regularizer | None:
    """`Fractional` with p = 2 on P1 is a kernel with a horizon, plus a smooth one that goes by FFT."""
    return split_if_cheaper(
        request.priors,
        request.kernel,
        request.task,
        assemble=partial(
            assemble, p=2.0, accuracy=request.task.accuracy, is_zero_outside=request.is_zero_outside
        ),
        assemble_dense=lambda: _first_fit(
            request, (build for build in BUILDERS if build is not _near_and_far)
        ),
    )


def _with_exterior(request: Request) -> Regularizer | None:
    """u is zero outside Ω."""
    return exterior_regularizer(*request.patch(), request.priors.factor) if request.is_zero_outside else None


def _on_uniform_grid(request: Request) -> Regularizer | None:
    """P0 on equal boxes is a stencil. Weights that vary in space make a graph of it."""
    priors = request.priors
    comm = priors.space.comm
    grid = (
        uniform_grid(priors.space, request.kernel, request.task.p) if request.task.element == "P0" else None
    )
    if grid is None:
        return None
    if priors.coupling is None:
        grid.stencil.weights *= priors.factor
        return on_grid(grid, request.task.p)
    require_memory(comm, comm.allreduce(grid.stencil.count), _BYTES_PER_LISTED_PAIR, "pairs of cells")
    require_indexable(comm, grid.stencil.count, "pairs of cells")
    return request.of_pairs(grid.layout, grid.stencil.listed())


def _from_repeated_cells(request: Request) -> Regularizer | None:
    """On a mesh that repeats a few simplices, an exact rule runs on a sample of it."""
    space = request.priors.space
    is_p1 = space.element == "P1"
    if is_p1 and request.priors.coupling is not None:
        return None
    pattern = pattern_for_pairs(space, request.task)
    if pattern is None:
        return None
    # A vertex gets all its pairs at once, including those of other ranks' cells at it.
    layout, patch, task = request.patch(margin=space.cell_size if is_p1 and space.comm.size > 1 else 0)
    if is_p1 and has_a_slit(space, patch, pattern):
        return None
    shares = own_shares(patch, task)
    with failing_together(space.comm):
        pairs = repeated_pairs(patch, task, pattern, request.rule.integrate, shares)
    return request.of_pairs(layout, pairs)


def _by_shared_rays(request: Request) -> Regularizer | None:
    """On a mesh that repeats a few tetrahedra, the rays repeat too, and so pass the patch test."""
    priors = request.priors
    if request.rule.integrate is not RayQuotients or priors.coupling is not None:
        return None
    pattern = find_pattern(priors.space)
    if pattern is None or not can_share_rays(pattern, request.task):
        return None
    layout, patch, task = request.patch()
    if has_a_slit(priors.space, patch, pattern):
        return None
    with failing_together(layout.comm):
        source = SharedRays(patch, task, pattern, priors.factor)
    return _of_points(layout, task.p, source, None)


def _region_by_region(request: Request) -> Regularizer | None:
    """Pairs for P1, from each region as a mesh of its own. The vertices between them belong to both."""
    priors = request.priors
    if request.task.element != "P1" or priors.coupling is None or not request.rule.gives_pairs:
        return None
    layout, patch, task = request.patch()
    roots, regions = priors.on_patch(patch)
    patch = replace(patch, roots=roots)
    counts = roots > 0
    total = PairSum(len(patch.points))
    with failing_together(layout.comm):
        for region in np.unique(regions[: patch.owned][counts[: patch.owned]]):
            pairs = request.rule.integrate(patch.part(counts & (regions == region)), task)
            assert isinstance(pairs, Pairs)
            total.add(*pairs)
    return request.of_weighted_pairs(layout, total.total())


def by_rule(request: Request) -> Regularizer:
    """The general way: the rule runs on all cells."""
    priors = request.priors
    layout, patch, task = request.patch()
    with failing_together(layout.comm):
        result = request.rule.integrate(patch, task)
    if isinstance(result, Pairs):
        return request.of_pairs(layout, result)
    coupling = None if priors.coupling is None and priors.factor == 1 else priors.on_patch(patch)
    return _of_points(layout, task.p, result, coupling)


def _of_points(layout: Layout, p: float, source: OperatorSource, coupling: Coupling | None) -> Regularizer:
    """From quadrature points. For p = 2 they are added up to a matrix, which is far smaller."""
    points = QuadratureRegularizer(layout, p, source, coupling)
    if p != 2:
        return points
    size = layout.size
    total = PairSum(size)
    for part in points.operators():
        hessian = part.expand(np.zeros((1, size)), 2.0, 0.0, 2).hessian
        assert hessian is not None
        form = hessian.tocoo()
        total.add_quadratic_form(form.row, form.col, form.data / 2)
    return QuadraticRegularizer(layout, total.total())


# The first that returns a regularizer is taken.
BUILDERS: tuple[Builder, ...] = (
    _near_and_far,
    _with_exterior,
    _on_uniform_grid,
    _from_repeated_cells,
    _by_shared_rays,
    _region_by_region,
    by_rule,
)
