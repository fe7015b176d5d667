"""All the cells around this rank's dofs, from which it can make its rows of a matrix alone."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fe_nonlocal._assembly.communicators import exchanged
from fe_nonlocal._assembly.layout import Layout
from fe_nonlocal._assembly.space import Space
from fe_nonlocal._geometry.cells import outer_facets


class Stars(NamedTuple):
    """The cells, from any rank, that have an owned dof as a corner, with a weight for each cell.

    Attributes:
        dofs: the global number at each corner.
        rows: the place of that dof among the owned ones, or −1.
    """

    layout: Layout
    corners: np.ndarray
    volumes: np.ndarray
    weights: np.ndarray
    dofs: np.ndarray
    rows: np.ndarray

    def mass_blocks(self) -> np.ndarray:
        width = self.dofs.shape[1]
        return (self.weights * self.volumes)[:, None, None] * (1 + np.eye(width)) / (width * (width + 1))

    def on_boundary(self) -> np.ndarray:
        """Marks the owned dofs on facets that have one cell only."""
        cells, is_on_facet = outer_facets(self.dofs)
        return np.isin(np.arange(self.layout.owned), self.rows[cells][is_on_facet])

    def matrix(self, blocks: np.ndarray) -> PETSc.Mat:
        """The sum of a block for each cell. The whole diagonal is in its pattern. Collective."""
        layout = self.layout
        cells, corners = np.nonzero(self.rows >= 0)
        diagonal = np.arange(layout.owned)
        rows = np.r_[diagonal, self.rows[cells, corners].repeat(self.dofs.shape[1])]
        columns = np.r_[diagonal + layout.offsets[layout.comm.rank], self.dofs[cells].ravel()]
        entries = np.r_[np.zeros(layout.owned), blocks[cells, corners].ravel()]
        return layout.matrix_of_owned_rows(
            sparse.csr_array((entries, (rows, columns)), shape=(layout.owned, layout.total))
        )


def find_stars(space: Space, layout: Layout, weights: np.ndarray) -> Stars:
    """Given a weight for each owned cell. Cells of weight zero are left out. Collective."""
    comm = space.comm
    owners = layout.owners(space.dofs)
    arrays = space.corners, space.volumes, weights, space.dofs
    is_sent = ((weights > 0) & (owners == rank).any(axis=1) for rank in range(comm.size))
    corners, volumes, weights, dofs = exchanged(comm, arrays, is_sent)
    rows = dofs - layout.offsets[comm.rank]
    rows[(rows < 0) | (rows >= layout.owned)] = -1
    return Stars(layout, corners, volumes, weights, dofs, rows)
