"""What the assembler needs of a DOLFINx space, checked and as plain arrays."""

import copy
import math
from functools import cached_property

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from petsc4py import PETSc

from fe_nonlocal._assembly.communicators import lasting_communicator
from fe_nonlocal._assembly.layout import Layout, interleaved
from fe_nonlocal._assembly.symmetric import symmetric_matrix
from fe_nonlocal._geometry.cells import cell_volumes
from fe_nonlocal._geometry.search import bounding_boxes
from fe_nonlocal._numbering import input_cells
from fe_nonlocal._operators.pairs.pair_sum import Pairs
from fe_nonlocal._parallel import extremes, failing_together, require

SIMPLICES = ("interval", "triangle", "tetrahedron")

# What counts as zero, beside the rounding of the coordinates themselves.
_FLAT_THICKNESS = 1e-13  # of a mesh, over its diameter: the rounding of turning it
_DEGENERATE_HEIGHT = 1e-14  # of a cell, over its size: the rounding of its volume


class Space:
    """A P0 or P1 space. A dof of a vector field is a node with all its components.

    Attributes:
        element: "P0" or "P1".
        components: 1 for a scalar field.
        dtype: that of the mesh, and so of its Functions. The arrays here are in double precision.
        basis_value: a value of u over its dof: 1, except for the orthonormal (Legendre) variant of P0.
        dim: the dimension of the cells.
        owned: the number of dofs that this rank owns.
        cell_count, cell_size: the number of cells on all ranks, and the longest diagonal of their `boxes`.
        is_curved: whether the mesh bends out of its own dimension.
        corners: (owned cells, vertices, dimension). A flat mesh is in its own dimension.
        frame: orthonormal columns along which the corners' coordinates run.
        vertices, dofs: the global numbers of those corners and of each cell's dofs.
        noise: the rounding error of a coordinate.
    """

    def __init__(self, V: dolfinx.fem.FunctionSpace) -> None:
        if not isinstance(V, dolfinx.fem.FunctionSpace):
            raise TypeError(f"expected a DOLFINx function space, got {type(V).__name__}")
        mesh = V.mesh
        self.V = V
        self.comm = lasting_communicator(mesh.comm)
        self.dim = mesh.topology.dim
        self.cell_type = mesh.topology.cell_type.name
        self.element = _element_name(V, self.cell_type)
        self.components = V.dofmap.bs
        self.dtype = mesh.geometry.x.dtype
        self.basis_value = _basis_value(V) if self.element == "P0" else 1.0
        cells = mesh.topology.index_map(self.dim)
        self.cell_count = cells.size_global
        self.first_cell = cells.local_range[0]
        self.owned = V.dofmap.index_map.size_local
        if self.cell_count == 0:
            raise ValueError("the mesh has no cells")

        nodes = mesh.geometry.dofmaps[0][: cells.size_local]
        if nodes.shape[1] != (self.dim + 1 if self.cell_type in SIMPLICES else 2**self.dim):
            raise ValueError("curved (higher-order) cells are not supported: use a mesh of degree 1")
        self.local_dofs = V.dofmap.list[: cells.size_local]
        self.dofs = _to_global(V.dofmap.index_map, self.local_dofs)
        self.vertices = self.dofs if self.element == "P1" else _to_global(mesh.geometry.index_map(), nodes)
        self._place(mesh.geometry.x[:, : mesh.geometry.dim], nodes)
        self._measure_cells()

    def _measure_cells(self) -> None:
        self.boxes = bounding_boxes(self.corners)
        sizes = np.linalg.norm(self.boxes[:, 3:] - self.boxes[:, :3], axis=1)
        self.cell_size = self.comm.allreduce(float(sizes.max(initial=0)), MPI.MAX)
        self.volumes = cell_volumes(self.cell_type, self.corners)
        with failing_together(self.comm):
            self._refuse_degenerate(sizes)

    def _place(self, points: np.ndarray, nodes: np.ndarray) -> None:
        require(self.comm, np.isfinite(points).all(), "the mesh has NaN or infinite coordinates")
        low, high = extremes(self.comm, points)
        self.noise = float(np.finfo(points.dtype).eps * max(np.abs(low).max(), np.abs(high).max()))
        self.diameter = float(np.linalg.norm(high - low))
        # Far from the origin this shift is exact, and keeps the digits of later sums.
        points = points - np.where(np.minimum(np.abs(low), np.abs(high)) > high - low, low, 0)
        self.frame = np.eye(points.shape[1])
        if points.shape[1] > self.dim:
            points, self.frame = self._flattened(points, high - low)
        self.corners = points[nodes]
        self.is_curved = points.shape[1] > self.dim

    def _flattened(self, points: np.ndarray, extent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tolerance = 16 * self.noise + _FLAT_THICKNESS * self.diameter
        if (extent > tolerance).sum() == self.dim:
            return points[:, extent > tolerance], self.frame[:, extent > tolerance]
        centred = points - self.comm.allreduce(points.sum(axis=0)) / self.comm.allreduce(len(points))
        _, axes = np.linalg.eigh(self.comm.allreduce(centred.T @ centred))
        turned = centred @ axes[:, ::-1]
        low, high = extremes(self.comm, turned[:, self.dim :])
        if (high - low <= tolerance).all():
            return turned[:, : self.dim], axes[:, ::-1][:, : self.dim]
        return points, self.frame

    def mapped(self, matrix: np.ndarray) -> "Space":
        """The same dofs on the image of the mesh under a linear map of the corners. Collective."""
        image = copy.copy(self)
        for measured in ("lumped_mass", "mass_matrix"):
            vars(image).pop(measured, None)
        image.corners = self.corners @ matrix.T
        low, high = extremes(self.comm, image.corners.reshape(-1, len(matrix)))
        image.diameter = float(np.linalg.norm(high - low))
        image.noise = self.noise * float(np.abs(matrix).sum(axis=1).max())
        image._measure_cells()
        return image

    def _refuse_degenerate(self, sizes: np.ndarray) -> None:
        bad = self.volumes <= np.maximum(_DEGENERATE_HEIGHT * sizes, self.noise) * sizes ** (self.dim - 1)
        if self.cell_type == "quadrilateral" and not self.is_curved:
            ring = self.corners[:, [0, 1, 3, 2]]
            sides = np.roll(ring, -1, axis=1) - ring
            following = np.roll(sides, -1, axis=1)
            turns = sides[:, :, 0] * following[:, :, 1] - sides[:, :, 1] * following[:, :, 0]
            crossed = ((turns > 0).sum(axis=1) == 2) & ((turns < 0).sum(axis=1) == 2)
            bad |= crossed | ~sides.any(axis=2).all(axis=1)
        if bad.any():
            mesh = self.V.mesh
            cell = np.argmax(bad)
            where = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], : mesh.geometry.dim].tolist()
            raise ValueError(
                f"the mesh has a degenerate cell, without volume or folded over: "
                f"cell {input_cells(mesh)[cell]} with vertices {where}"
            )

    def centroid(self) -> np.ndarray:
        return self.comm.allreduce(self.volumes @ self.corners.mean(axis=1)) / self.comm.allreduce(
            self.volumes.sum()
        )

    def sample(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Given a row for each owned cell, up to `count` evenly spaced ones of all ranks. Collective."""
        stride = self.cell_count // count + 1
        return np.concatenate(self.comm.allgather(rows[-self.first_cell % stride :: stride]))

    def values(self, function: dolfinx.fem.Function, name: str, *, finite: bool = True) -> np.ndarray:
        """The owned values of a Function on this space or an identical one, of shape (components, dofs)."""
        with failing_together(self.comm):
            if not isinstance(function, dolfinx.fem.Function):
                raise TypeError(f"{name} must be a DOLFINx Function, got {type(function).__name__}")
            if not self.is_like(function.function_space):
                raise ValueError(
                    f"{name} lives on another function space than the energy: "
                    f"interpolate it into the energy's {self.element} space"
                )
            if np.iscomplexobj(function.x.array):
                raise ValueError(f"{name} is complex: treat its real and imaginary parts one at a time")
            by_dof = function.x.array[: self.owned * self.components].reshape(self.owned, self.components)
            values = self.basis_value * np.ascontiguousarray(by_dof.T, dtype=np.float64)
            if finite and not np.isfinite(values).all():
                raise ValueError(f"{name} has NaN or infinite values")
        return values

    def is_like(self, other: dolfinx.fem.FunctionSpace) -> bool:
        V = self.V
        return other is V or (
            other.mesh._cpp_object is V.mesh._cpp_object
            and other.ufl_element() == V.ufl_element()
            and not other.component()
            and np.array_equal(other.dofmap.list, V.dofmap.list)
        )

    def is_scalar_version(self, other: dolfinx.fem.FunctionSpace) -> bool:
        """Whether this space has a shape, and `other` is like one of its components. Collective."""
        V = self.V
        if V.value_shape == ():
            return False
        is_alike = (
            other.mesh._cpp_object is V.mesh._cpp_object
            and other.value_shape == ()
            and np.array_equal(other.dofmap.list, V.dofmap.list)
        )
        return self.comm.allreduce(is_alike, MPI.LAND)

    def representable(self, values: np.ndarray) -> np.ndarray:
        """The nearest values that a Function can hold. In double precision, the argument itself."""
        return values if self.dtype == np.float64 else values.astype(self.dtype).astype(np.float64)

    def function(self, values: np.ndarray, name: str) -> dolfinx.fem.Function:
        """The inverse of `values`."""
        function = dolfinx.fem.Function(self.V, name=name, dtype=self.dtype)
        function.x.array[: values.size] = interleaved(values) / self.basis_value
        function.x.scatter_forward()
        return function

    @cached_property
    def cell_layout(self) -> tuple[Layout, np.ndarray]:
        """The layout of the owned cells' dofs, and each cell's entries in it."""
        ids, entries = np.unique(self.dofs, return_inverse=True)
        return Layout(self.comm, self.owned, ids), entries.reshape(self.dofs.shape).astype(np.int32)

    def sum_on_dofs(self, per_corner: np.ndarray) -> np.ndarray:
        """For each owned dof, the sum of the values given for it in each cell."""
        layout, entries = self.cell_layout
        values = np.broadcast_to(per_corner, entries.shape).ravel()
        return layout.add_up(np.bincount(entries.ravel(), values, layout.size))

    @cached_property
    def lumped_mass(self) -> np.ndarray:
        return self.sum_on_dofs(self.volumes[:, None] / self.dofs.shape[1])

    @cached_property
    def mass_matrix(self) -> PETSc.Mat:
        layout, entries = self.cell_layout
        n = entries.shape[1]
        first, second = np.triu_indices(n, 1)
        pairs = Pairs(
            entries[:, first].ravel(), entries[:, second].ravel(), np.repeat(self.volumes, len(first))
        )
        diagonal = np.bincount(entries.ravel(), np.repeat(self.volumes, n), layout.size) * (2 / (n * (n + 1)))
        return symmetric_matrix(layout, pairs, 1 / (n * (n + 1)), diagonal)


def _basis_value(V: dolfinx.fem.FunctionSpace) -> float:
    origin = np.zeros((1, V.mesh.topology.dim), V.mesh.geometry.x.dtype)
    value = V.ufl_element().basix_element.tabulate(0, origin).item()
    return math.sqrt(round(value**2))  # exactly: its square is 1, or the inverse volume of the reference cell


def _to_global(index_map: dolfinx.common.IndexMap, local: np.ndarray) -> np.ndarray:
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])[local]


def _element_name(V: dolfinx.fem.FunctionSpace, cell_type: str) -> str:
    element = V.ufl_element()
    # A symmetric tensor has fewer components than entries, so their Euclidean norm would not be its own.
    is_plain = not V.component() and not element.is_mixed and math.prod(V.value_shape) == V.dofmap.bs
    if is_plain and element.element_family == basix.ElementFamily.P:
        if element.degree == 0 and cell_type in (*SIMPLICES, "quadrilateral", "hexahedron"):
            return "P0"
        if element.degree == 1 and not element.discontinuous and cell_type in SIMPLICES:
            return "P1"
    raise ValueError(
        f"unsupported element {element}: use P0, ('DG', 0), or on intervals, triangles and tetrahedra P1, "
        "('Lagrange', 1), with a shape for a vector field. A subspace must be collapsed first."
    )
