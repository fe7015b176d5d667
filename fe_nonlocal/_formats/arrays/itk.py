"""DICOM, NRRD, MetaImage, MRC and Analyze, through SimpleITK. Axes are slices, rows and columns."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fe_nonlocal._formats.arrays import mrc
from fe_nonlocal._formats.arrays.alignment import SAME_PLACE, with_x
from fe_nonlocal._formats.arrays.array_file import ArrayFile, Frames, to_samples, to_values, value_step_of
from fe_nonlocal._formats.arrays.limits import Refusal, check_real, check_size
from fe_nonlocal._formats.arrays.quiet import quiet_streams

# ITK's x and y point to the left and the back, and those of NIfTI and of `ArrayFile.affine` the other way.
_TO_NIFTI = np.diag([-1.0, -1.0, 1.0, 1.0])
_IN_MILLIMETRES = ("GDCMImageIO", "NiftiImageIO")
_SERIES_DESCRIPTION = "0008|103e"
_PHOTOMETRIC_INTERPRETATION = "0028|0004"
_BITS_ALLOCATED = "0028|0100"
_TRANSFER_SYNTAX = re.compile(rb"\x02\0\x10\0UI..([\d.]+)", re.DOTALL)  # a tag that ITK does not show
_LONGEST_META_HEADER = 4096
_RUN_LENGTH = b"1.2.840.10008.1.2.5"
_BIG_ENDIAN = b"1.2.840.10008.1.2.2"


@dataclass(frozen=True)
class ItkLayout:
    dtype: np.dtype
    size: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    direction: tuple[float, ...]


def _simple_itk() -> Any:
    try:
        import SimpleITK
    except ModuleNotFoundError:
        raise Refusal(
            "this format needs SimpleITK: pip install 'fe-nonlocal[itk]', or pip install SimpleITK"
        ) from None
    return SimpleITK


def checked_name(path: Path | str) -> str:
    """SimpleITK crashes on a name that is not UTF-8."""
    if str(path) != str(path).encode(errors="replace").decode():
        raise Refusal(f"SimpleITK needs names in UTF-8; rename {path}")
    return str(path)


def read(path: Path, field: str | int | None = None) -> ArrayFile:
    """`field` is the number of a series in a folder, from 1."""
    itk = _simple_itk()
    with _one_line_errors(Refusal, "it is truncated or damaged, or of a kind that SimpleITK cannot read"):
        names, notices = _series(path, field) if path.is_dir() else ([str(path)], [])
        headers = [_header(name) for name in names]
        first = headers[0]
        check_size((len(headers), *first.GetSize(), first.GetNumberOfComponents()))
        image = first.Execute() if len(headers) == 1 else _stacked(headers)
        reader_name = itk.ImageFileReader.GetImageIOFromFileName(first.GetFileName())
    if len(headers) > 1 and not _is_even_stack(image, headers):
        notices.append("its slices are missing, uneven, repeated or sheared, but count as an even stack")
    if _tag(first, _PHOTOMETRIC_INTERPRETATION) == "MONOCHROME1":
        notices.append("its low values are white, so they were inverted")

    samples = itk.GetArrayViewFromImage(image)
    if reader_name == "NiftiImageIO" and image.GetNumberOfComponentsPerPixel() == 1:
        samples = _analyze_samples(path)
    elif reader_name == "MRCImageIO":
        samples, of_header = mrc.checked(path, samples)
        notices += of_header
    elif reader_name == "GDCMImageIO":
        _check_encoding(first)
    check_real(samples.dtype)
    size, spacing, channels = image.GetSize(), image.GetSpacing(), image.GetNumberOfComponentsPerPixel()
    dim = 2 if size[2:3] in ((), (1,)) else 3
    lengths = tuple(length for length in reversed(size[3:]) if length > 1)
    shape = (*lengths, *reversed(size[:dim]), *[channels] * (channels > 1))
    is_rgb = channels == 3 and samples.dtype == np.uint8
    affine = _affine(image)
    is_placed = not np.array_equal(affine, np.eye(4))
    return ArrayFile(
        to_values(samples.reshape(shape), 255 if is_rgb else 1),
        channel_axis=-1 if channels > 1 else None,
        spacing=spacing[dim - 1 :: -1],
        # Other formats take unsigned integers for fractions of their range.
        dtype=np.dtype(np.float64) if samples.dtype.kind == "u" and not is_rgb else samples.dtype,
        full_scale=255 if is_rgb else 1,
        colour="rgb" if is_rgb else "channels" if channels > 1 else "grey",
        frames=Frames(lengths, "volumes" if dim == 3 else "pictures") if lengths else None,
        voxel_sizes=spacing[dim - 1 :: -1],
        metres_per_unit=1e-3 if reader_name in _IN_MILLIMETRES else None,
        affine=(_TO_NIFTI @ affine)[:, [*reversed(range(dim)), *range(dim, 4)]],
        is_placed=is_placed,
        x_axis="last",
        value_step=value_step_of(samples.dtype, 255 if is_rgb else 1),
        notices=(*notices, "of its header, a result keeps only the voxel sizes and the position"),
        layout=ItkLayout(samples.dtype, size, spacing, image.GetOrigin(), image.GetDirection()),
    )


@contextmanager
def _one_line_errors(kind: type[Exception], summary: str) -> Iterator[None]:
    """ITK and its libraries print by themselves, and name the cause after the place in their source."""
    try:
        with quiet_streams():
            yield
    except RuntimeError as error:
        lines = str(error).strip().splitlines()
        cause = lines[min(1, len(lines) - 1)]
        if cause.endswith(":"):  # NRRD's library then lists its calls, down to the one that failed
            cause = lines[-1]
        raise kind(f"{summary} ({re.split(r'\): |ERROR: |_\w+: ', cause)[-1]})") from error


def _analyze_samples(path: Path) -> np.ndarray:
    """ITK turns NaN into zero, and reads zeros where the file ends early."""
    import nibabel

    image: Any = nibabel.load(path, mmap=False)
    samples = np.asarray(image.dataobj).T
    return samples.astype(samples.dtype.newbyteorder("="))


def _check_encoding(header: Any) -> None:
    """ITK decodes two rare kinds of DICOM into wrong values."""
    with open(header.GetFileName(), "rb") as file:
        syntax = _TRANSFER_SYNTAX.findall(file.read(_LONGEST_META_HEADER))
    bits = int(_tag(header, _BITS_ALLOCATED) or 0)
    is_deep_colour = bits > 8 and _tag(header, _PHOTOMETRIC_INTERPRETATION) == "RGB"
    if (_RUN_LENGTH in syntax and is_deep_colour) or (_BIG_ENDIAN in syntax and bits > 16):
        raise Refusal("SimpleITK misreads its encoding; save it as uncompressed, little-endian DICOM")


def _header(name: str) -> Any:
    reader = _simple_itk().ImageFileReader()
    reader.SetFileName(checked_name(name))
    reader.ReadImageInformation()
    return reader


def _tag(header: Any, key: str) -> str:
    return header.GetMetaData(key).strip() if header.HasMetaDataKey(key) else ""


def _series(folder: Path, number: str | int | None) -> tuple[list[str], list[str]]:
    """The files of a series in the order of their positions, and notices."""
    reader = _simple_itk().ImageSeriesReader
    name = checked_name(folder)
    series = [reader.GetGDCMSeriesFileNames(name, key) for key in reader.GetGDCMSeriesIDs(name)]
    if not series:
        raise Refusal(f"the folder holds no DICOM series; to take its files one by one, give {folder / '*'}")
    by_number = {str(count): names for count, names in enumerate(series, 1)}
    if (chosen := by_number.get(str(1 if number is None and len(series) == 1 else number))) is not None:
        others = sum(entry.is_file() for entry in folder.iterdir()) - sum(map(len, series))
        notice = f"passed over {others:,} of its files, which are damaged or no slices"
        return list(chosen), [notice] if others > 0 else []
    listing = ", ".join(
        f"{count} {_tag(_header(names[0]), _SERIES_DESCRIPTION)!r} (files: {len(names)})"
        for count, names in by_number.items()
    )
    raise Refusal(f"give --field the number of one of its series: {listing}")


def _stacked(headers: list[Any]) -> Any:
    itk = _simple_itk()
    # Each slice may have a slope of its own, and ITK would cast all to the type of the first.
    is_uniform = len({header.GetPixelID() for header in headers}) == 1
    names = [header.GetFileName() for header in headers]
    return itk.ReadImage(names, itk.sitkUnknown if is_uniform else itk.sitkFloat64)


def _is_even_stack(image: Any, headers: list[Any]) -> bool:
    if image.GetDimension() > 3:  # each file is a volume
        return True
    places = [image.TransformPhysicalPointToContinuousIndex(header.GetOrigin()) for header in headers]
    return np.allclose(places, [(0, 0, k) for k in range(len(headers))], rtol=0, atol=SAME_PLACE)


def _affine(image: Any) -> np.ndarray:
    """From three indices, x first, to ITK's coordinates."""
    count = image.GetDimension()
    dim = min(count, 3)
    affine = np.eye(4)
    affine[:dim, :dim] = (np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing())[:dim, :dim]
    affine[:dim, 3] = image.GetOrigin()[:dim]
    return affine


def check(like: ArrayFile) -> None:
    _simple_itk()
    if len(like.spatial_shape) == 1 or like.alpha is not None:
        raise Refusal("this format holds neither a signal nor an alpha channel; use .npy")
    if like.has_voids:
        raise Refusal("this format cannot mark the pixels that have no data; use .tif or .npy")


def write(path: Path, values: np.ndarray, like: ArrayFile) -> None:
    itk = _simple_itk()
    values, like = with_x("last", values, like)
    layout = like.layout if isinstance(like.layout, ItkLayout) else _converted_layout(like)
    samples = to_samples(values, layout.dtype, like.full_scale)
    has_channels = like.channel_axis is not None
    samples = samples.reshape(*reversed(layout.size), *[-1] * has_channels)
    is_signed_mrc = samples.dtype == np.int8 and path.suffix.lower() in mrc.WRITTEN_EXTENSIONS
    image = itk.GetImageFromArray(samples.view(np.uint8) if is_signed_mrc else samples, isVector=has_channels)
    image.SetSpacing(layout.spacing)
    image.SetOrigin(layout.origin)
    image.SetDirection(layout.direction)
    with _one_line_errors(OSError, "SimpleITK failed"):
        itk.WriteImage(image, str(path))
    # Not all of ITK's writers notice a full disk.
    if path.stat().st_size < samples.nbytes:
        raise OSError("the disk is full")
    if is_signed_mrc:
        mrc.mark_as_signed(path, samples)


def _converted_layout(like: ArrayFile) -> ItkLayout:
    size = like.spatial_shape[::-1]
    affine = np.diag([*np.nan_to_num([*reversed(like.voxel_sizes or ()), 1, 1, 1][:3], nan=1), 1.0])
    if like.x_axis is not None and like.affine is not None:
        affine = _TO_NIFTI @ like.affine[:, [*reversed(range(len(size))), *range(len(size), 4)]]
    if like.frames is not None or like.x_axis is not None:  # a slice has a position in three dimensions
        size = (*size, 1)[:3]
    if like.frames is not None:
        size = (*size, like.frames.size)
    origin = [*affine[:3, 3], 0][: len(size)]
    affine[:3, 3] = 0
    steps = affine[: len(size), : len(size)]
    spacing = np.linalg.norm(steps, axis=0)
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(like.dtype.name, like.dtype))
    return ItkLayout(dtype, size, tuple(spacing), tuple(origin), tuple((steps / spacing).ravel()))
