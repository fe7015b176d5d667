"""From Functions and arrays on all ranks to a file, a notebook cell or a window on rank 0."""

import os
import sys
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fe_nonlocal._checks import refuse_field
from fe_nonlocal._formats.atomic import atomic_path, check_writable
from fe_nonlocal._formats.meshes.arrays import PlainMesh
from fe_nonlocal._formats.meshes.distribution import gather, gather_mesh
from fe_nonlocal._parallel import failing_together, on_root
from fe_nonlocal._plotting import figure, opengl, scenes
from fe_nonlocal._plotting.panels import VALUES, Row, Style, Surface
from fe_nonlocal._plotting.rows import make_rows
from fe_nonlocal._plotting.subjects import subjects_of

type Drawable = Function | Mesh | PlainMesh | ArrayLike
type Fields = Drawable | Mapping[str, Drawable]

# Too short to notice, and long enough to leave the cores to the rank that draws.
_NAP_SECONDS = 0.01


def plot(
    fields: Fields,
    path: str | os.PathLike[str] | None = None,
    *,
    warp: bool = False,
    channel_axis: int | None = None,
    spacing: float | Sequence[float] | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | None = None,
    comm: MPI.Comm | None = None,
) -> None:
    """Draw P0 or P1 functions and arrays side by side, with one colour scale.

    Args:
        fields: A Function, an array, a bare mesh, or a mapping from titles to those. What has three
            dimensions is drawn as a slice across each axis. A vector field is drawn as arrows over its
            length or, if it has not as many components as the mesh has coordinates, by its components.
        path: A .png file to write. Without one, the picture appears in the notebook, or in a window.
        warp: Show values on a flat domain as heights too.
        channel_axis: The arrays' axis of colour channels, if they have one.
        spacing: The size of the arrays' pixels: one number, or one for each axis.
        limits: The ends of the colour scale; by default, the range of all the values.
        cmap: The name of a matplotlib colour map.
        comm: The ranks that make this call, of which the first draws. By default those of the
            Functions' meshes or, if there are only arrays, the calling rank alone.

    Raises:
        RenderingUnavailable: On all ranks, if the picture needs OpenGL or a display and there is none.
        TypeError: If a Function is given for a number.
        ValueError: If there is nothing to draw, a field is of a kind that cannot be drawn, an option is out
            of range, or `path` does not end in .png.
        OSError: If `path` cannot be written.
    """
    titled = fields if isinstance(fields, Mapping) else {"": fields}
    if not titled:
        raise ValueError("there is nothing to draw")
    for name, value in ("channel_axis", channel_axis), ("spacing", spacing), ("limits", limits):
        refuse_field(name, value)
    if limits is not None and not (len(limits) == 2 and -np.inf < limits[0] < limits[1] < np.inf):
        raise ValueError(f"limits must be two finite numbers, the lower first, not {limits}")
    if comm is None:
        meshes = [u.function_space.mesh if isinstance(u, Function) else u for u in titled.values()]
        comms = [mesh.comm for mesh in meshes if isinstance(mesh, Mesh)]
        comm = max(comms, key=lambda candidate: candidate.size, default=MPI.COMM_SELF)
    if path is not None:
        check_plot_output(path, comm=comm)
    gathered = {str(title): _gathered(item) for title, item in titled.items()}
    with failing_together(comm):
        try:
            if comm.rank == 0:
                plot_rows({"": gathered}, path, Style(warp, channel_axis, spacing, limits, cmap))
        finally:
            _wait_asleep(comm)


def plot_rows(
    rows: Mapping[str, Mapping[str, PlainMesh | ArrayLike]], path: str | os.PathLike[str] | None, style: Style
) -> None:
    """Like `plot` on this rank alone, for rows with a colour scale each. Keys are their labels and titles."""
    with warnings.catch_warnings():
        # Importing pyvista in a notebook asks for widgets, for the progress of downloads that we never make.
        warnings.filterwarnings("ignore", "IProgress not found")
        laid_out = []
        for label, fields in rows.items():
            laid_out += make_rows(label, subjects_of(fields, style), style)
        _draw(laid_out, path)


def check_plot_output(
    path: str | os.PathLike[str],
    *,
    inputs: Iterable[str | os.PathLike[str]] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Raise unless `plot` can write to `path` without replacing one of `inputs`. Collective."""
    if Path(path).suffix.lower() != ".png":
        raise ValueError(f"cannot write {path}: plots are written as .png")
    on_root(comm, lambda: check_writable(path, inputs=inputs))


def _gathered(item: Drawable) -> PlainMesh | ArrayLike:
    if isinstance(item, Mesh):
        return gather_mesh(item) or []
    if not isinstance(item, Function):
        return item
    mesh = gather({item.name: item})
    if mesh is None:
        return []
    mesh.fields = {VALUES: mesh.fields[item.name]}
    return mesh


def _draw(rows: list[Row], path: str | os.PathLike[str] | None) -> None:
    if path is None and not _in_notebook():
        opengl.require_display()
        scenes.show_window(rows)
        return
    if any(isinstance(panel, Surface) for row in rows for panel in row.panels.values()):
        opengl.require_opengl()
    picture = figure.png(rows)
    if path is None:
        from IPython.display import Image, display

        display(Image(picture))
    else:
        with atomic_path(path) as temporary:
            temporary.write_bytes(picture)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _wait_asleep(comm: MPI.Comm) -> None:
    """A blocking wait spins, taking the cores from the rank that draws, for as long as a window is open."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(_NAP_SECONDS)
