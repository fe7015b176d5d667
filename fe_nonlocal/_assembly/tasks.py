"""What a quadrature rule is given for a space: its task, and this rank's patch of cells."""

import math
from dataclasses import replace

from fe_nonlocal._assembly.grid import box_frame
from fe_nonlocal._assembly.halo import build_patch
from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.priors import Priors
from fe_nonlocal._assembly.space import Space
from fe_nonlocal._assembly.survey import require_finite_jumps, survey, warn_of_sampled_jumps
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._kernels import Kernel, on_domain
from fe_nonlocal._kernels.density import Density
from fe_nonlocal._parallel import failing_together, warn_together
from fe_nonlocal._quadrature.rules import Rule
from fe_nonlocal._quadrature.task import Domain, Task
from fe_nonlocal._quadrature.thin_tetrahedra import rounding_error

# How far from rectangular a voxel may be: a tenth of the error that its rule promises.
_VOXEL_TOLERANCE = 1e-7
# Factors in the variance of a sampled rule: measured where the weights jump between cells, and the most that
# is made up for, which takes 18 times the samples.
_VARIANCE_OF_JUMPS = 8
_MOST_VARIANCE_OF_PRIORS = 64
# Measured on thin plates, where the few rays that graze them carry the energy.
_SAMPLING_ERROR_ON_THIN_CELLS = 0.07


def describe(
    space: Space, kernel: Kernel, p: float, accuracy: float | None, quadrature: str = "cells"
) -> Task:
    with failing_together(space.comm):
        kernel = on_domain(kernel, p, space.dim, space.diameter)
        density = Density(kernel, space.dim, space.diameter, space.cell_size)
    domain = Domain(
        cell_type=space.cell_type,
        cell_count=space.cell_count,
        is_curved=space.is_curved,
        axes=box_frame(space, _VOXEL_TOLERANCE) if space.cell_type == "hexahedron" else None,
        centroid=space.centroid(),
        measure=space.comm.allreduce(float(space.volumes.sum())),
    )
    components = 1 if p == 2 else space.components
    return Task(space.element, domain, density, p, accuracy, components=components, quadrature=quadrature)


def with_sampling_decided(task: Task, priors: Priors) -> Task:
    """Whether an exact rule will do, and else how many samples. Collective."""
    space = priors.space
    if task.quadrature == "vertices":
        return task
    task = replace(task, prefers_sampling=_is_too_thin(space, task))
    is_uneven = space.element == "P1" and priors.coupling is not None and space.corners.shape[2] == 3
    return _with_more_samples(task, priors) if is_uneven else task


def _with_more_samples(task: Task, priors: Priors) -> Task:
    """The sampled rules count on their errors to average out over the cells, which uneven weights hinder."""
    cells = max(
        priors.effective_cell_count() / _VARIANCE_OF_JUMPS, task.domain.cell_count / _MOST_VARIANCE_OF_PRIORS
    )
    return replace(task, domain=replace(task.domain, cell_count=math.ceil(cells)))


def _is_too_thin(space: Space, task: Task) -> bool:
    """Whether the exact rule for P1 on tetrahedra would lose more than sampling does. Warns if so."""
    if (space.element, space.cell_type, task.p) != ("P1", "tetrahedron", 2) or not task.density.is_radial:
        return False
    error = space.comm.allreduce(rounding_error(space.corners, task.density.reach, "P1"), max)
    if error <= _SAMPLING_ERROR_ON_THIN_CELLS:
        return False
    warn_together(
        space.comm,
        "some tetrahedra are so much thinner than the horizon that rounding would spoil the exact rule. The "
        "energy is sampled instead, which may leave an error of several percent",
    )
    return True


def patch_for(space: Space, task: Task, rule: Rule, reach: float) -> tuple[Layout, Patch, Task]:
    """This rank's cells with a halo of this reach, and the task with all that the rule may ask of it."""
    patch, layout = build_patch(space, reach, rule.bytes_per_pair)
    task = replace(task, sum_over_ranks=lambda values: layout.gather(layout.add_up(values)))
    # A rule for one p integrates jumps as they are, so it needs the survey only if they can be infinite.
    can_be_infinite = rule.p is not None and task.p + task.density.singularity >= space.dim + 1
    if not rule.gives_pairs or (task.element == "P1" and can_be_infinite):
        found = survey(space, patch, task)
        require_finite_jumps(found, task)
        if rule.p is None and patch.points.shape[1] == 3:
            warn_of_sampled_jumps(space.comm, found, task)
        task = replace(task, survey=found)
    return layout, patch, task
