"""Derivative-free total variation and Sobolev regularization on FEniCSx."""

from fe_nonlocal import _runtime  # noqa: F401
