"""Denoising a field on a mesh."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Literal

from mpi4py import MPI

import numpy as np

from fe_nonlocal._cli import console
from fe_nonlocal._cli.horizons import mesh_horizon
from fe_nonlocal._cli.inputs import DATA_SUFFIX
from fe_nonlocal._cli.mesh_inputs import COEFFICIENT, KNOWN, REGIONS, read_input
from fe_nonlocal._cli.mesh_priors import anisotropy_matrix, region_tags, stretch_of
from fe_nonlocal._energies.nonlocal_energy import NonlocalEnergy
from fe_nonlocal._formats.meshes import check_mesh_output, writable_name
from fe_nonlocal._formats.meshes.arrays import counted
from fe_nonlocal._formats.meshes.distribution import distribute_clean, gather
from fe_nonlocal._formats.meshes.msh import names_of_groups
from fe_nonlocal._formats.meshes.writing import check_names, check_shapes, write_contents
from fe_nonlocal._kernels import Kernel
from fe_nonlocal._parallel import failing_together
from fe_nonlocal._plotting import plot
from fe_nonlocal._solvers.minimize import minimize
from fe_nonlocal._solvers.result import Monitor, Result

_MOST_CELLS_FOR_THE_CELL_RULE = 10_000


class MeshJob:
    """Making one reads the inputs and checks the output, which must be none of `sources`.

    The solve may be on pieces of the file's cells, or on only some of them. Rank 0 knows how they relate, and
    writes the result on the cells that came in.
    """

    def __init__(self, args: argparse.Namespace, sources: list[Path], comm: MPI.Comm) -> None:
        if args.psf is not None:
            raise ValueError(
                f"cannot deblur {args.input}: deblur takes pictures, volumes and signals, not meshes"
            )
        if args.debias:
            raise ValueError(f"--debias applies only to arrays, and {args.input} is a mesh")
        if args.alpha is None and args.fidelity != "l2":
            raise ValueError(f"--fidelity {args.fidelity} needs --alpha on a mesh, such as {args.input}")
        self.args = args
        check_mesh_output(args.output, inputs=sources, comm=comm)
        cleaned = None
        description = None
        with failing_together(comm):
            if comm.rank == 0:
                self._input = read_input(args)
                cleaned = self._input.cleaned
                check_shapes(args.output, cleaned.whole.contents)
                written = writable_name(self._input.name)
                check_names(args.output, [written, written + DATA_SUFFIX])
                self._announce_output()
                description = self._describe()
        self.description: str = comm.bcast(description)
        functions = distribute_clean(cleaned, comm).functions
        self.weights = functions.pop(KNOWN, None)
        self.coefficient = functions.pop(COEFFICIENT, None)
        self.regions = region_tags(functions.pop(REGIONS)) if REGIONS in functions else None
        self.anisotropy = None if args.anisotropy is None else anisotropy_matrix(args.anisotropy)
        (self.f,) = functions.values()
        self.quadrature = self._choose_quadrature()
        if self.quadrature == "vertices":
            self.description += ", in pairs of vertices"

    def _choose_quadrature(self) -> Literal["cells", "vertices"]:
        args = self.args
        V = self.f.function_space
        is_point_data = V.ufl_element().degree == 1
        if args.quadrature == "vertices" and not is_point_data:
            raise ValueError(f"--quadrature vertices needs point data, and {args.input} has cell data")
        count = V.mesh.topology.index_map(V.mesh.topology.dim).size_global
        is_slow_on_cells = is_point_data and args.p != 2 and count > _MOST_CELLS_FOR_THE_CELL_RULE
        if args.quadrature is None and args.horizon is None and is_slow_on_cells:
            console.notice(
                f"on {count:,} cells the energy is summed over pairs of vertices, which is far faster; "
                "--quadrature cells integrates over the cells"
            )
            return "vertices"
        return args.quadrature or "cells"

    def _announce_output(self) -> None:
        name = self._input.name
        cleaned = self._input.cleaned
        output = self.args.output
        if writable_name(name) != name:
            console.notice(f"the field {name!r} is written as {writable_name(name)!r}")
        data = cleaned.whole.contents.fields[name]
        if cleaned.is_split and data.on_cells:
            console.notice(f"{output} gets the cells that came in, each with the mean of its pieces")
        everywhere = np.ones(len(cleaned.mesh.fields[name].values), dtype=bool)
        if unchanged := len(data.values) - cleaned.count_whole(everywhere, data.on_cells):
            where = "of degenerate cells" if self.args.domain is None else "outside the domain's cells"
            console.notice(f"{output} keeps {counted(unchanged, 'value')} {where} unchanged")
        # An earlier result's copy of its data gives way to the new one.
        lost = [
            other
            for other in self._input.other_fields
            if not _is_carried(other) and other != name + DATA_SUFFIX
        ]
        fields = [f"the field{'s' * (len(lost) > 1)} {', '.join(map(repr, lost))}"] if lost else []
        if output.suffix.lower() != ".msh" and names_of_groups(cleaned.whole.contents):
            fields.append("the names of the physical groups, which only .msh holds")
        if left_out := cleaned.whole.left_out + fields:
            console.notice(f"{output} leaves out {'; '.join(left_out)}")

    def _describe(self) -> str:
        name = self._input.name
        mesh = self._input.cleaned.mesh
        field = mesh.fields[name]
        places = (
            f"{mesh.shape.name} cells (P0)" if field.on_cells else f"points of {mesh.shape.name} cells (P1)"
        )
        components = f" of {len(field.columns)} components" if field.is_vector else ""
        text = f"field {name!r}{components} on {len(field.values):,} {places}"
        if KNOWN not in mesh.fields:
            return text
        return f"{text}, {np.count_nonzero(mesh.fields[KNOWN].values == 0):,} missing"

    def default_horizon(self) -> float:
        stretch = None if self.anisotropy is None else stretch_of(self.f.function_space, self.anisotropy)
        return mesh_horizon(self.f, stretch, self.quadrature, self.args.kernel)

    def solve(self, kernel: Kernel, monitor: Monitor) -> Result:
        args = self.args
        R = NonlocalEnergy(
            self.f.function_space,
            kernel,
            args.p,
            coefficient=self.coefficient,
            regions=self.regions,
            anisotropy=self.anisotropy,
            quadrature=self.quadrature,
        )
        return minimize(
            R,
            self.f,
            args.alpha,
            args.rtol,
            weights=self.weights,
            bounds=args.bounds,
            fidelity=args.fidelity,
            sigma=args.sigma,
            monitor=monitor,
        )

    def write(self, result: Result) -> None:
        gathered = gather({"u": result.u})
        with failing_together(self.f.function_space.mesh.comm):
            if gathered is not None:
                name = self._input.name
                whole = self._input.cleaned.whole.contents
                fields = {
                    writable_name(name): self._input.cleaned.on_whole_cells(
                        gathered.fields["u"].values, name
                    ),
                    writable_name(name) + DATA_SUFFIX: whole.fields[name],
                }
                tags = {
                    tag: field
                    for tag, field in whole.fields.items()
                    if _is_carried(tag) and tag not in fields
                }
                write_contents(self.args.output, replace(whole, fields=fields | tags))

    def draw(self, result: Result) -> None:
        data = self.f.copy()
        if self.weights is not None:
            data.x.array[np.repeat(self.weights.x.array == 0, data.function_space.dofmap.bs)] = np.nan
        plot({"data": data, "result": result.u}, self.args.plot)


def _is_carried(name: str) -> bool:
    """Whether a field goes on to the output. Gmsh's tags do, since every reader knows them as labels."""
    return name.startswith("gmsh:")
