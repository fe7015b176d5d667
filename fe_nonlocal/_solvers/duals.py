"""The dual variables of a graph or a stencil, behind one interface."""

import numpy as np

from fe_nonlocal._assembly.stencil import RUN_LENGTH, Stencil
from fe_nonlocal._assembly.terms import Graph, Terms
from fe_nonlocal._solvers import plateaus
from fe_nonlocal._solvers import sweep_kernels as kernels


class GraphDual:
    def __init__(self, graph: Graph, scale: float, y: np.ndarray) -> None:
        self.pairs, self.scale, self.size = graph.pairs(), scale, graph.layout.size
        self.y, self.velocity = y, np.zeros(y.shape, np.float32)

    def sweep(self, u: np.ndarray, mobility: np.ndarray, pace: tuple[float, float]) -> None:
        kernels.graph_sweep(self.pairs, self.scale, u[0], mobility, self.y[0], self.velocity[0], pace)

    def pull(self) -> np.ndarray:
        return kernels.graph_pull(self.pairs, self.y[0], self.size)

    def fenchel(self, u: np.ndarray) -> tuple[float, float]:
        return kernels.graph_fenchel(self.pairs, self.scale, u[0], self.y[0])

    def plateaus(self) -> np.ndarray:
        return plateaus.graph_plateaus(
            self.pairs, self.scale, self.y[0], np.arange(self.size, dtype=np.uint32)
        )


class StencilDual:
    def __init__(self, stencil: Stencil, scale: float, y: np.ndarray, equal_masses: bool) -> None:
        self.runs, self.bounds, self.size = stencil.runs, scale * stencil.weights, stencil.layout.size
        # Cells shared with another rank are lighter; they make up whole runs unless the grid is a line.
        even_runs = equal_masses and (stencil.layout.comm.size == 1 or stencil.grid_shape[1] > 1)
        self.is_plain = stencil.p == 1 and len(y) == 1 and even_runs
        self.power = stencil.p, kernels.shrinkage_table(stencil.p)
        self.y, self.velocity = y, np.zeros(y.shape, np.float32)

    def sweep(self, u: np.ndarray, mobility: np.ndarray, pace: tuple[float, float]) -> None:
        if self.is_plain:
            dual = self.y[0], self.velocity[0]
            kernels.plain_stencil_sweep(
                self.runs, self.bounds, u[0], mobility, dual, pace, np.empty(RUN_LENGTH)
            )
        else:
            kernels.stencil_sweep(
                self.runs, self.bounds, self.power, u, mobility, (self.y, self.velocity), pace
            )

    def pull(self) -> np.ndarray:
        return kernels.stencil_pull(self.runs, self.y, self.size)

    def fenchel(self, u: np.ndarray) -> tuple[float, float]:
        return kernels.stencil_fenchel(self.runs, self.bounds, self.power[0], u, self.y)

    def plateaus(self) -> np.ndarray:
        return plateaus.stencil_plateaus(
            self.runs, self.bounds, self.y, np.arange(self.size, dtype=np.uint32)
        )


def new_dual(
    terms: Terms, scale: float, channels: int, y: np.ndarray | None, equal_masses: bool
) -> GraphDual | StencilDual:
    assert isinstance(terms, Graph | Stencil)
    y = np.zeros((channels, terms.count)) if y is None else y
    return (
        GraphDual(terms, scale, y) if isinstance(terms, Graph) else StencilDual(terms, scale, y, equal_masses)
    )
