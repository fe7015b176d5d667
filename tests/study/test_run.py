"""The study's options, resuming, and agreement between ranks."""

import argparse
import json
import shutil
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import imageio.v3 as iio
import numpy as np
import pytest
import pyvista
from scipy.integrate import quad

import fe_nonlocal as nl
from fe_nonlocal import _sources
from fe_nonlocal._plotting import opengl
from fe_nonlocal._study import recorder, solving
from fe_nonlocal._study.arguments import run_from_arguments
from fe_nonlocal._study.output import pictures, state
from fe_nonlocal._study.plan import make_plan

from support import ROOT

DISC = ROOT / "meshes" / "disc.msh"
SMALL = nl.Study(name="small", dim=1, n=(2, 4, 8))
DRAW_ERRORS = pictures.draw_errors
DRAW_MINIMIZERS = pictures.draw_minimizers


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """Drawing takes longer than these solves."""
    monkeypatch.setattr(pictures, "draw_errors", lambda *arguments: None)
    monkeypatch.setattr(pictures, "draw_minimizers", lambda *arguments: None)


def parsed(options, *more):
    parser = argparse.ArgumentParser()
    nl.add_study_arguments(parser)
    return parser.parse_args([*options.split(), *map(str, more)])


def outcome_of(folder, options, *more):
    (outcome,) = nl.run_studies(nl.studies_from_arguments(parsed(options, *more)), folder, quiet=True)
    assert outcome.solved
    return outcome


def column(outcome, key):
    return np.array([getattr(level, key) for level in outcome.levels])


def test_options_choose_adjust_or_replace_the_default_studies():
    adjusted = nl.studies_from_arguments(parsed("--kernel tent --rtol 1e-4"))
    assert [(study.kernel, study.rtol) for study in adjusted] == [("tent", 1e-4)] * 6
    chosen = nl.studies_from_arguments(parsed("--study disc cone --dim 3"))
    assert [(study.name, study.dim) for study in chosen] == [("disc", 3), ("cone", 3)]
    assert nl.studies_from_arguments(parsed("-p 3 --element p1")) == [nl.Study(p=3, element="P1")]


def test_a_level_is_what_a_user_would_compute(tmp_path):
    options = "--dim 1 -p 2 --kernel tent --alpha 0.1 -n 2 4 --ratio 3 --coupling 2"
    outcome = outcome_of(tmp_path, options)
    assert list(column(outcome, "dofs")) == [7, 25] and list(column(outcome, "h")) == [1 / 6, 1 / 24]
    stored = nl.read_functions(tmp_path / "minimizers" / "custom_n4.vtu", comm=MPI.COMM_SELF)
    u, level = stored["u"], outcome.levels[-1]
    R = nl.NonlocalEnergy(u.function_space, nl.Tent(0.25), p=2)
    assert u.x.array == pytest.approx(nl.minimize(R, stored["f"], 0.1).u.x.array, abs=1e-6)

    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    nodes, values = np.sort(x), u.x.array[np.argsort(x)]

    def distance(amplitude, power):
        def integrand(t):
            return abs(np.interp(t, nodes, values) - amplitude * np.cos(np.pi * t)) ** power

        return quad(integrand, 0, 1, points=nodes, limit=500)[0]

    damping = 1 / (1 + 0.2 * np.pi**2)
    assert level.l1_error == pytest.approx(distance(damping, 1), rel=1e-5)
    assert level.l2_error == pytest.approx(distance(damping, 2) ** 0.5, rel=1e-6)
    assert level.energy == pytest.approx(distance(1, 2) / 2 + 0.1 * R(u) / R.constant, rel=1e-8)
    assert outcome.rates("l2_error")[1] == pytest.approx(np.log2(outcome.levels[0].l2_error / level.l2_error))


@pytest.mark.parametrize(
    "options, reference, converges",
    [
        ("--kernel box --problem disc", "anisotropic", True),
        ("--kernel box -p 2", "exact", True),
        ("--kernel box --dim 1 --coupling 1", "exact", True),
        ("--problem disc --coupling 1", "exact", False),
        ("--dim 1 -p 1.5 --element P0 --coupling 1", "LocalEnergy on P1", False),
        ("-p 2 --coupling 0", "exact", False),
        ("--problem noisy", "LocalEnergy on P1", True),
        ("--problem noisy --dim 1", "LocalEnergy on P0", True),
        ("--problem disc --reference local", "LocalEnergy on P1", True),
    ],
)
def test_the_reference_and_the_prediction(options, reference, converges):
    plan = make_plan(*nl.studies_from_arguments(parsed(options)), MPI.COMM_SELF)
    assert reference in plan.reference.name and plan.converges == converges


def test_the_ball(tmp_path):
    outcome = outcome_of(tmp_path, "--problem ball -n 4 6")
    assert outcome.dim == 3 and outcome.levels[1].l2_error < 0.7 * outcome.levels[0].l2_error
    assert outcome.levels[1].energy == pytest.approx(outcome.levels[1].reference_energy, rel=0.1)
    cells = pyvista.read(tmp_path / "minimizers" / "custom_n4.vtu").compute_cell_sizes()
    assert cells["Volume"].min() > 0


def test_a_mesh_file_is_refined_onto_its_circles(tmp_path):
    outcome = outcome_of(tmp_path, "-n 12 17 --mesh", DISC)
    assert "exact" in outcome.reference and list(column(outcome, "dofs")) == [547, 4 * 547]
    assert outcome.levels[1].l2_error < 0.55 * outcome.levels[0].l2_error


def test_a_closed_form_is_not_claimed_on_another_domain(tmp_path):
    outcome = outcome_of(tmp_path, "-p 2 -n 4 8 --mesh", DISC)
    assert "LocalEnergy" in outcome.reference
    assert outcome.levels[1].l2_error < 0.7 * outcome.levels[0].l2_error


def test_a_mesh_field(tmp_path):
    outcome = outcome_of(tmp_path, "--field f -n 6 12 --mesh", DISC)
    assert outcome.reference == "LocalEnergy on P1" and not outcome.converges
    f = nl.read_function(DISC, "f", MPI.COMM_SELF)
    R = nl.NonlocalEnergy(f.function_space, nl.Ball(outcome.levels[1].horizon))
    assert outcome.levels[1].energy == pytest.approx(nl.minimize(R, f, outcome.alpha).energy, rel=1e-5)


def test_a_picture_is_denoised_in_pixels_and_stays_upright(tmp_path):
    picture = np.random.default_rng(0).integers(256, size=(8, 12), dtype=np.uint8)
    iio.imwrite(tmp_path / "picture.png", picture)
    outcome = outcome_of(tmp_path, "-n 4 6 --alpha 0.1 --reference finest --data", tmp_path / "picture.png")
    u = nl.read_function(tmp_path / "minimizers" / "custom_n6.vtu", "u", MPI.COMM_SELF)
    coarse, fine = (nl.denoise(picture, 0.1, horizon) for horizon in (3, 2))
    assert nl.function_to_array(u).T[::-1] == pytest.approx(fine, abs=3e-3)
    assert column(outcome, "l2_error") == pytest.approx([np.linalg.norm(coarse - fine), 0], abs=5e-3)


@pytest.mark.parametrize(
    "options, message",
    [
        ("-p nan", "finite"),
        ("--alpha -1", "alpha must be positive"),
        ("-n 8 4", "rising"),
        ("-n 0", "at least 1"),
        ("-n 4 1000000", "cells"),
        ("--coupling -1", "coupling"),
        ("--element P0 -p 3", "P1"),
        ("--exponent 1", "only the power kernel"),
        ("--kernel power --exponent 2 -p 2", "below the dimension"),
        ("--problem ball --dim 2", "3 dimensions"),
        ("--field f", "data file"),
        ("--data a.png --problem disc", "its own mesh"),
        ("--mesh missing.msh", "cannot read"),
        ("--mesh DISC --field g", "fields present"),
        ("--mesh DISC --problem ball", "is 2D"),
        ("--kernel box --reference local", "anisotropic"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, options, message):
    words = [DISC if word == "DISC" else word for word in options.split()]
    with pytest.raises((ValueError, OSError), match=message):
        run_from_arguments(parsed("-o", tmp_path / "out", *words))
    assert not list(tmp_path.iterdir())


def test_the_output_is_checked_before_any_solve(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "solve", pytest.fail)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="it is a file"):
        nl.run_studies([SMALL], tmp_path / "file")
    (tmp_path / "convergence.png").mkdir()
    with pytest.raises(OSError, match="it is a folder"):
        nl.run_studies([SMALL], tmp_path)


def test_a_failed_solve_sets_the_status_and_is_tried_again(tmp_path, monkeypatch, capsys):
    args = parsed("--dim 1 -n 4 -o", tmp_path)
    with monkeypatch.context() as patch:
        failed = {"converged": False, "gap": np.inf}
        patch.setattr(solving, "minimize", lambda *given: replace(nl.minimize(*given), **failed))
        assert run_from_arguments(args) == 1
    json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert run_from_arguments(args) == 0
    assert "it had not converged" in capsys.readouterr().out


def test_an_interrupted_study_resumes(tmp_path, monkeypatch, capsys):
    def interrupted(task, *rest):
        if task.label == "n8":
            raise KeyboardInterrupt
        return solving.solve(task, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(recorder, "solve", interrupted)
        nl.run_studies([SMALL], tmp_path)
    (resumed,) = nl.run_studies([SMALL], tmp_path)
    assert "Resumed 2 of 3" in capsys.readouterr().out
    assert nl.run_studies([SMALL], tmp_path) == [resumed]
    assert "Resumed 3 of 3" in capsys.readouterr().out
    (fresh,) = nl.run_studies([SMALL], tmp_path, restart=True)
    assert "esumed" not in capsys.readouterr().out
    assert column(fresh, "l2_error") == pytest.approx(column(resumed, "l2_error"), rel=1e-12)


@pytest.mark.parametrize(
    "name, value",
    [("alpha", 0.03), ("kernel", "tent"), ("problem", "cone"), ("rtol", 1e-8), ("ratio", 5)],
)
def test_changed_options_are_noticed(tmp_path, capsys, name, value):
    nl.run_studies([SMALL], tmp_path)
    nl.run_studies([replace(SMALL, **{name: value})], tmp_path)
    printed = capsys.readouterr().out
    assert printed.count(f"because {'h' if name == 'ratio' else name} changed") == 3
    assert "esumed" not in printed


def test_changed_data_are_noticed(tmp_path, capsys):
    for last in (1, 2):
        np.save(tmp_path / "signal.npy", [0.0, 3, 1, last])
        nl.run_studies([nl.Study(data=tmp_path / "signal.npy", n=[2])], tmp_path)
    assert capsys.readouterr().out.count("the input file changed") == 2


def test_damaged_and_foreign_states_are_solved_again(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(state, "STATE_FORMAT", state.STATE_FORMAT + 1)
        (before,) = nl.run_studies([SMALL], tmp_path)
    first, second, third = sorted((tmp_path / "state").iterdir())
    first.write_bytes(first.read_bytes()[:200])
    second.write_bytes(b"")
    foreign = third.read_bytes()
    (after,) = nl.run_studies([SMALL], tmp_path)
    printed = capsys.readouterr().out
    assert printed.count("is damaged") == 2 and printed.count("another format") == 1
    assert column(after, "energy") == pytest.approx(column(before, "energy"))
    assert [path.read_bytes() for path in (tmp_path / "state" / "earlier").iterdir()] == [foreign]


@pytest.mark.parametrize(
    "module, name, value, reason",
    [
        (solving, "source_digest", lambda module: "older", "fe_nonlocal's code changed from older to"),
        (dolfinx, "__version__", "0.1", f"dolfinx changed from 0.1 to {dolfinx.__version__}"),
    ],
)
def test_numbers_from_other_code_are_not_replayed(tmp_path, monkeypatch, capsys, module, name, value, reason):
    with monkeypatch.context() as patch:
        patch.setattr(module, name, value)
        patch.setattr(solving, "minimize", lambda *given: replace(nl.minimize(*given), energy=7.0))
        nl.run_studies([SMALL], tmp_path)
    (after,) = nl.run_studies([SMALL], tmp_path)
    assert capsys.readouterr().out.count(f"solving again, because {reason}") == 3
    (fresh,) = nl.run_studies([SMALL], tmp_path / "fresh")
    assert column(after, "energy") == pytest.approx(column(fresh, "energy"), rel=1e-12)
    kept = map(state.read_state, (tmp_path / "state" / "earlier").iterdir())
    assert [each.statistics.energy for each in kept] == [7.0] * 3
    assert nl.run_studies([SMALL], tmp_path) == [after]


@pytest.mark.parametrize(
    "edited, matters",
    [
        ("_operators.powers", True),
        ("_kernels.shapes", True),
        ("_study.problems", True),
        ("_study.discretization.refinement", True),
        ("_study.output.pictures", False),
    ],
)
def test_the_fingerprint_covers_what_computes_the_numbers(monkeypatch, edited, matters):
    before = solving.computed_by()
    source = _sources._source
    monkeypatch.setattr(
        _sources,
        "_source",
        lambda name: source(name) + "# edit" if name == f"fe_nonlocal.{edited}" else source(name),
    )
    monkeypatch.setattr(solving, "source_digest", _sources.source_digest.__wrapped__)
    assert (solving.computed_by() != before) == matters


def test_without_opengl_the_numbers_are_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pictures, "draw_errors", DRAW_ERRORS)
    monkeypatch.setattr(pictures, "draw_minimizers", DRAW_MINIMIZERS)
    monkeypatch.setattr(opengl, "_window_class", lambda: None)
    (tmp_path / "gamma_convergence.png").write_text("of an earlier run")
    # A single level that is its own reference also leaves the log-log plot with nothing to show.
    assert run_from_arguments(parsed("--study disc -n 4 --reference finest -o", tmp_path)) == 0
    assert "no OpenGL" in capsys.readouterr().out
    assert {path.name for path in tmp_path.glob("*.*")} == {"results.json", "convergence.png"}
    assert pyvista.read(tmp_path / "minimizers" / "disc_n4.vtu")["u"].max() < 1


@pytest.mark.parallel
def test_ranks_agree_and_resume_each_other(shared_path, capsys):
    world = MPI.COMM_WORLD
    studies = [
        nl.Study(name="two-cells", dim=1, n=(2, 4), ratio=1, rtol=1e-10),
        nl.Study(name="disc", problem="disc", n=(4, 6), rtol=1e-10),
        nl.Study(name="noisy", problem="noisy", p=2, n=(3, 5), rtol=1e-10),
        nl.Study(name="refined", mesh=DISC, n=(12, 17), reference="finest", rtol=1e-10),
    ]
    together = nl.run_studies(studies, shared_path / "all")
    assert capsys.readouterr().out.count("L² error") == (world.rank == 0)
    alone = resumed = None
    if world.rank == 0:
        shutil.copytree(shared_path / "all" / "minimizers", shared_path / "kept")
        alone = nl.run_studies(studies, shared_path / "one", comm=MPI.COMM_SELF)
        resumed = nl.run_studies(studies, shared_path / "all", comm=MPI.COMM_SELF)
    assert world.bcast(resumed) == together
    for one, many in zip(world.bcast(alone), together, strict=True):
        for key in ("h", "dofs", "energy", "reference_energy", "l1_error", "l2_error"):
            assert column(many, key) == pytest.approx(column(one, key), rel=1e-5)
    for path in (shared_path / "one" / "minimizers").iterdir():
        one, many = pyvista.read(path), pyvista.read(shared_path / "kept" / path.name)
        assert np.array_equal(one.points, many.points) and np.array_equal(one.cells, many.cells)
        for name in "u", "f", "reference":
            assert many[name] == pytest.approx(one[name], abs=1e-12 if name == "f" else 1e-4)


@pytest.mark.parallel
def test_errors_on_the_first_rank_reach_all(shared_path):
    with pytest.raises(OSError, match="cannot read"):
        nl.run_studies([nl.Study(mesh=shared_path / "missing.msh")], shared_path)


def test_levels_go_on_alike_or_stop_early():
    def levels(options):
        (study,) = nl.studies_from_arguments(parsed(options))
        return list(make_plan(study, MPI.COMM_SELF).levels)

    assert levels("--study cosine-1d --levels 7") == [2, 4, 8, 16, 32, 64, 128]
    assert levels("--study cone --levels 6") == [8, 13, 23, 38, 64, 108]
    assert levels("--study cone --levels 2") == [8, 13]
    assert levels("--dim 1 -n 5 --levels 3") == [5, 10, 20]
    for count, message in (0, "at least 1"), (15, "needs over"), (10**9, "ask for fewer"):
        with pytest.raises(ValueError, match=message):
            levels(f"--study cone --levels {count}")


def test_the_fractional_study_tends_to_the_local_minimizer_as_s_tends_to_one(tmp_path):
    outcome = outcome_of(tmp_path, "--study fractional")
    assert list(column(outcome, "horizon")) == [1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64]
    assert outcome.converges and outcome.rates("l2_error")[-1] == pytest.approx(1, abs=0.1)
    stored = nl.read_functions(tmp_path / "minimizers" / "fractional_n8.vtu", comm=MPI.COMM_SELF)
    R = nl.NonlocalEnergy(stored["u"].function_space, nl.Fractional(7 / 8), p=2)
    assert stored["u"].x.array == pytest.approx(nl.minimize(R, stored["f"], 0.02).u.x.array, abs=1e-6)
    with pytest.raises(ValueError, match="n must be at least 2"):
        outcome_of(tmp_path, "--study fractional -n 1 2")


def test_the_vertex_rule_converges_only_if_the_mesh_shrinks_faster_than_the_horizon(tmp_path, capsys):
    options = "--study cone --quadrature vertices --ratio 1.5 -n"
    finer, alike = (
        outcome_of(tmp_path, options, 5, 10, 20),
        outcome_of(tmp_path, options, 32, 64, "--coupling", 1),
    )
    assert (
        finer.converges and min(finer.rates("l2_error")[1:]) > 0.8 and finer.levels[-1].energy_error < 0.005
    )
    assert not alike.converges and alike.rates("l2_error")[1] < 0.1 and alike.levels[-1].energy_error > 0.01
    assert json.loads((tmp_path / "results.json").read_text())["studies"][0]["quadrature"] == "vertices"

    stored = nl.read_functions(tmp_path / "minimizers" / "cone_n5.vtu", comm=MPI.COMM_SELF)
    R = nl.NonlocalEnergy(stored["u"].function_space, nl.Ball(1 / 5), quadrature="vertices")
    assert stored["u"].x.array == pytest.approx(nl.minimize(R, stored["f"], 0.02).u.x.array, abs=1e-4)
    run_from_arguments(parsed("--study cone --ratio 1.5 -n 5 -o", tmp_path))
    assert "because quadrature changed" in capsys.readouterr().out


def test_the_cone_in_three_dimensions_tends_to_its_exact_solution(tmp_path):
    assert len(make_plan(*nl.studies_from_arguments(parsed("--study cone-3d")), MPI.COMM_SELF).levels) >= 4
    outcome = outcome_of(tmp_path, "--study cone-3d -n 4 6 --rtol 1e-4")
    assert (outcome.dim, outcome.element, outcome.p, outcome.reference) == (3, "P1", 1, "the exact solution")
    assert outcome.converges and outcome.rates("l2_error")[1] > 0.7 and outcome.rates("energy_error")[1] > 0.7
