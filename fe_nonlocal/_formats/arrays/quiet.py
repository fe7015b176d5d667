"""Keep the decoders' warnings and log lines off the user's terminal."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGERS = ("imagecodecs", "nibabel.global", "tifffile")


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silence the libraries, but raise if tifffile logs an error: it would go on with the pages it has."""
    errors = []

    def swallow(record: logging.LogRecord) -> bool:
        if record.name == "tifffile" and record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    loggers = [logging.getLogger(name) for name in _LOGGERS]
    for logger in loggers:
        logger.addFilter(swallow)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(swallow)
    if errors:
        raise ValueError(errors[0])
