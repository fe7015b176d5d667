"""Integration over pairs of cells, on plain arrays."""
