"""Choose the format by extension, and turn every failure into one line that names the file."""

import contextlib
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fe_nonlocal._formats.arrays import csv_signal, itk, jpeg, mrc, nifti, npy, png, tiff
from fe_nonlocal._formats.arrays.array_file import ArrayFile, Frames
from fe_nonlocal._formats.arrays.limits import Refusal
from fe_nonlocal._formats.arrays.quiet import quiet_libraries
from fe_nonlocal._formats.atomic import StrPath, atomic_path, check_writable

# Characters of a decoder's own message, so that the error stays one line.
_LONGEST_DETAIL = 160


@dataclass(frozen=True)
class _Format:
    name: str
    module: ModuleType  # with read(path, **options), check(like) and write(path, values, like)
    extensions: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    options: tuple[str, ...] = ()
    is_written: bool = True


_DICOM = _Format("DICOM", itk, (".dcm", ".dicom", ".ima"), (), ("field",), is_written=False)
_MRC = _Format("MRC", itk, mrc.WRITTEN_EXTENSIONS)
_FORMATS = (
    _Format("PNG", png, (".png",), (b"\x89PNG\r\n\x1a\n",)),
    _Format("JPEG", jpeg, (".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
    _Format("TIFF", tiff, (".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    _Format("NIfTI", nifti, (".nii", ".nii.gz"), nifti.NIFTI1_SIGNATURES + nifti.NIFTI2_SIGNATURES),
    _Format("NumPy", npy, (".npy",), (b"\x93NUMPY",), ("channel_axis",)),
    _Format("CSV", csv_signal, (".csv", ".tsv", ".txt"), (), ("field", "decimal", "encoding", "heading")),
    _Format("NRRD", itk, (".nrrd",), (b"NRRD",)),
    _Format("MetaImage", itk, (".mha",)),
    _MRC,
    _DICOM,
    _Format("MRC", itk, (".map", ".mrcs", ".st", ".ali"), is_written=False),
    # These are two files, which could not appear whole or not at all.
    _Format("NRRD", itk, (".nhdr",), (b"NRRD",), is_written=False),
    _Format("MetaImage", itk, (".mhd",), is_written=False),
    _Format("Analyze", itk, (".hdr", ".img", ".img.gz"), is_written=False),
)
ARRAY_EXTENSIONS = tuple(extension for known in _FORMATS for extension in known.extensions)
_DICOM_PREAMBLE = 128  # bytes before the signature
# Files that hold a picture's position or reference system, by what follows its stem.
_COMPANIONS = (".prj", ".pgw", ".pngw", ".jgw", ".jpgw", "{}.aux.xml")


def is_array_path(path: StrPath) -> bool:
    """Whether the extension is that of a picture, volume or signal, or the path a folder or a DICOM file."""
    return _find_format(Path(path)) is not None


def array_result_name(path: Path) -> str:
    """The name of an input, with another extension if its format is not written."""
    file_format = _require_format(path, "read")
    if file_format.is_written:
        return path.name
    name = path.absolute().name
    extension = next((known for known in file_format.extensions if name.lower().endswith(known)), "")
    return f"{name[: len(name) - len(extension)]}.nrrd"


def read_array(
    path: StrPath,
    *,
    field: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    heading: int | None = None,
    channel_axis: int | None = None,
    step: int | None = None,
    every_frame: bool = False,
    x: Literal["unused", "order", "positions"] = "order",
) -> ArrayFile:
    """Read a picture, volume or signal, or raise a one-line ValueError or OSError.

    For CSV, `field` is a column's name or its number from 1, `decimal` is "." or ",", `encoding` is that
    of a file with no byte-order mark, and `heading` is the line of the names, or 0. For .npy, `channel_axis`
    is the axis that holds channels.
    Of several time points or scenes, the result holds the one numbered `step`, or with `every_frame` all.
    `x` is what the caller takes from a signal's x column.
    Whatever is guessed or passed over gives a warning.
    """
    path = Path(path)
    file = _read(
        path,
        x != "unused",
        field=field,
        decimal=decimal,
        encoding=encoding,
        heading=heading,
        channel_axis=channel_axis,
    )
    notices = list(file.notices)
    if file.positions is not None and x != "positions":
        notices.append("its x column is uneven, but here its samples count as evenly spaced")
        file = replace(file, positions=None)
    companions = [path.parent / (path.stem + ending.format(path.suffix)) for ending in _COMPANIONS]
    notices += [
        f"{other.name} beside it is neither read nor copied" for other in companions if other.is_file()
    ]
    for notice in notices:
        warnings.warn(f"{path}: {notice}", stacklevel=1)
    if file.frames is None and step not in (None, 0, -1):
        raise ValueError(f"cannot read {path}: it has no step {step}, because it is no time series")
    return file if every_frame or file.frames is None else _one_frame(file, file.frames, step)


def _one_frame(file: ArrayFile, frames: Frames, step: int | None) -> ArrayFile:
    listing = f"{frames.size} {frames.noun}, numbered from 0"
    if step is None:
        warnings.warn(f"{file.path}: took the last of its {listing}", stacklevel=1)
        step = -1
    if not -frames.size <= step < frames.size:
        raise ValueError(f"cannot read {file.path}: it has no step {step}, but {listing}")
    return file.frame(step % frames.size)


def _read(path: Path, follows_x: bool, **options: object) -> ArrayFile:
    file_format = _require_format(path, "read")
    options = {name: value for name, value in options.items() if value is not None}
    try:
        for name in options:
            if name not in file_format.options:
                raise Refusal(f"--{name.replace('_', '-')} does not apply to {file_format.name} files")
        if file_format.module is csv_signal:
            options["follows_x"] = follows_x
        if not (file_format is _DICOM and path.is_dir()):
            _check_signature(path, file_format)
        with quiet_libraries():
            return replace(file_format.module.read(path, **options), path=path)
    except Refusal as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Decoders raise all kinds of exceptions on damaged data.
        if isinstance(error, OSError) and error.errno:
            raise type(error)(f"cannot read {path}: {error.strerror}") from error
        cause = f"the {file_format.name} file is truncated or damaged ({_first_line(error)})"
        raise ValueError(f"cannot read {path}: {cause}") from error


def check_array_output(path: StrPath, like: ArrayFile) -> None:
    """Raise unless a result for `like` can be written to `path`, which must not be the input itself."""
    path = Path(path)
    check_writable(path, inputs=[like.path] if like.path else [])
    file_format = _require_format(path, "write")
    try:
        if not file_format.is_written:
            raise Refusal("this format is only read; use .nrrd, .mha or .nii, which keep sizes and position")
        if file_format is _MRC and not (like.path and _require_format(like.path, "read").name == _MRC.name):
            raise Refusal("MRC is written only from MRC; use .nrrd or .tif")
        if file_format.module is itk:
            itk.checked_name(path)
        file_format.module.check(like)
    except Refusal as error:
        raise ValueError(f"cannot write {path}: {error}") from None


def write_array(path: StrPath, values: ArrayLike, like: ArrayFile) -> None:
    """Write `values`, shaped and scaled as `like.values`, atomically and in the form `like` was stored in."""
    path = Path(path)
    check_array_output(path, like)
    values = np.asarray(values, dtype=np.float64)
    if values.shape != like.values.shape:
        raise ValueError(f"cannot write {path}: the shape is {values.shape}, not {like.values.shape}")
    if like.row_order is not None:
        values = values[np.argsort(like.row_order)]
    with atomic_path(path) as temporary:
        try:
            with quiet_libraries():
                _require_format(path, "write").module.write(temporary, values, like)
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror or _first_line(error)}") from error
        except ValueError as error:
            raise ValueError(f"cannot write {path}: {_first_line(error)}") from error
    for loss in _losses(path, like):
        warnings.warn(f"{path}: {loss}", stacklevel=1)


def rounds_to_input(path: StrPath, values: np.ndarray, like: ArrayFile) -> bool:
    """Whether `values`, once written to `path`, would be those of `like`."""
    step = like.value_step if _is_same_format(Path(path), like) else 0.0
    return np.allclose(values, like.values, rtol=0, atol=step / 2, equal_nan=True)


def _is_same_format(path: Path, like: ArrayFile) -> bool:
    return (
        like.path is not None
        and _require_format(path, "write").module is _require_format(like.path, "read").module
    )


def _losses(path: Path, like: ArrayFile) -> list[str]:
    if _is_same_format(path, like):
        return []
    module = _require_format(path, "write").module
    lost = list(like.extras)
    if like.is_placed and like.x_axis is not None and module not in (itk, nifti):
        lost.append("position in space")
    if module not in (itk, nifti, tiff) and set(like.voxel_sizes or ()) - {1}:
        lost.append("voxel sizes")
    losses = [f"this format does not keep the input's {' or '.join(lost)}"] if lost else []
    if module in (itk, nifti) and np.isnan(like.voxel_sizes or ()).any():
        losses.append("the voxel sizes that the input does not state are written as 1")
    return losses


def _find_format(path: Path) -> _Format | None:
    for known in _FORMATS:
        if path.name.lower().endswith(known.extensions):
            return known
    # Scanners name their files with numbers.
    if path.is_file():
        with contextlib.suppress(OSError), path.open("rb") as file:
            return _DICOM if file.read(_DICOM_PREAMBLE + 4)[_DICOM_PREAMBLE:] == b"DICM" else None
    return _DICOM if path.is_dir() else None


def _require_format(path: Path, verb: str) -> _Format:
    if file_format := _find_format(path):
        return file_format
    extensions = ", ".join(
        extension
        for known in _FORMATS
        if known.is_written or verb == "read"
        for extension in known.extensions
    )
    raise ValueError(f"cannot {verb} {path}: unknown extension {path.suffix!r}; use one of {extensions}")


def _check_signature(path: Path, expected: _Format) -> None:
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise Refusal("the file is empty")
    if start.startswith(expected.signatures) or (expected.module is itk and not expected.signatures):
        return
    if expected.module is nifti and start.startswith(nifti.GZIP_SIGNATURE):
        return
    for actual in _FORMATS:
        if start.startswith(actual.signatures):
            raise Refusal(f"it is a {actual.name} file; rename it to end in {actual.extensions[0]}")
    if expected.signatures:
        raise Refusal(f"it is not a {expected.name} file")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:_LONGEST_DETAIL] or type(error).__name__
