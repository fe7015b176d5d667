"""From whatever cells a file has to a mesh that the energies support, and from results on that back again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fe_nonlocal._formats.meshes import splitting
from fe_nonlocal._formats.meshes.arrays import Field, MeshFileError, PlainMesh, Shape, counted, distinct
from fe_nonlocal._formats.meshes.contents import FileContents
from fe_nonlocal._formats.meshes.merging import Merged, merge_points


@dataclass(frozen=True)
class WholeMesh:
    """The cells that came in.

    Attributes:
        contents: the file's cells of one dimension, straightened and each once, with their points.
        notices: the changes that the user should know about.
        left_out: in words, the file's other cells and points, and its extras.
    """

    contents: FileContents
    notices: list[str]
    left_out: list[str]


@dataclass(frozen=True)
class CleanMesh:
    """A mesh to compute on, and its relation to the file's.

    Attributes:
        mesh: with the fields that were asked for.
        whole: the cells that it was made from.
        whole_cells: for each cell of `mesh`, the cell of `whole` that it is, or is a piece of.
        points_in_mesh: for each point of `whole`, its number in `mesh`, or −1.
        is_split: whether `mesh` consists of pieces.
        notices: the changes that the user should know about, with those of `whole`.
    """

    mesh: PlainMesh
    whole: WholeMesh
    whole_cells: np.ndarray
    points_in_mesh: np.ndarray
    is_split: bool
    notices: list[str]

    def count_whole(self, flags: np.ndarray, on_cells: bool) -> int:
        """How many cells or points of `whole` are flagged on `mesh`."""
        if on_cells:
            return len(distinct(self.whole_cells[flags]))
        return int(flags[self.points_in_mesh[self.points_in_mesh >= 0]].sum())

    def on_whole_cells(self, result: np.ndarray, name: str) -> Field:
        """The field `name` of `whole`, with the values of `result` wherever `mesh` has any.

        A cell gets the mean of its pieces, weighted by their volumes.
        """
        given = self.whole.contents.fields[name]
        field = Field(given.values.copy(), given.on_cells)
        new_columns = np.zeros((len(field.columns), len(result)))  # with the padding that `clean` took off
        new_columns[: result[0].size] = result.T
        for values, new in zip(field.columns, new_columns, strict=True):
            self._overwrite(values, new, field.on_cells)
        return field

    def _overwrite(self, values: np.ndarray, result: np.ndarray, on_cells: bool) -> None:
        if not on_cells:
            reached = self.points_in_mesh >= 0
            values[reached] = result[self.points_in_mesh[reached]]
            return
        values[self.whole_cells] = result
        if self.is_split:
            volumes = splitting.simplex_volumes(self.mesh.points[self.mesh.cells])
            totals = np.bincount(self.whole_cells, volumes, len(values))
            # Relative to one of the pieces, so that equal values stay exactly what they are.
            changes = np.bincount(
                self.whole_cells, volumes * (result - values[self.whole_cells]), len(values)
            )
            values[totals > 0] += changes[totals > 0] / totals[totals > 0]


def clean(source: WholeMesh, names: Sequence[str], domain: Field | None = None) -> CleanMesh:
    """The mesh with the named fields.

    Args:
        domain: true on the cells to keep, or on the points that their corners must all be.
    """
    whole = source.contents
    notices = list(source.notices)
    rows = _cells_in(whole, domain)
    chosen = replace(whole, fields={name: whole.fields[name] for name in names}).cells(rows)
    chosen_points = distinct(chosen.nodes)
    merged = _merged(chosen.without_unused_points(), notices)
    pieces = splitting.supported_cells(merged.mesh)
    if pieces.reason:
        simplices = {1: "intervals", 2: "triangles", 3: "tetrahedra"}[pieces.shape.dim]
        notices.append(f"cells were split into {simplices}, because {pieces.reason}")
    corners, origins = pieces.cells
    if not len(origins):
        raise MeshFileError("all its cells are degenerate: they have no length, area or volume")
    if degenerate_count := len(rows) - len(distinct(origins)):
        measure = {1: "length", 2: "area", 3: "volume"}[pieces.shape.dim]
        notices.append(f"left out {counted(degenerate_count, 'degenerate cell')} of no {measure}")

    used = distinct(corners)
    kept = {
        name: Field(_without_padding(f.values[origins if f.on_cells else used], whole.points), f.on_cells)
        for name, f in pieces.fields.items()
    }
    new_numbers = np.full(len(pieces.points), -1)
    new_numbers[used] = np.arange(len(used))
    points_in_mesh = np.full(len(whole.points), -1)
    points_in_mesh[chosen_points] = new_numbers[merged.representatives]
    mesh = PlainMesh(pieces.points[used], pieces.shape, new_numbers[corners], kept)
    return CleanMesh(mesh, source, rows[origins], points_in_mesh, bool(pieces.reason), notices)


def _without_padding(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Files give the vectors of the plane z = 0 a third component of zero, as they do its points."""
    is_padded = values.shape[1:] == (3,) and not np.nan_to_num(values[:, 2]).any() and not points[:, 2].any()
    return values[:, :2] if is_padded else values


def dimension_of(contents: FileContents, name: str) -> int:
    """That of the cells where a field has its values: lower than the mesh's for a wall or a fracture."""
    field = contents.fields[name]
    has_value = ~np.isnan(field.columns).all(axis=0)
    shapes = [shape for shape in contents.present_shapes if shape != Shape.ghost]
    dims = sorted({shape.dim for shape in shapes}, reverse=True) or [0]
    if len(dims) == 1 or has_value.all():
        return dims[0]
    for dim in dims:
        rows = np.flatnonzero(np.isin(contents.shapes, [shape for shape in shapes if shape.dim == dim]))
        if field.on_cells and has_value[rows].any():
            return dim
        if not field.on_cells and dim > 0:
            cells = contents.cells(rows)
            cells.check_nodes()
            is_filled = np.minimum.reduceat(has_value[cells.nodes], cells.starts)
            # Point data lie on these cells if the filled ones hold all their values.
            if len(distinct(cells.nodes[np.repeat(is_filled, cells.node_counts)])) == has_value.sum():
                return dim
    return dims[0]


def whole_mesh(contents: FileContents, names: Sequence[str], dim: int | None = None) -> WholeMesh:
    """With the named fields and the tags.

    Args:
        dim: of the cells to keep. By default the highest, unless all the fields are cell data of a lower one.
    """
    fields = {name: field for name, field in contents.fields.items() if name in names or field.is_tag}
    shapes = _simplest_shapes(contents)
    contents = replace(contents, shapes=shapes, fields=fields)
    notices = []
    highest = max((shape.dim for shape in contents.present_shapes), default=0)
    if highest == 0:
        raise MeshFileError("it has no cells" + (", only points" if len(contents.points) else ""))
    dims = {name: dimension_of(contents, name) if fields[name].on_cells else highest for name in names}
    if dim is None:
        dim = max(dims.values(), default=highest)
    if dim == 0:
        raise MeshFileError(
            f"the field {names[0]!r} lies only on cells of dimension 0, which are single points"
        )
    if dim < highest:
        notices.append(f"the field {names[0]!r} lies only on cells of dimension {dim}, so those are the mesh")
    notices += [
        f"the field {name!r} lies only on cells of dimension {own}; read it alone"
        for name, own in dims.items()
        if own < dim
    ]
    corner_counts = contents.node_counts.copy()
    is_kept = np.zeros(len(shapes), dtype=bool)
    for shape in contents.present_shapes:
        if shape.dim == dim:
            has_shape = shapes == shape
            if (corner_counts[has_shape] < shape.corners).any():
                raise MeshFileError(f"a {shape.name} has fewer than {shape.corners} nodes")
            is_kept |= has_shape
            if shape.has_fixed_corners:
                corner_counts[has_shape] = shape.corners
    if (corner_counts != contents.node_counts).any():
        notices.append("cells of second or higher order were straightened: only their corners are kept")

    rows = np.flatnonzero(is_kept)
    straight = contents.cells(rows, corner_counts[rows])
    straight.check_nodes()
    if not np.isfinite(contents.points).all(axis=1)[straight.nodes].all():
        raise MeshFileError("a point has a NaN or infinite coordinate")
    whole = _each_cell_once(straight).without_unused_points()

    counts: dict[str, int] = {
        "lower-dimensional cell" if dim == highest else "other cell": int(
            np.sum(~is_kept & (shapes != Shape.ghost))
        ),
        "repeated cell": len(rows) - len(whole.shapes),
        "unused point": int(np.sum(~np.isin(np.arange(len(contents.points)), contents.nodes))),
    }
    left_out = [counted(count, thing) for thing, count in counts.items() if count]
    return WholeMesh(whole, notices, left_out + contents.extras)


def _simplest_shapes(contents: FileContents) -> np.ndarray:
    shapes = contents.shapes.copy()
    for general, special in (
        (Shape.polyline, Shape.interval),
        (Shape.strip, Shape.triangle),
        (Shape.polygon, Shape.triangle),
        (Shape.polygon, Shape.quadrilateral),
    ):
        shapes[(shapes == general) & (contents.node_counts == special.corners)] = special
    # Surface tools leave faces of one or two corners behind.
    shapes[np.isin(shapes, (Shape.polygon, Shape.strip)) & (contents.node_counts < 3)] = Shape.point
    return shapes


def _each_cell_once(mesh: FileContents) -> FileContents:
    """Gmsh 2.2 repeats a cell for each physical group that it is in, and gives data to only one copy."""
    originals = np.arange(len(mesh.shapes))
    for block in mesh.blocks():
        if block.shape.has_fixed_corners or block.shape == Shape.polygon:
            ordered = np.sort(block.nodes, axis=1)
            # Collapsed cells with the same corners need not be copies, and are counted as degenerate.
            is_proper = (ordered[:, 1:] != ordered[:, :-1]).all(axis=1)
            rows = block.rows[is_proper]
            _, first, group = np.unique(ordered[is_proper], axis=0, return_index=True, return_inverse=True)
            originals[rows] = rows[first[group.ravel()]]
    for values in (column for field in mesh.fields.values() if field.on_cells for column in field.columns):
        fills_a_gap = np.isnan(values[originals]) & ~np.isnan(values)
        values[originals[fills_a_gap]] = values[fills_a_gap]
    return mesh.cells(distinct(originals))


def _cells_in(mesh: FileContents, domain: Field | None) -> np.ndarray:
    if domain is None:
        return np.arange(len(mesh.shapes))
    inside = domain.values if domain.on_cells else np.minimum.reduceat(domain.values[mesh.nodes], mesh.starts)
    if not inside.any():
        raise MeshFileError("no cell lies wholly in the domain")
    return np.flatnonzero(inside)


def _merged(mesh: FileContents, notices: list[str]) -> Merged:
    # Cell data need no shared points, and the two sides of a slit must stay apart for those who solve on it.
    if all(field.on_cells for field in mesh.fields.values()):
        return Merged(mesh, np.arange(len(mesh.points)))
    merged = merge_points(mesh)
    if copies := len(mesh.points) - len(distinct(merged.representatives)):
        notices.append(f"merged {counted(copies, 'duplicate point')} with others at the same place")
    if merged.averaged_count:
        notices.append(f"{merged.averaged_count:,} points on edges of no length got the mean of their values")
    if merged.torn_count:
        places = counted(merged.torn_count, "place")
        notices.append(f"points with different values coincide at {places}; they stay apart, as at a slit")
    return merged
