"""Checks of scalar arguments."""

import math
from typing import Any


def number(name: str, value: Any, *, above: float | None = None, at_least: float | None = None) -> float:
    """`value` as a finite float within its bound, or an error that names the argument."""
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {result}")
    if above is not None and result <= above:
        bound = "positive" if above == 0 else f"above {above:g}"
        raise ValueError(f"{name} must be {bound}, got {result:g}")
    if at_least is not None and result < at_least:
        bound = "not be negative" if at_least == 0 else f"be at least {at_least:g}"
        raise ValueError(f"{name} must {bound}, got {result:g}")
    return result
