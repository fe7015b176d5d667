"""A mesh as its file has it: cells of any shape, dimension and order."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fe_nonlocal._formats.meshes.arrays import Field, MeshFileError, PlainMesh, Shape, distinct, right_handed
from fe_nonlocal._formats.meshes.steps import Step


class Block(NamedTuple):
    """The cells that share a shape and a number of nodes: their positions, and a row of nodes for each."""

    shape: Shape
    rows: np.ndarray
    nodes: np.ndarray


@dataclass
class FileContents:
    """What readers return and writers take.

    Attributes:
        points: three coordinates each.
        shapes: the `Shape` of each cell.
        node_counts: for each cell.
        nodes: of all cells, one after another. A cell's corners come first, in VTK's order.
        faces: for the position of each polyhedron, the points around each of its faces.
        fields: the scalar and vector fields. A tensor is the vector of its entries.
        unusable: for each other field, why it cannot be read.
        extras: in words, what else the file holds, which is not read.
        step: the mesh's own, if it changes with time.
        is_series: on a file's first mesh, whether anything in the file has several steps.
        has_other_meshes: on a file's first mesh, whether the reader passed over meshes without fields.
    """

    points: np.ndarray
    shapes: np.ndarray
    node_counts: np.ndarray
    nodes: np.ndarray
    faces: dict[int, list[np.ndarray]] = field(default_factory=dict)
    fields: dict[str, Field] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)
    extras: list[str] = field(default_factory=list)
    step: Step | None = None
    is_series: bool = False
    has_other_meshes: bool = False

    @classmethod
    def of(cls, mesh: PlainMesh) -> "FileContents":
        count = len(mesh.cells)
        shapes = np.full(count, mesh.shape)
        return cls(
            mesh.points, shapes, np.full(count, mesh.shape.corners), mesh.cells.ravel(), fields=mesh.fields
        )

    @property
    def starts(self) -> np.ndarray:
        """Where each cell begins in `nodes`."""
        return np.cumsum(self.node_counts) - self.node_counts

    @property
    def present_shapes(self) -> list[Shape]:
        return [Shape(code) for code in distinct(self.shapes)]

    def add(self, name: str, new: Field) -> None:
        """Add a field as the file has it, or record why it cannot be used."""
        if name in self.fields and self.fields[name].on_cells != new.on_cells:
            name += " (cells)" if new.on_cells else " (points)"
        expected = len(self.shapes if new.on_cells else self.points)
        components = int(np.prod(new.values.shape[1:]))
        if len(new.values) != expected:
            self.unusable[name] = f"has {len(new.values)} values instead of {expected}"
        elif components == 0:
            self.unusable[name] = "has no components"
        elif new.values.dtype.kind not in "buif":
            self.unusable[name] = f"holds values of type {new.values.dtype}, not real numbers"
        else:
            is_tag = new.is_tag or name.startswith("gmsh:")
            shape = (expected,) if components == 1 else (expected, components)
            self.fields[name] = replace(new, values=new.values.astype(float).reshape(shape), is_tag=is_tag)

    def check_nodes(self) -> None:
        for nodes in (self.nodes, *(np.concatenate(faces) for faces in self.faces.values() if faces)):
            if nodes.min(initial=0) < 0 or nodes.max(initial=-1) >= len(self.points):
                raise MeshFileError("a cell refers to a point that is not in the file")

    def blocks(self) -> Iterator[Block]:
        starts = self.starts
        for shape in self.present_shapes:
            has_shape = self.shapes == shape
            for count in distinct(self.node_counts[has_shape]):
                rows = np.flatnonzero(has_shape & (self.node_counts == count))
                yield Block(shape, rows, self.nodes[starts[rows, None] + np.arange(count)])

    def cells(self, rows: np.ndarray, node_counts: np.ndarray | None = None) -> "FileContents":
        """Only these cells, and of each perhaps only the first `node_counts` nodes. All points stay."""
        counts = self.node_counts[rows] if node_counts is None else node_counts
        shifts = self.starts[rows] - (np.cumsum(counts) - counts)
        polyhedra = np.flatnonzero(self.shapes[rows] == Shape.polyhedron).tolist()
        return FileContents(
            self.points,
            self.shapes[rows],
            counts,
            self.nodes[np.arange(counts.sum()) + np.repeat(shifts, counts)].astype(np.int64),
            faces={new: self.faces[rows[new]] for new in polyhedra},
            fields={name: f.at(rows) if f.on_cells else f for name, f in self.fields.items()},
        )

    def renumbered(self, new_numbers: np.ndarray) -> "FileContents":
        """With each cell referring to point `new_numbers[i]` in place of point i."""
        faces = {row: [new_numbers[face] for face in faces] for row, faces in self.faces.items()}
        return replace(self, nodes=new_numbers[self.nodes], faces=faces)

    def right_handed(self) -> "FileContents":
        """With the corners of tetrahedra, which must be of first order, in the order that VTK expects."""
        corners = self.starts[self.shapes == Shape.tetrahedron, None] + np.arange(4)
        nodes = self.nodes.copy()
        nodes[corners] = right_handed(self.points, nodes[corners])
        return replace(self, nodes=nodes)

    def with_points(self, kept: np.ndarray) -> "FileContents":
        """Only these points, in this order. They must include those of the cells."""
        new_numbers = np.full(len(self.points), -1)
        new_numbers[kept] = np.arange(len(kept))
        fields = {name: f if f.on_cells else f.at(kept) for name, f in self.fields.items()}
        return replace(self.renumbered(new_numbers), points=self.points[kept], fields=fields)

    def without_unused_points(self) -> "FileContents":
        """The other points keep their order."""
        return self.with_points(distinct(self.nodes))
