"""`solve_poisson` against exact solutions and a dense solver."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize

import fe_nonlocal as nl

from support import (
    WORLD,
    box_mesh_arrays,
    box_space,
    dense,
    function,
    gathered,
    integral,
    make_mesh,
    mass_matrix,
    random_function,
    space,
)


def on_collar(g, width):
    """u = g within `width` of the boundary of the unit box."""
    V = g.function_space
    dim = V.mesh.geometry.dim
    dofs = fem.locate_dofs_geometrical(V, lambda x: abs(x[:dim] - 0.5).max(axis=0) > 0.5 - width - 1e-9)
    return [fem.dirichletbc(g, dofs)]


@pytest.mark.parametrize("kernel", [nl.Ball(0.2), nl.Power(0.2, -2), nl.Tent(0.15)])
def test_a_cubic_is_reproduced_at_the_nodes_of_a_regular_mesh(kernel):
    V = box_space("triangle", "P1", 15)
    exact = function(V, lambda x: x[0] ** 2 * x[1] + x[1] ** 2)
    source = -2 * ufl.SpatialCoordinate(V.mesh)[1] - 2
    result = nl.solve_poisson(nl.NonlocalEnergy(V, kernel, 2), source, on_collar(exact, 0.2))
    assert result.converged and result.criterion == "gap" and result.iterations <= 2
    np.testing.assert_allclose(gathered(result.u), gathered(exact), atol=1e-8)


@pytest.mark.parametrize("element, p", [("P1", 2), ("P0", 2), ("P0", 1.5), ("P0", 2.5)])
@pytest.mark.parallel
@pytest.mark.many_messages
def test_minimum_agrees_with_a_dense_solver(element, p):
    V = box_space("triangle", element, 5, jitter=0.2)
    R = nl.NonlocalEnergy(V, nl.Ball(0.25), p)
    source = random_function(V, 1, 10)
    g = random_function(V, 2)
    bc = fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.25))
    result = nl.solve_poisson(R, source, [bc])

    free = gathered(function(V, lambda x: x[0] >= 0.25)) > 0
    load = dense(mass_matrix(V), V) @ gathered(source)
    matrix = dense(R.matrix(), V)
    W = (matrix if element == "P0" else -matrix / 2) / (p * R.constant)
    start = gathered(g)

    def objective(values):
        u = start.copy()
        u[free] = values
        t = u[:, None] - u
        gradient = 2 * p * (W * np.sign(t) * abs(t) ** (p - 1)).sum(axis=1) - load
        return (W * abs(t) ** p).sum() - load @ u, gradient[free]

    best = optimize.minimize(objective, start[free], jac=True, method="BFGS", tol=1e-10)
    u = gathered(result.u)
    assert result.converged and result.energy == pytest.approx(best.fun, rel=1e-9)
    assert result.energy == pytest.approx(objective(u[free])[0], rel=1e-12)
    np.testing.assert_allclose(u[free], best.x, atol=1e-5)
    np.testing.assert_array_equal(u[~free], start[~free])

    loose = nl.solve_poisson(R, source, [bc], 0.5, {"ksp_rtol": 0.1, "pc_type": "none"})
    assert loose.energy - best.fun <= loose.gap


@pytest.mark.parametrize("p", [1.1, 1.5, 3, 8])
def test_p_laplacian_on_an_interval(p):
    strength = 1e-3
    V = box_space("interval", "P1", 200)
    result = nl.solve_poisson(nl.LocalEnergy(V, p), strength, on_collar(fem.Function(V), 0))
    q = p / (p - 1)
    exact = gathered(function(V, lambda x: strength ** (q - 1) * (0.5**q - abs(x[0] - 0.5) ** q) / q))
    assert result.converged and result.criterion == "Newton decrement"
    np.testing.assert_allclose(gathered(result.u), exact, atol=1e-3 * exact.max())


@pytest.mark.parametrize("p", [1.3, 3])
def test_nonlocal_p_laplacian_tends_to_the_local_one(p):
    q = p / (p - 1)
    errors = []
    for n in (40, 160):
        V = box_space("interval", "P1", n)
        exact = function(V, lambda x: -(abs(x[0] - 0.5) ** q) / q)
        result = nl.solve_poisson(nl.NonlocalEnergy(V, nl.Ball(2 / n), p), 1.0, on_collar(exact, 2 / n))
        assert result.converged
        errors.append(integral((result.u - exact) ** 2) ** 0.5)
    assert errors[1] < errors[0] / 6


@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parallel
@pytest.mark.many_messages
def test_without_constraints_the_mean_is_zero(p):
    V = box_space("interval", "P1", 100)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    R = nl.LocalEnergy(V, p)
    result = nl.solve_poisson(R, 2 * x - 1)  # the flux is x − x²
    assert result.converged and abs(integral(result.u)) < 1e-14
    assert integral((result.u.dx(0) - (x - x**2) ** (1 / (p - 1))) ** 2) ** 0.5 < 5e-3
    with pytest.raises(ValueError, match="must integrate to zero"):
        nl.solve_poisson(R, 2 * x - 0.99)
    with pytest.warns(UserWarning, match="mean was subtracted") if WORLD.rank == 0 else np.errstate():
        nearly = nl.solve_poisson(R, 2 * x - 0.9999)
    np.testing.assert_allclose(gathered(nearly.u), gathered(result.u), atol=1e-9)


@pytest.mark.parallel
@pytest.mark.many_messages
def test_an_island_without_constraints_floats_by_itself():
    points, cells = box_mesh_arrays("triangle", 4)
    V = space(make_mesh(np.r_[points, points + [2, 0]], np.r_[cells, cells + len(points)], "triangle"), "P1")
    R = nl.NonlocalEnergy(V, nl.Ball(0.3), 2)
    bcs = [fem.dirichletbc(5.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.3), V)]
    result = nl.solve_poisson(R, 0, bcs)
    np.testing.assert_array_equal(gathered(result.u), np.repeat([5, 0], len(points)))
    assert nl.solve_poisson(R, function(V, lambda x: np.where(x[0] < 1.5, 1, x[0] - 2.5)), bcs).converged
    with pytest.raises(ValueError, match="cut off from the rest"):
        nl.solve_poisson(R, 1, bcs)


@pytest.mark.parallel
@pytest.mark.many_messages
def test_sources_of_every_kind_and_a_large_offset():
    V = box_space("triangle", "P1", 8, jitter=0.2)
    R = nl.NonlocalEnergy(V, nl.Ball(0.2), 2)
    bcs = on_collar(function(V, lambda x: x[0]), 0.2)
    expected = gathered(nl.solve_poisson(R, 3, bcs).u)
    threes = [function(W, lambda x: 3 + 0 * x[0]) for W in (V, space(V.mesh, "P0"))]
    for source in (*threes, fem.Constant(V.mesh, 3.0), ufl.as_ufl(3.0)):
        np.testing.assert_allclose(gathered(nl.solve_poisson(R, source, bcs[0]).u), expected, atol=1e-12)
    far = nl.solve_poisson(R, 3, on_collar(function(V, lambda x: x[0] + 1e6), 0.2))
    assert far.converged
    np.testing.assert_allclose(gathered(far.u) - 1e6, expected, atol=1e-9)


def test_an_unfinished_solve_says_so():
    V = box_space("triangle", "P1", 8)
    bcs = on_collar(fem.Function(V), 0)
    for p, options in (3, {"snes_max_it": 1}), (2, {"ksp_max_it": 1, "pc_type": "none", "snes_max_it": 3}):
        with pytest.warns(RuntimeWarning, match="did not converge") if WORLD.rank == 0 else np.errstate():
            assert not nl.solve_poisson(nl.LocalEnergy(V, p), 1, bcs, petsc_options=options).converged


@pytest.mark.parallel
@pytest.mark.many_messages
def test_bad_input():
    V = box_space("triangle", "P1", 4)
    R = nl.LocalEnergy(V, 2)
    bcs = on_collar(fem.Function(V), 0)
    elsewhere = fem.Function(space(dolfinx.mesh.create_unit_square(WORLD, 4, 4), "P1"))
    for arguments, message in [
        ((nl.LocalEnergy(V), 1, bcs), "p > 1"),
        ((R, lambda x: x[0], bcs), "UFL expression"),
        ((R, np.nan, bcs), "finite"),
        ((R, elsewhere, bcs), "another mesh"),
        ((R, ufl.SpatialCoordinate(V.mesh), bcs), "scalar"),
        ((R, 1, [0.0]), "DirichletBC"),
        ((R, 1, fem.Function(V)), "DirichletBC"),
        ((R, 1, 2 * fem.Function(V)), "DirichletBC"),
        ((R, 1, on_collar(elsewhere, 0)), "another function space"),
        ((R, 1, on_collar(fem.Function(space(V.mesh, "P0")), 0.2)), "another function space"),
        ((R, 1, on_collar(function(V, lambda x: np.nan * x[0]), 0)), "NaN"),
        ((R, 1, bcs, 0), "rtol"),
        ((R, 1, bcs, 1e-8, {"snes_type": "ngmres"}), "snes_type"),
        ((R, 1, bcs, 1e-8, {"pc_type": "no_such_type"}), "no_such_type"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            nl.solve_poisson(*arguments)


@pytest.mark.parametrize("s", [0.3, 0.7])
@pytest.mark.parallel
@pytest.mark.many_messages
def test_a_zero_exterior_holds_u_without_conditions(s):
    V = box_space("interval", "P1", 20, jitter=0.2)
    R = nl.NonlocalEnergy(V, nl.Fractional(s), 2, exterior="zero")
    f = random_function(V)
    f.x.array[:] += 3
    free = gathered(function(V, lambda x: (abs(x[0] - 0.5) < 0.499) | (s < 0.5))) > 0
    stiffness = dense(R.matrix(), V) / R.constant
    mass = dense(mass_matrix(V), V)
    for result, system in [
        (nl.solve_poisson(R, f), stiffness),
        (nl.minimize(R, f, 0.1, rtol=1e-10), mass + 0.2 * stiffness),
    ]:
        expected = np.zeros(len(free))
        expected[free] = np.linalg.solve(system[free][:, free], (mass @ gathered(f))[free])
        assert result.converged
        np.testing.assert_allclose(gathered(result.u), expected, atol=1e-4)
    if s > 0.5:
        with pytest.raises(ValueError, match="u = 0 on the boundary"):
            nl.solve_poisson(R, f, on_collar(f, 0))
        with pytest.raises(ValueError, match="u = 0 on the boundary"):
            nl.minimize(R, f, 0.1, bounds=(1, None))
