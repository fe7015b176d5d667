"""From a mesh or an array to the panel that shows it, or to a volume, which takes several."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fe_nonlocal._formats.meshes.arrays import Field, PlainMesh, in_three_dimensions
from fe_nonlocal._formats.meshes.contents import FileContents
from fe_nonlocal._formats.meshes.vtk_support import to_vtk
from fe_nonlocal._plotting.panels import (
    ARROWS,
    VALUES,
    Curve,
    Panel,
    Picture,
    Style,
    Surface,
    into_plane,
    is_coloured,
    picture_grid,
)
from fe_nonlocal._plotting.slices import ArrayVolume, MeshVolume, Volume

type Subject = Panel | Volume

# Lengths below this share of a mesh's extent are rounding.
_NEGLIGIBLE_LENGTH = 1e-9


def subjects_of(fields: Mapping[str, PlainMesh | ArrayLike], style: Style) -> dict[str, Subject]:
    """By their titles."""
    subjects: dict[str, Subject] = {}
    for title, item in fields.items():
        if isinstance(item, PlainMesh):
            subjects |= {name: mesh_subject(mesh, style.warp) for name, mesh in _shown(title, item).items()}
        else:
            subjects[title] = _array_subject(item, style)
    return subjects


def _shown(title: str, mesh: PlainMesh) -> dict[str, PlainMesh]:
    """The field itself or, if it has components that make neither arrows nor curves, each of them."""
    field = mesh.fields.get(VALUES)
    if field is None or not field.is_vector:
        return {title: mesh}
    count = len(field.columns)
    dimension = 3 if np.ptp(mesh.points[:, 2]) else 2
    is_line = mesh.shape.dim == 1 and _along_line(mesh.points, _varying(mesh.points)) is not None
    if count == dimension or is_line:
        return {title: mesh}
    return {
        f"{title}\ncomponent {k + 1} of {count}".strip(): replace(
            mesh, fields={VALUES: Field(column, field.on_cells)}
        )
        for k, column in enumerate(field.columns)
    }


def _varying(points: np.ndarray) -> np.ndarray:
    extent = np.array([np.ptp(column) for column in points.T])
    return np.flatnonzero(extent > _NEGLIGIBLE_LENGTH * extent.max())


def mesh_subject(mesh: PlainMesh, warp: bool) -> Subject:
    """For a mesh with the field VALUES, or a bare one."""
    field = mesh.fields.get(VALUES)
    varying = _varying(mesh.points)
    if field is not None:
        field.values[np.isinf(field.values)] = np.nan
        if mesh.shape.dim == 1 and (x := _along_line(mesh.points, varying)) is not None:
            values = field.columns.T
            return _curve(
                x[mesh.cells], np.stack([values] * 2, axis=1) if field.on_cells else values[mesh.cells]
            )
        if field.is_vector:
            arrows = Field(in_three_dimensions(field.values), field.on_cells)
            field = Field(np.linalg.norm(field.values, axis=1), field.on_cells)
            mesh = replace(mesh, fields={VALUES: field, ARROWS: arrows})

    import pyvista

    grid = pyvista.wrap(to_vtk(FileContents.of(mesh)))
    if mesh.shape.dim == 3 and field is not None:
        return MeshVolume(grid)
    values = np.empty(0) if field is None else field.values
    if len(varying) == 3:
        return Surface(grid, "solid", values)
    into_plane(grid, varying)
    return Surface(grid, "warped" if warp and mesh.shape.dim == 2 and values.size else "flat", values)


def _along_line(points: np.ndarray, varying: np.ndarray) -> np.ndarray | None:
    """A coordinate along the line through the points, if there is such a line."""
    if len(varying) == 1:
        return points[:, varying[0]]
    offsets = points - points[points[:, varying[0]].argmin()]
    distances = np.linalg.norm(offsets, axis=1)
    deviation = np.cross(offsets, offsets[distances.argmax()])
    return distances if np.abs(deviation).max() <= _NEGLIGIBLE_LENGTH * distances.max() ** 2 else None


def _curve(x: np.ndarray, values: np.ndarray) -> Curve:
    """Join segments, given by their two ends, from left to right; gaps in the mesh stay gaps."""
    index = np.argsort(x.min(axis=1))[:, None]
    ends = np.argsort(x, axis=1)[index[:, 0]]
    x = x[index, ends].ravel()
    values = values[index, ends].reshape(len(x), -1)
    gaps = 2 + 2 * np.flatnonzero(x[2::2] - x[1:-1:2] > _NEGLIGIBLE_LENGTH * np.ptp(x))
    return Curve(np.insert(x, gaps, x[gaps]), np.insert(values, gaps, np.nan, axis=0))


def _array_subject(array: ArrayLike, style: Style) -> Subject:
    channel_axis, spacing = style.channel_axis, style.spacing
    raw = np.asarray(array)
    if raw.dtype.kind == "c":
        raise ValueError("a complex array cannot be drawn; give its real part, imaginary part or modulus")
    if raw.dtype.kind not in "buif":
        raise ValueError(f"only Functions and arrays of real numbers can be drawn, not {raw.dtype}")
    dim = raw.ndim - (channel_axis is not None)
    if not 1 <= dim <= 3 or raw.size == 0:
        raise ValueError(f"an array to draw needs 1, 2 or 3 axes besides its channels, not shape {raw.shape}")
    steps = np.asarray(1.0 if spacing is None else spacing, dtype=float)
    if steps.shape not in ((), (dim,)) or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"spacing must be one positive number or {dim} of them, not {spacing}")
    steps = steps * np.ones(dim)
    values = raw / np.iinfo(raw.dtype).max if raw.dtype.kind == "u" else raw.astype(float)
    values[np.isinf(values) | np.ma.getmaskarray(np.ma.asarray(array))] = np.nan
    values = values[..., None] if channel_axis is None else np.moveaxis(values, channel_axis, -1)

    if dim == 1:
        edges = np.arange(len(values) + 1) * steps[0]
        return Curve(np.repeat(edges, 2)[1:-1], np.repeat(values, 2, axis=0))
    if values.shape[-1] > 4:
        raise ValueError(f"a picture has at most 4 channels, but this one has {values.shape[-1]}")
    values = values[..., :3] if values.shape[-1] >= 3 else values[..., 0]  # without alpha
    if dim == 3:
        return ArrayVolume(values, steps)
    picture = Picture(values, steps)
    if not style.warp:
        return picture
    if is_coloured(picture):
        raise ValueError("a colour picture has no height to warp by")
    return Surface(picture_grid(picture), "warped", values.ravel())
