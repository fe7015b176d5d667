"""The accuracy table, against reference values and closed forms."""

import math

import numpy as np
import pytest
from closed_forms import jump_energy, ramp_energy

import fe_nonlocal as nl

from support import (
    box_mesh_arrays,
    box_space,
    function,
    make_mesh,
    promised,
    reference,
    reference_problem,
    space,
)

CASES = reference("energies")
DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def levels(case):
    return promised(case["element"], case["cell_type"], case["p"])


@pytest.mark.parallel
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_value(case):
    R, u = reference_problem(case)
    assert R(u) == pytest.approx(case["value"], rel=levels(case)[0])


@pytest.mark.parametrize("case", [case for case in CASES if levels(case)[1]], ids=lambda case: case["name"])
def test_reference_value_on_request(case):
    accuracy = levels(case)[1]
    R, u = reference_problem(case, accuracy=accuracy)
    assert R(u) == pytest.approx(case["value"], rel=accuracy)


KERNELS = {
    "ball": nl.Ball,
    "box": nl.Box,
    "tent": nl.Tent,
    "gaussian": nl.Gaussian,
    "power": lambda horizon: nl.Power(horizon, 0.7),
    "ring": lambda horizon: nl.Radial(horizon, lambda t: 1.0 if 0.3 < t < 0.6 else 0.0),
    "kink": lambda horizon: nl.Radial(horizon, lambda t: min(1.0, 2 - 2 * t)),
    "dome": lambda horizon: nl.Radial(horizon, lambda t: math.sqrt(1 - t * t)),
}


def jump(x):
    return 1.0 * (x[0] > 0.5)


@pytest.mark.parametrize("horizon", [1e-4, 0.11, 0.45])
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("cell_type", DIMENSION)
def test_jump_on_p0(cell_type, name, horizon):
    dim, kernel = DIMENSION[cell_type], KERNELS[name](horizon)
    V = box_space(cell_type, "P0", 4 if dim == 3 else 6, jitter=0.0 if cell_type == "hexahedron" else 0.2)
    value = nl.NonlocalEnergy(V, kernel)(function(V, jump))
    assert value == pytest.approx(jump_energy(kernel, dim, 1), rel=promised("P0", cell_type, 1, kernel)[0])


@pytest.mark.parametrize("horizon", [1e-4, 0.11, 0.9])
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("p", [1.3, 2])
@pytest.mark.parametrize("cell_type", ["interval", "triangle", "tetrahedron"])
def test_ramp_on_p1(cell_type, p, name, horizon):
    dim, kernel = DIMENSION[cell_type], KERNELS[name](horizon)
    V = box_space(cell_type, "P1", 2 if dim == 3 else 4, jitter=0.2)
    value = nl.NonlocalEnergy(V, kernel, p)(function(V, lambda x: x[0]))
    assert value == pytest.approx(ramp_energy(kernel, dim, p), rel=promised("P1", cell_type, p, kernel)[0])


@pytest.mark.parametrize("kind", [nl.Ball, nl.Box])
@pytest.mark.parametrize("cell_type", DIMENSION)
def test_jump_close_to_infinite_energy(cell_type, kind):
    dim, kernel = DIMENSION[cell_type], kind(0.3)
    V = box_space(cell_type, "P0", 4, jitter=0.0 if cell_type == "hexahedron" else 0.2)
    for p in (dim, dim + 0.9):
        value = nl.NonlocalEnergy(V, kernel, p)(function(V, jump))
        assert value == pytest.approx(
            jump_energy(kernel, dim, p), rel=promised("P0", cell_type, p, kernel)[0]
        )


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("cell_type", ["interval", "triangle"])
def test_ramp_with_almost_all_mass_at_the_origin(cell_type, p):
    dim = DIMENSION[cell_type]
    kernel, V = nl.Power(0.4, dim - 0.05), box_space(cell_type, "P1", 6, jitter=0.2)
    value = nl.NonlocalEnergy(V, kernel, p)(function(V, lambda x: x[0]))
    assert value == pytest.approx(ramp_energy(kernel, dim, p), rel=promised("P1", cell_type, p)[0])


@pytest.mark.parametrize("horizon", [2.0, 1e9])
@pytest.mark.parametrize("kind", [nl.Ball, nl.Box])
def test_horizon_beyond_the_domain(kind, horizon):
    height = 1 / (math.pi if kind is nl.Ball else 4) / horizon**2
    V = box_space("triangle", "P1", 4, jitter=0.2)
    # The mean of cos² over all pairs of points of a square is ½.
    assert nl.NonlocalEnergy(V, kind(horizon), 2)(function(V, lambda x: x[0])) == pytest.approx(
        height / 2, rel=1e-9, abs=0
    )

    def inverse_distance(a, b):
        """∫∫ 1/|x − y| over an a × b rectangle."""
        d = math.hypot(a, b)
        return 2 / 3 * (a**3 + b**3 - d**3) + 2 * a * b * (a * math.asinh(b / a) + b * math.asinh(a / b))

    V = box_space("triangle", "P0", 4, jitter=0.2)
    across = inverse_distance(1, 1) - 2 * inverse_distance(0.5, 1)
    assert nl.NonlocalEnergy(V, kind(horizon))(function(V, jump)) == pytest.approx(
        height * across, rel=1e-9, abs=0
    )


@pytest.mark.parametrize("tilt", [1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3])
@pytest.mark.parametrize("kind", [nl.Ball, nl.Box, lambda horizon: nl.Power(horizon, 0.8)])
def test_nearly_parallel_edges(kind, tilt):
    kernel = kind(0.4)
    V = box_space("triangle", "P0", 6, jitter=tilt)
    assert nl.NonlocalEnergy(V, kernel)(function(V, jump)) == pytest.approx(
        jump_energy(kernel, 2, 1), rel=1e-9
    )
    V = space(V.mesh, "P1")
    value = nl.NonlocalEnergy(V, kernel, 2)(function(V, lambda x: x[0]))
    assert value == pytest.approx(ramp_energy(kernel, 2, 2), rel=1e-7)


@pytest.mark.parametrize("grading", [3, 8])
@pytest.mark.parametrize("cell_type", ["interval", "triangle", "quadrilateral", "hexahedron"])
@pytest.mark.parametrize("kind", [nl.Ball, nl.Box])
def test_thin_cells_at_the_jump(kind, cell_type, grading):
    """Aspect ratios reach 16 and 16,000."""
    dim, kernel = DIMENSION[cell_type], kind(0.3)
    points, cells = box_mesh_arrays(cell_type, 4 if dim == 3 else 8, jitter=0.0 if dim == 3 else 0.1)
    points[:, 0] = 0.5 + np.sign(points[:, 0] - 0.5) * abs(2 * points[:, 0] - 1) ** grading / 2
    mesh = make_mesh(points, cells, cell_type)
    V = space(mesh, "P0")
    value = nl.NonlocalEnergy(V, kernel)(function(V, jump))
    assert value == pytest.approx(jump_energy(kernel, dim, 1), rel=promised("P0", cell_type, 1)[0])


def test_box_kernel_on_turned_voxels_agrees_with_tetrahedra():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    values = []
    for cell_type in ("hexahedron", "tetrahedron"):
        points, cells = box_mesh_arrays(cell_type, 2)
        V = space(make_mesh(points @ turn, cells, cell_type), "P0")
        values.append(
            nl.NonlocalEnergy(V, nl.Box(0.4), accuracy=2e-4)(function(V, jump(points[cells].mean(axis=1).T)))
        )
    assert values[0] == pytest.approx(values[1], rel=2e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("p", [1, 1.5, 2, 6])
@pytest.mark.parametrize("kind", [nl.Tent, nl.Box])
def test_constant_is_the_energy_of_a_unit_slope(kind, p, dim):
    V = box_space(["interval", "triangle", "tetrahedron"][dim - 1], "P1", 1)
    constant = nl.NonlocalEnergy(V, kind(0.1), p, accuracy=0.1).constant
    assert constant == pytest.approx(ramp_energy(kind(1e-13), dim, p), rel=1e-9)


def test_a_default_accuracy_that_is_out_of_reach_is_refused():
    roof = make_mesh([(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 1)], [(0, 1, 2), (1, 2, 3)], "triangle")
    with pytest.raises(ValueError, match=r"accuracy=0\.002 is out of reach .* ask for 4e-03"):
        nl.NonlocalEnergy(space(roof, "P1"), nl.Ball(0.1), p=30)
