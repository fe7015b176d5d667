"""DICOM, NRRD, MetaImage, MRC and Analyze."""

import os
import struct
import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as itk

import fe_nonlocal as nl
from fe_nonlocal._cli import main
from fe_nonlocal._formats.arrays import read_array, write_array

pytestmark = pytest.mark.filterwarnings("ignore:.*(of its header|does not keep)")

SAMPLES = np.random.default_rng(0).integers(-200, 900, (4, 5, 6), dtype=np.int16)
TURNED = (0.8, 0, 0.6, 0, 1, 0, -0.6, 0, 0.8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def volume(samples=SAMPLES, direction=TURNED):
    image = itk.GetImageFromArray(samples)
    image.SetSpacing((0.5, 0.75, 2))
    image.SetOrigin((10, 20, 30))
    image.SetDirection(direction)
    return image


def save_series(folder, slices=range(4), uid="1.2.3"):
    """The files' names run against their positions."""
    os.makedirs(folder, exist_ok=True)
    image = volume()
    writer = itk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for k in slices:
        part = image[:, :, k : k + 1]
        position = "\\".join(map(str, part.GetOrigin()))
        tags = {"0008|0060": "CT", "0020|000e": uid, "0020|0032": position, "0020|0037": r"0.8\0\-0.6\0\1\0"}
        for key, value in tags.items():
            part.SetMetaData(key, value)
        writer.SetImageIO("GDCMImageIO")
        writer.SetFileName(f"{folder}/{uid}.{9 - k}")
        writer.Execute(part)


def assert_same_place(image, expected):
    for name in ("GetSize", "GetSpacing", "GetOrigin", "GetDirection"):
        assert getattr(image, name)() == pytest.approx(getattr(expected, name)(), abs=1e-5), name


@pytest.mark.parametrize("output", ["out.nrrd", "out.mha", "out.nii.gz"])
@pytest.mark.parametrize("name", ["series", "a.nrrd", "a.nhdr", "a.mha", "a.mhd", "a.hdr", "a.img", "a.nii"])
def test_values_sizes_and_position_carry_over(name, output, capfd):
    save_series(name) if name == "series" else itk.WriteImage(volume(), name)
    file = read_array(name)
    write_array(output, file.values + 1, file)
    result = itk.ReadImage(output)
    assert_same_place(result, volume())
    assert np.array_equal(itk.GetArrayFromImage(result), SAMPLES + 1)
    assert capfd.readouterr() == ("", "")


def test_mrc_is_denoised_in_its_voxel_sizes():
    image = volume(SAMPLES.astype("f4"), np.eye(3).ravel())
    itk.WriteImage(image, "a.mrc")
    assert main(["denoise", "a.mrc", "-o", "out.mrc", "--alpha", "50", "--horizon", "1"]) == 0
    result = itk.ReadImage("out.mrc")
    assert_same_place(result, image)
    expected = nl.denoise(SAMPLES, 50, 1, spacing=(2, 0.75, 0.5))
    np.testing.assert_allclose(itk.GetArrayFromImage(result), expected, atol=1e-3)


@pytest.mark.parametrize("name", ["a.mrc", "a.map"])
@pytest.mark.parametrize("statistics", [(-100, 99, 0), (0, -1, -2)], ids=["known", "not set"])
def test_signed_bytes_of_mrc_stay_signed(name, statistics):
    samples = (SAMPLES % 200 - 100).astype("i1")
    header = bytearray(1024)
    struct.pack_into("<4i", header, 0, 6, 5, 4, 0)
    struct.pack_into("<3i6f3i3f", header, 28, 6, 5, 4, 6, 5, 4, 90, 90, 90, 1, 2, 3, *statistics)
    struct.pack_into("<i", header, 108, 20140)
    struct.pack_into("6s", header, 208, b"MAP DD")
    with open(name, "wb") as file:
        file.write(header + samples.tobytes())
    file = read_array(name)
    assert np.array_equal(file.values, samples)
    write_array("out.mrc", file.values - 1, file)
    assert np.array_equal(np.fromfile("out.mrc", "i1", offset=1024), samples.ravel() - 1)
    assert np.array_equal(read_array("out.mrc").values, samples - 1)


def save_big_endian_dicom(samples):
    """With a slope of ½. Each element is its tag, its type, its length and its value."""

    def element(order, group, number, kind, value):
        value = struct.pack(f"{order}H", value) if kind == b"US" else value + b"\0" * (len(value) % 2)
        layout = "HH2s2xI" if kind == b"OW" else "HH2sH"
        return struct.pack(order + layout, group, number, kind, len(value)) + value

    tomography = b"1.2.840.10008.5.1.4.1.1.2"
    meta = element("<", 2, 2, b"UI", tomography) + element("<", 2, 16, b"UI", b"1.2.840.10008.1.2.2")
    bits = 8 * samples.itemsize
    sizes = {0x10: len(samples), 0x11: samples.shape[1], 0x100: bits, 0x101: bits, 0x102: bits - 1, 0x103: 1}
    elements = [(8, 0x16, b"UI", tomography), (0x28, 2, b"US", 1), (0x28, 4, b"CS", b"MONOCHROME2 ")]
    elements += [(0x28, number, b"US", size) for number, size in sizes.items()]
    elements += [(0x28, 0x1052, b"DS", b"0 "), (0x28, 0x1053, b"DS", b"0.5 ")]
    elements.append((0x7FE0, 0x10, b"OW", samples.byteswap().tobytes()))
    with open("a.dcm", "wb") as file:
        file.write(bytes(128) + b"DICM" + element("<", 2, 0, b"UL", struct.pack("<I", len(meta))) + meta)
        file.write(b"".join(element(">", *each) for each in elements))
    return "a.dcm"


def test_big_endian_dicom_is_read_right_or_refused():
    assert np.array_equal(read_array(save_big_endian_dicom(SAMPLES[0])).values, SAMPLES[0] / 2)
    with pytest.raises(ValueError, match="misreads its encoding"):
        read_array(save_big_endian_dicom(SAMPLES[0].astype("i4")))


def test_one_slice_without_an_extension_keeps_its_place_in_space():
    save_series(".", [2])
    assert main(["denoise", "1.2.3.7", "-o", "out.nii", "--alpha", "0"]) == 0
    result = itk.ReadImage("out.nii")
    assert result.GetOrigin() == pytest.approx(volume()[:, :, 2:].GetOrigin())
    assert np.array_equal(itk.GetArrayFromImage(result), SAMPLES[2:3])


def test_a_folder_with_two_series_a_gap_and_a_stray_file(tmp_path):
    save_series("scan")
    save_series("scan", [0, 1, 3], uid="1.2.4")
    (tmp_path / "scan" / "README").write_text("x")
    with pytest.raises(ValueError, match=r"--field the number .*1 '' \(files: 4\), 2 '' \(files: 3\)"):
        read_array("scan")
    with pytest.warns(UserWarning, match="passed over 1 of|slices are missing|header") as notes:
        assert np.array_equal(read_array("scan", field="2").values, SAMPLES[[0, 1, 3]])
    assert len(notes) == 3


def test_a_nifti_mask_is_laid_over_by_position():
    inside = (SAMPLES > 0).astype("u1")
    itk.WriteImage(volume(), "a.nrrd")
    itk.WriteImage(itk.PermuteAxes(volume(inside)[::-1], (1, 0, 2)), "domain.nii")
    assert main(["denoise", "a.nrrd", "-o", "out.npy", "--domain", "domain.nii", "--alpha", "100"]) == 0
    assert np.array_equal(np.load("out.npy") != SAMPLES, inside)


def test_channels_and_time_points():
    for image in (itk.Compose(volume(), volume(-SAMPLES)), itk.JoinSeries([volume(), volume(-SAMPLES)])):
        itk.WriteImage(image, "a.nrrd")
        file = read_array("a.nrrd", every_frame=True)
        assert file.spatial_shape == SAMPLES.shape
        write_array("out.mha", file.values, file)
        assert_same_place(itk.ReadImage("out.mha"), image)
        assert np.array_equal(itk.GetArrayFromImage(itk.ReadImage("out.mha")), itk.GetArrayFromImage(image))


def test_analyze_keeps_nan():
    samples = np.where(SAMPLES > 0, SAMPLES, np.nan).astype("f4")
    nibabel.save(nibabel.AnalyzeImage(samples.T, np.eye(4)), "a.hdr")
    np.testing.assert_array_equal(read_array("a.hdr").values, samples)


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha", "a.mrc", "a.img", "a.dcm"])
def test_truncated_files_give_one_quiet_line(name, capfd):
    itk.WriteImage(volume(np.abs(SAMPLES).astype("u2")), name)
    os.truncate(name, os.path.getsize(name) - 30)
    with pytest.raises(ValueError, match=f"^cannot read {name}: [^\n]*truncated[^\n]*$"):
        read_array(name)
    assert capfd.readouterr() == ("", "")


def test_refusals_name_the_way_out(monkeypatch, capsys):
    itk.WriteImage(volume(), "a.nrrd")
    for output, advice in ("out.dcm", "use .nrrd"), ("out.mhd", ".mha"), ("out.mrc", "only from MRC"):
        assert main(["denoise", "a.nrrd", "-o", output]) == 1
        assert advice in capsys.readouterr().err
    assert main(["denoise", "a.nrrd", "-o", os.fsdecode(b"l\xe4tin.\xe4.nrrd")]) == 1
    assert "UTF-8" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    with pytest.raises(ValueError, match=r"pip install 'fe-nonlocal\[itk\]'"):
        read_array("a.nrrd")
