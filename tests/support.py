"""Meshes, functions and subprocesses for the tests."""

import json
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

import fe_nonlocal as nl

ROOT = Path(__file__).parent.parent
WORLD = MPI.COMM_WORLD


def reference(name):
    return json.loads((ROOT / "tests" / "data" / f"{name}.json").read_text())


def make_mesh(points, cells, cell_type, comm=WORLD):
    points, cells = np.array(points, dtype=float), np.array(cells, dtype=np.int64)
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(comm, cells=cells, x=points, e=ufl.Mesh(element))


def space(mesh, element):
    return dolfinx.fem.functionspace(mesh, ("DG", 0) if element == "P0" else ("Lagrange", 1))


def input_order(V):
    """For each local dof, the index of its cell (P0) or point (P1) in the arrays that made the mesh."""
    dofs, mesh = V.dofmap.list, V.mesh
    order = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=np.int64)
    if dofs.shape[1] == 1:
        order[dofs[:, 0]] = mesh.topology.original_cell_index
    else:
        order[dofs] = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
    return order


def function(V, values):
    """A Function from a callable of the coordinates, or from values in input order."""
    u = dolfinx.fem.Function(V)
    if callable(values):
        u.interpolate(values)
    else:
        u.x.array[:] = np.asarray(values)[input_order(V)]
    return u


def gathered(u):
    """All values of u in input order, on every rank."""
    V = u.function_space
    owned = V.dofmap.index_map.size_local
    result = np.empty(V.dofmap.index_map.size_global)
    for order, values in V.mesh.comm.allgather((input_order(V)[:owned], u.x.array[:owned])):
        result[order] = values
    return result


def run_python(*arguments, ranks=1, env=None, timeout=300, cwd=None):
    """Run Python in new processes, under mpirun if `ranks` > 1."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    environment = os.environ | (env or {})
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=environment, cwd=cwd)


def reference_problem(case, comm=WORLD, **options):
    """The energy and the function of a case from tests/data."""
    V = space(make_mesh(case["points"], case["cells"], case["cell_type"], comm), case["element"])
    arguments = dict(case["kernel"])
    kernel = getattr(nl, arguments.pop("name"))(**arguments)
    return nl.NonlocalEnergy(V, kernel, p=case["p"], **options), function(V, case["values"])
