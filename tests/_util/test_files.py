"""The one way in which a file is replaced."""

import os

import pytest

from gm_bluesky._util.files import replace_text, replacing
from gm_bluesky.errors import InputError


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "codebook.json"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(path.name, "old")]


def test_a_private_file_is_private_from_its_first_byte(tmp_path):
    path = tmp_path / "state.json"
    path.write_text("old")
    with replacing(path, private=True) as draft:
        assert draft.stat().st_mode & 0o777 == 0o600
    replace_text(path, "secret", private=True)
    assert (path.stat().st_mode & 0o777, path.read_text()) == (0o600, "secret")


def test_a_durable_file_is_synced_before_it_is_renamed_and_its_folder_after(tmp_path, monkeypatch):
    path = tmp_path / "state.json"
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    replace_text(tmp_path / "other", "text")
    replace_text(path, "text", durable=True)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_only_a_users_path_gets_its_folders_made_and_its_errors_explained(tmp_path):
    with pytest.raises(FileNotFoundError):
        replace_text(tmp_path / "gone" / "state.json", "text")
    with replacing(tmp_path / "new" / "a.csv") as draft:
        draft.write_text("text")
    with pytest.raises(InputError, match="Cannot write"), replacing(tmp_path / "new/a.csv/b"):
        pass
