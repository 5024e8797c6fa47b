"""Metadata is found again by the words that stored it."""

import pytest

from gm_bluesky.app.cli.options import parse_md
from gm_bluesky.app.queue.files import read_queue_file
from gm_bluesky.app.session.metadata import check_metadata
from gm_bluesky.catalog import search_runs
from gm_bluesky.catalog.journal.file import journal_lines
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.listing import FolderListing
from tests.catalog.helpers import make_run

KEYS = ("sample", "wafer")  # Bluesky demands text of the first alone
WORDS = ["7", "007", "-7", "1", "0", "1000", "1e3", "1.1", "1.10", "true", "false", "null", "nan"]
WORDS += ["1e999", "[1, 2]", '["a"]', "9" * 17, "9" * 30, "chip 7", ""]


def catalog_of(folder, runs):
    store = CatalogFolder.at(folder)
    store.create()
    for when, md in enumerate(runs, 1):
        documents = make_run(when=when, **md)
        store.journal(documents[0][1]["uid"]).write_bytes(b"".join(journal_lines(documents)))
    return FolderListing(store)


def found(catalog, md, **filters):
    return [row["md"]["name"] for row in search_runs(catalog, md=md, **filters)]


@pytest.mark.parametrize("key", KEYS)
def test_typed_words_find_their_own_run_and_no_other(tmp_path, key):
    runs = [check_metadata(parse_md([f"{key}={word}"])) | {"name": word} for word in WORDS]
    catalog = catalog_of(tmp_path, runs)
    for word in WORDS:
        for md in (parse_md([f"{key}={word}"]), {key: word}):
            assert found(catalog, md) == found(catalog, md, limit=1) == [word]


@pytest.mark.parametrize("key", KEYS)
def test_python_s_values_are_found_by_themselves_and_by_their_words(tmp_path, key):
    values = {"7": 7, "True": True, "1": 1, "1e-3": 1e-3, "None": None, "[1, 2]": [1, 2]}
    runs = [check_metadata({key: value}) | {"name": word} for word, value in values.items()]
    catalog = catalog_of(tmp_path, runs)
    for word, value in values.items():
        assert found(catalog, {key: value}) == found(catalog, parse_md([f"{key}={word}"])) == [word]


@pytest.mark.parametrize("key", KEYS)
def test_the_words_of_a_queue_file_find_their_run(tmp_path, key):
    words = ["7", '"8"', '"007"', "1e3", "0.50", "2_000", "true", "2026-03-31"]
    file = tmp_path / "night.toml"
    file.write_text("".join(f'[[item]]\nplan = "count"\nmd.{key} = {word}\n' for word in words))
    runs = [
        check_metadata(item.md) | {"name": word, "gm_queue": {}}
        for word, item in zip(words, read_queue_file(str(file)), strict=True)
    ]
    catalog = catalog_of(tmp_path / "lab", runs)
    for word in words:
        assert found(catalog, parse_md([f"{key}={word.strip(chr(34))}"])) == [word]
