"""A catalog that has many journals and none of them in Tiled, as after a backup is put back."""

import threading

import pytest
from databroker.queries import Key

from gm_bluesky import open_catalog
from gm_bluesky.catalog import backlog, find_run, search_runs, sync_catalog
from gm_bluesky.catalog.journal.file import journal_lines
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.tiled import index
from tests.catalog.helpers import make_run

COUNT = backlog.SHORT + 4


@pytest.fixture
def store(tmp_path):
    store = CatalogFolder.at(tmp_path)
    (tmp_path / "journal").mkdir()
    for n in range(1, COUNT + 1):
        rows = [{"x": n, "y": [n, n]}] * (n in (3, COUNT))
        documents = make_run(rows, when=float(n), scan_id=n, odd=n % 2 == 1)
        store.journal(documents[0][1]["uid"]).write_bytes(b"".join(journal_lines(documents)))
    return store


def test_a_run_is_read_first_and_no_search_is_short(store, caplog, capsys, monkeypatch):
    monkeypatch.setattr(backlog, "_QUIET_SECONDS", 0)
    cat = open_catalog(store.folder)
    assert f"{COUNT} runs of {store} are still to be stored" in caplog.text
    rows = search_runs(cat)
    assert [row["scan_id"] for row in rows] == [*range(COUNT, 0, -1)]
    assert [row["scan_id"] for row in search_runs(cat, md={"odd": True}, limit=2)] == [13, 11]
    assert (len(cat), index.stored_uids(store)) == (COUNT, set())
    assert f"{COUNT} of them still to be stored" in repr(cat)

    last, third = cat[-1], cat[3]
    assert last.primary.read()["x"].values.tolist() == [COUNT]
    assert find_run(cat, "last").start == cat[rows[0]["uid"][:8]].start == cat[-1].start
    with pytest.raises(KeyError):
        cat[COUNT + 1]
    assert index.stored_uids(store) == {last.start["uid"], third.start["uid"]}
    assert (len(cat), search_runs(cat)) == (COUNT, rows)

    capsys.readouterr()
    assert len(cat.search(Key("scan_id") > 0)) == COUNT
    out, err = capsys.readouterr()
    assert (out, "Storing runs" in err, f"/{COUNT}" in err) == ("", True, True)
    assert [run.start["scan_id"] for run in cat.values()] == [*range(1, COUNT + 1)]
    assert third.primary.read()["y"].values.tolist() == [[3, 3]]
    assert store.pending() == []


def test_a_reader_does_not_wait_for_the_end_of_a_sync(store):
    cat, seen = open_catalog(store.folder), []

    def with_a_reader(uids):
        yield uids[0]
        reader = threading.Thread(target=lambda: seen.append(cat[-1].start["scan_id"]))
        reader.start()
        reader.join()
        seen.append(len(index.stored_uids(store)))
        yield from uids[1:]

    assert sync_catalog(store.folder, progress=with_a_reader) == COUNT
    assert seen == [COUNT, 2]
    assert [cat[n].start["scan_id"] for n in (-1, -2)] == [COUNT, COUNT - 1]
