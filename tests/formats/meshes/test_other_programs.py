"""PLY and STL in full, Exodus, Abaqus, Medit, legacy FEniCS, Gmsh's groups and VTK's flags."""

import shlex
import shutil
import struct

import gmsh
import meshio
import numpy as np
import pytest
import pyvista
from scipy.io import netcdf_file
from vtkmodules.vtkIOExodus import vtkExodusIIWriter

import fe_nonlocal as nl
from fe_nonlocal._cli import main

from mesh_samples import assert_linear, cell_count, linear, measure, notice
from support import ROOT, gathered

pytestmark = pytest.mark.filterwarnings("ignore:.*(split into|straightened|merged)")

POINTS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (2, 0, 0)], float)
TRIANGLES = np.array([(0, 1, 2), (0, 2, 3), (1, 4, 2)])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_text(name, text):
    with open(name, "w") as file:
        file.write(text)
    return name


@pytest.mark.parametrize("is_ragged", [False, True])
@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_ply_lists_and_fields_on_faces(encoding, is_ragged):
    faces = [(0, 1, 2, 3), (1, 4, 2)] if is_ragged else TRIANGLES.tolist()
    header = f"""ply
format {encoding} 1.0
element camera 1
property short view
element vertex 5
property float x
property float y
property float z
property list ushort float weights
property double T[K] (mean)
element face {len(faces)}
property char side
property list uchar int vertex_indices
end_header
"""
    rows = [("h", [7])]
    for number, point in enumerate(POINTS):
        weights = [7, 8, 9][: number % 3 if is_ragged else 2]
        rows.append((f"3fH{len(weights)}fd", [*point, len(weights), *weights, linear(point)]))
    rows += [(f"bB{len(face)}i", [-number, len(face), *face]) for number, face in enumerate(faces)]
    with open("a.ply", "wb") as file:
        file.write(header.encode())
        for layout, row in rows:
            packed = struct.pack("<>"["big" in encoding] + layout, *row)
            file.write(" ".join(map(str, row)).encode() + b"\n" if encoding == "ascii" else packed)

    u = nl.read_function("a.ply")
    assert u.name == "T[K] (mean)" and measure(u.function_space.mesh) == pytest.approx(1.5)
    assert_linear(u)
    assert gathered(nl.read_function("a.ply", "side")).tolist() == ([0, 0, -1] if is_ragged else [0, -1, -2])
    if is_ragged:
        with pytest.raises(ValueError, match="'weights' is a list whose length varies"):
            nl.read_function("a.ply", "weights")
    else:
        assert nl.read_function("a.ply", "weights").x.array.tolist() == [7, 8] * 5


def test_ascii_stl_keeps_its_digits_and_its_shared_corners():
    points = POINTS / 3 + 5e6
    corners = points[TRIANGLES]
    corners[1] = np.nextafter(corners[1], 0)
    meshio.write("a.stl", meshio.Mesh(corners.reshape(-1, 3), {"triangle": np.arange(9).reshape(3, 3)}))
    x = nl.read_mesh("a.stl").geometry.x
    np.testing.assert_allclose(np.unique(x.round(7), axis=0), np.unique(points, axis=0), rtol=0, atol=1e-7)
    assert len(x) == 5


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_groups_keep_their_numbers_and_names(version, capsys):
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        for x in (0, 2, 4):
            gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1, -2], 5, "cast iron")
        gmsh.model.addPhysicalGroup(2, [3], 6, "Öl")
        gmsh.model.addPhysicalGroup(2, [3], 7, "fluids")
        gmsh.model.addPhysicalGroup(1, [1], 5, "wall")
        gmsh.model.mesh.generate(2)
        gmsh.write("a.msh")
        assert set(nl.read_function("a.msh", "gmsh:physical").x.array) == {5, 6}
        assert main(["denoise", "a.msh", "-o", "out.msh", "--field", "gmsh:geometrical", "--alpha", "0"]) == 0
        lost = "repeated cells" if version == 2.2 else "all but the first physical group of each cell"
        assert lost in capsys.readouterr().err
        assert main(["denoise", "a.msh", "-o", "out.vtu", "--field", "gmsh:geometrical", "--alpha", "0"]) == 0
        assert "the names of the physical groups" in capsys.readouterr().err
        gmsh.clear()
        gmsh.open("out.msh")
        names = {group: gmsh.model.getPhysicalName(*group) for group in gmsh.model.getPhysicalGroups()}
        assert names == {(2, 5): "cast iron", (2, 6): "Öl"}
    finally:
        gmsh.finalize()


def test_only_duplicate_and_hidden_cells_are_ghosts():
    grid = pyvista.ImageData(dimensions=(9, 2, 1))
    flags = np.array([0, 1, 2, 4, 8, 16, 32, 17], "u1")
    grid.cell_data.update({"flags": 1.0 * flags, "vtkGhostType": flags})
    grid.save("a.vti")
    assert gathered(nl.read_function("a.vti")).tolist() == [0, 2, 4, 8, 16]


NAMES = [
    "sigma_{xx}",
    "}",
    "a%20b",
    "%s%n",
    " two  spaces ",
    "σ_θ",
    "温度",
    "end\\",
    "it's",
    "$x$",
    "METADATA",
]


@pytest.mark.parametrize("suffix", [".vtk", ".vtu", ".vtp", ".xdmf", ".vtkhdf", ".msh"])
def test_awkward_names_come_back_or_are_refused(suffix, tmp_path):
    f = nl.array_to_function(np.arange(4.0).reshape(2, 2))
    path = tmp_path / f"a{suffix}"
    nl.write_functions(path, dict.fromkeys(NAMES, f))
    assert list(nl.read_functions(path, NAMES)) == NAMES
    assert suffix == ".msh" or set(NAMES) <= set(pyvista.read(path).cell_data)
    for name in ("σ" * 130, ".", "NULL_ARRAY", "vtkGhostType", "cell_tags", "$EndElementData"):
        try:
            nl.write_functions(path, {"f": f, name: f})
        except ValueError as refusal:
            assert str(refusal).endswith(f"cannot hold the name {name!r}; use .xdmf") and suffix != ".xdmf"
        else:
            assert gathered(nl.read_function(path, name)).tolist() == [0, 1, 2, 3]
    assert not list(tmp_path.glob(".partial*"))


def save_exodus(name, as_meshio):
    """Two blocks and two steps, by the format's specification. Only the second block has the cell field."""
    with netcdf_file(name, "w", version=1 if as_meshio else 2) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.title = 8, "two blocks"
        if not as_meshio:
            file.file_size = 1
        sizes = {"time_step": None, "len_string": 33, "num_dim": 2, "num_nodes": 5, "num_elem": 3}
        sizes |= {"num_el_blk": 2, "num_nod_var": 1, "num_elem_var": 1, "num_el_in_blk1": 2}
        for dimension, size in (
            sizes | {"num_el_in_blk2": 1, "num_nod_per_el1": 3, "num_nod_per_el2": 3}
        ).items():
            file.createDimension(dimension, size)

        def add(name, dimensions, values):
            values = np.asarray(values)
            kind = {"f": "d", "i": "i", "S": "c"}[values.dtype.kind]
            variable = file.createVariable(name, kind, dimensions.split())
            variable[:] = values
            return variable

        add("time_whole", "time_step", [0.0, 0.5])
        add("eb_status", "num_el_blk", [1, 1])
        add("eb_prop1", "num_el_blk", [10, 20]).name = "ID"
        if as_meshio:
            add("coord", "num_dim num_nodes", (POINTS[:, :2] / [3, 1]).T)
        else:
            add("coordx", "num_nodes", POINTS[:, 0] / 3)
            add("coordy", "num_nodes", POINTS[:, 1])
        add("connect1", "num_el_in_blk1 num_nod_per_el1", 1 + TRIANGLES[:0:-1]).elem_type = "TRI3"
        add("connect2", "num_el_in_blk2 num_nod_per_el2", 1 + TRIANGLES[:1]).elem_type = "TRI3"
        add("name_nod_var", "num_nod_var len_string", np.array([b"p"], "S33").view("S1")[None])
        add("name_elem_var", "num_elem_var len_string", np.array([b"c"], "S33").view("S1")[None])
        add("elem_var_tab", "num_el_blk num_elem_var", [[0], [1]])
        add("vals_nod_var1", "time_step num_nodes", [np.zeros(5), linear((POINTS / [3, 1, 1]).T)])
        add("vals_elem_var1eb2", "time_step num_el_in_blk2", [[3.0], [4.0]])


@pytest.mark.parametrize("as_meshio", [False, True])
def test_exodus_blocks_and_steps(as_meshio, capfd):
    save_exodus("a.e", as_meshio)
    with notice("step 1 (t = 0.5)"):
        p = nl.read_function("a.e", "p")
    assert_linear(p, atol=1e-14)
    assert gathered(p).tolist() == linear((POINTS / [3, 1, 1]).T).tolist()
    np.testing.assert_array_equal(gathered(nl.read_function("a.e", "c", step=0)), [np.nan, np.nan, 3])
    assert gathered(nl.read_function("a.e", "ObjectId", step=0)).tolist() == [10, 10, 20]
    with open("a.e", "r+b") as file:
        file.truncate(file.seek(0, 2) - 16)
    with pytest.raises(ValueError, match="truncated"):
        nl.read_mesh("a.e")
    assert capfd.readouterr() == ("", "")


def test_exodus_in_the_format_for_large_files(capsys):
    shutil.copy(ROOT / "tests" / "data" / "cdf5.e", "a.e")
    for step in (0, 1):
        coordinate = nl.read_function("a.e", "T", step=step)
        assert gathered(coordinate).tolist() == [[0, 1 / 3, 1 / 3, 0], [0, 0, 1 / 7, 1 / 7]][step]
        assert measure(coordinate.function_space.mesh) == pytest.approx(1 / 21, rel=1e-14)
    assert main(["denoise", "a.e", "-o", "out.vtu", "--field", "T", "--alpha", "0"]) == 0
    assert "out.vtu leaves out the node sets" in capsys.readouterr().err
    for length, place in (-8, "variable 'vals_nod_var1'"), (200, "header"):
        with open("a.e", "r+b") as file:
            file.truncate(length % file.seek(0, 2))
        with pytest.raises(ValueError, match=f"truncated.* in its {place}"):
            nl.read_mesh("a.e")


def test_exodus_as_vtk_writes_it():
    grid = pyvista.ImageData(dimensions=(3, 3, 3)).cast_to_unstructured_grid().triangulate()
    grid.cell_data["c"] = linear(grid.cell_centers().points.T)
    writer = vtkExodusIIWriter()
    writer.SetFileName("a.exo")
    writer.SetInputData(grid)
    writer.Write()
    assert_linear(nl.read_function("a.exo"), atol=1e-6)


@pytest.mark.parametrize("name", ["a.inp", "a.mesh", "a.meshb"])
def test_meshes_as_meshio_writes_them(name):
    cells = [("line", [[0, 1]]), ("triangle", TRIANGLES)]
    meshio.write(name, meshio.Mesh(POINTS, cells, cell_data={"medit:ref": [[9], [1, 1, 2]]}))
    assert measure(nl.read_mesh(name)) == pytest.approx(1.5)
    if name != "a.inp":
        assert gathered(nl.read_function(name)).tolist() == [1, 1, 2]


ABAQUS = """*Heading
*Part, name=Plate
*Node
1, 0., 0.
** a comment
2, 1., 0.
*Include, input=More nodes.inp
*Element, type=CPE4R
1, 1, 2, 30, 40
*Element, type=DC2D3, elset=Tip
2, 2, 50, 30
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
{}*End Instance
*Node
1, 7., 7., 0.
*End Assembly
*Node Output
U
"""


def test_abaqus_as_its_preprocessor_writes_it():
    save_text("More nodes.inp", "*Node\n30, 1., 1.\n40, 0., 1.\n50, 2., 0.")
    assert measure(nl.read_mesh(save_text("a.inp", ABAQUS.format("")))) == pytest.approx(1.5)
    with pytest.raises(ValueError, match="it is an assembly"):
        nl.read_mesh(save_text("a.inp", ABAQUS.format("5., 0., 0.\n")))


def test_the_advice_to_convert_works():
    meshio.write("my mesh.off", meshio.Mesh(POINTS, {"triangle": TRIANGLES}))
    with pytest.raises(ValueError, match="`meshio convert") as refusal:
        nl.read_mesh("my mesh.off")
    meshio._cli.main(shlex.split(str(refusal.value).split("`")[1])[1:])
    assert measure(nl.read_mesh("mesh.vtu")) == pytest.approx(1.5)


def save_checkpoint(family, degree, by_cell):
    """As `XDMFFile.write_checkpoint` does, with the dofs in an order of their own."""

    def item(array):
        array = np.reshape(array, (len(array), -1))
        text = " ".join(map(str, array.ravel()))
        return f'<DataItem Dimensions="{len(array)} {array.shape[1]}" Format="XML">{text}</DataItem>'

    vector, dofs = np.unique(-by_cell.ravel(), return_inverse=True)
    arrays = dofs, -vector, np.arange(4) * by_cell[0].size, [2, 0, 1]
    return save_text(
        "a.xdmf",
        f"""<Xdmf><Domain><Grid GridType="Collection" CollectionType="Temporal" Name="u"><Grid Name="u_0">
<Topology NumberOfElements="3" TopologyType="Triangle" NodesPerElement="3">{item(TRIANGLES)}</Topology>
<Geometry GeometryType="XY">{item(POINTS[:, :2])}</Geometry><Time Value="0"/>
<Attribute ItemType="FiniteElementFunction" ElementFamily="{family}" ElementDegree="{degree}" Name="u"
Center="Other">{"".join(map(item, arrays))}</Attribute></Grid></Grid></Domain></Xdmf>""",
    )


def test_checkpoints_of_legacy_fenics():
    corners = POINTS[TRIANGLES]
    assert_linear(nl.read_function(save_checkpoint("DG", 0, linear(corners.mean(axis=1).T))))
    assert_linear(nl.read_function(save_checkpoint("CG", 1, linear(corners.T).T)))
    x = nl.read_function(save_checkpoint("CG", 1, corners[..., :2].swapaxes(1, 2)))
    assert np.array_equal(
        x.x.array.reshape(-1, 2), x.function_space.tabulate_dof_coordinates()[:, :2].round()
    )
    with pytest.raises(ValueError, match="'u' is in the space DG 1; write it in DG 0 or CG 1"):
        nl.read_function(save_checkpoint("DG", 1, linear(corners.T).T))


@pytest.mark.parametrize("field", ["on cells", "on points"])
def test_a_field_on_a_wall_is_denoised_there(field, capsys):
    nan = np.nan
    cells = [("vertex", [[3]]), ("line", [[0, 1], [1, 4]]), ("triangle", TRIANGLES)]
    cell_data = {"on cells": [[nan], [0, 1], [nan] * 3], "well": [[1], [nan] * 2, [nan] * 3]}
    point_data = {"on points": [0, 0.5, nan, nan, 1]}
    meshio.write("a.vtu", meshio.Mesh(POINTS, cells, point_data, cell_data))
    assert main(["denoise", "a.vtu", "-o", "out.vtu", "--field", field, "--alpha", "10"]) == 0
    assert "only on cells of dimension 1" in capsys.readouterr().err
    result = nl.read_function("out.vtu", field)
    assert cell_count(result.function_space.mesh) == 2 and result.x.array == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(ValueError, match="'well' lies only on cells of dimension 0"):
        nl.read_function("a.vtu", "well")
    with notice("'on cells' lies only on cells of dimension 1; read it alone"):
        nl.read_functions("a.vtu", ["on cells", "on points"])
