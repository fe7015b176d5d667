"""Files in several parts: the pieces of one mesh, and the same mesh written again with other fields."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fe_nonlocal._formats.meshes.arrays import SAME_POINT, MeshFileError, check_size
from fe_nonlocal._formats.meshes.contents import FileContents

# Point data by which VTK's parallel writers say which piece owns a point, and its number in the whole.
GHOST_FLAGS = "vtkGhostType"
GLOBAL_NUMBERS = "vtkOriginalPointIds"


def joined(pieces: Sequence[FileContents]) -> FileContents:
    """One mesh, whose pieces share the points between them. A field is NaN on the pieces that lack it."""
    pieces = [piece for piece in pieces if len(piece.shapes) and len(piece.points)]
    if not pieces:
        raise MeshFileError("it has no cells")
    if len(pieces) == 1:
        return pieces[0]
    first_points = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    first_cells = np.cumsum([0, *(len(piece.shapes) for piece in pieces)])
    check_size(first_points[-1], "points")
    check_size(first_cells[-1], "cells")
    whole = FileContents(
        np.vstack([piece.points for piece in pieces]),
        np.concatenate([piece.shapes for piece in pieces]),
        np.concatenate([piece.node_counts for piece in pieces]),
        np.concatenate([piece.nodes + first_points[i] for i, piece in enumerate(pieces)]),
        extras=list(dict.fromkeys(extra for piece in pieces for extra in piece.extras)),
    )
    for i, piece in enumerate(pieces):
        piece.check_nodes()  # after joining, a wrong number would mean a point of another piece
        whole.unusable |= piece.unusable
        for row, faces in piece.faces.items():
            whole.faces[first_cells[i] + row] = [face + first_points[i] for face in faces]
        for name, part in piece.fields.items():
            if name in whole.fields and whole.fields[name].on_cells != part.on_cells:
                name += " (cells)" if part.on_cells else " (points)"
            firsts = first_cells if part.on_cells else first_points
            if name not in whole.fields:
                whole.fields[name] = replace(
                    part, values=np.full((firsts[-1], *part.values.shape[1:]), np.nan)
                )
            if whole.fields[name].values.shape[1:] != part.values.shape[1:]:
                raise MeshFileError(f"its pieces give the field {name!r} different numbers of components")
            whole.fields[name].values[firsts[i] : firsts[i + 1]] = part.values
    return whole.renumbered(_owners(whole)).without_unused_points()


def _owners(mesh: FileContents) -> np.ndarray:
    """For each point, the one of its copies that stands for all: its owner's."""
    points = mesh.points
    point_data = {name: field.values for name, field in mesh.fields.items() if not field.on_cells}
    owners_first = np.argsort(point_data.get(GHOST_FLAGS, np.zeros(len(points))), kind="stable")

    def merged_by(keys: np.ndarray) -> np.ndarray:
        _, first, group = np.unique(keys[owners_first], axis=0, return_index=True, return_inverse=True)
        result = np.empty_like(owners_first)
        result[owners_first] = owners_first[first[group.ravel()]]
        return result

    # DOLFINx's copies differ by rounding but have global numbers; other programs number within a piece.
    if GLOBAL_NUMBERS in point_data:
        by_number = merged_by(point_data.pop(GLOBAL_NUMBERS))
        if np.abs(points[by_number] - points).max() <= SAME_POINT * np.ptp(points, axis=0).max():
            return by_number
    if GHOST_FLAGS in point_data:  # a ghost's value may be stale
        return merged_by(points)
    # Copies that disagree stay apart here. They are merged later if they agree in the fields that are read.
    return merged_by(np.nan_to_num(np.column_stack([points, *point_data.values()]), nan=np.inf))


def each_mesh_once(meshes: Iterable[FileContents]) -> list[FileContents]:
    """Each with the fields of all its copies."""
    distinct: list[FileContents] = []
    for mesh in meshes:
        if not any(_absorb(earlier, mesh) for earlier in distinct):
            distinct.append(mesh)
    return distinct


def distinct_meshes(meshes: Iterable[FileContents]) -> list[FileContents]:
    """Each mesh once. A field whose name an earlier mesh has taken gets the number of its own."""
    distinct = each_mesh_once(meshes)
    taken: set[str] = set()
    for number, mesh in enumerate(distinct, 1):
        mesh.fields = {
            f"{name} (mesh {number})" if name in taken else name: field for name, field in mesh.fields.items()
        }
        taken |= mesh.fields.keys()
    return distinct


def _absorb(mesh: FileContents, other: FileContents) -> bool:
    """Give `mesh` the fields of `other`, if that has the same cells. Its points may be in another order."""
    if not has_same_cells(mesh, other):
        return False
    for name, field in other.fields.items():
        mesh.add(
            name, field if field.on_cells else replace(field, values=at_points_of(mesh, other, field.values))
        )
    mesh.unusable |= other.unusable
    return True


def has_same_cells(mesh: FileContents, other: FileContents) -> bool:
    """Whether the cells, in order, have their nodes in the same places, and share them in the same way."""
    if not len(mesh.nodes) or not np.array_equal(mesh.node_counts, other.node_counts):
        return False
    mesh.check_nodes()
    other.check_nodes()
    # An unused point, which has no partner, gets any.
    partners = np.zeros(len(mesh.points), dtype=np.int64)
    partners[mesh.nodes] = other.nodes
    used = np.unique(mesh.nodes)
    if not np.array_equal(partners[mesh.nodes], other.nodes) or len(used) != len(np.unique(other.nodes)):
        return False
    ours = mesh.points[used]
    theirs = other.points[partners[used]]
    # Far from the origin, a copy in single precision is further off than that.
    is_rounded_copy = np.array_equal(ours.astype("f4"), theirs) or np.array_equal(ours, theirs.astype("f4"))
    return is_rounded_copy or bool(np.abs(ours - theirs).max() <= SAME_POINT * np.ptp(ours, axis=0).max())


def at_points_of(mesh: FileContents, other: FileContents, values: np.ndarray) -> np.ndarray:
    """Point data of `other`, in the order of `mesh`, which has the same cells."""
    moved = np.full((len(mesh.points), *values.shape[1:]), np.nan)
    moved[mesh.nodes] = values[other.nodes]
    return moved
