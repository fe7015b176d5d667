"""The same answers on 1, 2, 3 and 8 ranks, some of which own no cell. Run as a script, it prints them."""

import json
import sys

import fe_nonlocal as nl

# isort: split
import numpy as np
import pytest

from fe_nonlocal._energies.base import discretization

from support import WORLD, box_mesh_arrays, box_space, make_mesh, random_function, run_python, space


def spaces():
    """Tiny meshes, which leave ranks empty; and one whose halo lies several ranks away."""
    for cell_type, element, n, p in [
        ("interval", "P0", 2, 1),
        ("interval", "P1", 2, 1.5),
        ("triangle", "P0", 1, 1),
        ("triangle", "P1", 1, 2),
        ("triangle", "P1", 1, 1),
        ("quadrilateral", "P0", 2, 1),
        ("hexahedron", "P0", 1, 1),
        ("tetrahedron", "P0", 1, 1),
    ]:
        yield box_space(cell_type, element, n, jitter=0.0), p
    points, cells = box_mesh_arrays("triangle", 8, jitter=0.2)
    kept = cells[abs(points[cells, 0].mean(axis=1) - 0.5) > 0.125]
    used, kept = np.unique(kept, return_inverse=True)
    islands = make_mesh(points[used] * [1, 0.1], kept, "triangle")
    yield space(islands, "P0"), 1
    yield space(islands, "P1"), 2


def answers():
    found = []
    for V, p in spaces():
        R, f = nl.NonlocalEnergy(V, nl.Ball(0.6), p, accuracy=0.02), random_function(V)
        result = nl.minimize(R, f, 0.01, rtol=1e-8)
        assert result.converged
        found.append([R(f), result.energy])
    picture = np.random.default_rng(0).random((3, 9))
    found.append([nl.denoise(picture, 0.1, 2, comm=WORLD, rtol=1e-8, full_output=True).energy] * 2)
    return found


@pytest.fixture(scope="module")
def expected():
    return np.array(answers())


@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_results_agree(ranks, expected):
    done = run_python(__file__, ranks=ranks)
    assert done.returncode == 0, done.stderr
    found = np.array(json.loads(done.stdout))
    np.testing.assert_allclose(found[:-1, 0], expected[:-1, 0], rtol=1e-10)
    np.testing.assert_allclose(found[:, 1], expected[:, 1], rtol=2e-8)


@pytest.mark.parallel
def test_halo_is_a_thin_layer():
    V = box_space("triangle", "P0", 48, jitter=0.2)
    layout = discretization(nl.NonlocalEnergy(V, nl.Ball(1 / 48))).regularizer.layout
    assert layout.size - layout.owned <= 0.15 * 2 * 48**2


if __name__ == "__main__":
    result = answers()
    if WORLD.rank == 0:
        json.dump(result, sys.stdout)
