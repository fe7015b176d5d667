"""A study of the user's own meshes, functions and kernels."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import fe_nonlocal as nl
from fe_nonlocal._study.output import pictures

from support import ROOT

WORLD = MPI.COMM_WORLD
DAMPING = 1 / (1 + 4 * 0.02 * math.pi**2)
COSINE = {"p": 2, "alpha": 0.02, "n": (4, 8), "rtol": 1e-10}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(pictures, "draw_errors", lambda *arguments: None)
    monkeypatch.setattr(pictures, "draw_minimizers", lambda *arguments: None)


def cosine(x):
    return np.cos(np.pi * x[0]) * np.cos(np.pi * x[1])


def damped(x):
    return DAMPING * cosine(x)


def square(n, comm=WORLD):
    return dolfinx.mesh.create_unit_square(comm, n, n)


def interpolated(formula, mesh, element=("Lagrange", 1)):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    u.interpolate(formula)
    return u


def outcome_of(folder, **arguments):
    (outcome,) = nl.run_studies([nl.Study(**arguments)], folder)
    assert outcome.solved
    return outcome


def numbers(outcome):
    keys = "horizon", "dofs", "energy", "reference_energy", "l2_error"
    return np.array([[getattr(level, key) for key in keys] for level in outcome.levels])


@pytest.mark.parallel
def test_own_objects_give_the_numbers_of_the_built_in_problem(shared_path):
    built_in = numbers(outcome_of(shared_path / "named", problem="cosine", kernel="tent", **COSINE))
    cubics = {"data": cosine, "exact": damped}
    cubics = {name: interpolated(given, square(12), ("Lagrange", 3)) for name, given in cubics.items()}
    for arguments, tolerance in (
        ({"data": cosine, "exact": damped, "kernel": nl.Tent(0.7)}, 1e-9),
        ({"data": cosine, "exact": damped, "kernel": lambda δ: nl.Radial(δ, lambda t: 1 - t)}, 1e-7),
        ({"mesh": square(4, MPI.COMM_SELF), "kernel": nl.Tent, **cubics}, 1e-3),
    ):
        own = outcome_of(shared_path / "own", **arguments, **COSINE)
        assert own.reference == "the exact solution"
        assert numbers(own) == pytest.approx(built_in, rel=tolerance)
        assert own.levels[0].reference_energy == pytest.approx((1 - DAMPING) / 8, rel=1e-5)


def test_the_energy_of_an_exact_solution_with_a_jump(tmp_path):
    def step(x):
        return 5.0 + (x[0] > 0.5)

    outcome = outcome_of(tmp_path, dim=1, data=step, exact=lambda x: 5.1 + 0.8 * (x[0] > 0.5), alpha=0.05)
    assert outcome.levels[0].reference_energy == pytest.approx(0.1**2 / 2 + 0.05 * 0.8, rel=1e-12)
    assert outcome.levels[-1].energy_error < 1e-6 and outcome.levels[-1].l1_error < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1)])
def test_a_function_is_denoised_on_its_own_mesh(shared_path, element):
    f = interpolated(lambda x: np.sin(40 * x[0] * x[1]), square(6), element)
    outcome = outcome_of(shared_path, data=f, n=(2, 3), alpha=0.01, reference="finest")
    assert outcome.element == f"P{element[1]}"
    direct = nl.minimize(nl.NonlocalEnergy(f.function_space, nl.Ball(1 / 3)), f, 0.01)
    assert outcome.levels[1].energy == pytest.approx(direct.energy, rel=1e-5)


def test_resuming_notices_what_has_changed_in_place(tmp_path, capsys):
    mesh = dolfinx.mesh.create_unit_interval(WORLD, 8)
    f, exact = (interpolated(lambda x: x[0] ** 2, mesh) for _ in range(2))
    knobs = {"slope": 1.0, "power": 1}

    def run(data):
        def kernel(delta):
            return nl.Radial(delta, lambda t: 1 - t ** knobs["power"])

        outcome = outcome_of(tmp_path, mesh=mesh, data=data, exact=exact, kernel=kernel, p=2, n=[4])
        return outcome.levels[0], capsys.readouterr().out

    before, _ = run(f)
    level, printed = run(f)
    assert level == before and "Resumed 1 of 1" in printed
    exact.x.array[:] += 1
    level, printed = run(f)
    assert "Resumed" in printed and level.l1_error == pytest.approx(1, abs=1e-9)
    f.x.array[3] += 1e-6
    assert "because the data changed" in run(f)[1]
    knobs["power"] = 2
    assert "because the kernel's profile changed" in run(f)[1]
    mesh.geometry.x[np.isclose(mesh.geometry.x[:, 0], 0.5), 0] += 0.01
    assert "because the mesh changed" in run(f)[1]
    for slope, report in (1, "the data changed"), (1, "Resumed"), (2, "the data changed"):
        knobs["slope"] = slope
        assert report in run(lambda x: knobs["slope"] * x[0])[1]


def test_none_stands_for_the_default():
    assert nl.Study(p=None, reference=None, rtol=None, quadrature=None) == nl.Study()


def unusable_arguments():
    mesh = square(2)
    f = interpolated(cosine, mesh)
    bent = nl.read_mesh(ROOT / "meshes" / "ball.msh")
    facets = dolfinx.mesh.locate_entities_boundary(bent, 2, lambda x: x[0] < 9)
    return [
        ("kernel", 0.1),
        ("kernel", f),
        ("kernel", nl.Power),
        ("kernel", nl.Fractional),
        ("kernel", nl.Kernel(0.1)),
        ("kernel", lambda delta: delta),
        ("kernel", lambda delta: nl.Ball(0.1)),
        ("mesh", f),
        ("mesh", f.function_space),
        ("mesh", dolfinx.mesh.create_submesh(bent, 2, facets)[0]),
        ("mesh", dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 2, dolfinx.mesh.CellType.prism)),
        ("data", mesh),
        ("data", np.zeros((4, 4))),
        ("data", 2 * f),
        ("data", ufl.SpatialCoordinate(mesh)[0]),
        ("data", interpolated(lambda x: x[:2], mesh, ("Lagrange", 1, (2,)))),
        ("data", interpolated(lambda x: np.nan * x[0], mesh)),
        ("data", lambda x: x[:, 0]),
        ("data", lambda x, y: x),
        ("data", lambda x: 1j * x[0]),
        ("exact", "u.vtu"),
        ("exact", lambda x: np.inf),
        ("exact", interpolated(cosine, dolfinx.mesh.create_unit_interval(WORLD, 4))),
        ("quadrature", "edges"),
        *((name, f) for name in ("name", "problem", "dim", "element", "n", "alpha", "levels", "field")),
        ("n", 8),
    ]


@pytest.mark.parallel
def test_what_cannot_be_used_is_refused_by_name_when_the_study_is_made():
    for name, value in unusable_arguments():
        with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
            nl.Study(**{name: value})
    for arguments, message in (
        ({"mesh": square(2), "dim": 3}, "mesh is 2D, dim is 3D"),
        ({"data": cosine, "problem": "cone"}, "only one"),
        ({"exact": cosine, "reference": "finest"}, "exact is the reference"),
        ({"kernel": nl.Tent(1), "exponent": 1}, "exponent"),
        ({"element": "P0", "quadrature": "vertices"}, "needs the element P1"),
    ):
        with pytest.raises(ValueError, match=message):
            nl.Study(**arguments)


@pytest.mark.parallel
def test_a_function_that_fails_on_part_of_the_domain_stops_all_ranks_before_any_solve(shared_path):
    quarter = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [0.5, 0.5]], [4, 4])
    for exact in interpolated(cosine, quarter), lambda x: np.where(x[0] + x[1] > 1.9, np.nan, 0):
        with pytest.raises(ValueError, match="exact is undefined or not finite"):
            outcome_of(shared_path / "out", exact=exact, **COSINE)
    assert not (shared_path / "out").exists()


def test_a_component_in_single_precision_serves_as_data(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(WORLD, 4, 4, dtype=np.float32)
    w = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,))), dtype=np.float32)
    w.interpolate(lambda x: np.array([100 * x[1], cosine(x)]))
    component = outcome_of(tmp_path, data=w.sub(1), p=2, n=[2], reference="finest")
    plain = outcome_of(tmp_path, data=interpolated(cosine, square(4)), p=2, n=[2], reference="finest")
    assert numbers(component) == pytest.approx(numbers(plain), rel=1e-5)
