"""Evaluating a distributed Function at points that lie in the cells of any ranks."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.fem import Function

from fe_nonlocal._assembly.communicators import exchanged
from fe_nonlocal._formats.meshes.arrays import PlainMesh, in_three_dimensions
from fe_nonlocal._numbering import input_cells
from fe_nonlocal._study.discretization.location import locate
from fe_nonlocal._study.discretization.meshes import as_simplices
from fe_nonlocal._study.discretization.parts import own_cells

# From points, with their coordinates on the last axis, to values.
type Formula = Callable[[np.ndarray], np.ndarray]


def evaluated(u: Function, points: np.ndarray) -> np.ndarray:
    """A scalar u at each rank's own points. Collective on u's mesh.

    Just outside that mesh the nearest cell gives the value. More than a cell's width away it is NaN.
    """
    mesh = u.function_space.mesh
    dim = mesh.topology.dim
    x = points.reshape(-1, dim)
    part = own_cells(mesh)
    simplices = as_simplices(part)
    cells = np.repeat(np.arange(len(part.cells)), len(simplices.cells) // max(len(part.cells), 1))
    corners = part.points[simplices.cells]
    degree = u.function_space.ufl_element().embedded_superdegree * (1 if part.shape.is_simplex else dim)
    # On each simplex u is a polynomial, which its values at the nodes of this element determine.
    element = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[simplices.shape.name],
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=True,
    )
    nodes = np.column_stack([1 - element.points.sum(axis=1), element.points]) @ corners
    values = u.eval(nodes.reshape(-1, 3), np.repeat(cells, element.dim)).reshape(-1, element.dim)
    vertices = np.asarray(mesh.geometry.input_global_indices)[simplices.cells]

    low, high = corners[..., :dim].min(axis=1), corners[..., :dim].max(axis=1)
    reach = mesh.comm.allreduce(np.linalg.norm(high - low, axis=1).max(initial=0), MPI.MAX)
    boxes = mesh.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    wanted = [((high >= start - reach) & (low <= stop + reach)).all(axis=1) for start, stop in boxes]
    arrays = input_cells(mesh)[cells], vertices, corners[..., :dim], values
    numbers, vertices, corners, values = exchanged(mesh.comm, arrays, wanted)
    if not len(numbers):
        return np.full(points.shape[:-1], np.nan)

    # In the order of the input, so that a point on a facet gets the same cell on any ranks.
    order = np.argsort(numbers, kind="stable")
    _, first, linked = np.unique(vertices[order], return_index=True, return_inverse=True)
    near = in_three_dimensions(corners[order].reshape(-1, dim)[first])
    found, barycentric = locate(PlainMesh(near, simplices.shape, linked.reshape(-1, dim + 1), {}), x)
    result = np.einsum("pn,pn->p", element.tabulate(0, barycentric[:, 1:])[0, ..., 0], values[order[found]])
    moved = np.einsum("pc,pci->pi", barycentric, corners[order[found]]) - x
    result[np.linalg.norm(moved, axis=1) > reach] = np.nan
    return result.reshape(points.shape[:-1])
