"""`denoise` writes its result on the cells that came in, and says what it changed."""

import dolfinx
import gmsh
import numpy as np
import pytest
import pyvista

import fe_nonlocal as nl
from fe_nonlocal._cli import main
from fe_nonlocal._cli.mesh_job import MeshJob
from fe_nonlocal._parallel import on_root
from fe_nonlocal._solvers.result import Result

from mesh_samples import CUBE, linear, prism_over
from support import ROOT, WORLD, function, gathered, space


@pytest.fixture(autouse=True)
def folder(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)


@pytest.fixture
def linear_result(monkeypatch):
    """In place of a solve. Its mean over the pieces of a cell is its value at the centroid."""

    def solve(job, kernel, monitor):
        return Result(function(job.f.function_space, linear), 0.0, 0.0, True, 0, 0, "gap", 0.0, 1.0)

    monkeypatch.setattr(MeshJob, "solve", solve)


def run(line):
    return main(line.split())


def save(grid, name="in.vtu", **fields):
    grid.clear_point_data()
    grid.clear_cell_data()
    for key, values in fields.items():
        (grid.cell_data if len(values) == grid.n_cells else grid.point_data)[key] = values
    on_root(WORLD, lambda: grid.save(name))
    return grid


def notes(capsys):
    return WORLD.bcast(capsys.readouterr().err)


def pixels(columns=6, rows=4):
    return pyvista.ImageData(dimensions=(columns + 1, rows + 1, 1)).cast_to_unstructured_grid()


def read_with_vtk(name):
    return pyvista.read(name).cast_to_unstructured_grid()


def read_with_gmsh(name):
    """meshio cannot read cell data on mixed cells from format 2.2."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(name)
        tags, points, _ = gmsh.model.mesh.getNodes()
        elements = [
            gmsh.model.mesh.getElement(tag)
            for tag in np.sort(np.concatenate(gmsh.model.mesh.getElements()[1]))
        ]
        cells = [int(entry) for _, nodes, *_ in elements for entry in (len(nodes), *(nodes - 1))]
        types = [{5: 12, 6: 13, 7: 14}[element[0]] for element in elements]
        grid = pyvista.UnstructuredGrid(cells, types, points.reshape(-1, 3)[np.argsort(tags)])
        for view in gmsh.view.getTags():
            _, tags, values, *_ = gmsh.view.getHomogeneousModelData(view, 0)
            grid[gmsh.view.option.getString(view, "Name")] = values[np.argsort(tags)]
        return grid
    finally:
        gmsh.finalize()


def with_centroids(kind):
    if kind == "mixed":
        points = np.vstack([CUBE, [(0.5, 0.5, 2), (2, 0, 0), (2, 0, 1)]])
        cells = [5, 4, 5, 6, 7, 8, 8, *range(8), 6, 1, 9, 2, 5, 10, 6]
        grid = pyvista.UnstructuredGrid(cells, [14, 12, 13], points)
        return grid, [(0.5, 0.5, 1.25), (0.5, 0.5, 0.5), (4 / 3, 1 / 3, 0.5)]
    if kind == "polyhedron":
        return prism_over([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]), [(5 / 6, 5 / 6, 0.5)]
    points = np.array([(0, 0, 0), (2, 0, 0), (2, 1, 0), (1, 1, 0), (1, 2, 0), (0, 2, 0), (2, 2, 0)], float)
    grid = pyvista.UnstructuredGrid([4, 3, 2, 6, 4, 6, *range(6)], [9, 7], points)
    return grid, [(1.5, 1.5, 0), (5 / 6, 5 / 6, 0)]


@pytest.mark.parametrize(
    "kind, suffix",
    [
        pytest.param("mixed", ".vtu", marks=pytest.mark.parallel),
        *[("mixed", suffix) for suffix in (".vtk", ".xdmf", ".vtkhdf", ".msh")],
        *[("polygons", suffix) for suffix in (".vtu", ".vtp", ".xdmf", ".vtkhdf")],
        *[("polyhedron", suffix) for suffix in (".vtu", ".vtk")],
    ],
)
@pytest.mark.filterwarnings("ignore:.*split into")
def test_results_are_on_the_cells_that_came_in(linear_result, kind, suffix):
    grid, centroids = with_centroids(kind)
    for count, where in ((grid.n_cells, centroids), (grid.n_points, grid.points)):
        save(grid, f=np.arange(count) + 0.5)
        assert run(f"denoise in.vtu -o out{suffix}") == 0
        out = on_root(
            WORLD, lambda: read_with_gmsh("out.msh") if suffix == ".msh" else read_with_vtk(f"out{suffix}")
        )
        assert np.array_equal(out.celltypes, grid.celltypes) and np.array_equal(out.points, grid.points)
        assert out.cell_centers().points == pytest.approx(grid.cell_centers().points)
        assert out["f"] == pytest.approx(linear(np.transpose(where)))
        assert np.array_equal(out["f_data"], grid["f"])
        again = nl.read_function(f"out{suffix}", "f_data")
        assert np.array_equal(gathered(again), gathered(nl.read_function("in.vtu")))


@pytest.mark.parametrize("kind, suffix", [("polyhedron", ".xdmf"), ("polygons", ".msh"), ("mixed", ".vtp")])
def test_a_format_without_those_cells_is_refused_before_the_solve(monkeypatch, capsys, kind, suffix):
    monkeypatch.setattr(MeshJob, "solve", pytest.fail)
    grid, _ = with_centroids(kind)
    save(grid, f=np.ones(grid.n_cells))
    assert run(f"denoise in.vtu -o out{suffix}") == 1
    assert "cells; use .vtu" in notes(capsys)


@pytest.mark.parallel
def test_a_soup_gets_the_result_of_its_connected_mesh(capsys):
    grid = pixels().triangulate()
    noisy = np.random.default_rng(0).normal(size=grid.n_points)
    corners = grid.cells_dict[5].ravel()
    save(grid, "connected.vtu", f=noisy)
    soup = pyvista.UnstructuredGrid({5: np.arange(corners.size).reshape(-1, 3)}, grid.points[corners])
    save(soup, f=noisy[corners])
    assert run("denoise connected.vtu -o expected.vtu -p 2 --alpha 1") == 0
    assert run("denoise in.vtu -o out.vtu -p 2 --alpha 1") == 0
    assert "merged 109 duplicate points" in notes(capsys)
    assert pyvista.read("out.vtu")["f"] == pytest.approx(pyvista.read("expected.vtu")["f"][corners], abs=1e-6)


@pytest.mark.parallel
def test_what_is_left_out_or_unchanged_is_said(linear_result, capsys):
    cells = {3: np.array([(0, 1)]), 5: np.array([(0, 1, 2), (0, 2, 2), (0, 2, 3), (2, 1, 0)])}
    grid = pyvista.UnstructuredGrid(cells, CUBE[:6])
    grid.field_data["mass"] = [2.5]
    save(grid, f=np.arange(5.0), g=np.arange(5.0))
    assert run("denoise in.vtu -o out.vtu --field f") == 0
    assert notes(capsys).replace("fe-nonlocal: note: ", "").splitlines() == [
        "in.vtu: left out 1 degenerate cell of no area",
        "out.vtu keeps 1 value of degenerate cells unchanged",
        "out.vtu leaves out 1 lower-dimensional cell; 1 repeated cell; 2 unused points; "
        "the field data 'mass'; the field 'g'",
    ]
    assert pyvista.read("out.vtu")["f"] == pytest.approx([7 / 3, 2, 8 / 3])


@pytest.mark.parametrize("suffix", [".vtu", ".msh", ".xdmf"])
def test_gmsh_tags_go_with_the_result(linear_result, capsys, suffix):
    disc = ROOT / "meshes" / "disc.msh"
    assert main(["denoise", str(disc), "-o", f"out{suffix}"]) == 0
    lost = ["the names of the physical groups, which only .msh holds"] * (suffix != ".msh")
    assert [line.partition("leaves out ")[2] for line in notes(capsys).splitlines()] == lost
    before, after = (gathered(nl.read_function(path, "gmsh:physical")) for path in (disc, f"out{suffix}"))
    assert np.array_equal(before, after) and list(nl.read_functions(f"out{suffix}")) == ["f", "f_data"]


@pytest.mark.parametrize(
    "domain, background",
    [
        pytest.param("finite", np.nan, marks=pytest.mark.parallel),
        ("nonzero", 0),
        ("body", 50),
        ("body.vtu", 50),
    ],
)
def test_the_background_takes_no_part(domain, background, capsys):
    inside = np.arange(24) % 6 < 4
    noisy = np.random.default_rng(0).normal(5, 1, 24)
    save(pixels(4), "alone.vtu", f=noisy[inside])
    save(pixels(), "body.vtu", anything=3.0 * inside)
    save(
        pixels(),
        f=np.where(inside, noisy, background),
        **({"body": 1.0 * inside} if domain == "body" else {}),
    )
    assert run("denoise alone.vtu -o expected.vtu --alpha 0.2 --rtol 1e-10") == 0
    assert run(f"denoise in.vtu -o out.vtu --alpha 0.2 --rtol 1e-10 --domain {domain}") == 0
    assert "keeps 8 values outside the domain's cells unchanged" in notes(capsys)
    result = pyvista.read("out.vtu")["f"]
    assert result[inside] == pytest.approx(pyvista.read("expected.vtu")["f"], abs=1e-4)
    np.testing.assert_array_equal(result[~inside], background)


def test_the_domain_of_point_data_is_the_cells_that_lie_wholly_in_it(linear_result, capsys):
    grid = pixels(4, 1)
    x = grid.points[:, 0]
    save(grid, f=np.where((x == 3), np.nan, -1.0))
    assert run("denoise in.vtu -o out.vtu --domain finite") == 0
    expected = np.where(x < 3, linear(grid.points.T), grid["f"])
    np.testing.assert_allclose(pyvista.read("out.vtu")["f"], expected)
    save(grid, f=np.where(x % 2, np.nan, -1.0))
    assert run("denoise in.vtu -o out.vtu --domain finite") == 1
    assert "no cell lies wholly in the domain" in notes(capsys)


@pytest.mark.filterwarnings("ignore:.*split into")
@pytest.mark.parametrize("on_pieces", [False, True])
@pytest.mark.parametrize("element", ["P0", "P1"])
def test_a_mask_file_has_the_cells_or_their_pieces(linear_result, capsys, element, on_pieces):
    grid, _ = with_centroids("mixed")
    known = np.arange(grid.n_cells if element == "P0" else grid.n_points) != 1
    save(grid, "mask.vtu", known=1.0 * known)
    if on_pieces:
        nl.write_functions("mask.vtu", nl.read_functions("mask.vtu"))
    save(grid, f=np.where(known, 1, np.nan))
    assert run("denoise in.vtu -o out.vtu --mask mask.vtu") == 0
    assert f", {6 if element == 'P0' else 1} missing" in capsys.readouterr().out


def test_a_step_is_named_or_chosen(linear_result, capsys):
    V = space(dolfinx.mesh.create_unit_square(WORLD, 2, 2), "P0")
    with dolfinx.io.XDMFFile(WORLD, "in.xdmf", "w") as file:
        file.write_mesh(V.mesh)
        for time in (1, 2, 3):
            file.write_function(function(V, np.full(8, time)), time)
    assert run("denoise in.xdmf -o out.vtu") == 0
    assert "step 2 (t = 3) of the steps 0 to 2, the last; choose another with --step" in notes(capsys)
    assert run("denoise in.xdmf -o out.vtu --step 1") == 0 and not notes(capsys)
    assert set(pyvista.read("out.vtu")["f_data"]) == {2}


def test_plot_draws_a_bare_mesh_and_fields_on_several_meshes(monkeypatch):
    drawn = []
    monkeypatch.setattr("fe_nonlocal._plotting.drawing._draw", lambda rows, path: drawn.extend(rows))
    pyvista.Box().triangulate().save("box.stl")
    for name, columns in (("a", 2), ("b", 3)):
        save(pixels(columns, 1), f"{name}.vtu", **{name: np.ones(columns)})
    with open("both.pvd", "w") as file:
        file.write('<VTKFile><DataSet part="0" file="a.vtu"/><DataSet part="0" file="b.vtu"/></VTKFile>')
    assert run("plot box.stl both.pvd") == 0
    sizes = {title: (panel.grid.n_cells, panel.values.size) for title, panel in drawn[0].panels.items()}
    assert sizes == {"box.stl": (12, 0), "both.pvd\na": (2, 2), "both.pvd\nb": (3, 3)}
