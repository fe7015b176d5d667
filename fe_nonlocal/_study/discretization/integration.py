"""Integrals over a mesh of functions that jump or kink inside its cells."""

import math
from collections.abc import Sequence
from itertools import combinations

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.fem import Function, FunctionSpace
from dolfinx.la import InsertMode
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fe_nonlocal._assembly.space import Space
from fe_nonlocal._geometry.cells import cell_volumes
from fe_nonlocal._study.discretization.evaluation import Formula, evaluated
from fe_nonlocal._study.discretization.meshes import as_simplices, coordinates
from fe_nonlocal._study.discretization.parts import element_of, own_cells, total

# Coarse meshes are cut up this far, because the Gauss rule does not see the kinks of an |error|.
_FEWEST_PIECES = 4000
# With so many, the pieces follow a circle far better than the mesh's polygon does, whose gap is measured.
_PIECES_ALONG_INTERFACE = 8000
# Their edges are halved at most this often. In 1D the interface is a point, and never has many pieces.
_MOST_HALVINGS = 8
# On more pieces than this, a rule of degree 2 is accurate enough and saves memory.
_MANY_PIECES = 100_000
# The projection is to be exact to rounding.
_PROJECTION_RTOL = 1e-14


class Quadrature:
    """A Gauss rule on small pieces of this rank's cells. Making one and its methods are collective.

    Args:
        mesh: the cells.
        interfaces: signed distances to the surfaces along which the pieces are cut.
        detail: the number of cells on which the integrands are piecewise smooth, if those are not the mesh's.
    """

    def __init__(self, mesh: Mesh, interfaces: Sequence[Formula] = (), detail: int = 0) -> None:
        self.mesh = mesh
        dim = mesh.topology.dim
        part = own_cells(mesh)
        simplices = as_simplices(part)
        pieces = _Pieces(coordinates(part)[simplices.cells], mesh.comm)
        while pieces.count() < max(_FEWEST_PIECES, detail):
            pieces.halve(np.ones(len(pieces.parents), dtype=bool))
        for interface in interfaces:
            pieces.cut_along(interface)
        degree = 2 if pieces.count() > _MANY_PIECES else 4
        nodes, weights = basix.make_quadrature(basix.CellType[simplices.shape.name], degree)
        rule = np.column_stack([1 - np.sum(nodes, axis=1), nodes]) @ pieces.corners
        self._points = rule[..., :dim]
        self._barycentric = rule[..., dim:]
        self._cells = pieces.parents // (1 if part.shape.is_simplex else math.factorial(dim))
        volumes = cell_volumes("simplex", pieces.corners[..., :dim])
        self._weights = np.outer(volumes, np.divide(weights, np.sum(weights)))

    def sample(self, function: Formula | Function) -> np.ndarray:
        """A Function on this rule's mesh must be P0, or P1 on simplices."""
        if not isinstance(function, Function):
            return function(self._points)
        if function.function_space.mesh is not self.mesh:
            return evaluated(function, self._points)
        values = function.x.array[function.function_space.dofmap.list[self._cells]]
        if element_of(function.function_space) == "P0":
            return np.broadcast_to(values, self._weights.shape)
        return np.einsum("spc,sc->sp", self._barycentric, values)

    def integral(self, samples: np.ndarray) -> float:
        return total(self.mesh.comm, np.sum(self._weights * samples, axis=1))

    def project(self, samples: np.ndarray, V: FunctionSpace) -> Function:
        """The nearest function in L² of a P0 or P1 space on the mesh."""
        u = Function(V)
        weighted = self._weights * samples
        if element_of(V) == "P0":
            sizes = np.bincount(self._cells, self._weights.sum(axis=1))
            u.x.array[V.dofmap.list[: len(sizes), 0]] = np.bincount(self._cells, weighted.sum(axis=1)) / sizes
        else:
            moments = np.einsum("sp,spc->sc", weighted, self._barycentric)
            np.add.at(u.x.array, V.dofmap.list[self._cells].ravel(), moments.ravel())
            u.x.scatter_reverse(InsertMode.add)
            _divide_by_mass(u)
        u.x.scatter_forward()
        return u


def _divide_by_mass(u: Function) -> None:
    mass = Space(u.function_space).mass_matrix
    solver = PETSc.KSP().create(mass.getComm())
    solver.setOperators(mass)
    # Scaled by its diagonal, a mass matrix has a condition number of at most 5 on any mesh.
    solver.setType("cg")
    solver.getPC().setType("jacobi")
    solver.setTolerances(rtol=_PROJECTION_RTOL, atol=0)
    values = mass.createVecRight()
    owned = u.x.array[: values.getLocalSize()]
    values.array[:] = owned
    solver.solve(values, values)
    owned[:] = values.array
    for each in solver, values, mass:
        each.destroy()


class _Pieces:
    """Simplices that tile the given ones. A corner has its position, then its barycentric coordinates."""

    def __init__(self, corners: np.ndarray, comm: MPI.Comm) -> None:
        self._comm = comm
        count, n, self.dim = corners.shape
        self.corners = np.concatenate([corners, np.broadcast_to(np.eye(n), (count, n, n))], axis=2)
        self.parents = np.arange(count)
        self.edges = np.array(list(combinations(range(n), 2)))

    def count(self) -> int:
        """On all ranks, so that all cut their cells alike."""
        return self._comm.allreduce(len(self.parents))

    def halve(self, chosen: np.ndarray) -> None:
        longest = self._edge_lengths(self.corners[chosen]).argmax(axis=1)
        self._split(chosen, self.edges[longest, 0], self.edges[longest, 1], np.full(len(longest), 0.5))

    def cut_along(self, interface: Formula) -> None:
        # First make the pieces near the interface so small that it is almost flat in each.
        for _ in range(_MOST_HALVINGS * self.dim):
            reach = self._edge_lengths(self.corners).max(axis=1)
            near = np.abs(interface(self.corners[..., : self.dim])).max(axis=1) < reach
            if not 0 < self._comm.allreduce(int(near.sum())) < _PIECES_ALONG_INTERFACE:
                break
            self.halve(near)
        for i, j in self.edges:
            first, second = interface(self.corners[:, [i, j], : self.dim]).T
            crossed = first * second < 0
            self._split(crossed, i, j, first[crossed] / (first - second)[crossed])

    def _edge_lengths(self, corners: np.ndarray) -> np.ndarray:
        sides = corners[:, self.edges[:, 0], : self.dim] - corners[:, self.edges[:, 1], : self.dim]
        return np.sqrt(np.einsum("sei,sei->se", sides, sides))

    def _split(self, chosen: np.ndarray, i: np.ndarray, j: np.ndarray, fraction: np.ndarray) -> None:
        rows = np.flatnonzero(chosen)
        others = self.corners[chosen]
        cut = self.corners[rows, i] + fraction[:, None] * (self.corners[rows, j] - self.corners[rows, i])
        self.corners[rows, i] = others[np.arange(len(rows)), j] = cut
        self.corners = np.concatenate([self.corners, others])
        self.parents = np.concatenate([self.parents, self.parents[rows]])
