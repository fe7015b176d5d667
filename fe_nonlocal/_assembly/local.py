"""The local energy as discrete terms: gradients on the cells for P1, jumps across the facets for P0."""

import basix
import dolfinx
import numpy as np
import ufl

from fe_nonlocal._assembly.communicators import exchanged
from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.priors import Priors
from fe_nonlocal._assembly.regularizers.integral import IntegralRegularizer
from fe_nonlocal._assembly.regularizers.pairs import on_graph
from fe_nonlocal._assembly.regularizers.protocol import Regularizer
from fe_nonlocal._geometry.cells import cell_volumes
from fe_nonlocal._operators.pairs.pair_sum import Pairs
from fe_nonlocal._operators.rows.blocks import BlockRows
from fe_nonlocal._operators.rows.format import single_rows


def local_regularizer(priors: Priors, p: float) -> Regularizer:
    if priors.space.element == "P1":
        return _of_gradients(priors, p)
    if p > 1:
        raise ValueError(f"P0 functions have infinite local energy for p = {p:g} > 1. Use a P1 space.")
    return _of_jumps(priors)


def _of_gradients(priors: Priors, p: float) -> Regularizer:
    """Σ a |K| |D∇u|^p, with the gradients of the basis functions tabulated from UFL."""
    space = priors.space
    mesh = space.V.mesh
    scalars = space.V if space.V.value_shape == () else dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    count = len(space.volumes)
    dtype = mesh.geometry.x.dtype
    midpoint = np.full((1, space.dim), 1 / (space.dim + 1), dtype=dtype)
    gradient = dolfinx.fem.Expression(
        ufl.grad(ufl.TestFunction(scalars)), midpoint, comm=mesh.comm, dtype=dtype
    )
    table = gradient.eval(mesh, np.arange(count, dtype=np.int32)).reshape(
        count, mesh.geometry.dim, space.dim + 1
    )
    layout, entries = space.cell_layout
    coefficients = table[:, :, 1:].astype(np.float64)
    if priors.anisotropy is not None:
        coefficients = priors.anisotropy @ space.frame.T @ coefficients
    weights = priors.factor * space.volumes
    if priors.coupling is not None:
        weights *= priors.coupling.roots**2
    cells = np.flatnonzero(weights > 0)
    # A block of rows joins two cells. Here both are the same, and the second has no coefficients.
    coefficients = np.pad(coefficients[cells].transpose(1, 2, 0), ((0, 0), (0, space.dim + 1), (0, 0)))
    rows = single_rows(cells, cells, coefficients, weights[cells])
    return IntegralRegularizer(layout, p, BlockRows(entries, layout.size, [rows]))


def _of_jumps(priors: Priors) -> Regularizer:
    """Σ √(a a′) |D n| |facet| |jump|, where |D n| |facet| is |det D| times the area of the mapped facet.

    Cells are matched by their facets' numbers, as `dS` would need a ghosted mesh.
    """
    space = priors.space
    topology = space.V.mesh.topology
    comm = space.comm
    count = len(space.volumes)
    topology.create_connectivity(space.dim, space.dim - 1)
    facet_corners = basix.topology(basix.CellType[space.cell_type])[space.dim - 1]
    local = topology.connectivity(space.dim, space.dim - 1).array[: count * len(facet_corners)]
    index_map = topology.index_map(space.dim - 1)
    owners = np.concatenate([np.full(index_map.size_local, comm.rank), index_map.owners])[local]
    areas = np.ones(len(local))
    if space.dim > 1:
        corners = space.corners[:, facet_corners].reshape(
            len(local), len(facet_corners[0]), space.corners.shape[2]
        )
        areas = cell_volumes("quadrilateral" if space.cell_type == "hexahedron" else "simplex", corners)

    sides = index_map.local_to_global(local), np.repeat(space.dofs[:, 0], len(facet_corners)), areas
    facets, dofs, areas = exchanged(comm, sides, (owners == rank for rank in range(comm.size)))
    order = np.argsort(facets, kind="stable")
    twins = np.flatnonzero(np.diff(facets[order]) == 0)
    ends = dofs[order[twins]], dofs[order[twins + 1]]
    ids = np.union1d(space.dofs, dofs)
    first, second = (np.searchsorted(ids, end).astype(np.int32) for end in ends)
    layout = Layout(comm, space.owned, ids)
    return on_graph(layout, 1.0, priors.weighted(layout, Pairs(first, second, areas[order[twins]])))
