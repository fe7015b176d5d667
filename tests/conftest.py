import fe_nonlocal  # noqa: F401  (starts MPI with its settings)

# isort: split
import gc
import random
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

# Most of what the tests and numba's compiler allocate stays alive, so frequent collections find little.
gc.set_threshold(50_000)

# What `--quick` leaves out: each takes several seconds, and other tests reach the same code.
SLOW = (
    "demos/test_conductivity.py",
    "demos/test_demos.py",
    "demos/test_equations.py",
    "demos/test_gamma_convergence.py",
    "demos/test_nonlocal_poisson.py",
    "energies/test_properties.py::test_coordinates_on_a_closed_surface",
    "quadrature/test_shifts.py::test_a_hat_far_smaller",
    "quadrature/test_shifts.py::test_the_minimizer_for_a_ramp",
    "quadrature/test_tetrahedra.py::test_very_thin_cells",
    "test_docs.py::test_examples_run",
    "test_ranks.py::test_results_agree",
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case of each test, without the slow ones")
    parser.addoption("--most-cases", type=int, help="of each test, the same on every run")


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(config, items):
    is_quick = config.getoption("quick")
    most = 1 if is_quick else config.getoption("most_cases") or len(items)
    cases = {}
    for item in items:
        if not (is_quick and item.nodeid.removeprefix("tests/").startswith(SLOW)):
            cases.setdefault((item.path, item.originalname), []).append(item)
    kept = set()
    for first, *others in cases.values():
        kept.update([first], random.Random(0).sample(others, min(most - 1, len(others))))
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


@pytest.fixture
def shared_path():
    """A temporary folder that is the same on all ranks."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


def pytest_unconfigure(config):
    """After a failure on one rank, the others would wait for it forever."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if MPI.COMM_WORLD.size > 1 and reporter and reporter.stats.keys() & {"failed", "error"}:
        reporter.flush()
        MPI.COMM_WORLD.Abort(1)
