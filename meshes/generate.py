"""Make disc.msh and ball.msh, beside this script or in the folder given as its argument."""

import sys
from pathlib import Path

import gmsh
import numpy as np

NOISE = 0.2


def generate(path: Path, dim: int, edge_length: float) -> None:
    gmsh.clear()
    occ = gmsh.model.occ
    outer, inner = (
        occ.addDisk(0, 0, 0, r, r) if dim == 2 else occ.addSphere(0, 0, 0, r) for r in (0.5, 0.25)
    )
    pieces, (_, inside) = occ.fragment([(dim, outer)], [(dim, inner)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [piece[1] for piece in pieces if piece in inside], 1, "inner")
    gmsh.model.addPhysicalGroup(dim, [piece[1] for piece in pieces if piece not in inside], 2, "outer")
    gmsh.option.setNumber("Mesh.MeshSizeMin", edge_length)
    gmsh.option.setNumber("Mesh.MeshSizeMax", edge_length)
    gmsh.model.mesh.generate(dim)

    cells = gmsh.model.mesh.getElements(dim)[1][0]
    indicator = np.isin(cells, gmsh.model.mesh.getElements(*inside[0])[1][0])
    f = indicator + np.random.default_rng(0).normal(scale=NOISE, size=len(cells))
    view = gmsh.view.add("f")
    gmsh.view.addHomogeneousModelData(view, 0, gmsh.model.getCurrent(), "ElementData", cells, f.round(4))
    gmsh.view.write(view, str(path))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("PostProcessing.SaveInterpolationMatrices", 0)
    generate(folder / "disc.msh", dim=2, edge_length=1 / 16)
    generate(folder / "ball.msh", dim=3, edge_length=1 / 8)
    gmsh.finalize()
