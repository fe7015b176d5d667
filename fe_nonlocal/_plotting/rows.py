"""Subjects that share a colour scale, as rows of panels."""

from collections.abc import Iterable

import numpy as np

from fe_nonlocal._plotting.panels import Limits, Panel, Picture, Row, Style, is_coloured
from fe_nonlocal._plotting.slices import Slice, Volume, common_slices
from fe_nonlocal._plotting.subjects import Subject

# Values that differ by less than this share are one constant, and get a scale around it.
_NEGLIGIBLE_SPREAD = 1e-13
# Colours count as meant for [0, 1] if noise took them no further out than this, and they are not all dark.
_COLOUR_OVERSHOOT = 1.0
_DARKEST_HIGHLIGHT = 0.1


def make_rows(label: str, subjects: dict[str, Subject], style: Style) -> list[Row]:
    """One row, unless it has a volume and something else: then one for each axis, so that slices compare."""
    volumes = {title: each for title, each in subjects.items() if isinstance(each, Volume)}
    rows: list[dict[str, Panel]] = [{}, {}, {}]
    slices: dict[tuple[str, int], Slice] = {}
    for axis in range(3):
        across = {title: volume for title, volume in volumes.items() if axis in volume.axes}
        if across:
            chosen = common_slices(list(across.values()), axis)
            slices |= {(title, axis): each for title, each in zip(across, chosen, strict=True)}
    for title, subject in subjects.items():
        if isinstance(subject, Volume):
            for number, axis in enumerate(subject.axes):
                place, panel, _ = slices[title, axis]
                rows[number if len(subjects) > 1 else 0][f"{title}\n{place}".strip()] = panel
        else:
            rows[0][title] = subject

    panels = [panel for row in rows for panel in row.values()]
    if (limits := style.limits) is None:
        limits = _limits((subject.values for subject in subjects.values()), any(map(is_coloured, panels)))
    colour_map = style.cmap or ("gray" if all(isinstance(panel, Picture) for panel in panels) else "viridis")
    return [Row(label, row, Limits(*limits), colour_map) for row in rows if row]


def _limits(all_values: Iterable[np.ndarray], has_colours: bool) -> Limits:
    finite = [known for values in all_values if (known := values[np.isfinite(values)]).size]
    low = min((float(values.min()) for values in finite), default=0.0)
    high = max((float(values.max()) for values in finite), default=1.0)
    # Noise pushes colours out of [0, 1]; stretching the scale to fit it would wash the picture out.
    near_unit_range = low >= -_COLOUR_OVERSHOOT and _DARKEST_HIGHLIGHT <= high <= 1 + _COLOUR_OVERSHOOT
    if has_colours and near_unit_range:
        return Limits(0.0, 1.0)
    if high - low <= _NEGLIGIBLE_SPREAD * abs(high):
        margin = 0.5 * (abs(high) or 1.0)
        return Limits(low - margin, high + margin)
    return Limits(low, high)
