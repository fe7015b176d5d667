"""Mesh files and the fields in them. Rank 0 reads and writes; every function here is collective."""

from fe_nonlocal._formats.meshes.reading import is_mesh_path, read_function, read_functions, read_mesh
from fe_nonlocal._formats.meshes.writing import check_mesh_output, write_functions

__all__ = [
    "check_mesh_output",
    "is_mesh_path",
    "read_function",
    "read_functions",
    "read_mesh",
    "write_functions",
]
