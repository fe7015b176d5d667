"""Mesh files and the fields in them. Rank 0 reads and writes; every function here is collective."""

from fe_nonlocal._formats.meshes.arrays import MeshFileError
from fe_nonlocal._formats.meshes.reading import (
    FieldChoice,
    FieldNames,
    is_mesh_path,
    read_chosen,
    read_function,
    read_functions,
    read_mesh,
)
from fe_nonlocal._formats.meshes.writing import check_mesh_output, writable_name, write_functions

__all__ = [
    "FieldChoice",
    "FieldNames",
    "MeshFileError",
    "check_mesh_output",
    "is_mesh_path",
    "read_chosen",
    "read_function",
    "read_functions",
    "read_mesh",
    "writable_name",
    "write_functions",
]
