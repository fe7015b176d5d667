"""Pictures, volumes and signals as files. Everything here is serial."""

from fe_nonlocal._formats.arrays.array_file import ArrayFile
from fe_nonlocal._formats.arrays.dispatch import check_array_output, is_array_path, read_array, write_array
from fe_nonlocal._formats.arrays.limits import MAX_SAMPLES

__all__ = ["MAX_SAMPLES", "ArrayFile", "check_array_output", "is_array_path", "read_array", "write_array"]
