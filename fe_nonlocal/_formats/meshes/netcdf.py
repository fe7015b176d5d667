"""The variables of a netCDF file. SciPy's reader lacks the format CDF-5, in which large files are written."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fe_nonlocal._formats.meshes.arrays import MeshFileError
from fe_nonlocal._formats.meshes.hdf5 import load_h5py

# By signature, the bytes of a count and of an offset.
_WIDTHS = {b"CDF\1": (4, 4), b"CDF\2": (4, 8), b"CDF\5": (8, 8)}
_TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1))
_WORD = 4  # bytes of a tag or a type; names and values are padded to whole words


class Dataset(NamedTuple):
    variables: Mapping[str, Any]  # arrays that are read only as far as they are indexed
    attributes: list[str]  # the names of the global ones


class _Variable(NamedTuple):
    shape: list[int]  # 0 stands for the number of records
    dtype: np.dtype
    offset: int


@contextmanager
def open_netcdf(path: Path) -> Iterator[Dataset]:
    """Raises if the file ends early, where netCDF's own library would read zeros."""
    data = np.memmap(path, mode="r")
    signature = data[:_WORD].tobytes()
    if signature in _WIDTHS:
        yield _classic(data, _Header(data[_WORD:], *_WIDTHS[signature]))
    elif signature == b"\x89HDF":
        with load_h5py().File(path, "r", locking=False) as file:
            yield Dataset(file, list(file.attrs))
    else:
        raise MeshFileError("it is not a netCDF file, as those of Exodus are")


class _Header:
    """Its entries, taken in order."""

    def __init__(self, data: np.ndarray, count_width: int, offset_width: int) -> None:
        self._rest = data
        self._count_width = count_width
        self._offset_width = offset_width

    def _take(self, length: int) -> bytes:
        if length > len(self._rest):
            raise MeshFileError("it is truncated or damaged in its header")
        taken, self._rest = self._rest[:length], self._rest[_padded(length) :]
        return taken.tobytes()

    def count(self) -> int:
        return int.from_bytes(self._take(self._count_width))

    def _dtype(self) -> np.dtype:
        return np.dtype(_TYPES[int.from_bytes(self._take(_WORD))])

    def names(self) -> Iterator[str]:
        """Those of a list's items. The caller takes the rest of each item."""
        self._take(_WORD)  # the kind of list
        for _ in range(self.count()):
            yield self._take(self.count()).decode(errors="replace")

    def attributes(self) -> dict[str, bytes]:
        return {name: self._take(self._dtype().itemsize * self.count()) for name in self.names()}

    def variable(self, dimensions: list[int]) -> _Variable:
        shape = [dimensions[self.count()] for _ in range(self.count())]
        self.attributes()
        dtype = self._dtype()
        self.count()  # its size, which may have overflowed
        return _Variable(shape, dtype, int.from_bytes(self._take(self._offset_width)))


def _classic(data: np.ndarray, header: _Header) -> Dataset:
    """A record holds one step of every variable that has steps, so their rows lie far apart."""
    records = header.count()
    dimensions = [header.count() for _ in header.names()]
    attributes = header.attributes()
    variables = {name: header.variable(dimensions) for name in header.names()}
    rows = [math.prod(shape[1:]) * dtype.itemsize for shape, dtype, _ in variables.values() if 0 in shape]
    record_length = rows[0] if len(rows) == 1 else sum(map(_padded, rows))
    arrays = {}
    for name, (shape, dtype, offset) in variables.items():
        strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
        if 0 in shape:
            shape[0], strides[0] = records, record_length
        try:
            arrays[name] = np.ndarray(shape, dtype, data, offset if all(shape) else 0, strides)
        except (TypeError, ValueError):
            raise MeshFileError(f"it is truncated in its variable {name!r}") from None
    return Dataset(arrays, list(attributes))


def _padded(length: int) -> int:
    return length + -length % _WORD
