"""Invariances, matrices, derivatives, surfaces and the stencil."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from closed_forms import jump_energy
from scipy import integrate
from scipy.spatial import ConvexHull, Delaunay

import fe_nonlocal as nl
from fe_nonlocal._assembly.build import Request, by_rule
from fe_nonlocal._assembly.priors import Priors
from fe_nonlocal._assembly.regularizers.pairs import weight_matrix
from fe_nonlocal._assembly.tasks import describe
from fe_nonlocal._energies.base import discretization

from support import (
    WORLD,
    box_mesh_arrays,
    box_space,
    dense,
    function,
    gathered,
    integral,
    make_mesh,
    random_function,
    space,
)

SPACES = [
    ("interval", "P0", 1),
    ("interval", "P1", 1.5),
    ("triangle", "P0", 1),
    ("triangle", "P1", 1),
    ("triangle", "P1", 2),
    ("quadrilateral", "P0", 1.5),
    ("hexahedron", "P0", 1),
    ("tetrahedron", "P0", 1),
    ("tetrahedron", "P1", 2),
]


def energy(points, cells, values, cell_type, element, kernel, p, comm=WORLD):
    V = space(make_mesh(points, cells, cell_type, comm), element)
    return nl.NonlocalEnergy(V, kernel, p)(function(V, values))


def rough_case(cell_type, element):
    n = 3 if cell_type.endswith("hedron") else 6
    points, cells = box_mesh_arrays(cell_type, n, jitter=0.0 if cell_type == "hexahedron" else 0.2)
    return points, cells, np.random.default_rng(3).normal(size=len(cells if element == "P0" else points))


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type, element, p", SPACES)
def test_invariance(cell_type, element, p):
    points, cells, values = rough_case(cell_type, element)
    dim, rng, what = points.shape[1], np.random.default_rng(5), (cell_type, element)
    expected = energy(points, cells, values, *what, nl.Tent(0.4), p, MPI.COMM_SELF)

    is_sampled = cell_type == "tetrahedron" or (*what, p) == ("triangle", "P1", 1)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    # The sampled rules orient a cell with equal sides by the axes, and interpolate the kernel's mass.
    turned = energy(points @ turn, cells, values, *what, nl.Tent(0.4), p)
    assert turned == pytest.approx(expected, rel=2e-4 if cell_type == "tetrahedron" else 1e-9)

    new_points, new_cells = rng.permutation(len(points)), rng.permutation(len(cells))
    renumbered = np.argsort(new_points)[cells[new_cells, ::-1]]
    shuffled = values[new_cells if element == "P0" else new_points]
    assert energy(points[new_points], renumbered, shuffled, *what, nl.Tent(0.4), p) == pytest.approx(
        expected, rel=1e-9
    )

    small = energy(1e-6 * points, cells, values, *what, nl.Tent(0.4e-6), p)
    assert small == pytest.approx(expected * 1e-6 ** (dim - p), rel=1e-7 if is_sampled else 1e-9, abs=0)
    # The offset itself rounds the coordinates by 1e-10.
    assert energy(points + 1e6, cells, values + 1e6, *what, nl.Tent(0.4), p) == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.parametrize("seed", range(2))
def test_the_numbering_of_tetrahedra_does_not_change_the_quadrature(seed):
    """Each rank has its own numbering. The error of the Gauss rules on the boundary is about 1e-9."""
    points, cells, values = rough_case("tetrahedron", "P1")
    rng = np.random.default_rng(seed)
    new_points, new_cells = rng.permutation(len(points)), rng.permutation(len(cells))
    rest = ("tetrahedron", "P1", nl.Tent(0.4), 2)
    renumbered = np.argsort(new_points)[cells[new_cells, ::-1]]
    found = energy(points[new_points], renumbered, values[new_points], *rest)
    assert found == pytest.approx(energy(points, cells, values, *rest), rel=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("element, p", [("P0", 1), ("P0", 1.7), ("P1", 2)])
@pytest.mark.parametrize("kind", [nl.Ball, nl.Box])
def test_splitting_cells_into_slivers_changes_nothing(kind, element, p, seed):
    rng = np.random.default_rng(seed)
    points = rng.random((14, 2))
    cells = Delaunay(points).simplices[2:]  # and so not convex
    used, cells = np.unique(cells, return_inverse=True)
    points, kernel = points[used], kind(10 ** rng.uniform(-1.5, 0))
    values = rng.normal(size=len(cells if element == "P0" else points))
    position = 10 ** rng.uniform(-4, 0, (len(cells), 3))
    position /= position.sum(axis=1, keepdims=True)
    inner = len(points) + np.arange(len(cells))
    split = np.vstack([np.column_stack([cells[:, k], cells[:, k - 1], inner]) for k in range(3)])
    more = np.vstack([points, np.einsum("ck,ckd->cd", position, points[cells])])
    same = np.tile(values, 3) if element == "P0" else np.r_[values, (position * values[cells]).sum(axis=1)]
    expected = energy(points, cells, values, "triangle", element, kernel, p)
    tolerance = 1e-9 if element == "P0" else 1e-7
    assert energy(more, split, same, "triangle", element, kernel, p) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parallel
@pytest.mark.parametrize("gap", [0, 0.1])
@pytest.mark.parametrize("cell_type", ["interval", "triangle", "tetrahedron"])
def test_cells_interact_across_a_gap(cell_type, gap):
    """Two blocks, with values 0 and 1: on P0 and on P1 that is the same function."""
    points, cells = box_mesh_arrays(cell_type, 2, jitter=0.2)
    dim, kernel = points.shape[1], nl.Ball(0.45)
    half = points * [0.5, 1, 1][:dim]
    both, cells = np.vstack([half, half + [0.5 + gap, 0, 0][:dim]]), np.vstack([cells, cells + len(points)])
    p0 = energy(both, cells, np.repeat([0, 1], len(cells) // 2), cell_type, "P0", kernel, 1)
    if dim == 1:
        exact = (0.45 - gap - (gap * math.log(0.45 / gap) if gap else 0)) / 0.45
        assert p0 == pytest.approx(exact, rel=1e-9)
    elif gap == 0:
        assert p0 == pytest.approx(jump_energy(kernel, dim, 1), rel=1e-9 if dim == 2 else 2e-3)
    steps = np.repeat([0, 1], len(points))
    # Values that jump within P1 are outside what the sampled rules are tuned for.
    assert energy(both, cells, steps, cell_type, "P1", kernel, 1) == pytest.approx(
        p0, rel=1e-4 if dim == 1 else 3e-2
    )
    if dim == 2:
        p0 = energy(both, cells, np.repeat([0, 1], len(cells) // 2), cell_type, "P0", kernel, 2)
        assert energy(both, cells, steps, cell_type, "P1", kernel, 2) == pytest.approx(p0, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("kernel", [nl.Ball(0.25), nl.Box(0.3), nl.Gaussian(0.6)], ids=repr)
@pytest.mark.parametrize("cell_type", ["interval", "quadrilateral", "hexahedron"])
def test_stencil_equals_the_general_path(cell_type, kernel):
    points, cells = box_mesh_arrays(cell_type, 4)
    V = space(make_mesh(points * [1, 0.7, 1.2][: points.shape[1]], cells, cell_type), "P0")
    R = nl.NonlocalEnergy(V, kernel, 1.5)
    described, regularizer = discretization(R)
    assert regularizer.grid is not None
    listed = by_rule(Request(Priors(described), kernel, describe(described, kernel, 1.5, None)))
    general = dense(weight_matrix(listed.layout, listed.pairs), V)
    np.testing.assert_allclose(dense(R.matrix(), V), general, atol=1e-10 * general.max())


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell_type, element, p", [case for case in SPACES if case[1] == "P0" or case[2] == 2]
)
def test_matrix_gives_the_energy(cell_type, element, p):
    points, cells, values = rough_case(cell_type, element)
    V = space(make_mesh(points, cells, cell_type), element)
    for R in [nl.NonlocalEnergy(V, nl.Ball(0.4), p), nl.LocalEnergy(V, 1 if element == "P0" else 2)]:
        matrix = dense(R.matrix(), V)
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-14 * matrix.max())
        if element == "P0":
            assert matrix.min() == 0 and not matrix.diagonal().any()
            value = np.sum(matrix * abs(values[:, None] - values) ** R.p)
        else:
            assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(0, abs=1e-12 * matrix.max())
            value = values @ matrix @ values
        assert R(function(V, values)) == pytest.approx(value, rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_local_total_variation_is_the_facet_integral(cell_type):
    kind = dolfinx.mesh.CellType[cell_type]
    dim = dolfinx.mesh.cell_dim(kind)
    create = [
        dolfinx.mesh.create_unit_interval,
        dolfinx.mesh.create_unit_square,
        dolfinx.mesh.create_unit_cube,
    ]
    V = space(create[dim - 1](WORLD, *[5, 3, 2][:dim], *[kind][: dim - 1]), "P0")
    u = random_function(V)
    expected = WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(abs(ufl.jump(u)) * ufl.dS)))
    assert nl.LocalEnergy(V)(u) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "element, p, smoothing, local",
    [
        ("P0", 1, 0.3, False),
        ("P0", 2.5, 0, False),
        ("P1", 1, 0.5, False),
        ("P1", 1.5, 0.1, False),
        ("P1", 2, 0, False),
        ("P1", 4, 0, False),
        ("P1", 1, 0.5, True),
        ("P1", 3, 0, True),
    ],
)
def test_taylor_remainders_have_second_and_third_order(element, p, smoothing, local):
    V = box_space("triangle", element, 4, jitter=0.2)
    R = nl.LocalEnergy(V, p) if local else nl.NonlocalEnergy(V, nl.Ball(0.4), p, accuracy=0.02)
    u, v = random_function(V, 1), random_function(V, 2)
    slope = R.gradient(u, smoothing=smoothing).dot(v.x.petsc_vec)
    bend = gathered(v) @ dense(R.hessian(u, smoothing=smoothing), V) @ gathered(v)
    steps = np.array([1e-3, 5e-4])
    values = [R(function(V, gathered(u) + step * gathered(v)), smoothing=smoothing) for step in (0, *steps)]
    first = np.array(values[1:]) - values[0] - steps * slope
    second = first - steps**2 * bend / 2
    assert math.log2(first[0] / first[1]) == pytest.approx(2, abs=0.05)
    if p == 2:
        assert abs(second).max() < 1e-13 * values[0]
    else:
        assert math.log2(second[0] / second[1]) == pytest.approx(3, abs=0.2)


@pytest.mark.parallel
def test_local_energy_is_the_integral_of_the_gradient():
    V = box_space("triangle", "P1", 5, jitter=0.2)
    u = random_function(V)
    assert nl.LocalEnergy(V, 3)(u) == pytest.approx(
        integral(ufl.inner(ufl.grad(u), ufl.grad(u)) ** 1.5), rel=1e-12
    )


@pytest.mark.parallel
@pytest.mark.parametrize("element, p", [("P0", 1), ("P1", 2)])
def test_flat_surface_is_a_plane_mesh(element, p):
    points, cells, values = rough_case("triangle", element)
    tilted = (
        np.pad(points, ((0, 0), (0, 1))) @ np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] + 3
    )
    expected = energy(points, cells, values, "triangle", element, nl.Ball(0.3), p)
    assert energy(tilted, cells, values, "triangle", element, nl.Ball(0.3), p) == pytest.approx(
        expected, rel=1e-11
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    "kernel, p",
    [(nl.Ball(0.02), 1), (nl.Ball(0.3), 1), (nl.Tent(0.5), 2), (nl.Power(0.2, 1.2), 1.5)],
    ids=repr,
)
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_barely_bent_surface_agrees_with_the_plane(cell_type, kernel, p):
    points, cells, values = rough_case(cell_type, "P0")
    bent = np.column_stack([points, 1e-6 * np.sin(5 * points[:, 0])])
    expected = energy(points, cells, values, cell_type, "P0", kernel, p)
    assert energy(bent, cells, values, cell_type, "P0", kernel, p) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("p", [1, 2])
def test_p1_on_a_barely_bent_surface_agrees_with_the_plane(p):
    points, cells, values = rough_case("triangle", "P1")
    V = space(make_mesh(points, cells, "triangle"), "P1")
    expected = nl.NonlocalEnergy(V, nl.Ball(0.3), p, accuracy=1e-5)(function(V, values))
    bent = np.column_stack([points, 1e-6 * np.sin(5 * points[:, 0])])
    assert energy(bent, cells, values, "triangle", "P1", nl.Ball(0.3), p) == pytest.approx(expected, rel=2e-3)


def test_surface_accuracy_on_request():
    points, cells, values = rough_case("triangle", "P0")
    V = space(make_mesh(np.column_stack([points, 1e-6 * np.sin(5 * points[:, 0])]), cells, "triangle"), "P0")
    value = nl.NonlocalEnergy(V, nl.Ball(0.3), accuracy=1e-6)(function(V, values))
    assert value == pytest.approx(energy(points, cells, values, "triangle", "P0", nl.Ball(0.3), 1), rel=1e-6)


@pytest.mark.parametrize("angle", [0.5, math.pi / 2, 2.5])
def test_folded_sheet_uses_straight_distances(angle):
    points, cells = box_mesh_arrays("triangle", 4, jitter=0.2)
    s, delta = points[:, 0] - 0.5, 0.2
    folded = np.column_stack(
        [np.where(s > 0, s, -s * math.cos(angle)), points[:, 1], np.where(s > 0, 0, -s * math.sin(angle))]
    )

    # At distances ρ(cos ψ, sin ψ) from the fold, two points are ρ·stretch(ψ) apart across it.
    def across(d):
        along = math.sqrt(delta**2 - d**2)
        return 2 * d * (math.asinh(along / d) - (delta - d))

    stretch = integrate.quad(lambda psi: 1 / (1 - math.sin(2 * psi) * math.cos(angle)), 0, math.pi / 2)[0]
    exact = 2 / (math.pi * delta**2) * stretch * integrate.quad(across, 0, delta)[0]
    values = 1.0 * (points[cells, 0].mean(axis=1) > 0.5)
    assert energy(folded, cells, values, "triangle", "P0", nl.Ball(delta), 1) == pytest.approx(
        exact, rel=1e-4
    )


def test_hemisphere_has_about_the_length_of_the_equator():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    points = np.vstack(
        [points[abs(points[:, 2]) > 0.08], np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])]
    )
    cells = ConvexHull(points).simplices
    value = energy(
        points, cells, 1.0 * (points[cells, 2].mean(axis=1) > 0), "triangle", "P0", nl.Ball(0.2), 1
    )
    assert value / (2 / np.pi) == pytest.approx(2 * np.pi, rel=1e-2)


def test_coordinates_on_a_closed_surface_add_up_to_the_kernels_mass():
    """The squared quotients of x, y and z sum to 1, so their energies sum to ∫∫ φ. On a sphere, a ball of
    radius δ cuts out the area πδ², as in the plane."""
    k = np.arange(400) + 0.5
    height, angle = 1 - k / 200, math.pi * (1 + math.sqrt(5)) * k
    points = np.column_stack(
        [np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height]
    )
    hull = ConvexHull(points)
    V = space(make_mesh(points, hull.simplices, "triangle"), "P1")
    R = nl.NonlocalEnergy(V, nl.Ball(0.8), 2)
    assert sum(R(function(V, column)) for column in points.T) == pytest.approx(hull.area, rel=2e-3)
