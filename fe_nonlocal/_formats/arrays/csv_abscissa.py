"""The x column of a CSV signal: the order of its samples, and their positions."""

import re
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from fe_nonlocal._formats.arrays.csv_numbers import is_date, parse_number
from fe_nonlocal._formats.arrays.csv_table import Row

_QUANTITIES = "x|t|time|timestamp|date|datetime|year|position|distance|depth|wavelength|wavenumber|frequency"
_NAME = re.compile(
    rf"(?:{_QUANTITIES})(?:\s*[(\[/].*|[ _](?:[mnuµk]?[sm]|sec|min|h|[km]?hz|utc))?", re.IGNORECASE
)
# In mean steps, how far a sample may lie from its place on an even grid. Rounded digits and months do that.
_EVEN = 0.01
_NEARLY_EVEN = 0.1
_SECONDS_PER_DAY = 86400


class Abscissa(NamedTuple):
    """Attributes are None where the rows are in order, and evenly spaced.

    Attributes:
        order: the rows by rising x.
        positions: their x in that order, in mean steps from the first.
    """

    order: np.ndarray | None = None
    positions: np.ndarray | None = None
    notices: tuple[str, ...] = ()


def names_abscissa(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def find_abscissa(
    names: list[str], body: list[Row], columns: list[int], signal: int, decimal: str
) -> Abscissa:
    """x is the first column that is named so, or else the very first, if it holds dates or rises or falls."""
    named = [column for column, name in enumerate(names) if column != signal and names_abscissa(name)]
    candidates = [column for column in named if column in columns] or named or columns[:1]
    if not named and _has_dates_after_an_index(names, body, columns):
        candidates = columns[1:2]
    column = candidates[0]
    if len(body) < 3 or not (named or column < signal):
        return Abscissa()
    cells = [row.cell(column) for row in body]
    has_dates = is_date(cells[0])
    if has_dates and column + 1 in candidates:  # a date, and the time of day
        cells = [f"{cell} {row.cell(column + 1)}" for cell, row in zip(cells, body, strict=True)]
    x = np.array([_seconds(cell) if has_dates else parse_number(cell, decimal) for cell in cells], float)
    if re.match(r"\d+:", cells[0]):  # a time of day starts again at midnight
        x = np.unwrap(x, period=_SECONDS_PER_DAY)
    if not (named or has_dates or (np.diff(x) > 0).all() or (np.diff(x) < 0).all()):
        return Abscissa()

    label = f"its x column, {repr(names[column]) if names[column] else f'number {column + 1}'},"
    if not np.isfinite(x).all():
        row = np.isfinite(x).argmin()
        flaw = f"has {cells[row]!r} in line {body[row].line}, which is no number or ISO date"
    elif 2 * len(np.unique(x)) <= len(x):
        flaw = "mostly repeats its values"
    else:
        return _following(x, label)
    return Abscissa(notices=(f"{label} {flaw}, so the rows count as evenly spaced, in their order",))


def _has_dates_after_an_index(names: list[str], body: list[Row], columns: list[int]) -> bool:
    """pandas numbers the rows in a first column without a name."""
    return columns[:2] == [0, 1] and not names[0] and bool(names[1]) and is_date(body[0].cell(1))


def _following(x: np.ndarray, label: str) -> Abscissa:
    positions = (np.sort(x) - x.min()) * ((len(x) - 1) / np.ptp(x))
    misfit = np.abs(positions - np.arange(len(x))).max()
    is_even = misfit <= _NEARLY_EVEN
    rises, falls = (np.diff(x) >= 0).all(), (np.diff(x) <= 0).all()
    notices = []
    if not (rises or falls):
        notices.append(f"{label} is out of order, and was sorted; --spacing 1 takes the rows as they stand")
    if is_even and misfit > _EVEN:
        notices.append(f"{label} is even to a tenth of a step, and counts as even")
    order = None if rises or (falls and is_even) else np.argsort(x, kind="stable")
    return Abscissa(order, None if is_even else positions, tuple(notices))


def _seconds(cell: str) -> float | None:
    """Of a date or a time of day as ISO 8601 writes them. Others, such as 01/02/2024, are ambiguous."""
    for text in (cell.replace("/", "-"), f"{cell}-01", f"1970-01-01 {cell}"):
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            continue
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None
