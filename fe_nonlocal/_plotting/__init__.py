"""Pictures of functions and arrays. pyvista and matplotlib are imported only to draw."""

from fe_nonlocal._plotting.drawing import check_plot_output, plot, plot_rows
from fe_nonlocal._plotting.opengl import RenderingUnavailable

__all__ = ["RenderingUnavailable", "check_plot_output", "plot", "plot_rows"]
