"""Between plain arrays and VTK's data sets, for reading, writing and drawing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fe_nonlocal._formats.meshes.arrays import Field, MeshFileError, Shape, check_size
from fe_nonlocal._formats.meshes.contents import FileContents
from fe_nonlocal._formats.meshes.pieces import GHOST_FLAGS

# VTK's numbers for the cells whose corners are in tensor-product order.
_PIXEL = 8
_VOXEL = 11
# VTK's linear, quadratic, Lagrange and Bézier cell types.
_CELL_TYPES = {
    Shape.ghost: (0,),
    Shape.point: (1, 2),
    Shape.interval: (3, 21, 35, 68, 75),
    Shape.polyline: (4,),
    Shape.triangle: (5, 22, 34, 69, 76),
    Shape.strip: (6,),
    Shape.polygon: (7,),
    Shape.quadrilateral: (9, _PIXEL, 23, 28, 30, 70, 77),
    Shape.tetrahedron: (10, 24, 71, 78),
    Shape.hexahedron: (12, _VOXEL, 25, 29, 33, 72, 79),
    Shape.prism: (13, 26, 31, 32, 73, 80),
    Shape.pyramid: (14, 27, 37),
    # Prisms over pentagons and hexagons have no shape of their own here.
    Shape.polyhedron: (42, 15, 16),
}
# Bits of the ghost flags. The others describe a cell that is there, such as one on the boundary.
_DUPLICATE_OR_HIDDEN_CELL = 1 | 32
_HIDDEN_POINT = 2


@contextmanager
def captured_vtk_messages() -> Iterator[Any]:
    """Keep VTK off the terminal. Its errors and warnings are in `GetOutput()` of the yielded object."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window = vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield messages
    finally:
        vtkOutputWindow.SetInstance(window)
        vtkLogger.SetStderrVerbosity(verbosity)


def from_vtk(data_set: Any) -> FileContents:
    """Any of VTK's data sets: an image, a structured or unstructured grid, or polygonal data."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    check_size(data_set.GetNumberOfPoints(), "points")
    check_size(data_set.GetNumberOfCells(), "cells")
    if not (data_set.GetNumberOfCells() and data_set.GetNumberOfPoints()):
        nothing = np.empty(0, dtype=np.int64)
        return FileContents(np.empty((0, 3)), nothing, nothing, nothing)
    contents = (
        _polygonal_cells(data_set) if data_set.IsA("vtkPolyData") else _grid_cells(_unstructured(data_set))
    )
    for on_cells, arrays in ((True, data_set.GetCellData()), (False, data_set.GetPointData())):
        for array in map(arrays.GetAbstractArray, range(arrays.GetNumberOfArrays())):
            name = array.GetName() or "unnamed"
            if not array.IsNumeric():
                contents.unusable[name] = "holds text, not numbers"
            elif on_cells and name == GHOST_FLAGS:
                contents.shapes[vtk_to_numpy(array).astype(int) & _DUPLICATE_OR_HIDDEN_CELL > 0] = Shape.ghost
            elif name != "vtkOriginalCellIds":
                contents.add(name, Field(_numbers(array), on_cells))
    loose = data_set.GetFieldData()
    contents.extras = [f"the field data {loose.GetArrayName(i)!r}" for i in range(loose.GetNumberOfArrays())]
    if GHOST_FLAGS in contents.fields:
        is_hidden = contents.fields[GHOST_FLAGS].values.astype(int) & _HIDDEN_POINT > 0
        cell_of_node = np.repeat(np.arange(len(contents.shapes)), contents.node_counts)
        contents.shapes[cell_of_node[is_hidden[contents.nodes]]] = Shape.ghost
    return contents


def _listed_cells(data_set: Any, shapes: np.ndarray, cell_arrays: list[Any]) -> FileContents:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    contents = FileContents(
        vtk_to_numpy(data_set.GetPoints().GetData()).astype(float),
        shapes,
        np.concatenate(
            [np.diff(vtk_to_numpy(cells.GetOffsetsArray())) for cells in cell_arrays], dtype=np.int64
        ),
        np.concatenate([vtk_to_numpy(cells.GetConnectivityArray()) for cells in cell_arrays], dtype=np.int64),
    )
    counts = contents.node_counts
    if len(counts) != len(shapes) or (counts < 0).any() or counts.sum() != len(contents.nodes):
        raise MeshFileError("it is damaged: its lists of cells do not fit together")
    contents.check_nodes()
    return contents


def _polygonal_cells(surface: Any) -> FileContents:
    """In the order of their cell data."""
    cell_arrays = [surface.GetVerts(), surface.GetLines(), surface.GetPolys(), surface.GetStrips()]
    counts = [cells.GetNumberOfCells() for cells in cell_arrays]
    shapes = np.repeat([Shape.point, Shape.polyline, Shape.polygon, Shape.strip], counts)
    return _listed_cells(surface, shapes, [cells for cells in cell_arrays if cells.GetNumberOfCells()])


def _grid_cells(grid: Any) -> FileContents:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    # VTK 9.6 renamed this.
    types = vtk_to_numpy(grid.GetCellTypes() if _vtk_version() >= (9, 6) else grid.GetCellTypesArray())
    contents = _listed_cells(grid, _shapes(types), [grid.GetCells()])
    for code, shape in ((_PIXEL, Shape.quadrilateral), (_VOXEL, Shape.hexahedron)):
        starts = contents.starts[types == code, None]
        contents.nodes[starts + np.arange(shape.corners)] = contents.nodes[starts + shape.other_order]
    for row in np.flatnonzero(contents.shapes == Shape.polyhedron).tolist():
        contents.faces[row] = _faces(grid.GetCell(row))
    return contents


def _vtk_version() -> tuple[int, int]:
    from vtkmodules.vtkCommonCore import vtkVersion

    return vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()


def _unstructured(data_set: Any) -> Any:
    """Only the cells and points, in their order."""
    from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if data_set.IsA("vtkUnstructuredGrid"):
        return data_set
    bare = data_set.NewInstance()
    bare.CopyStructure(data_set)
    # Blanking would make cells without nodes. The flags are read from the data set itself.
    bare.GetCellData().Initialize()
    bare.GetPointData().Initialize()
    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(vtkAlgorithm.DOUBLE_PRECISION)
    converter.AddInputData(bare)
    converter.Update()
    return converter.GetOutput()


def _numbers(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkDoubleArray

    if array.IsA("vtkBitArray"):  # which NumPy cannot view
        unpacked = vtkDoubleArray()
        unpacked.DeepCopy(array)
        array = unpacked
    return vtk_to_numpy(array)


def _shapes(types: np.ndarray) -> np.ndarray:
    shapes = np.full(len(types), -1)
    for shape, codes in _CELL_TYPES.items():
        shapes[np.isin(types, codes)] = shape
    if (shapes < 0).any():
        raise MeshFileError(f"VTK's cell type {types[shapes < 0][0]} is not supported")
    return shapes


def _faces(cell: Any) -> list[np.ndarray]:
    faces = map(cell.GetFace, range(cell.GetNumberOfFaces()))
    return [np.array([face.GetPointId(i) for i in range(face.GetNumberOfPoints())]) for face in faces]


def to_vtk(mesh: FileContents) -> Any:
    """A vtkUnstructuredGrid with a copy of the mesh and its fields. The cells must be of first order."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

    grid = vtkUnstructuredGrid()
    points = vtkPoints()
    points.SetData(numpy_to_vtk(mesh.points, deep=True))
    grid.SetPoints(points)
    if mesh.faces:
        _insert_one_by_one(grid, mesh)
    else:
        grid.SetCells(numpy_to_vtk(mesh.shapes.astype(np.uint8), deep=True), cell_array(mesh))
    for name, field in mesh.fields.items():
        array = numpy_to_vtk(field.values, deep=True)
        array.SetName(name)
        arrays = grid.GetCellData() if field.on_cells else grid.GetPointData()
        # Viewers colour by the first.
        if arrays.GetScalars() is None and not (field.is_tag or field.is_vector):
            arrays.SetScalars(array)
        elif arrays.GetVectors() is None and len(field.columns) == 3:
            arrays.SetVectors(array)
        else:
            arrays.AddArray(array)
    return grid


def cell_array(mesh: FileContents) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonDataModel import vtkCellArray

    cells = vtkCellArray()
    lists = np.append(mesh.starts, len(mesh.nodes)), mesh.nodes
    cells.SetData(*(numpy_to_vtkIdTypeArray(entries.astype(np.int64), deep=True) for entries in lists))
    return cells


def _insert_one_by_one(grid: Any, mesh: FileContents) -> None:
    """The way to give VTK polyhedra that is the same in all its versions."""
    grid.Allocate(len(mesh.shapes))
    for row, nodes in enumerate(np.split(mesh.nodes, mesh.starts[1:])):
        if row in mesh.faces:
            stream = [int(entry) for face in mesh.faces[row] for entry in (len(face), *face)]
            grid.InsertNextCell(int(Shape.polyhedron), _id_list([len(mesh.faces[row]), *stream]))
        else:
            grid.InsertNextCell(int(mesh.shapes[row]), _id_list(nodes.tolist()))


def _id_list(numbers: list[int]) -> Any:
    from vtkmodules.vtkCommonCore import vtkIdList

    ids = vtkIdList()
    for number in numbers:
        ids.InsertNextId(number)
    return ids
