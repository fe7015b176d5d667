"""The terms on ∂Ω of P1 tetrahedra with p = 2. With w = u(x) − u(y), and n′ the outer normal at y, they are

    4 ∫_Ω ∫_∂Ω w (∇u(x)·n′) G  −  ∫_∂Ω ∫_∂Ω w² (n·n′) G.

In the first, Green's identity takes x to the faces of its cell. If ΔΦ = G and ∇Φ = (x − y) E, then

    ∫_K w G = ∫_∂K w n·(x − y) E − (∇u·n) Φ.

So both are integrals over two faces, with quadratic weights. If u is zero outside Ω and R runs over all
space, w becomes −u(y) in the first and w² becomes −2 u(x) u(y) in the second.

With a coefficient, ∫_Ω has the weight √a, and ∂Ω becomes all faces, with the jump of √a as a factor of n.
"""

import numpy as np
from scipy import sparse

from fe_nonlocal._geometry.batches import near_batches
from fe_nonlocal._geometry.faces import NORMAL, SHAPE, CellFaces, Faces, distinct_pairs, surely_apart
from fe_nonlocal._geometry.patch import Patch
from fe_nonlocal._geometry.search import BoxTree, bounding_boxes
from fe_nonlocal._jit import compiled
from fe_nonlocal._kernels.radial import RadialFunction
from fe_nonlocal._operators.pairs.pair_sum import PairSum, sparse_rows
from fe_nonlocal._quadrature.face_pairs.prisms import Prisms, new_prisms
from fe_nonlocal._quadrature.face_pairs.sides import significant_breaks
from fe_nonlocal._quadrature.face_pairs.sliding import slid_moments
from fe_nonlocal._quadrature.p0.tetrahedra import cells_in_horizon
from fe_nonlocal._threads import PerThread

# The largest relative error of a prism, if δ is small. The terms cancel to (h/δ)⁴ of their size.
_TOLERANCE = 5e-7
# A cell is near a face within this part of a cell's size, or of δ if that is less.
_NEAR = 0.1
# Enough to hide Python's overhead. Each pair takes about 2 kB while its batch lasts.
_PAIRS_PER_BATCH = 1 << 15
# The memos hold the prisms of some hundred faces, in 26 MB each at most.
_MOST_ROWS = (1 << 17) - 1


class BoundaryTerms:
    """The outer faces of a patch and those where √a jumps, this rank's first, and their integrals.

    The rim of the halo looks like a boundary too, but is beyond the reach of this rank's cells.
    """

    def __init__(
        self,
        patch: Patch,
        faces: Faces,
        cells: CellFaces,
        gradients: np.ndarray,
        G: RadialFunction,
        breaks: np.ndarray,
        exterior: bool,
    ) -> None:
        self.faces = faces
        self.cells = cells
        breaks = significant_breaks(breaks)
        self.reach = float(breaks[-1])
        self.gradients = gradients
        self.exterior = exterior
        self.tree = patch.tree
        self.roots = patch.cell_roots()
        cell, tip, jumps = patch.jumps(cells.faces)
        self.owned = int(np.searchsorted(cell, patch.owned))
        self.face = cells.faces[cell, tip]
        # Every rank orders two faces alike, and but for those of a slit, whatever the cells' numbers.
        places = faces.points[faces.corners[self.face]].reshape(-1, 9)
        self.order = np.argsort(np.lexsort((patch.labels[cell], *places.T)))
        self.normals = (jumps * cells.signs[cell, tip])[:, None] * faces.frames[self.face, NORMAL]

        ratio = cells_in_horizon(faces, self.reach)
        self.near_gap = _NEAR * self.reach / max(ratio, 1)
        tolerance = _TOLERANCE / (1 + ratio) ** 4
        rows = min(len(self.face) * len(faces.ends), _MOST_ROWS)

        def prisms(f: RadialFunction, *, ends: bool, smoothness: int) -> Prisms:
            return new_prisms(
                f, breaks, ends=ends, cubic=True, tolerance=tolerance, smoothness=smoothness, rows=rows
            )

        # One E ends at δ, which saves work, but has a point source at the origin. Near cells need the other.
        mass = G.times_power(2)
        ending = RadialFunction(G.grid, -mass.to_infinity().values)
        self.far_field = PerThread(lambda: prisms(ending.times_power(-3), ends=True, smoothness=3))
        self.near_field = PerThread(
            lambda: prisms(mass.from_origin().times_power(-3), ends=False, smoothness=3)
        )
        # Across a slit w is not zero where faces touch, so the singularity of G has its full strength.
        self.potential = PerThread(lambda: prisms(G, ends=True, smoothness=2)._replace(grading=3))

    def add_to(self, total: PairSum) -> None:
        """Add the terms in which y lies on one of this rank's cells."""
        corners = self.faces.corners[self.face]
        boxes = bounding_boxes(self.faces.points[corners])
        own = boxes[: self.owned]
        total.add_each(
            lambda part, batch: self._add_cell_terms(part, *self._in_reach(batch, self.cells.vertices)),
            near_batches(self.tree, own, self.reach, _PAIRS_PER_BATCH),
        )
        total.add_each(
            lambda part, batch: self._add_face_terms(part, *self._in_reach(batch, corners)),
            near_batches(BoxTree(boxes), own, self.reach, _PAIRS_PER_BATCH),
        )

    def _in_reach(
        self, batch: tuple[np.ndarray, np.ndarray], simplices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of pairs of an outer face and a simplex whose boxes are within reach, those that may be too."""
        outer, found = (indices.astype(np.int64) for indices in batch)
        within = self._within(outer, simplices, found, self.reach)
        return outer[within], found[within]

    def _within(self, outer: np.ndarray, simplices: np.ndarray, index: np.ndarray, gap: float) -> np.ndarray:
        return ~_are_apart(self.faces.points, self.faces.corners, self.face[outer], simplices, index, gap)

    def _add_cell_terms(self, total: PairSum, outer: np.ndarray, cell: np.ndarray) -> None:
        """4 ∫_K ∫_F w (∇u·n′) G."""
        is_near = self._within(outer, self.cells.vertices, cell, self.near_gap)
        for chosen, field in (is_near, self.near_field()), (~is_near, self.far_field()):
            K = cell[chosen]
            slopes = np.einsum("pvd,pd->pv", self.gradients[K], self.normals[outer[chosen]])
            slopes *= self.roots[K, None]
            differences = self._differences(K, self.face[outer[chosen]], field)
            total.add_products(
                sparse_rows(self.cells.vertices[K], 4 * slopes, len(self.faces.points)), differences
            )

    def _differences(self, cell: np.ndarray, face: np.ndarray, field: Prisms) -> sparse.csr_array:
        """The rows that give ∫_K ∫_F w G from the values of u."""
        faces = self.faces
        g, f, number = distinct_pairs(face[:, None], self.cells.faces[cell])
        moments, potential = slid_moments(faces, f, g, field)

        # n·(x − y) is linear in y.
        between = faces.points[faces.corners[f, 0]] - faces.points[faces.corners[g, 0]]
        factors = np.concatenate([between[:, None], -faces.frames[g, :NORMAL]], axis=1)
        height = np.einsum("pkd,pd->pk", factors, faces.frames[f, NORMAL])
        linear = np.einsum("pmk,pk->pm", moments[:, :, [0, 3, 4]], height)
        of_hats = np.einsum("pvm,pm->pv", _signed_hats(faces, f, g), linear)

        signs = self.cells.signs[cell]
        signed = signs[:, :, None] * of_hats[number]
        at_face = signed[:, :, 3:].sum(axis=1)
        if self.exterior:
            return sparse_rows(faces.corners[face], at_face, len(faces.points))
        flux = np.einsum(
            "pf,pfd->pd", signs * potential[number], faces.frames[self.cells.faces[cell], NORMAL]
        )
        at_cell = -np.einsum("pvd,pd->pv", self.gradients[cell], flux)
        vertices = [self.cells.vertices[cell], faces.corners[face]]
        vertices += [faces.corners[self.cells.faces[cell, k]] for k in range(4)]
        values = [at_cell, at_face, signed[:, :, :3].reshape(-1, 12)]
        return sparse_rows(np.hstack(vertices), np.hstack(values), len(faces.points))

    def _add_face_terms(self, total: PairSum, outer: np.ndarray, other: np.ndarray) -> None:
        """−∫_F ∫_F′ w² (n·n′) G, for both orders of x and y."""
        cosines = np.vecdot(self.normals[outer], self.normals[other])
        once = (self.order[outer] <= self.order[other]) & (cosines != 0)
        f = self.face[outer[once]]
        g = self.face[other[once]]
        hats = _signed_hats(self.faces, f, g)
        blocks = hats @ slid_moments(self.faces, f, g, self.potential())[0] @ hats.transpose(0, 2, 1)
        if self.exterior:
            blocks[:, :3, :3] = 0
            blocks[:, 3:, 3:] = 0
        blocks *= (np.where(f == g, -1, -2) * cosines[once])[:, None, None]
        vertices = np.hstack([self.faces.corners[f], self.faces.corners[g]])
        total.add_blocks(vertices, blocks)


def _signed_hats(faces: Faces, f: np.ndarray, g: np.ndarray) -> np.ndarray:
    """w for the hat functions of the corners of f and then of g, in the basis (1, X, Y, X′, Y′)."""
    hats = np.zeros((len(f), 6, 5))
    for face, row, column, sign in (f, 0, 1, 1), (g, 3, 3, -1):
        a, b, c = faces.frames[face, SHAPE].T
        hats[:, row + 1, column] = sign / a
        hats[:, row + 1, column + 1] = -sign * b / (a * c)
        hats[:, row + 2, column + 1] = sign / c
        hats[:, row] = -hats[:, row + 1] - hats[:, row + 2]
        hats[:, row, 0] = sign
    return hats


@compiled
def _are_apart(
    points: np.ndarray, first: np.ndarray, i: np.ndarray, second: np.ndarray, j: np.ndarray, gap: float
) -> np.ndarray:
    apart = np.empty(len(i), dtype=np.bool_)
    for pair in range(len(i)):
        apart[pair] = surely_apart(points, first, i[pair], second, j[pair], gap)
    return apart
