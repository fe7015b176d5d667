"""Pictures show the right colours in the right places, and say so when they cannot be drawn."""

import sys
from types import SimpleNamespace

import dolfinx
import matplotlib
import numpy as np
import pytest
from PIL import Image

from fe_nonlocal._formats.meshes.distribution import gather
from fe_nonlocal._plotting import RenderingUnavailable, opengl, plot, plot_rows
from fe_nonlocal._plotting.arrows import arrow_glyphs
from fe_nonlocal._plotting.panels import VALUES, Style
from fe_nonlocal._plotting.subjects import mesh_subject

from support import WORLD, function, make_mesh, run_python, space


@pytest.fixture
def rendering():
    if WORLD.bcast(WORLD.rank == 0 and opengl._window_class() is None):
        pytest.skip("no OpenGL")


def on_square(values, element="P0"):
    return function(space(dolfinx.mesh.create_unit_square(WORLD, 2, 2), element), values)


def viridis(share):
    return matplotlib.colormaps["viridis"](float(share))[:3]


def patch(path, colour):
    """The rows and columns of the pixels that have this colour, which must be many."""
    pixels = np.asarray(Image.open(path))[..., :3] / 255
    rows, columns = np.nonzero(np.abs(pixels - colour).max(axis=2) < 0.02)
    assert len(rows) > 5000
    return SimpleNamespace(row=np.median(rows), column=np.median(columns), area=len(rows))


@pytest.mark.parallel
def test_panels_share_a_scale_and_y_points_up(shared_path, rendering):
    path = shared_path / "a.png"
    plot(
        {"data": on_square(lambda x: 4.0 * (x[1] > 0.5)), "result": on_square(lambda x: 1 + 0 * x[0], "P1")},
        path,
    )
    low, high, result = (patch(path, viridis(share)) for share in (0, 1, 0.25))
    assert high.row < result.row < low.row
    assert low.column < result.column
    assert result.area == pytest.approx(2 * low.area, rel=0.05)


def test_each_row_has_its_own_scale(tmp_path):
    rows = {"first": {"": np.array([[0.0, 1.0, 4.0]])}, "second": {"": np.array([[0.0, 300.0, 400.0]])}}
    plot_rows(rows, tmp_path / "a.png", Style(cmap="viridis"))
    assert patch(tmp_path / "a.png", viridis(0.25)).row < patch(tmp_path / "a.png", viridis(0.75)).row


def test_colour_arrays_stand_upright_and_follow_the_spacing(tmp_path):
    red, green, blue = 255 * np.eye(3, dtype=np.uint8)
    picture = np.moveaxis(np.array([[red, green], [blue, red * 0]]), -1, 0)
    plot(picture, tmp_path / "a.png", channel_axis=0, spacing=(1, 2))
    red, green, blue = (patch(tmp_path / "a.png", colour) for colour in np.eye(3))
    assert (green.column - red.column) / (blue.row - red.row) == pytest.approx(2, rel=0.02)
    assert green.column > red.column


def test_slices_show_the_inside(tmp_path, rendering):
    volume = np.pad(np.full((3, 3, 3), 0.5), 1)
    cube = dolfinx.mesh.create_unit_cube(WORLD, 4, 4, 4)
    core = function(space(cube, "P0"), lambda x: 0.75 * (np.abs(x - 0.5).max(axis=0) < 0.25))
    plot({"volume": volume, "tetrahedra": core}, tmp_path / "a.png", limits=(0, 1))
    assert patch(tmp_path / "a.png", viridis(0.5)).column < patch(tmp_path / "a.png", viridis(0.75)).column


@pytest.fixture
def drawn(monkeypatch):
    rows = []
    monkeypatch.setattr("fe_nonlocal._plotting.drawing._draw", lambda laid_out, path: rows.extend(laid_out))
    return rows


def test_slices_lie_side_by_side_and_central_where_that_shows_enough(drawn):
    volume = np.random.default_rng(0).random((10, 20, 30))
    plot(volume, spacing=(1, 2, 3))
    (row,) = drawn
    assert list(row.panels) == ["[5, :, :]", "[:, 10, :]", "[:, :, 15]"]
    assert np.array_equal(row.panels["[:, 10, :]"].values, volume[:, 10])
    assert list(row.panels["[:, 10, :]"].spacing) == [1, 3]
    assert row.limits == (volume.min(), volume.max())


@pytest.mark.parametrize("element", ["P0", "P1"])
def test_slices_avoid_the_planes_where_a_field_vanishes(drawn, element):
    V = space(dolfinx.mesh.create_unit_cube(WORLD, 8, 8, 8), element)
    cosine = function(V, lambda x: np.cos(np.pi * x).prod(axis=0))
    noisy = function(
        V, lambda x: np.cos(np.pi * x).prod(axis=0) + np.random.default_rng(0).normal(size=x.shape[1])
    )
    plot({"data": noisy, "result": cosine})
    for axis, row in zip("xyz", drawn, strict=True):
        (data, _), (result, panel) = row.panels.items()
        assert data.split("\n")[1] == result.split("\n")[1] and f"{axis} = " in result
        assert np.ptp(panel.values) > 1 and panel.view == "flat"


def test_slices_find_a_small_feature_and_skip_masked_values(drawn):
    volume = np.ma.zeros((40, 40, 40))
    volume[1, 38, 6] = 1
    volume[20, 20, 20] = 9
    volume[20, 20, 20] = np.ma.masked
    plot(volume)
    assert list(drawn[0].panels) == ["[1, :, :]", "[:, 38, :]", "[:, :, 6]"] and drawn[0].limits == (0, 1)


def test_a_component_is_drawn(drawn):
    w = dolfinx.fem.Function(
        dolfinx.fem.functionspace(on_square(lambda x: x[0]).function_space.mesh, ("P", 1, (2,)))
    )
    w.interpolate(lambda x: [x[0], 5 + x[1]])
    plot(w.sub(1))
    assert drawn[0].panels[""].values == pytest.approx(5 + drawn[0].panels[""].grid.points[:, 1])


def test_vectors_are_arrows_over_their_length_or_else_components_or_curves(drawn):
    def field(mesh, vector):
        V = dolfinx.fem.functionspace(mesh, ("DG", 0, (len(vector),)))
        return function(V, lambda x: np.outer(vector, np.ones(x.shape[1])))

    square = dolfinx.mesh.create_unit_square(WORLD, 2, 2)
    line = dolfinx.mesh.create_unit_interval(WORLD, 2)
    plot({"a": field(square, [0, -2.0]), "b": field(square, [1.0, 2, 3]), "c": field(line, [4.0, 5])})
    arrows, *components, curves = drawn[0].panels.values()
    assert arrows.values == pytest.approx(2) and (curves.values == [4, 5]).all()
    assert [panel.values.mean() for panel in components] == [1, 2, 3]
    width, height, _ = np.ptp(arrow_glyphs(arrows.grid.extract_cells([0]), 2, is_flat=True).points, axis=0)
    assert height > 3 * width


@pytest.mark.parallel
def test_a_bare_mesh_shows_its_cells(shared_path, rendering):
    plot(dolfinx.mesh.create_unit_square(WORLD, 4, 4), shared_path / "a.png")
    pixels = np.asarray(Image.open(shared_path / "a.png").convert("L"))
    is_edge = pixels[int(0.44 * len(pixels))] < 150
    # Three inner upright edges and four diagonals, and perhaps the two sides.
    assert 7 <= np.sum(is_edge[1:] & ~is_edge[:-1]) <= 9


def test_warped_and_curved_surfaces_draw(tmp_path, rendering):
    roof = make_mesh([(0, 0, 0), (1, 0, 0), (0, 1, 1), (1, 1, 0)], [(0, 1, 2), (1, 2, 3)], "triangle")
    fields = [on_square(lambda x: x[0]), on_square(lambda x: x[0], "P1"), np.eye(3)]
    for field in (*fields, function(space(roof, "P0"), [0, np.nan])):
        plot(field, tmp_path / "a.png", warp=True)
        pixels = np.asarray(Image.open(tmp_path / "a.png"))[..., :3]
        assert (pixels.min(axis=2) < 200).mean() > 0.1


def test_p0_curves_are_steps_and_keep_gaps():
    mesh = make_mesh([[3], [0], [1], [2], [4]], [(4, 0), (3, 2), (1, 2)], "interval")
    curve = mesh_subject(gather({VALUES: function(space(mesh, "P0"), [7, 6, 5])}), warp=False)
    np.testing.assert_array_equal(curve.x, [0, 1, 1, 2, 3, 3, 4])
    np.testing.assert_array_equal(curve.values[:, 0], [5, 5, 6, 6, np.nan, 7, 7])


@pytest.mark.parallel
def test_a_crashing_opengl_is_reported_on_all_ranks_and_curves_still_draw(shared_path, monkeypatch):
    monkeypatch.setattr(opengl, "_PROBE", "import os, signal; os.kill(os.getpid(), signal.SIGKILL)")
    monkeypatch.setattr(opengl, "_window_class", opengl._window_class.__wrapped__)
    with pytest.raises(RenderingUnavailable, match="libosmesa6"):
        plot(on_square(lambda x: x[0]), shared_path / "a.png")
    line = function(space(dolfinx.mesh.create_unit_interval(WORLD, 2), "P1"), lambda x: x[0])
    plot(line, shared_path / "b.png")
    assert [path.name for path in shared_path.iterdir()] == ["b.png"]


@pytest.mark.parallel
@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_no_display(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    with pytest.raises(RenderingUnavailable, match="no display"):
        plot(on_square(lambda x: x[0]))


def test_a_notebook_gets_the_picture_inline(monkeypatch):
    shown = []
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(Image=bytes, display=shown.append))
    monkeypatch.setattr("fe_nonlocal._plotting.figure.png", lambda rows: b"picture")
    plot(np.eye(2))
    assert shown == [b"picture"]


@pytest.mark.parallel
def test_refusals(shared_path):
    cases = [
        ({}, "a.png", {}, "nothing"),
        (1j * np.eye(2), "a.png", {}, "complex"),
        (np.eye(2), "a.pdf", {}, r"\.png"),
        (np.zeros((2, 2, 2, 2)), "a.png", {}, "axes"),
        (np.zeros((2, 2, 5)), "a.png", {"channel_axis": -1}, "channels"),
        (np.eye(2), "a.png", {"limits": (1, 0)}, "limits"),
        (np.eye(2), "a.png", {"spacing": -1}, "spacing"),
    ]
    for fields, name, options, message in cases:
        with pytest.raises(ValueError, match=message):
            plot(fields, shared_path / name, comm=WORLD, **options)


def test_importing_loads_no_heavy_library():
    heavy = {"pyvista", "vtkmodules", "meshio", "matplotlib", "h5py"}
    heavy |= {
        f"fe_nonlocal._formats.meshes.{reader}" for reader in ("msh", "xdmf", "vtk_reading", "surfaces")
    }
    code = f"import sys, fe_nonlocal._plotting; print({heavy} & set(sys.modules))"
    assert run_python("-c", code).stdout.strip() == "set()"
