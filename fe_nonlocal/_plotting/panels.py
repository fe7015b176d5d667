"""What each panel shows, whichever library then draws it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

VALUES = "values"
ARROWS = "arrows"  # the vectors whose lengths the values are, in the coordinates of the panel

# Above and below a curve, as a share of the scale, so that it does not touch the frame.
_CURVE_MARGIN = 0.05


class Style(NamedTuple):
    """The options of `plot`."""

    warp: bool = False
    channel_axis: int | None = None
    spacing: float | Sequence[float] | None = None
    limits: tuple[float, float] | None = None
    cmap: str | None = None


class Limits(NamedTuple):
    """The ends of a scale."""

    low: float
    high: float

    def with_margin(self) -> "Limits":
        margin = _CURVE_MARGIN * (self.high - self.low)
        return Limits(self.low - margin, self.high + margin)


@dataclass
class Curve:
    x: np.ndarray
    values: np.ndarray  # a column for each channel; NaN lifts the pen


@dataclass
class Picture:
    values: np.ndarray  # rows, columns, and perhaps red, green and blue
    spacing: np.ndarray


@dataclass
class Surface:
    grid: Any  # a pyvista data set with the array VALUES if it has values, and perhaps ARROWS
    view: Literal["flat", "warped", "solid"]
    values: np.ndarray  # none, for a bare mesh


type Panel = Curve | Picture | Surface


@dataclass
class Row:
    """Panels with one colour scale."""

    label: str
    panels: dict[str, Panel]
    limits: Limits
    colour_map: str


def is_coloured(panel: Panel) -> bool:
    """Whether the panel has colours of its own, rather than from the colour map."""
    return not isinstance(panel, Curve) and panel.values.ndim == (3 if isinstance(panel, Picture) else 2)


def uses_colour_map(panel: Panel) -> bool:
    return not isinstance(panel, Curve) and not is_coloured(panel) and panel.values.size > 0


def normalized(values: np.ndarray, limits: Limits) -> np.ndarray:
    return np.nan_to_num((values - limits.low) / (limits.high - limits.low)).clip(0, 1)


def into_plane(grid: Any, axes: np.ndarray) -> None:
    """Keep only these coordinates of a data set's points and arrows, as x and y."""
    padding = (0, 0), (0, 3 - len(axes))
    grid.points = np.pad(np.asarray(grid.points)[:, axes], padding)
    for arrays in grid.point_data, grid.cell_data:
        if ARROWS in arrays:
            arrays.set_array(np.pad(np.asarray(arrays[ARROWS])[:, axes], padding), ARROWS)


def picture_grid(picture: Picture) -> Any:
    """The picture upright in the x-y plane: row 0 at the top."""
    import pyvista

    rows, columns = picture.values.shape[:2]
    grid = pyvista.ImageData(dimensions=(columns + 1, rows + 1, 1), spacing=(*picture.spacing[::-1], 1.0))
    grid.cell_data[VALUES] = picture.values[::-1].reshape(-1, *picture.values.shape[2:])
    return grid.cast_to_unstructured_grid()
