"""Chooses the rule for the P0 weights of each kind of cell."""

from collections.abc import Callable

import numpy as np

from fe_nonlocal._kernels import Kernel
from fe_nonlocal._quadrature.density import Density
from fe_nonlocal._quadrature.intervals import IntervalPairs
from fe_nonlocal._quadrature.patch import Patch
from fe_nonlocal._quadrature.polygons import BoxPolygonPairs, PolygonPairs, find_edges
from fe_nonlocal._quadrature.surfaces import SurfacePairs
from fe_nonlocal._quadrature.voxels import VoxelPairs

SURFACE_ACCURACY = 1e-4


def require_finite_p0_energy(kernel: Kernel, p: float, dim: int) -> None:
    exponent = max(kernel._singularity, -1e9)
    if p + exponent >= dim + 1:
        raise ValueError(
            f"P0 functions have infinite energy unless p + exponent < N + 1, and here p = {p:g}, "
            f"exponent = {exponent:g} and N = {dim}. Use a P1 space, or a smaller p."
        )


def pair_rule(
    patch: Patch, density: Density, p: float, frame: np.ndarray | None, accuracy: float | None
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The function from pairs of distinct cells to ∫_K ∫_L φ/r^p. Voxels need the `frame` of their axes."""
    if patch.cell_type == "interval":
        return IntervalPairs(patch, density, p)
    if patch.cell_type == "hexahedron":
        assert frame is not None
        return VoxelPairs(patch, frame, density, p)
    if patch.points.shape[1] == 3:
        return SurfacePairs(patch, density, p, accuracy or SURFACE_ACCURACY)
    if density.box:
        return BoxPolygonPairs(find_edges(patch), density, p)
    return PolygonPairs(patch, find_edges(patch), density, density.phi.times_power(-p))
