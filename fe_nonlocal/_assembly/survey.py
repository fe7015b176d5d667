"""What the rules for P1 must know of the whole mesh: its finest scales, its slits, and its orientation."""

import math

from mpi4py import MPI

import numpy as np

from fe_nonlocal._assembly.space import Space
from fe_nonlocal._geometry.cells import simplex_gradients
from fe_nonlocal._geometry.contacts import narrowest_gaps
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._parallel import warn_together
from fe_nonlocal._quadrature.task import Survey, Task

# A gap of more than this part of the least height is no finer than the cells themselves.
_NARROW = 0.25
# A mesh whose moments are smaller than this, relative to their terms, is symmetric but for rounding.
_SYMMETRIC = 1e-7


def survey(space: Space, patch: Patch, task: Task) -> Survey:
    """Collective."""
    steepness = np.linalg.norm(simplex_gradients(space.corners), axis=2)
    least_height = 1 / space.comm.allreduce(float(steepness.max(initial=0)), MPI.MAX)
    hat_squares = 2 * space.lumped_mass / (space.dim + 2)
    slope_squares = space.sum_on_dofs(space.volumes[:, None] * steepness**2)
    narrowest_hat = math.sqrt(
        space.comm.allreduce(float((hat_squares / slope_squares).min(initial=math.inf)), MPI.MIN)
    )
    gaps = narrowest_gaps(patch, task.density.reach)
    space.comm.Allreduce(MPI.IN_PLACE, gaps, MPI.MIN)
    frame = _frame(space, task.domain.centroid) if space.corners.shape[2] == 2 else np.eye(3)
    # The widest contact matters most, and of those that only nearly touch, the facets.
    touching = np.flatnonzero(gaps == 0)
    if gaps[-1] < _NARROW * least_height:
        return Survey(least_height, narrowest_hat, frame, float(gaps[-1]), 1)
    if len(touching):
        return Survey(least_height, narrowest_hat, frame, 0.0, space.dim - int(touching[-1]))
    return Survey(least_height, narrowest_hat, frame)


def require_finite_jumps(found: Survey, task: Task) -> None:
    """A jump across a contact of codimension c has the energy ∫₀^δ r^(N − 1 + c − p − β) dr."""
    p = task.p
    exponent = task.density.singularity
    limit = task.density.dim + found.codimension
    if found.gap == 0 and p + exponent >= limit:
        raise ValueError(
            "the mesh has a slit, hanging nodes or duplicated vertices, where a P1 function can jump. Such a "
            f"jump has infinite energy unless p + exponent < {limit}, and here p = {p:g} and exponent = "
            f"{exponent:g}. Use a conforming mesh, or a smaller p."
        )


def warn_of_sampled_jumps(comm: MPI.Comm, found: Survey, task: Task) -> None:
    """For the sampled rules, whose estimate of a jump's energy may have infinite variance. Collective."""
    if found.gap == 0 and 2 * task.p + task.density.singularity > task.density.dim + found.codimension:
        warn_together(
            comm,
            "the mesh has a slit, hanging nodes or duplicated vertices. With this p and kernel, the energy "
            "of a jump there may be several percent too low, or more: a conforming mesh avoids that",
        )


def _frame(space: Space, centroid: np.ndarray) -> np.ndarray:
    """Two orthonormal rows that turn and mirror with the mesh, from two odd moments of its cells' centres.

    A rule that is laid out in them gives the same result in any coordinates. A symmetric mesh gets the axes.
    """
    spokes = (space.corners.mean(axis=1) - centroid) / space.diameter
    weights = np.linalg.norm(spokes, axis=1) ** [[1], [4]]
    first, second = space.comm.allreduce(weights @ spokes)
    terms = space.comm.allreduce(weights @ np.linalg.norm(spokes, axis=1))
    if not np.linalg.norm(first) > _SYMMETRIC * terms[0]:
        return np.eye(2)
    along = first / np.linalg.norm(first)
    across = np.array([-along[1], along[0]])
    return np.array([along, -across if second @ across < -_SYMMETRIC * terms[1] else across])
