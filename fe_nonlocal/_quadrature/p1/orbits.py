"""The points on a piece of `ShiftedOverlaps`, for vector fields.

An orbit is a point of a triangle with its two images under the turns of the corners. Its mean is the
centroid, and it has one angle of the sector. So each angle by itself is exact for linear functions, and
passes the patch test. A fixed rule would be percents off on data like a zigzag, whose kinks meet all pieces
alike. Hence the pieces take turns among shifted lattices of orbits, which together cover the triangle evenly.
"""

import math

import numpy as np

from fe_nonlocal._geometry.cells import canonical_cells
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._operators.pieces.points import ACROSS_SECTOR, ALONG_MEDIAN, ALONG_SIDE, PieceRules
from fe_nonlocal._quadrature.lattice import cell_shifts
from fe_nonlocal._quadrature.task import Task

# The shifts are a lattice too. Its steps are near 0.382 and 0.262, so that any few in a row are well spread.
_RULES = 256
_RULE_STEPS = 99, 67
# In multiples of a piece's median and half side, from its centroid.
_CORNERS = np.array([[-2 / 3, 0], [1 / 3, 1], [1 / 3, -1]])

# Fitted to noise, zigzags, steps and single hats: so many orbits reach that accuracy, and grow at this rate.
_ORBITS = 3
_ACCURACY = 2e-3
_RATE = 0.42
# Random errors average out less on a mesh with fewer cells than this, and matter more for p > 2.
_FEW_CELLS = 100
_SAFETY_FACTOR = 1.3


def orbit_rules(patch: Patch, task: Task, accuracy: float) -> PieceRules:
    """The same for any numbering, partition and rotation of the mesh."""
    safety_factor = _SAFETY_FACTOR ** ((task.domain.cell_count < _FEW_CELLS) + (task.p > 2))
    shifts = cell_shifts(patch.points[canonical_cells(patch.points, patch.cells)], task.domain.centroid)
    points = _lattices(safety_factor * _ORBITS * (_ACCURACY / accuracy) ** _RATE)
    return PieceRules(points, (_RULES * shifts[:, 0]).astype(np.int64))


def _lattices(fewest_orbits: float) -> np.ndarray:
    """Fibonacci lattices on the third of the triangle between its centroid and one side, and their turns."""
    step = 1
    count = 2
    while count < fewest_orbits:
        step, count = count, step + count
    orbits = np.arange(count)
    rules = np.arange(_RULES)[:, None]
    outward, sideways = ((rules * rule_step + 0.5) / _RULES % 1 for rule_step in _RULE_STEPS)
    areas = 1 - abs(2 * (orbits + outward) / count - 1)
    along = ((orbits * step / count + sideways) % 1)[..., None, None]
    places = np.sqrt(areas)[..., None, None] * ((1 - along) * _CORNERS + along * np.roll(_CORNERS, 1, axis=0))
    # Evenly spaced, with the variance of the whole sector.
    angles = (2 * orbits + 1 - count) / math.sqrt(count**2 - 1) * (-1) ** rules

    points = np.empty((_RULES, 3, count, len(_CORNERS)))
    points[:, ALONG_MEDIAN] = places[..., 0]
    points[:, ALONG_SIDE] = places[..., 1]
    points[:, ACROSS_SECTOR] = angles[..., None]
    return points.reshape(_RULES, 3, -1)
