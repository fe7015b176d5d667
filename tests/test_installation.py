"""Stacks, launchers and limits that differ from the usual ones."""

import os
import resource

from mpi4py import MPI

import numpy as np
import psutil
import pytest

import fe_nonlocal as nl
from fe_nonlocal import _runtime
from fe_nonlocal._assembly.memory import cgroup_room
from fe_nonlocal._threads import _cgroup_cores

from support import run_python

ANOTHER_STACK = """
import fe_nonlocal, importlib, dolfinx, numpy, petsc4py
from petsc4py import PETSc
for module, name, value in (
    (dolfinx, "__version__", "0.9.0"),
    (petsc4py, "__version__", "3.22.4"),
    (PETSc, "ScalarType", numpy.complex128),
):
    before = getattr(module, name)
    setattr(module, name, value)
    try:
        fe_nonlocal.minimize
    except ImportError as error:
        print(error)
    setattr(module, name, before)
"""


def test_old_and_complex_builds_are_refused_in_a_line():
    old, old_petsc, complex_build = run_python("-c", ANOTHER_STACK).stdout.splitlines()
    assert "needs DOLFINx 0.11 or newer, but this is 0.9.0" in old
    assert "needs petsc4py 3.23 or newer, but this is 3.22.4" in old_petsc
    assert "real scalars" in complex_build and "dolfinx-solver-real" in complex_build


def test_ranks_take_one_blas_thread_even_if_it_was_loaded_first():
    code = """
import os; os.environ.pop("OPENBLAS_NUM_THREADS", None); os.environ["OMP_NUM_THREADS"] = "2"
import numpy, threadpoolctl
from fe_nonlocal import _stack
pools = threadpoolctl.threadpool_info()
print(f"{max(pool['num_threads'] for pool in pools if pool['user_api'] == 'blas')} ", end="")
"""
    assert run_python("-c", code, ranks=2).stdout.split() == ["1", "1"]


def test_openmp_takes_a_ranks_share_of_the_cores():
    code = """
import ctypes, os
openmp = ctypes.CDLL("libgomp.so.1")
openmp.omp_set_num_threads(4096)
from fe_nonlocal import _stack
print(f"{2 * openmp.omp_get_max_threads() <= max(os.cpu_count(), 2)} ", end="")
"""
    assert run_python("-c", code, ranks=2, env={"OMP_NUM_THREADS": ""}).stdout.split() == ["True", "True"]


def test_the_launcher_of_another_mpi_is_refused():
    other = "MPI_LOCALNRANKS" if MPI.get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD_SIZE"
    done = run_python("-c", "import fe_nonlocal", env={other: "2"})
    assert done.returncode == 1 and "has started this program, but DOLFINx uses" in done.stderr


@pytest.mark.parametrize(
    "environment, ranks",
    [
        ({}, 1),
        ({"MPI_LOCALNRANKS": "3"}, 3),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "5"}, 5),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": "1"}, 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": "2"}, 3),
    ],
)
def test_ranks_are_counted_under_each_launcher(environment, ranks, monkeypatch):
    monkeypatch.setattr(os, "environ", environment)
    assert _runtime.ranks_on_this_machine() == ranks


@pytest.mark.parametrize("ranks, yields", [(2, False), (3, True)])
def test_ranks_yield_only_if_they_outnumber_the_cores(ranks, yields, monkeypatch):
    environment = {"MPI_LOCALNRANKS": str(ranks), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "0"}
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(_runtime, "cores_of_the_job", lambda: 2)
    _runtime._share_the_cores()
    assert ("MPIR_CVAR_CH4_PROGRESS_THROTTLE" in environment) == yields
    assert ("OMPI_MCA_mpi_yield_when_idle" in environment) == yields
    assert environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] == "0"  # the user's choice


def test_a_bound_rank_counts_the_cores_of_the_job(monkeypatch):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        monkeypatch.setattr(os, "environ", {})
        assert _runtime.cores_of_the_job() == 1
        monkeypatch.setattr(os, "environ", {"HYDRA_USER_PROVIDED_BINDING": "1"})
        assert _runtime.cores_of_the_job() >= len(cores)
        assert os.sched_getaffinity(0) == {min(cores)}
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize(
    "membership, files, room",
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": "900",
                "job/memory.current": "500",
                "job/memory.stat": "anon 400\nactive_file 70\ninactive_file 30",
            },
            500,
        ),
        ("0::/seen/from/outside", {"memory.max": "700"}, 700),
        (
            "3:cpu:/\n4:memory:/job",
            {"memory/job/memory.limit_in_bytes": "800", "memory/job/memory.usage_in_bytes": "300"},
            500,
        ),
        ("0::/job", {"other/memory.max": "1"}, float("inf")),
    ],
)
def test_room_in_the_cgroup_of_the_process(membership, files, room, tmp_path):
    assert cgroup_room(with_cgroups(tmp_path, membership, files)) == room


@pytest.mark.parametrize(
    "membership, files, cores",
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "max 100000\n"}, np.inf),
        ("0::/a/b/c", {"a/cpu.max": "300 100", "a/b/cpu.max": "500 100", "a/b/c/cpu.max": "max 100"}, 3),
        ("0::/job", {"other/cpu.max": "100 100"}, np.inf),
        ("2:cpu,cpuacct:/a/b", {"cpu/a/cpu.cfs_quota_us": "300\n", "cpu/a/cpu.cfs_period_us": "100\n"}, 3),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, np.inf),
    ],
)
def test_the_least_quota_of_the_cgroups_counts(membership, files, cores, tmp_path):
    assert _cgroup_cores(with_cgroups(tmp_path, membership, files)) == cores


def with_cgroups(root, membership, files):
    mounted = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": membership, **mounted}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_work_beyond_the_address_space_limit_is_refused():
    before = resource.getrlimit(resource.RLIMIT_AS)
    denoise = nl.denoise
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 300_000_000, before[1]))
    try:
        with pytest.raises(MemoryError, match="would need an estimated"):
            denoise(np.zeros((1000, 1000)), 0.1, horizon=4)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
