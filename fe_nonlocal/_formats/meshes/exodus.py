"""Exodus II, through VTK's reader."""

from pathlib import Path

import numpy as np

from fe_nonlocal._formats.meshes.arrays import Field, check_size, in_three_dimensions
from fe_nonlocal._formats.meshes.contents import FileContents
from fe_nonlocal._formats.meshes.netcdf import Dataset, open_netcdf
from fe_nonlocal._formats.meshes.pieces import GLOBAL_NUMBERS, joined
from fe_nonlocal._formats.meshes.steps import choose_step
from fe_nonlocal._formats.meshes.vtk_reading import finished, leaves, run_reader
from fe_nonlocal._formats.meshes.vtk_support import captured_vtk_messages, from_vtk

_BLOCK_NUMBERS = "ObjectId"  # as ParaView shows them
# By the variable that shows their presence.
_EXTRAS = {
    "ns_prop1": "the node sets",
    "ss_prop1": "the side sets",
    "vals_glo_var": "the global variables",
}


def read(path: Path, step: int | None) -> list[FileContents]:
    """The element blocks, joined and undeformed."""
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    with open_netcdf(path) as file:
        points = _points(file)
        misread = _misread_series(file)
        extras = [things for name, things in _EXTRAS.items() if name in file.variables]
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    with captured_vtk_messages():
        reader.UpdateInformation()
    check_size(max(reader.GetTotalNumberOfNodes(), reader.GetTotalNumberOfElements()), "points or cells")
    for kind in (reader.NODAL, reader.ELEM_BLOCK):
        reader.SetAllArrayStatus(kind, 1)
    reader.ApplyDisplacementsOff()
    reader.GenerateImplicitNodeIdArrayOn()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    chosen = choose_step(times or [None], step)
    reader.SetTimeStep(chosen.number)

    blocks = [from_vtk(block) for block in leaves(run_reader(reader, path).GetBlock(0))]
    for block in blocks:
        if len(block.shapes):
            block.fields[GLOBAL_NUMBERS] = block.fields.pop("ImplicitNodeId")
            block.fields[_BLOCK_NUMBERS].is_tag = True
    mesh = joined(blocks)
    # VTK numbers the points of a block as its cells reach them.
    mesh = mesh.with_points(np.argsort(mesh.fields[GLOBAL_NUMBERS].values))
    nodes = mesh.fields[GLOBAL_NUMBERS].values.astype(np.int64) - 1
    mesh.points = points[nodes]
    mesh.extras = extras
    if misread:
        mesh.fields = {name: f for name, f in mesh.fields.items() if f.on_cells}
    for name, values in misread.items():
        mesh.add(name, Field(values[chosen.number, nodes], on_cells=False))
    return finished([mesh], chosen)


def _points(file: Dataset) -> np.ndarray:
    """VTK rounds them to single precision."""
    names = ("coord", "coordx", "coordy", "coordz")
    return in_three_dimensions(
        np.vstack([file.variables[name] for name in names if name in file.variables]).T
    )


def _misread_series(file: Dataset) -> dict[str, np.ndarray]:
    """The point data, if VTK cannot read them: meshio leaves out the attribute by which it finds them."""
    if "file_size" in file.attributes or "vals_nod_var1" not in file.variables:
        return {}
    names = [row.tobytes().partition(b"\0")[0] for row in file.variables["name_nod_var"]]
    return {
        name.decode(errors="replace"): np.array(file.variables[f"vals_nod_var{number}"])
        for number, name in enumerate(names, 1)
    }
