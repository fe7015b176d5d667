"""Masks, positions and units of GeoTIFF, OME, ImageJ and NIfTI."""

import warnings

import nibabel
import numpy as np
import pytest
import tifffile

from fe_nonlocal._cli import main
from fe_nonlocal._formats.arrays import on_grid_of, read_array, write_array

PIXELS = np.random.default_rng(0).integers(100, 200, (6, 8, 3), dtype=np.uint8)
VALID = np.arange(48).reshape(6, 8) % 5 > 0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def geotiff(name, corner=(5e5, 4e6), raster_type=1, code=32633):
    keys = (1, 1, 0, 2, 1025, 0, 1, raster_type, 3072, 0, 1, code)
    tags = [(33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (0, 0, 0, *corner, 0)), (34735, "H", 12, keys)]
    tifffile.imwrite(name, PIXELS[..., 0], extratags=tags)
    return read_array(name)


@pytest.mark.parametrize("pixels", [PIXELS, PIXELS[..., 0]], ids=["rgb", "grey"])
@pytest.mark.parametrize("place", ["in.tif", "in.tif.msk"])
def test_a_mask_acts_as_no_data_and_is_kept(pixels, place):
    tifffile.imwrite("in.tif", pixels, metadata=None)
    tifffile.imwrite(place, VALID, append=True, metadata=None, photometric="mask", subfiletype=4)
    assert main(["denoise", "in.tif", "-o", "out.tif", "--alpha", "10"]) == 0
    result, mask = (tifffile.imread("out.tif", key=page) for page in (0, 1))
    assert np.array_equal(mask, VALID) and np.array_equal(result[~VALID], pixels[~VALID])
    assert np.abs(result[VALID] - pixels[VALID].mean(axis=0)).max() <= 0.5

    assert main(["denoise", "in.tif", "-o", "filled.tif", "--alpha", "10", "--mask", "nan"]) == 0
    assert np.abs(255 * read_array("filled.tif").values - pixels[VALID].mean(axis=0)).max() <= 0.5


def test_the_no_data_index_of_a_palette_becomes_a_mask():
    colours = np.zeros((3, 256), "u2")
    colours[:, 1] = 257 * np.array([10, 20, 30])
    tifffile.imwrite("in.tif", VALID.astype("u1"), colormap=colours, extratags=[(42113, "s", 0, "0")])
    assert main(["denoise", "in.tif", "-o", "out.tif", "--alpha", "10"]) == 0
    result, mask = (tifffile.imread("out.tif", key=page) for page in (0, 1))
    assert np.array_equal(mask, VALID) and (result[VALID] == [10, 20, 30]).all()


def test_pixel_is_point_places_the_centre():
    area = geotiff("area.tif")
    assert on_grid_of(area, geotiff("same.tif", (5e5 + 15, 4e6 - 10), raster_type=2)).shape == (6, 8)
    with pytest.raises(ValueError, match="lies elsewhere"):
        on_grid_of(area, geotiff("shifted.tif", raster_type=2))


def test_a_mask_in_another_reference_system_gets_a_note():
    with pytest.warns(UserWarning, match="b.tif has the coordinates of a.tif, but in another reference"):
        on_grid_of(geotiff("a.tif"), geotiff("b.tif", code=32632))


def test_a_world_file_goes_into_the_result(tmp_path):
    tifffile.imwrite("in.tif", PIXELS)
    (tmp_path / "in.TFW").write_text("30\n0\n0\n-20\n500015\n3999990\n")
    (tmp_path / "in.prj").write_text("PROJCS")
    with pytest.warns(UserWarning, match="in.TFW|in.prj") as notes:
        file = read_array("in.tif")
    assert len(notes) == 2 and file.voxel_sizes == (20, 30)
    write_array("out.tif", file.values, file)
    assert np.array_equal(read_array("out.tif").affine, geotiff("tags.tif").affine)


@pytest.mark.parametrize("dtype", ["i8", "u8"])
@pytest.mark.parametrize("spelling", [str, lambda void: f"{void:.17g}"])
def test_no_data_of_64_bits(dtype, spelling):
    void = np.iinfo(dtype).max
    tifffile.imwrite(
        "in.tif", np.array([[void, void - 1, 7]], dtype), extratags=[(42113, "s", 0, spelling(void))]
    )
    file = read_array("in.tif")
    assert np.isnan(file.values).tolist() == [[True, False, False]]
    write_array("out.tif", file.values, file)
    assert (tifffile.imread("out.tif") == void).tolist() == [[True, False, False]]


@pytest.mark.parametrize(
    ("unit", "metres"),
    [("dm", 0.1), ("millimeters", 1e-3), ("Nanometre", 1e-9), ("inches", 0.0254), ("parsec", None)],
)
@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_units_are_converted_or_get_a_note(kind, unit, metres):
    sizes = {"PhysicalSizeX": 1, "PhysicalSizeY": 1, "PhysicalSizeZ": 2, "PhysicalSizeZUnit": unit}
    metadata = sizes if kind == "ome" else {"unit": "micron", "zunit": unit, "spacing": 2}
    tifffile.imwrite("in.tif", np.ones((2, 5, 6), "u1"), metadata=metadata | {"axes": "ZYX"}, **{kind: True})
    with warnings.catch_warnings(record=True, action="always") as notes:
        file = read_array("in.tif")
    np.testing.assert_allclose(file.voxel_sizes, (2e6 * (metres or np.nan), 1, 1))
    assert [unit in str(note.message) for note in notes] == [True] * (metres is None)


def nifti(name, affine, unit="mm", pixdim=None):
    image = nibabel.Nifti1Image(PIXELS, affine)
    image.header.set_xyzt_units(unit)
    image.header.set_zooms(pixdim or image.header.get_zooms())
    nibabel.save(image, name)
    return read_array(name)


def test_nifti_masks_in_another_unit():
    data = nifti("data.nii", np.diag([2, 2, 4, 1]))
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(
            on_grid_of(data, nifti("m.nii", np.diag([2e-3, 2e-3, 4e-3, 1]), "meter")), PIXELS
        )
    with pytest.warns(UserWarning, match="another unit of length"):
        on_grid_of(data, nifti("m.nii", data.affine, "micron"))


def test_an_sform_that_disagrees_with_pixdim_gets_a_note():
    with pytest.warns(UserWarning, match="--spacing 2 2 4 follows the sform"):
        assert nifti("a.nii", np.diag([2, 2, 4, 1]), pixdim=(1, 1, 1)).spacing == (1, 1, 1)
