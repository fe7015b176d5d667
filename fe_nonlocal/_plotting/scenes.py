"""Drawing with pyvista: meshes off screen, and everything in the interactive window."""

from typing import Any

import numpy as np

from fe_nonlocal._formats.meshes.vtk_support import captured_vtk_messages
from fe_nonlocal._plotting.arrows import arrow_glyphs
from fe_nonlocal._plotting.panels import (
    ARROWS,
    VALUES,
    Curve,
    Limits,
    Picture,
    Row,
    Surface,
    is_coloured,
    normalized,
    picture_grid,
    uses_colour_map,
)

_WARP_HEIGHT = 0.4  # of the colour scale, as a share of the mesh's width
_OVERSAMPLING = 2  # smooths the edges, also where OpenGL has no multisampling
# In pixels, so that the window fits a laptop's screen.
_LARGEST_PANEL = 600
_WINDOW_WIDTH = 1500
_WINDOW_HEIGHT = 900
_WINDOW_ZOOM = 0.72  # leaves room for the title and the colour bar
_SHADING = {"ambient": 0.35, "diffuse": 0.7}  # bright enough to read colours on the far side
_ARROW_COLOUR = "orangered"  # stands out from all of viridis
_MOST_OUTLINED_CELLS = 30_000  # of a bare mesh; the edges of more would cover the panel
# Towards the eye. No two axes look alike from these, so that no face hides another.
_VIEW_DIRECTIONS = {
    "flat": (0, 0, 1),
    "warped": (0.55, -1, 0.8),
    "solid": (1, 0.7, 0.65),
}
_FRAME_SIZE = 1.02  # relative to what it shows, so that the outline is not cut


def render(surface: Surface, row: Row, width: int, height: int) -> np.ndarray:
    """The surface as RGB pixels, more than asked for, so that scaling them down smooths the edges."""
    import pyvista

    with captured_vtk_messages():
        size = [_OVERSAMPLING * width, _OVERSAMPLING * height]
        plotter = pyvista.Plotter(off_screen=True, notebook=False, window_size=size)
        try:
            plotter.disable_anti_aliasing()
            _add_surface(plotter, surface, row, width / height)
            return plotter.screenshot(return_img=True)
        finally:
            plotter.close()


def show_window(rows: list[Row]) -> None:
    import pyvista

    columns = max(len(row.panels) for row in rows)
    side = min(_LARGEST_PANEL, _WINDOW_WIDTH // columns, _WINDOW_HEIGHT // len(rows))
    size = [columns * side, len(rows) * side]
    with captured_vtk_messages():
        plotter = pyvista.Plotter(
            shape=(len(rows), columns), window_size=size, border=False, title="fe-nonlocal", notebook=False
        )
        for i, row in enumerate(rows):
            alike: dict[object, list[int]] = {}
            for j, (title, panel) in enumerate(row.panels.items()):
                plotter.subplot(i, j)
                if isinstance(panel, Curve):
                    plotter.add_chart(_chart(title, panel, row))
                    continue
                if isinstance(panel, Picture):
                    values = panel.values.reshape(-1, *panel.values.shape[2:])
                    panel = Surface(picture_grid(panel), "flat", values)
                actor = _add_surface(plotter, panel, row, aspect=1.0)
                plotter.camera.zoom(_WINDOW_ZOOM)
                plotter.add_text(title, position="upper_edge", font_size=11, color="black")
                if uses_colour_map(panel):
                    _add_colour_bar(plotter, actor, name=" " * (1 + i * columns + j))
                diagonal = panel.grid.length
                key = panel.view, f"{diagonal:.2g}", *np.round(np.array(panel.grid.bounds) / diagonal, 2)
                alike.setdefault(key, []).append(i * columns + j)
            for views in alike.values():
                plotter.link_views(views)
        panels = [panel for row in rows for panel in row.panels.values()]
        if all(isinstance(panel, Picture) or getattr(panel, "view", "") == "flat" for panel in panels):
            plotter.enable_2d_style()
        plotter.show()


def _add_colour_bar(plotter: Any, actor: Any, name: str) -> None:
    # pyvista keeps one bar for each title, so each has a blank title of its own.
    place = {"position_x": 0.15, "position_y": 0.02, "width": 0.7, "height": 0.09}
    plotter.add_scalar_bar(
        name, mapper=actor.mapper, n_labels=3, fmt="%.3g", label_font_size=14, color="black", **place
    )


def _chart(title: str, curve: Curve, row: Row) -> Any:
    import pyvista
    from matplotlib.colors import to_hex

    chart = pyvista.Chart2D(x_label="", y_label="")
    for channel, values in enumerate(curve.values.T):
        chart.line(curve.x, np.ascontiguousarray(values), color=to_hex(f"C{channel}"), width=2)
    chart.title = title
    chart.y_range = list(row.limits.with_margin())
    return chart


def _add_surface(plotter: Any, surface: Surface, row: Row, aspect: float) -> Any:
    grid = _warped(surface.grid, row.limits) if surface.view == "warped" else surface.grid.copy(deep=False)
    style: dict[str, Any] = {"cmap": row.colour_map, "clim": row.limits, "nan_color": "lightgray"}
    if is_coloured(surface):
        grid.cell_data[VALUES] = (255 * normalized(grid[VALUES], row.limits)).round().astype(np.uint8)
        style = {"rgb": True}
    style["scalars"] = VALUES
    if not surface.values.size:
        grid = grid.extract_surface(algorithm=None)
        style = _bare_style(plotter, grid)
    # Shading shows a shape but changes the colours, so planes go without.
    shaded = surface.view in ("warped", "solid")
    style |= _SHADING if shaded else {"lighting": False}
    plotter.set_background("white")
    actor = plotter.add_mesh(grid, show_scalar_bar=False, **{"line_width": 6} | style)

    extent = np.asarray(grid.points)
    if ARROWS in grid.array_names and surface.view != "warped":
        glyphs = arrow_glyphs(grid, row.limits.high, is_flat=surface.view == "flat")
        if glyphs is not None:
            plotter.add_mesh(glyphs, color=_ARROW_COLOUR, lighting=False)
    if surface.view == "warped":
        # The camera sees the whole scale, so that equal values have equal heights in all panels.
        floor = np.asarray(surface.grid.points)
        extent = np.vstack([floor, floor + [0, 0, _full_height(surface.grid)]])
    _aim_camera(plotter, extent, surface.view, aspect)
    return actor


def _bare_style(plotter: Any, surface: Any) -> dict[str, Any]:
    """Cells that are told apart by their edges, or on a curve by their ends."""
    is_outlined = surface.n_cells <= _MOST_OUTLINED_CELLS
    if surface.n_lines and is_outlined:
        plotter.add_points(np.asarray(surface.points), color="black", point_size=12, lighting=False)
    return {"color": "lightsteelblue", "show_edges": is_outlined, "line_width": 6 if surface.n_lines else 1.5}


def _full_height(flat: Any) -> float:
    return _WARP_HEIGHT * float(np.ptp(np.reshape(flat.bounds, (3, 2)), axis=1).max())


def _warped(flat: Any, limits: Limits) -> Any:
    import pyvista

    heights = _full_height(flat) * normalized(flat[VALUES], limits)
    if VALUES in flat.point_data:
        grid = flat.copy()
        grid.points[:, 2] = heights
        return grid
    # Each cell becomes a column.
    corners = flat.cell_connectivity.reshape(flat.n_cells, -1)
    if flat.celltypes[0] == pyvista.CellType.PIXEL:
        corners = corners[:, [0, 1, 3, 2]]
    floor = np.asarray(flat.points)[corners]
    points = np.concatenate([floor, floor + heights[:, None, None] * [0, 0, 1]], axis=1)
    column = pyvista.CellType.WEDGE if corners.shape[1] == 3 else pyvista.CellType.HEXAHEDRON
    cells = np.arange(points.size // 3).reshape(flat.n_cells, -1)
    grid = pyvista.UnstructuredGrid({column: cells}, points.reshape(-1, 3))
    grid.cell_data[VALUES] = flat[VALUES]
    return grid


def _aim_camera(plotter: Any, points: np.ndarray, view: str, aspect: float) -> None:
    """Fill the panel with the points, seen in parallel projection."""
    towards_eye = np.array(_VIEW_DIRECTIONS[view], dtype=float)
    towards_eye /= np.linalg.norm(towards_eye)
    right = np.cross((0, 1, 0) if view == "flat" else (0, 0, 1), towards_eye)
    right /= np.linalg.norm(right)
    frame = np.array([right, np.cross(towards_eye, right), towards_eye])
    seen = frame @ points.T
    centre = (seen.min(axis=1) + seen.max(axis=1)) / 2 @ frame
    size = np.ptp(seen, axis=1)
    plotter.enable_parallel_projection()
    plotter.camera_position = [centre + 3 * size.max() * towards_eye, centre, frame[1]]
    plotter.camera.parallel_scale = _FRAME_SIZE / 2 * max(size[1], size[0] / aspect)
    plotter.reset_camera_clipping_range()
