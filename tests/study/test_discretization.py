"""The study's meshes and integrals, against independent values."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from fe_nonlocal._study.discretization import meshes, parts
from fe_nonlocal._study.discretization.evaluation import evaluated
from fe_nonlocal._study.discretization.integration import Quadrature
from fe_nonlocal._study.discretization.refinement import refined, simplicial
from fe_nonlocal._study.problems import PROBLEMS

from support import box_mesh_arrays, make_mesh

SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD


def corners_of(mesh):
    part = parts.own_cells(mesh)
    return meshes.coordinates(part)[part.cells]


def cell_volumes(mesh):
    corners = corners_of(mesh)
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(mesh.topology.dim)


def on_cells(mesh, values):
    u = dolfinx.fem.Function(parts.space_on(mesh, "P0"))
    u.x.array[:] = values
    return u


def shapes(mesh):
    corners = corners_of(mesh)
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    return cell_volumes(mesh) / longest**mesh.topology.dim


@pytest.mark.parametrize("dim, h", [(2, 1), (2, 0.11), (2, 0.05), (2, 0.013), (3, 0.25), (3, 0.06)])
def test_round_meshes_conform_and_have_no_slivers(dim, h):
    mesh = meshes.round_mesh(dim, h, SELF)
    radii = np.linalg.norm(corners_of(mesh), axis=2)
    assert not ((radii.min(axis=1) < 0.25 - 1e-12) & (radii.max(axis=1) > 0.25 + 1e-12)).any()
    assert np.linalg.norm(meshes.boundary_points(mesh), axis=1) == pytest.approx(0.5)
    regular = {2: math.sqrt(3) / 4, 3: math.sqrt(2) / 12}[dim]
    assert shapes(mesh).min() / regular > {2: 0.35, 3: 0.1}[dim]
    assert 1 - 2 * h**2 < cell_volumes(mesh).sum() / (math.pi / (2 * dim)) < 1


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_refinement_tiles_the_mesh(dim):
    fine = refined(refined(meshes.grid([2] * dim, [1] * dim, SELF)))
    assert cell_volumes(fine) == pytest.approx(1 / (8**dim * math.factorial(dim)))
    assert len(meshes.boundary_points(fine)) == 9**dim - 7**dim


@pytest.mark.parallel
@pytest.mark.parametrize("jitter", [0, 0.3])
def test_hexahedra_in_any_orientation_are_cut_into_a_conforming_mesh(jitter):
    points, cells = box_mesh_arrays("hexahedron", 3, jitter)
    random = np.random.default_rng(0)
    cells = np.take_along_axis(cells, np.arange(8) ^ random.integers(8, size=(27, 1)), axis=1)
    mesh = make_mesh(points @ np.linalg.qr(random.normal(size=(3, 3))).Q, cells, "hexahedron")
    for cut, n in (simplicial(mesh), 3), (refined(mesh), 6):
        cut.topology.create_connectivity(2, 3)
        assert WORLD.allreduce(len(dolfinx.mesh.exterior_facet_indices(cut.topology))) == 12 * n**2
        assert WORLD.allreduce(cell_volumes(cut).sum()) == pytest.approx(1)


MESH_MAKERS = {
    "refined ball": lambda comm: refined(meshes.round_mesh(3, 0.25, comm), (0.25, 0.5)),
    "refined disc": lambda comm: refined(meshes.round_mesh(2, 0.1, comm), (0.25, 0.5)),
    "two rings": lambda comm: meshes.round_mesh(2, 1, comm),
    "disc in bands": lambda comm: meshes.round_mesh(2, 0.013, comm),
    "pixels in slabs": lambda comm: meshes.grid([70, 50], [1, 2], comm),
    "refined voxels": lambda comm: refined(meshes.grid([2, 1, 2], [1, 2, 3], comm)),
    "refined intervals": lambda comm: refined(refined(meshes.round_mesh(1, 0.5, comm))),
    "from each rank's own": lambda comm: parts.renumbered(dolfinx.mesh.create_unit_square(SELF, 5, 4), comm),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", MESH_MAKERS)
def test_meshes_are_the_same_on_any_ranks(name):
    mesh = MESH_MAKERS[name](WORLD)
    together, h = parts.collected(mesh, {}), meshes.mean_edge_length(mesh)
    count = parts.cell_count(mesh)
    assert count < 1000 or len(parts.own_cells(mesh).cells) < 1.1 * count / WORLD.size
    if WORLD.rank == 0:
        serial = MESH_MAKERS[name](SELF)
        alone = parts.collected(serial, {})
        assert np.array_equal(together.points, alone.points) and np.array_equal(together.cells, alone.cells)
        assert h == meshes.mean_edge_length(serial) == pytest.approx(alone.mean_edge_length(), rel=1e-13)


@pytest.mark.parallel
def test_a_total_is_accurate_and_does_not_depend_on_the_order():
    random = np.random.default_rng(0)
    terms = random.normal(size=1000) * 10 ** random.uniform(-40, -30, 1000)
    together = parts.total(WORLD, random.permutation(terms)[WORLD.rank :: WORLD.size])
    assert together == parts.total(SELF, terms) == pytest.approx(math.fsum(terms), rel=1e-15, abs=0)


@pytest.mark.parametrize("dim, h, tolerance", [(2, 0.1, 0.002), (2, 0.015, 0.01), (3, 0.125, 0.05)])
def test_quadrature_sees_the_gap_between_polygon_and_circle(dim, h, tolerance):
    mesh, disc = meshes.round_mesh(dim, h, SELF), PROBLEMS["disc"]
    inside = np.linalg.norm(corners_of(mesh), axis=2).max(axis=1) < 0.25 + 1e-12
    gap = {2: math.pi / 16, 3: math.pi / 48}[dim] - cell_volumes(mesh)[inside].sum()
    rule = Quadrature(mesh, disc.interfaces)
    difference = rule.sample(disc.f) - rule.sample(on_cells(mesh, inside))
    assert rule.integral(np.abs(difference)) == pytest.approx(gap, rel=tolerance)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_projection_and_evaluation_keep_linear_functions(dim):
    def linear(x):
        return 1 + x @ np.arange(1.0, dim + 1)

    counts = [3, 4, 5][:dim]
    x = np.random.default_rng(WORLD.rank).uniform(size=(50, dim))
    centres = (np.floor(x * counts) + 0.5) / counts
    for element, expected in (("P0", centres), ("P1", x)):
        mesh = meshes.grid(counts, [1] * dim, WORLD, simplices=element == "P1")
        rule = Quadrature(mesh)
        u = rule.project(rule.sample(linear), parts.space_on(mesh, element))
        assert evaluated(u, x) == pytest.approx(linear(expected))


@pytest.mark.parallel
@pytest.mark.parametrize("cell, element", [("triangle", ("Lagrange", 3)), ("quadrilateral", ("DG", 2))])
def test_functions_of_higher_degree_are_evaluated_exactly(cell, element):
    def polynomial(x):
        return x[0] ** 2 * x[1] - x[1] ** 2

    mesh = dolfinx.mesh.create_unit_square(WORLD, 3, 4, dolfinx.mesh.CellType[cell])
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    u.interpolate(polynomial)
    x = np.random.default_rng(WORLD.rank).uniform(size=(50, 2))
    assert evaluated(u, x) == pytest.approx(polynomial(x.T), abs=1e-13)


@pytest.mark.parametrize("dim, h", [(2, 0.1), (3, 0.25)])
def test_refinement_makes_no_slivers_and_keeps_to_the_spheres(dim, h):
    def on_inner_sphere(mesh):
        return np.isclose(np.linalg.norm(mesh.geometry.x, axis=1), 0.25).sum()

    coarse = meshes.round_mesh(dim, h, SELF)
    assert shapes(refined(refined(coarse))).min() > 0.9 * shapes(coarse).min()
    fine = refined(coarse, spheres=(0.25, 0.5))
    assert np.linalg.norm(meshes.boundary_points(fine), axis=1) == pytest.approx(0.5)
    assert on_inner_sphere(fine) > 1.9 * on_inner_sphere(coarse)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_points_are_found_in_their_cells_in_any_units(dim, unit):
    mesh = meshes.round_mesh(dim, 0.2, SELF)
    mesh.geometry.x[:] *= unit
    numbers = np.arange(parts.cell_count(mesh))
    weights = np.random.default_rng(0).dirichlet(np.ones(dim + 1), size=len(numbers))
    x = np.einsum("sc,sci->si", weights, corners_of(mesh))
    assert np.array_equal(evaluated(on_cells(mesh, numbers), x), numbers)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_point_just_outside_gets_the_nearest_cell(unit):
    mesh = meshes.grid([3, 3], [3 * unit] * 2, SELF)
    pixels = on_cells(mesh, mesh.topology.original_cell_index)
    found = evaluated(pixels, unit * np.array([[-0.1, 1.5], [2.5, 3.01], [3.2, -0.3], [9, -1]]))
    np.testing.assert_array_equal(found, [1, 8, 6, np.nan])
