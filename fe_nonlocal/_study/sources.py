"""Where a study's data and meshes come from: a built-in problem, or the user's files and objects."""

import hashlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from fe_nonlocal._formats.arrays import read_array
from fe_nonlocal._formats.meshes import is_mesh_path, read_function, read_mesh
from fe_nonlocal._formats.meshes.distribution import distribute, gather
from fe_nonlocal._geometry.cells import cell_volumes
from fe_nonlocal._parallel import extremes, failing_together, on_root, require
from fe_nonlocal._study.discretization import meshes, parts
from fe_nonlocal._study.discretization.evaluation import Formula
from fe_nonlocal._study.discretization.integration import Quadrature
from fe_nonlocal._study.discretization.refinement import refined, simplicial
from fe_nonlocal._study.objects import GivenFunction, as_formula, check_mesh, is_path
from fe_nonlocal._study.problems import PROBLEMS, Limit, Problem
from fe_nonlocal._study.study import DEFAULT_DIM, Study, given_dimensions, given_functions, given_meshes

# A grid has at least two cells across.
_COARSEST_H = 0.5
# The default α for the user's data, in units of its contrast and its mesh size: it smooths over about a cell.
_RELATIVE_ALPHA = 0.1

type Refine = Callable[[Mesh], Mesh]


@dataclass(frozen=True)
class Source:
    """Data, and meshes of any size for them.

    Attributes:
        name: the problem's name, "function", or "data" for values that stay on their own mesh by default.
        mesh: makes a mesh whose size is near the given one, and of simplices if asked to. Collective. It
            also returns that size: a grid's spacing, or else the mean edge length.
        cell_count: about how many cells that mesh has, without making it.
        width: the longest side of the domain's bounding box.
        own_h: the size of the user's mesh, if there is one.
        digests: a hash of what the user gave, by what that is.
        element: the one that suits the data for p = 1.
    """

    name: str
    problem: Problem
    dim: int
    mesh: Callable[[float, bool], tuple[Mesh, float]]
    cell_count: Callable[[float], float]
    width: float = 1.0
    own_h: float | None = None
    digests: dict[str, str] = field(default_factory=dict)
    element: str = "P0"


def open_source(study: Study, comm: MPI.Comm) -> Source:
    """Collective."""
    for name, mesh in given_meshes(study).items():
        is_usable = mesh.comm.size == 1 or comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT)
        require(comm, is_usable, f"{name} is spread over other ranks than those that run the study")
    if is_path(study.data):
        source = _from_data_file(study, comm)
    elif study.mesh is not None:
        source = _on_own_mesh(study, comm)
    elif isinstance(study.data, Function):
        mesh, digests = _copied(study.data.function_space.mesh, comm)
        source = _of_values(study.data, study.p, mesh, refined, digests)
    else:
        source = _built_in(study, comm)
    if set(given_dimensions(study).values()) - {source.dim}:
        file = study.data if is_path(study.data) else study.mesh
        raise ValueError(f"{file} is {source.dim}D, which does not suit this study")
    return _with_functions(source, study, comm)


def _with_functions(source: Source, study: Study, comm: MPI.Comm) -> Source:
    """The user's data and exact solution, if any, in place of the problem's."""
    functions = given_functions(study)
    if "data" in functions:
        f, detail = _checked_formula("data", functions["data"], source, comm)
        name = "data" if source.name == "data" else "function"
        source = replace(source, name=name, problem=Problem(f, source.problem.alpha, detail=detail))
    if "exact" in functions:
        u, detail = _checked_formula("exact", functions["exact"], source, comm)
        problem = replace(source.problem, exact=lambda dim, p, alpha: Limit(u, None, detail=detail))
        source = replace(source, problem=problem)
    return source


def _checked_formula(name: str, given: GivenFunction, source: Source, comm: MPI.Comm) -> tuple[Formula, int]:
    """It is tried on a coarse mesh, so as to fail before any solve. Also returns a Function's cell count."""
    coarse, _ = source.mesh(source.own_h or _COARSEST_H, False)
    formula = as_formula(name, given, extremes(comm, coarse.geometry.x)[0], comm)
    Quadrature(coarse).sample(formula)
    return formula, parts.cell_count(given.function_space.mesh) if isinstance(given, Function) else 0


def _problem_name(study: Study, suits_disc: bool = True) -> str:
    """The given one, or a default. For the user's data it is "cosine", whose unit box and α they take."""
    return study.problem or ("disc" if suits_disc and study.p == 1 and study.data is None else "cosine")


def _built_in(study: Study, comm: MPI.Comm) -> Source:
    dim = study.dim or (3 if study.problem == "ball" else DEFAULT_DIM)
    name = _problem_name(study, suits_disc=dim > 1)
    problem = PROBLEMS[name]

    def mesh(h: float, simplices: bool) -> tuple[Mesh, float]:
        if problem.is_round:
            ball = meshes.round_mesh(dim, h, comm)
            return ball, meshes.mean_edge_length(ball)
        count = round(1 / min(h, _COARSEST_H))
        return meshes.grid([count] * dim, [1] * dim, comm, simplices), 1 / count

    per_box = math.factorial(dim) if problem.is_round else 1
    return Source(name, problem, dim, mesh, lambda h: per_box / h**dim)


def _on_own_mesh(study: Study, comm: MPI.Comm) -> Source:
    if isinstance(study.mesh, Mesh):
        mesh, digests = _copied(study.mesh, comm)
    else:
        path: Any = study.mesh
        zero, digests = _from_file(path, lambda: _zero_on(read_mesh(path, MPI.COMM_SELF)), comm)
        mesh = zero.function_space.mesh
    part = parts.own_cells(mesh)
    x = meshes.coordinates(part)
    low, high = extremes(comm, x)
    radii = np.linalg.norm(meshes.boundary_points(mesh), axis=1)
    is_ball = comm.allreduce(np.allclose(radii, meshes.OUTER_RADIUS), MPI.LAND)
    volume = parts.total(comm, cell_volumes("simplex", x[meshes.as_simplices(part).cells]))
    is_box = np.allclose(low, 0) and np.allclose([*high, volume], 1)
    name = _problem_name(study)
    problem = PROBLEMS[name]
    if not (is_ball if problem.is_round else is_box):
        problem = _moved_into_box(problem, (low + high) / 2, float((high - low).max()), study.p)
    spheres = (meshes.INNER_RADIUS, meshes.OUTER_RADIUS) if is_ball else ()
    return _refinable(name, problem, mesh, partial(refined, spheres=spheres), digests)


def _moved_into_box(problem: Problem, centre: np.ndarray, width: float, p: float) -> Problem:
    """The problem moved and scaled into another domain, where its closed form no longer holds."""

    def moved(formula: Formula, factor: float) -> Formula:
        return lambda x: factor * formula((x - centre) / width + (0 if problem.is_round else 0.5))

    interfaces = [moved(interface, width) for interface in problem.interfaces]
    return Problem(moved(problem.f, 1), problem.alpha * width**p, interfaces=interfaces)


def _from_data_file(study: Study, comm: MPI.Comm) -> Source:
    path: Any = study.data
    if is_mesh_path(path):
        f, digests = _from_file(path, lambda: read_function(path, study.field, MPI.COMM_SELF), comm)
        refine: Refine = refined
    else:
        values, lengths = on_root(comm, lambda: _read_grey(path, study.field))
        f = _zero_on(meshes.grid(values.shape, lengths, comm))
        f.x.array[:] = values.ravel()[parts.dof_numbers(f.function_space)]
        digests = {"the input file": _digest(np.array([*values.shape, *lengths]), values)}

        def refine(coarse: Mesh) -> Mesh:
            per_pixel = round((parts.cell_count(coarse) / values.size) ** (1 / values.ndim))
            return meshes.grid([2 * per_pixel * count for count in values.shape], lengths, comm)

    require(comm, np.isfinite(f.x.array).all(), f"{path} has NaN or infinite values")
    return _of_values(f, study.p, f.function_space.mesh, refine, digests)


def _of_values(f: Function, p: float, mesh: Mesh, refine: Refine, digests: dict[str, str]) -> Source:
    """For data that come on a mesh, with an α from their contrast. `mesh` is that of f, or a copy."""
    values = f.x.array[f.function_space.dofmap.list] if len(f.function_space.component()) else f.x.array
    low, high = extremes(mesh.comm, values.reshape(-1, 1))
    contrast = float(high[0] - low[0]) or 1.0
    alpha = float(f"{_RELATIVE_ALPHA * contrast ** (2 - p) * meshes.mean_edge_length(mesh) ** p:.2g}")
    source = _refinable("data", Problem(f, alpha), mesh, refine, digests)
    return replace(source, element=parts.element_of(f.function_space))


def _read_grey(path: str, column: str | None) -> tuple[np.ndarray, list[float]]:
    """The values, whose axis i runs along coordinate i, and the length of each axis."""
    file = read_array(path, field=column)
    values = file.values
    if file.channel_axis is not None:
        warnings.warn(f"{path}: the study takes the mean of the channels", stacklevel=2)
        values = values.mean(axis=file.channel_axis)
    if not 1 <= values.ndim <= 3:
        raise ValueError(f"{path} must have 1, 2 or 3 axes, but its shape is {values.shape}")
    lengths = np.multiply(values.shape, file.spacing or 1.0).tolist()
    # A picture's first row is its top.
    return (values[::-1].T, lengths[::-1]) if values.ndim == 2 else (values, lengths)


def _zero_on(mesh: Mesh) -> Function:
    return Function(parts.space_on(mesh, "P0"))


def _from_file(path: str, read: Callable[[], Function], comm: MPI.Comm) -> tuple[Function, dict[str, str]]:
    """The field that rank 0 reads, spread over the ranks in the file's numbering, and its digest."""
    plain = digest = None
    with failing_together(comm):
        if comm.rank == 0:
            u = read()
            if u.ufl_shape != ():
                raise ValueError(f"{path}: the study needs a scalar field; choose one with --field")
            check_mesh(path, u.function_space.mesh)
            plain = gather({"f": u})
            assert plain is not None
            digest = _digest(plain.points, plain.cells, plain.fields["f"].values)
    return distribute(plain, comm).functions["f"], {"the input file": comm.bcast(digest)}


def _copied(given: Mesh, comm: MPI.Comm) -> tuple[Mesh, dict[str, str]]:
    """In a numbering that depends neither on the ranks nor on how it was made, and its digest."""
    mesh = parts.renumbered(given, comm)
    plain = parts.collected(mesh, {})
    return mesh, {"the mesh": comm.bcast(_digest(plain.points, plain.cells))}


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _refinable(name: str, problem: Problem, base: Mesh, refine: Refine, digests: dict[str, str]) -> Source:
    """A source whose meshes are `base` and its refinements, each with half the h of the one before."""
    own_h = meshes.mean_edge_length(base)
    dim = base.topology.dim

    def halvings(h: float) -> int:
        return max(0, round(math.log2(own_h / h)))

    @cache
    def refinement(times: int, simplices: bool) -> Mesh:
        if simplices:
            return simplicial(refinement(times, False))
        return base if times == 0 else refine(refinement(times - 1, False))

    low, high = extremes(base.comm, base.geometry.x)
    return Source(
        name,
        problem,
        dim,
        mesh=lambda h, simplices: (refinement(halvings(h), simplices), own_h / 2 ** halvings(h)),
        cell_count=lambda h: parts.cell_count(base) * 2 ** (dim * halvings(h)),
        width=float((high - low).max()),
        own_h=own_h,
        digests=digests,
    )
