"""Nothing is lost: kill -9, torn lines, full disks, several processes, and rebuilding."""

import errno
import json
import resource
import shutil
from pathlib import Path

import bluesky.plans as bp
import numpy as np
import pytest
from ophyd.sim import det
from tiled.adapters.parquet import ParquetDatasetAdapter
from tiled.catalog.adapter import CatalogNodeAdapter

from gm_bluesky import InputError, open_catalog
from gm_bluesky.catalog import (
    CatalogError,
    Recorder,
    documents_of,
    rebuild_catalog,
    search_runs,
    sync_catalog,
)
from gm_bluesky.catalog.journal.file import journal_lines, parse_journal
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.open_runs import open_runs
from tests.catalog.helpers import assert_identical, command, make_run, python, record

# Prints each event's number after the recorder has had it.
ENDLESS = """
import sys
import bluesky.plans as bp
from bluesky import RunEngine
from ophyd.sim import det
from gm_bluesky.catalog import Recorder
RE = RunEngine()
RE.subscribe(Recorder(sys.argv[1]))
RE.subscribe(lambda name, doc: print(doc["uid"] if name == "start" else doc.get("seq_num", 0)))
RE(bp.count([det], num=None))
"""

WRITER = """
import os, sys
from gm_bluesky.catalog import Recorder
from gm_bluesky.catalog import feeder
from tests.catalog.helpers import make_run, record
feeder._DELAY_SECONDS = 300
recorder = Recorder(sys.argv[1])
print("ready")
input()
for n in range(5):
    ids = [recorder.next_scan_id() for _ in range(20)]
    print(*ids)
    record(recorder, make_run([{"x": n}] * 50, scan_id=ids[0], writer=sys.argv[2]))
os._exit(0)
"""


def test_a_live_run_is_left_alone_and_a_killed_one_is_recovered(recorder, cat, capsys):
    with python(ENDLESS, recorder.location) as process:
        try:
            uid = process.stdout.readline().strip()
            while int(process.stdout.readline()) < 30:
                pass
            assert uid not in list(open_catalog(recorder.location))
            assert list(open_runs(CatalogFolder.at(recorder.location))) == [uid]
        finally:
            process.kill()
        emitted = max(map(int, ["30", *process.stdout.read().split()]))
    run = cat[uid]
    assert run.primary.read().sizes["time"] in (emitted, emitted + 1)
    assert run.stop["num_events"] == {"primary": run.primary.read().sizes["time"]}
    (row,) = command(
        capsys, "runs", "--outcome=interrupted", "--json", "--catalog", recorder.location
    )
    assert (row["uid"], row["exit_status"]) == (uid, "abort")


def test_a_journal_cut_at_any_byte_gives_the_documents_before_the_cut():
    documents = make_run([{"x": np.array([n, np.nan]), "s": "é"} for n in range(2)])
    content = b"".join(journal_lines(documents))
    for cut in range(len(content)):
        whole = max(content[: cut + 1].count(b"\n") - 1, 0)
        got = list(parse_journal(content[:cut].splitlines(keepends=True), "test"))
        assert_identical(got[:whole], documents[:whole])
        added = [(name, doc["reason"][:11]) for name, doc in got[whole:]]
        assert added == ([("stop", "interrupted")] if 0 < whole < len(documents) else [])


def test_torn_damaged_and_empty_journals_reach_the_catalog(recorder, cat, caplog):
    store = CatalogFolder.at(recorder.location)
    documents = make_run([{"x": n} for n in range(4)])
    lines = list(journal_lines(documents))[:-1]
    lines[4], lines[-1] = b"\0\0\0\n", lines[-1][:-9]
    uid = documents[0][1]["uid"]
    for name, content in {uid: b"".join(lines), "never-started": b""}.items():
        store.journal(name).write_bytes(content)
        store.mark_pending(name)
    store.mark_pending("no-journal")
    assert cat[uid].primary.read()["x"].values.tolist() == [0, 2]
    assert "Line 5" in caplog.text
    assert not store.pending()


def test_a_full_disk_stops_the_plan_and_loses_nothing(RE, recorder, cat):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    RE.subscribe(recorder)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
        with pytest.raises(CatalogError, match="Make room"):
            RE(bp.count([det], 1000))
        first = list(RE.docs)
        with pytest.raises(CatalogError, match="Make room"):
            recorder.flush()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    recorder.flush()
    assert 5 < len(first) < 100
    assert_identical(list(documents_of(cat[-1])), first)
    assert cat[-1].stop["exit_status"] == "fail"


def test_a_full_disk_refuses_a_new_run(recorder, cat):
    limits, before = resource.getrlimit(resource.RLIMIT_FSIZE), len(cat)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        with pytest.raises(CatalogError, match="Make room"):
            record(recorder, make_run())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    record(recorder, make_run())
    assert len(cat) == before + 1


@pytest.mark.parametrize(
    "step", [(ParquetDatasetAdapter, "write_partition"), (CatalogNodeAdapter, "replace_metadata")]
)
def test_an_upload_that_was_cut_short_is_finished_without_duplicates(
    recorder, cat, monkeypatch, step
):
    def fail(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(*step, fail)
        uid = record(recorder, make_run([{"x": n, "a": [n, n]} for n in range(3)]))
        with pytest.raises(CatalogError, match=r"is safe in .*No space"):
            recorder.flush()
        assert cat[uid].stop is None
    assert sync_catalog(recorder.location) == 1
    data = cat[uid].primary.read()
    assert data["x"].values.tolist() == data["a"].values[:, 0].tolist() == [0, 1, 2]


def test_an_array_folder_left_by_a_crash_is_no_obstacle(recorder, cat):
    data = CatalogFolder.at(recorder.location).index / "data"
    earlier = record(recorder, make_run([{"a": [1, 2]}]))
    recorder.flush()
    documents = make_run([{"a": [3, 4]}])
    shutil.copytree(data / earlier, data / documents[0][1]["uid"])
    assert cat[record(recorder, documents)].primary.read()["a"].values.tolist() == [[3, 4]]


def test_two_writers_and_a_reader(recorder, cat):
    writers = [python(WRITER, recorder.location, name) for name in "ab"]
    for writer in writers:
        assert writer.stdout.readline() == "ready\n"
    for writer in writers:
        print(file=writer.stdin, flush=True)
    while any(writer.poll() is None for writer in writers):
        for row in search_runs(cat, md={"writer": "a"}):
            assert (row["outcome"], row["readings"]) == ("success", 50)
    ids = [int(word) for writer in writers for word in writer.communicate()[0].split()]
    assert len(set(ids)) == 200
    for name in "ab":
        assert [row["readings"] for row in search_runs(cat, md={"writer": name})] == [50] * 5
    assert Recorder(recorder.location).next_scan_id() == max(ids) + 1


def test_closing_marks_an_open_run_as_interrupted(recorder, cat):
    with Recorder(recorder.location) as other:
        uid = record(other, make_run([{"x": 1}])[:-1])
    assert cat[uid].metadata["summary"]["outcome"] == "interrupted"


def test_rebuilding_moving_and_a_lost_counter(tmp_path, capsys):
    folder = tmp_path / "here"
    with Recorder(folder) as recorder:
        uids = [record(recorder, make_run([{"x": n}], when=10.0 + n, scan_id=n)) for n in (7, 8)]
    old = open_catalog(folder)
    assert rebuild_catalog(folder) == 2
    assert open_catalog(folder) is not old
    assert list(open_catalog(folder)) == uids

    moved = Path(shutil.copytree(folder, tmp_path / "there"))
    (moved / "scan_id").unlink()
    assert open_catalog(moved)[8].primary.read()["x"].values.tolist() == [8]
    assert Recorder(moved).next_scan_id() == 9

    broken = Path(shutil.copytree(folder, tmp_path / "broken"))
    stamp = {"generation": "1", "in": str(broken.resolve())}
    (broken / "index" / "made.json").write_text(json.dumps(stamp))
    for file in (broken / "index").glob("catalog.db*"):
        file.write_bytes(b"not a database" * 100)
    assert "gm-bluesky rebuild" in command(capsys, "runs", "--catalog", broken, status=1)
    with pytest.raises(CatalogError, match="gm-bluesky rebuild"):
        open_catalog(broken)
    assert command(capsys, "rebuild", "--json", "--catalog", broken) == {"runs": 2}
    assert list(open_catalog(broken)) == uids


def test_newer_formats_are_refused(tmp_path):
    (tmp_path / "format.json").write_text('{"gm_bluesky_catalog": 2}')
    for opener in (open_catalog, Recorder):
        with pytest.raises(InputError, match=r"format 2.*Upgrade"):
            opener(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["format.json"]
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        list(parse_journal([b'{"gm_bluesky_journal": 2}\n'], "test"))
