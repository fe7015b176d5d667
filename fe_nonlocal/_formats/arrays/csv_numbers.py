"""Numbers as spreadsheets spell them, with a decimal point or comma and grouped thousands."""

import math
import re

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null"}


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping} '’\u00a0\u202f]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_NEAR_NUMBER = re.compile(
    r"[\W_]*\d[\d\W_eETZ]*\S{0,3}"  # dates, typing errors, numbers with a unit
    r"|#[A-Z/0]+[!?]|###+"  # spreadsheet errors such as #DIV/0!
    r"|[+-]?[Ii]nf(?:inity)?"
)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def parse_number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is marked as missing, or None if it is no number with this decimal mark."""
    if is_missing(cell):
        return math.nan
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether the cell spells a number, or a missing one, with either decimal mark."""
    return bool(cell.strip()) and any(parse_number(cell, decimal) is not None for decimal in ".,")


def resembles_number(cell: str) -> bool:
    """Also true of what stands in a number's place, and must not pass for a heading or a comment."""
    return is_number(cell) or bool(_NEAR_NUMBER.fullmatch(cell.strip()))
