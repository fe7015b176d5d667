"""The `fe-nonlocal` command."""

from fe_nonlocal._cli.command import main

__all__ = ["main"]
