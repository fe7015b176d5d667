"""What ITK overlooks in the header of an MRC file."""

from pathlib import Path

import numpy as np

WRITTEN_EXTENSIONS = (".mrc", ".rec")
# Places in the header, in words of four bytes.
_WORDS = 256
_STARTS = slice(4, 7)
_AXES = slice(16, 19)  # of columns, rows and slices, numbered from 1
_MINIMUM = 19
_MAXIMUM = 20
_EXTENDED_BYTES = 23
_VERSION = 27
_FIRST_VERSION_WITH_SIGNED_BYTES = 20140


def checked(path: Path, samples: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The samples in their true type, and notices. Raises if the file ends early, where ITK reads zeros."""
    header = np.fromfile(path, np.int32, _WORDS)
    if header[_AXES].max() > 3:
        header = header.byteswap()
    if path.stat().st_size < header.nbytes + header[_EXTENDED_BYTES] + samples.nbytes:
        raise EOFError("it ends early")

    # ITK takes bytes as signed only if the header's minimum is negative, but that need not be set.
    claims_unsigned = header.view("f4")[_MAXIMUM] > np.iinfo(np.int8).max
    is_signed = header[_VERSION] >= _FIRST_VERSION_WITH_SIGNED_BYTES and not claims_unsigned
    if samples.dtype == np.uint8 and is_signed:
        samples = samples.view(np.int8)

    is_plain = header[_AXES].tolist() in ([1, 2, 3], [0, 0, 0]) and not header[_STARTS].any()
    notices = [] if is_plain else ["its order of axes and its starting indices are ignored, and are not kept"]
    return samples, notices


def mark_as_signed(path: Path, samples: np.ndarray) -> None:
    """ITK writes only unsigned bytes. Readers tell signed ones by the minimum, maximum and mean."""
    statistics = np.array([samples.min(), samples.max(), samples.mean()], np.float32)
    with path.open("r+b") as file:
        file.seek(_MINIMUM * statistics.itemsize)
        file.write(statistics.tobytes())
