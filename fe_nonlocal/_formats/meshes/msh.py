"""Gmsh's formats 2.2 and 4.1.

meshio's reader ignores the node and element numbers in data sections, so it misplaces or refuses fields
that are in another order than the mesh, or that leave out the boundary elements. Hence this reader.
"""

import io
import mmap
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fe_nonlocal._formats.meshes.arrays import Field, MeshFileError, Shape, check_size, in_three_dimensions
from fe_nonlocal._formats.meshes.contents import FileContents
from fe_nonlocal._formats.meshes.steps import MissingStep, choose_step, in_order_of_writing

# For each shape, Gmsh's element types and their numbers of nodes.
_NODE_COUNTS = {
    Shape.point: {15: 1},
    Shape.interval: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    Shape.triangle: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    Shape.quadrilateral: {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36},
    Shape.tetrahedron: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    Shape.hexahedron: {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
    Shape.prism: {6: 6, 18: 15, 13: 18, 90: 40},
    Shape.pyramid: {7: 5, 19: 13, 14: 14, 118: 30},
}
_ELEMENT_TYPES = {code: (shape, n) for shape, counts in _NODE_COUNTS.items() for code, n in counts.items()}
_SECTION_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
_INT = "<i4"
_SIZE = "<i8"
_REAL = "<f8"
# Bytes that surely hold the comments before $MeshFormat, and the first line of a section.
_LONGEST_PREAMBLE = 65536
_LONGEST_LINE = 256


class _NumberedRows(NamedTuple):
    """Coordinates or data, and the number of the node or element that each row belongs to."""

    numbers: np.ndarray
    values: np.ndarray


class _View(NamedTuple):
    """A section with data: NodeData, ElementData or ElementNodeData."""

    section: str
    body: bytes


class _ViewHeader(NamedTuple):
    name: str
    step: int
    time: float | None
    components: int
    row_count: int
    rest: bytes


class _Entity(NamedTuple):
    """The labels that the elements of a curve, surface or volume get."""

    physical: int
    geometrical: int
    has_more_groups: bool = False


# By dimension and tag.
type _Entities = dict[tuple[int, int], _Entity]


class _Block(NamedTuple):
    """Consecutive elements of one type."""

    shape: Shape
    numbers: np.ndarray
    nodes: np.ndarray
    physical: np.ndarray
    geometrical: np.ndarray


class _Numbers:
    """The numbers in a section, taken in order, from text or binary data alike."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self._body = body
        self.binary = binary
        self._position = 0
        self._parsed = np.empty(0) if binary else np.fromstring(body, sep=" ")

    def take(self, dtype: str, count: int) -> np.ndarray:
        start = self._position
        self._position += int(count) * (np.dtype(dtype).itemsize if self.binary else 1)
        if not start <= self._position <= len(self._body if self.binary else self._parsed):
            raise MeshFileError("a section is shorter than its header says")
        if self.binary:
            return np.frombuffer(self._body, dtype, count, start)
        return self._parsed[start : self._position].astype(dtype)

    def one(self, dtype: str) -> int:
        return int(self.take(dtype, 1)[0])

    def all_integers(self) -> np.ndarray:
        return self.take(_INT, len(self._body) // 4) if self.binary else self._parsed.astype(np.int64)

    def numbered_rows(self, count: int, width: int) -> _NumberedRows:
        """Rows of one integer and `width` reals."""
        if self.binary:
            rows = np.frombuffer(self._body, [("number", _INT), ("values", _REAL, (width,))], count)
            return _NumberedRows(rows["number"], rows["values"])
        table = self.take(_REAL, count * (1 + width)).reshape(count, 1 + width)
        return _NumberedRows(table[:, 0].astype(np.int64), table[:, 1:])


def read(path: Path, step: int | None) -> list[FileContents]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(b"$MeshFormat", 0, _LONGEST_PREAMBLE) < 0:
            raise MeshFileError("it is not a Gmsh mesh of format 2.2 or 4.1")
        modern = binary = False
        entities: _Entities = {}
        numbered_points = None
        blocks = []
        views = []
        group_names = {}
        for name, start in _sections(data):
            if name == "MeshFormat":
                modern, binary = _format(_body(data, name, start))
            elif name == "PhysicalNames":
                lines = re.findall(
                    r'(\d)\s+(\d+)\s+"(.*)"', _body(data, name, start).decode(errors="replace")
                )
                group_names = {(int(dim), int(label)): group for dim, label, group in lines}
            elif name in ("Entities", "PartitionedEntities"):
                entities |= _entities(_Numbers(_body(data, name, start), binary), name != "Entities")
            elif name in ("Nodes", "ParametricNodes", "Elements"):
                count, header_length = _count(data[start : start + _LONGEST_LINE], modern, binary)
                check_size(count, name.lower())
                numbers = _Numbers(_body(data, name, start + header_length), binary)
                if name == "Nodes":
                    numbered_points = _nodes_41(numbers) if modern else numbers.numbered_rows(count, 3)
                elif name == "ParametricNodes":
                    numbered_points = _parametric_nodes_22(numbers, count)
                else:
                    blocks = list(_blocks_41(numbers, entities) if modern else _blocks_22(numbers, count))
            elif name in ("NodeData", "ElementData", "ElementNodeData"):
                views.append(_View(name, _body(data, name, start)))
    if numbered_points is None or not blocks:
        raise MeshFileError("it has no cells")
    contents = _contents(numbered_points, blocks, views, binary, step)
    if "gmsh:physical" in contents.fields:
        contents.fields["gmsh:physical"].group_names = group_names
    highest = max(block.shape.dim for block in blocks)
    if any(entity.has_more_groups for (dim, _), entity in entities.items() if dim == highest):
        contents.extras.append("all but the first physical group of each cell")
    return [contents]


def _sections(data: mmap.mmap) -> Iterator[tuple[str, int]]:
    position = 0
    while (position := data.find(b"$", position)) >= 0:
        match = _SECTION_START.match(data[position : position + _LONGEST_LINE])
        if match is None:
            raise MeshFileError("it is truncated or damaged between two sections")
        name = match[1].decode()
        start = position + match.end()
        yield name, start
        position = _end(data, name, start) + 1


def _end(data: mmap.mmap, name: str, start: int) -> int:
    end = data.find(f"$End{name}".encode(), start)
    if end < 0:
        raise MeshFileError(f"it is truncated in its ${name} section")
    return end


def _body(data: mmap.mmap, name: str, start: int) -> bytes:
    return data[start : _end(data, name, start)]


def _format(body: bytes) -> tuple[bool, bool]:
    """Whether the file has format 4.1, and whether it is binary."""
    line, _, rest = body.partition(b"\n")
    version, file_type, word_size = line.decode().split()
    if version != "4.1" and not version.startswith("2"):
        raise MeshFileError(f"it has Gmsh's format {version}; save it in format 4.1 or 2.2")
    binary = file_type == "1"
    if binary and (word_size != "8" or rest[:4] != (1).to_bytes(4, "little")):
        raise MeshFileError("it is a big-endian or 32-bit binary file; save it as ASCII")
    return version == "4.1", binary


def _count(head: bytes, modern: bool, binary: bool) -> tuple[int, int]:
    """The number of nodes or elements, and the length of the text before the section's numbers."""
    if modern:
        return int(np.frombuffer(head, _SIZE, 2)[1] if binary else head.split()[1]), 0
    line = head.partition(b"\n")[0]
    return int(line), len(line) + 1


def _entities(numbers: _Numbers, partitioned: bool) -> _Entities:
    """In a partitioned file, elements belong to parts of the model's entities, with tags of their own."""
    if partitioned:
        _, ghost_count = numbers.take(_SIZE, 2)
        numbers.take(_INT, 2 * ghost_count)
    entities = {}
    for dim, count in enumerate(numbers.take(_SIZE, 4)):
        for _ in range(count):
            tag = parent = numbers.one(_INT)
            if partitioned:
                _, parent = numbers.take(_INT, 2).tolist()
                numbers.take(_INT, numbers.one(_SIZE))  # its partitions
            numbers.take(_REAL, 6 if dim else 3)  # its bounding box
            groups = numbers.take(_INT, numbers.one(_SIZE))
            # The sign of a group's number is the entity's orientation in it.
            entities[dim, tag] = _Entity(abs(int(groups[0])) if len(groups) else 0, parent, len(groups) > 1)
            if dim:
                numbers.take(_INT, numbers.one(_SIZE))  # its boundary
    return entities


def _parametric_nodes_22(numbers: _Numbers, count: int) -> _NumberedRows:
    """After its coordinates a node has its entity, then one parameter on a curve or two on a surface."""
    nodes = _NumberedRows(np.empty(count, np.int64), np.empty((count, 3)))
    for i in range(count):
        nodes.numbers[i] = numbers.one(_INT)
        nodes.values[i] = numbers.take(_REAL, 3)
        dim, _ = numbers.take(_INT, 2)
        numbers.take(_REAL, dim if dim < 3 else 0)
    return nodes


def _nodes_41(numbers: _Numbers) -> _NumberedRows:
    labels = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(numbers.take(_SIZE, 4)[0]):
        dim, _, parametric = numbers.take(_INT, 3).tolist()
        count = numbers.one(_SIZE)
        width = 3 + dim * parametric
        labels.append(numbers.take(_SIZE, count))
        points.append(numbers.take(_REAL, count * width).reshape(count, width)[:, :3])
    return _NumberedRows(np.concatenate(labels), np.concatenate(points))


def _element_type(code: int) -> tuple[Shape, int]:
    if code not in _ELEMENT_TYPES:
        raise MeshFileError(f"Gmsh's element type {code} is not supported")
    return _ELEMENT_TYPES[code]


def _blocks_41(numbers: _Numbers, entities: _Entities) -> Iterator[_Block]:
    for _ in range(numbers.take(_SIZE, 4)[0]):
        dim, entity, code = numbers.take(_INT, 3).tolist()
        count = numbers.one(_SIZE)
        shape, node_count = _element_type(code)
        rows = numbers.take(_SIZE, count * (1 + node_count)).reshape(count, 1 + node_count)
        physical, geometrical, _ = entities.get((dim, entity), _Entity(0, entity))
        yield _Block(shape, rows[:, 0], rows[:, 1:], np.full(count, physical), np.full(count, geometrical))


def _blocks_22(numbers: _Numbers, count: int) -> Iterator[_Block]:
    rest = numbers.all_integers()
    while count > 0:
        # A text record is one element: number, type, tag count, tags, nodes.
        # A binary record is type, element count, tag count, and then each element's number, tags and nodes.
        code, group = rest[:2].tolist() if numbers.binary else (int(rest[1]), 1)
        tag_count = int(rest[2])
        shape, node_count = _element_type(code)
        width = 1 + tag_count + node_count
        if numbers.binary:
            records = _like_the_first(rest, 3 + group * width, slice(0, 3))
            rows = records[:, 3:].reshape(-1, width)
        else:
            records = _like_the_first(rest, 2 + width, slice(1, 3))
            rows = np.delete(records, [1, 2], axis=1)
        tags = np.pad(rows[:, 1 : 1 + tag_count], ((0, 0), (0, 2)))
        yield _Block(shape, rows[:, 0], rows[:, 1 + tag_count :], tags[:, 0], tags[:, 1])
        rest = rest[records.size :]
        count -= len(rows)


def _like_the_first(stream: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The leading records of `stream` that have the same header, as rows."""
    if not 3 < width <= len(stream):
        raise MeshFileError("a section is shorter than its header says")
    records = stream[: len(stream) // width * width].reshape(-1, width)
    window = 16  # growing, so that many short runs do not each scan the whole section
    while True:
        differs = (records[:window, header] != records[0, header]).any(axis=1)
        if differs.any():
            return records[: differs.argmax()]
        if window >= len(records):
            return records
        window *= 8


def _positions(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index of each wanted label, or -1."""
    order = np.argsort(labels, kind="stable")
    found = order[np.searchsorted(labels, wanted, sorter=order).clip(max=len(labels) - 1)]
    return np.where(labels[found] == wanted, found, -1)


def _contents(
    nodes: _NumberedRows, blocks: list[_Block], views: list[_View], binary: bool, step: int | None
) -> FileContents:
    node_numbers, points = nodes
    sizes = [len(block.numbers) for block in blocks]
    contents = FileContents(
        points,
        np.repeat([block.shape for block in blocks], sizes),
        np.repeat([block.nodes.shape[1] for block in blocks], sizes),
        _positions(node_numbers, np.concatenate([block.nodes.ravel() for block in blocks])),
    )
    element_numbers = np.concatenate([block.numbers for block in blocks])
    series: dict[tuple[str, str], list[_ViewHeader]] = {}
    for section, body in views:
        header = _view_header(body)
        series.setdefault((header.name, section), []).append(header)
    for (name, section), headers in series.items():
        if section == "ElementNodeData":
            contents.unusable[name] = "is ElementNodeData, but only NodeData and ElementData can be read"
            continue
        contents.is_series |= len({header.step for header in headers}) > 1
        on_cells = section == "ElementData"
        try:
            contents.add(
                name, _field(headers, element_numbers if on_cells else node_numbers, on_cells, binary, step)
            )
        except MissingStep as reason:
            contents.unusable[name] = str(reason)
    for kind in ("physical", "geometrical"):
        tags = np.concatenate([getattr(block, kind) for block in blocks])
        if tags.any() and f"gmsh:{kind}" not in contents.fields:
            contents.add(f"gmsh:{kind}", Field(tags, on_cells=True, is_tag=True))
    return contents


def _field(
    headers: list[_ViewHeader], labels: np.ndarray, on_cells: bool, binary: bool, wanted: int | None
) -> Field:
    """A step may be spread over several sections, one for each partition."""
    numbers = in_order_of_writing(header.step for header in headers)
    times = {header.step: header.time for header in headers}
    step = choose_step([times[number] for number in numbers], wanted)
    parts = [header for header in headers if header.step == numbers[step.number]]
    values = np.full((len(labels), parts[0].components), np.nan)
    for part in parts:
        given = _Numbers(part.rest, binary).numbered_rows(part.row_count, part.components)
        rows = _positions(labels, given.numbers)
        values[rows[rows >= 0]] = given.values[rows >= 0]
    return Field(values, on_cells, step=step)


def _view_header(body: bytes) -> _ViewHeader:
    stream = io.BytesIO(body)
    strings, reals, integers = (list(islice(stream, int(stream.readline()))) for _ in range(3))
    name = strings[0].decode(errors="replace").strip().strip('"') if strings else ""
    step, components, row_count, *_ = map(int, integers)
    return _ViewHeader(
        name or "unnamed", step, float(reals[0]) if reals else None, components, row_count, stream.read()
    )


def write(path: Path, mesh: FileContents) -> None:
    """Write format 2.2, in binary: meshio's ASCII fields are corrupt under NumPy 2."""
    import meshio

    # meshio takes runs of cells that have one shape.
    breaks = np.flatnonzero(np.diff(mesh.shapes)) + 1
    cells = []
    for first, nodes in zip(
        [0, *breaks], np.split(mesh.nodes.astype(np.int32), mesh.starts[breaks]), strict=True
    ):
        shape = Shape(mesh.shapes[first])
        code = next(iter(_NODE_COUNTS[shape]))
        cells.append((meshio.gmsh.gmsh_to_meshio_type[code], nodes.reshape(-1, shape.corners)))
    cell_data = {name: _padded(field) for name, field in mesh.fields.items() if field.on_cells}
    for name in ("gmsh:physical", "gmsh:geometrical"):
        labels = np.nan_to_num(cell_data.get(name, np.ones(len(mesh.shapes))))
        cell_data[name] = labels.astype(np.int32)
        if not np.array_equal(cell_data[name], labels):
            warnings.warn(
                f"in a .msh file {name!r} holds labels, so it was cut to whole numbers", stacklevel=1
            )
    point_data = {name: _padded(field) for name, field in mesh.fields.items() if not field.on_cells}
    by_run = {name: np.split(values, breaks) for name, values in cell_data.items()}
    groups = {name: (label, dim) for (dim, label), name in names_of_groups(mesh).items()}
    meshio.gmsh.write(path, meshio.Mesh(mesh.points, cells, point_data, by_run, groups), "2.2", binary=True)


def names_of_groups(mesh: FileContents) -> dict[tuple[int, int], str]:
    """By dimension and number, of the physical groups that have cells in `mesh`."""
    groups = mesh.fields.get("gmsh:physical")
    if groups is None or not groups.group_names:
        return {}
    present = {(shape.dim, label) for shape in mesh.present_shapes for label in np.unique(groups.values)}
    return {key: name for key, name in groups.group_names.items() if key in present}


def _padded(field: Field) -> np.ndarray:
    """Gmsh's vectors have three components."""
    return in_three_dimensions(field.values) if len(field.columns) == 2 else field.values
