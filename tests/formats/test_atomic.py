import os
from pathlib import Path

import pytest

from fe_nonlocal._formats.atomic import atomic_path, check_writable


def test_output_appears_only_on_success(tmp_path):
    path = tmp_path / "brain.nii.gz"
    path.write_text("old")
    with atomic_path(path) as temporary:
        assert temporary.parent == tmp_path
        assert temporary.name.endswith(".nii.gz")
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_failure_keeps_the_old_file(tmp_path, failure):
    path = tmp_path / "out.png"
    path.write_text("old")
    with pytest.raises(failure), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_permissions_follow_the_umask(tmp_path):
    previous = os.umask(0o027)
    try:
        with atomic_path(tmp_path / "out.csv"):
            pass
    finally:
        os.umask(previous)
    assert (tmp_path / "out.csv").stat().st_mode & 0o777 == 0o640


def test_check_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "out.png", inputs=[tmp_path / "absent.png"])
    assert not list(tmp_path.iterdir())


def test_check_refuses_folders_and_missing_folders(tmp_path):
    with pytest.raises(OSError, match="it is a folder"):
        check_writable(tmp_path)
    with pytest.raises(OSError, match="absent does not exist"):
        check_writable(tmp_path / "absent" / "out.png")


def test_check_names_the_output_when_the_folder_is_unwritable(tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError(13, "Permission denied")

    # chmod would not stop root.
    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(PermissionError, match=r"out\.png: Permission denied"):
        check_writable(tmp_path / "out.png")


def test_check_protects_the_input_under_any_name(tmp_path):
    source, link = tmp_path / "in.png", tmp_path / "link.png"
    source.write_text("data")
    link.symlink_to(source)
    for path in (source, link):
        with pytest.raises(ValueError, match="it is an input"):
            check_writable(path, inputs=[source])
