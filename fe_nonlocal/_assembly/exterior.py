"""R for p = 2 if u is zero outside Ω."""

import numpy as np

from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.regularizers.quadratic import QuadraticRegularizer
from fe_nonlocal._geometry.cells import outer_facets
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._operators.pairs.pair_sum import Pairs
from fe_nonlocal._parallel import failing_together
from fe_nonlocal._quadrature.exterior import grounded_pairs, jumps_are_finite
from fe_nonlocal._quadrature.task import Task


def exterior_regularizer(layout: Layout, patch: Patch, task: Task, factor: float) -> QuadraticRegularizer:
    """Collective. If jumps have infinite energy, the dofs on ∂Ω are pinned to zero.

    Their rows and columns of the matrix then hold only a typical diagonal entry, which keeps it definite.
    """
    with failing_together(layout.comm):
        first, second, weights = grounded_pairs(patch, task)
    weights *= factor
    pinned = None if jumps_are_finite(task) else layout.add_up(_boundary_facet_counts(patch)) > 0
    is_pinned = np.zeros(layout.size, bool) if pinned is None else layout.gather(pinned) > 0

    # A pair with an end that is zero, outside or pinned, weighs the square of its other end.
    is_zero = np.append(is_pinned, True)
    is_grounded = is_zero[first] | is_zero[second]
    grounded = Pairs(first[is_grounded], second[is_grounded], weights[is_grounded])
    ground = grounded.degrees(layout.size + 1)[:-1]
    pairs = Pairs(*(array[~is_grounded] for array in (first, second, weights)))
    if pinned is not None:
        typical = layout.comm.allreduce(ground.sum() + 2 * pairs.weights.sum()) / layout.total
        copies = layout.gather(layout.add_up(np.ones(layout.size)))
        ground = np.where(is_pinned, typical / copies, ground)
    return QuadraticRegularizer(layout, pairs, ground, pinned)


def _boundary_facet_counts(patch: Patch) -> np.ndarray:
    """For each point, the number of the owned cells' facets on ∂Ω that it lies on."""
    cells, is_on_facet = outer_facets(patch.cells, patch.owned)
    return np.bincount(patch.cells[cells][is_on_facet], minlength=len(patch.points))
