"""Between plain arrays on rank 0 and distributed DOLFINx objects."""

from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from fe_nonlocal._formats.meshes.arrays import Field, PlainMesh, Shape, right_handed
from fe_nonlocal._formats.meshes.cleaning import CleanMesh
from fe_nonlocal._numbering import input_cells, input_nodes, mark_pieces
from fe_nonlocal._stack import cell_partitioner

# Relative to the mesh's extent, a coordinate this small is a zero that was rounded.
_ROUNDED_ZERO = 1e-14
_CONSTANT_FAMILIES = (basix.ElementFamily.P, basix.ElementFamily.DPC)


class Distributed(NamedTuple):
    """A DOLFINx mesh, and its fields by name."""

    mesh: Mesh
    functions: dict[str, Function]


def distribute(plain: PlainMesh | None, comm: MPI.Comm) -> Distributed:
    """Spread the mesh that rank 0 holds over the ranks."""
    header = None if plain is None else (plain.shape, _geometric_dimension(plain), plain.fields)
    shape, gdim, fields = comm.bcast(header)
    points = np.empty((0, gdim)) if plain is None else plain.points[:, :gdim]
    cells = np.empty((0, shape.corners), np.int64) if plain is None else plain.cells[:, shape.other_order]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape.name, 1, shape=(gdim,)))
    # DOLFINx asks other ranks about each facet with fewer cells than the partitioner's limit of 2. Without a
    # limit that takes quadratic time. Rank 0 holds all cells, so it misses no branch.
    partitioner = cell_partitioner(dolfinx.mesh.GhostMode.shared_facet) if comm.size > 1 else None
    # Any number of cells may meet at a facet: surfaces and curves can branch.
    mesh = dolfinx.mesh.create_mesh(comm, cells, domain, points, partitioner, max_facet_to_cell_links=None)

    # Fields of one kind share their space, so that they can be used together.
    spaces = {
        (on_cells, value_shape): dolfinx.fem.functionspace(
            mesh, (*(("DG", 0) if on_cells else ("Lagrange", 1)), value_shape or None)
        )
        for on_cells, value_shape in sorted({_kind(field) for field in fields.values()})
    }
    functions = {}
    for name, field in fields.items():
        u = functions[name] = Function(spaces[_kind(field)], name=name)
        rows = np.asarray(mesh.topology.original_cell_index)[:, None] if field.on_cells else input_nodes(mesh)
        u.x.array.reshape(-1, *field.values.shape[1:])[u.function_space.dofmap.list] = field.values[rows]
    return Distributed(mesh, functions)


def _kind(field: Field) -> tuple[bool, tuple[int, ...]]:
    return field.on_cells, field.values.shape[1:]


def distribute_clean(cleaned: CleanMesh | None, comm: MPI.Comm) -> Distributed:
    """Like `distribute`, for the mesh of a file. The choice of α will know which cells are pieces of one."""
    distributed = distribute(None if cleaned is None else cleaned.mesh, comm)
    whole_cells = comm.bcast(cleaned.whole_cells if cleaned is not None and cleaned.is_split else None)
    if whole_cells is not None:
        mark_pieces(distributed.mesh, whole_cells)
    return distributed


def _geometric_dimension(plain: PlainMesh) -> int:
    """Trailing coordinates go only where they are zero, so that results lie where the input lay."""
    sizes = np.abs(plain.points).max(axis=0)
    needed = np.flatnonzero(sizes > _ROUNDED_ZERO * np.ptp(plain.points, axis=0).max())
    return max(plain.shape.dim, int(needed.max(initial=0)) + 1)


def gather(functions: Mapping[str, Function]) -> PlainMesh | None:
    """On rank 0, the functions' mesh and values, in the order of the arrays that made the mesh."""
    on_cells = {name: _is_cell_data(name, u) for name, u in functions.items()}
    # A component, such as w.sub(1), numbers its values within those of the whole function.
    functions = {
        name: u.collapse() if len(u.function_space.component()) else u for name, u in functions.items()
    }
    mesh = next(iter(functions.values())).function_space.mesh
    if any(u.function_space.mesh._cpp_object is not mesh._cpp_object for u in functions.values()):
        raise ValueError("the functions in one file must be on the same mesh")
    return _gather(mesh, functions, on_cells)


def gather_mesh(mesh: Mesh) -> PlainMesh | None:
    """Like `gather`, for a mesh with no functions."""
    return _gather(mesh, {}, {})


def _gather(mesh: Mesh, functions: Mapping[str, Function], on_cells: Mapping[str, bool]) -> PlainMesh | None:
    shape = Shape[mesh.topology.cell_name()]
    if shape in (Shape.point, Shape.prism, Shape.pyramid):
        raise ValueError(f"{shape.name} cells are not supported")
    owned = mesh.topology.index_map(shape.dim).size_local

    def joined(local: np.ndarray) -> np.ndarray:
        parts = mesh.comm.gather(local)
        return local[:0] if parts is None else np.concatenate(parts)

    order = np.argsort(joined(input_cells(mesh)), kind="stable")
    nodes = joined(input_nodes(mesh)[:owned, shape.other_order])[order]
    _, first, cells = np.unique(nodes, return_index=True, return_inverse=True)
    corners = joined(mesh.geometry.x[mesh.geometry.dofmaps[0][:owned, shape.other_order]])[order]

    fields = {}
    for name, u in functions.items():
        dofmap = u.function_space.dofmap
        local = dofmap.list[:owned, [0] if on_cells[name] else shape.other_order]
        dofs = joined(dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape))[order].ravel()
        # Only owned values count: ghosts may be stale.
        values = joined(u.x.array[: dofmap.bs * dofmap.index_map.size_local]).astype(float)
        values = values if dofmap.bs == 1 else values.reshape(-1, dofmap.bs)
        values = values[dofs] * _height_of_constant(u) if on_cells[name] else values[dofs[first]]
        fields[name] = Field(values, on_cells[name])
    if mesh.comm.rank > 0:
        return None
    points = corners.reshape(-1, 3)[first].astype(float)
    cells = cells.reshape(nodes.shape)
    return PlainMesh(
        points, shape, right_handed(points, cells) if shape == Shape.tetrahedron else cells, fields
    )


def _is_cell_data(name: str, u: Function) -> bool:
    if isinstance(u, Function):
        if np.iscomplexobj(u.x.array):
            raise ValueError(f"'{name}' is complex; give its real and imaginary parts as two real Functions")
        element = u.function_space.ufl_element()
        if element.is_mixed:
            raise ValueError(f"'{name}' must be a P0 or P1 Function; give a part of it, such as u.sub(0)")
        is_lagrange = element.element_family == basix.ElementFamily.P
        if element.discontinuous and element.degree == 0 and element.element_family in _CONSTANT_FAMILIES:
            return True
        if is_lagrange and element.degree == 1 and not element.discontinuous:
            return False
    raise ValueError(f"'{name}' must be a real P0 or P1 Function; interpolate it into such a space")


def _height_of_constant(u: Function) -> float:
    """The value of P0's basis function. The Legendre variant scales it to unit norm on the reference cell."""
    element = u.function_space.ufl_element().basix_element
    height = float(element.tabulate(0, basix.geometry(element.cell_type)[:1].astype(element.dtype)).item())
    # The usual variant must leave every digit as it is.
    return 1.0 if np.isclose(height, 1) else height
