"""Outputs that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

type StrPath = str | os.PathLike[str]

_unfinished: set[Path] = set()


def check_writable(path: StrPath, *, inputs: Iterable[StrPath] = ()) -> None:
    """Raise now, before any long work, if `path` cannot be written or would replace one of `inputs`."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.exists():
        if not path.is_file():
            raise ValueError(f"cannot write {path}: it is not a regular file")
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise ValueError(f"cannot write {path}: it is an input, which is never changed; use another name")
    # Permission bits say nothing of read-only mounts, quotas or ACLs, so try it.
    _remove(_create_temporary(path))


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield an empty file beside `path`, with the same extensions, which replaces `path` on success."""
    path = Path(path)
    temporary = _create_temporary(path)
    try:
        yield temporary
        # Without this, a power cut can leave the new name on a file with no contents.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        _remove(temporary)


def remove_unfinished_files() -> None:
    """For a signal handler that ends the process without unwinding it."""
    for temporary in list(_unfinished):
        _remove(temporary)


def _remove(temporary: Path) -> None:
    temporary.unlink(missing_ok=True)
    _unfinished.discard(temporary)


def _create_temporary(path: Path) -> Path:
    # Writers choose the format by extension, and the longest has two parts (.nii.gz).
    temporary = path.with_name(f".partial-{secrets.token_hex(6)}{''.join(path.suffixes[-2:])}")
    _unfinished.add(temporary)
    try:
        # Unlike tempfile's private files, this one gets its permissions from the umask.
        temporary.touch(exist_ok=False)
    except OSError as error:
        _unfinished.discard(temporary)
        raise type(error)(f"cannot write {path}: {error.strerror}") from error
    return temporary
