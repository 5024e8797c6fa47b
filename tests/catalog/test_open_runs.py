"""Commands on a run that is still being recorded."""

import numpy as np
import pytest

from gm_bluesky import start_session
from gm_bluesky.catalog import Recorder, export_readings, find_run, latest_codebook
from gm_bluesky.catalog.journal.file import journal_lines, read_journal
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.journal.tail import LOOK_BYTES, JournalTail
from gm_bluesky.catalog.listing import open_listing
from tests.catalog.helpers import command, make_run, record


@pytest.fixture
def recorder(tmp_path):
    recorder = Recorder(tmp_path / "catalog")
    yield recorder
    recorder.close(wait=None)


def test_an_open_hold_is_shown_drawn_and_exported(recorder, tmp_path, capsys):
    session, documents = start_session(catalog=tmp_path / "source"), []
    session.RE.subscribe(lambda *pair: documents.append(pair))
    devices = [session.detectors], [session.mirrors]
    book = session.RE(session.plans.learn_codebook(*devices, seed=0)).plan_result
    session.RE(session.plans.hold_codeword(*devices, book, 2, num=30, seed=0))
    session.close(wait=None)
    record(recorder, documents[:-3])  # all but the hold's result and its stop
    at = ("--catalog", recorder.location)

    (calibration,) = command(capsys, "runs", "--json", *at)
    (hold,) = command(capsys, "runs", "--outcome=running", "--json", *at)
    assert (hold["outcome"], hold["readings"], hold["exit_status"]) == ("running", 30, None)
    assert command(capsys, "runs", "--outcome=interrupted", "--json", *at) == []
    for name in ("last", hold["scan_id"], hold["uid"][:8]):
        shown = command(capsys, "show", name, "--json", *at)
        assert (shown["uid"], shown["stop"]) == (hold["uid"], None)
    assert (shown["streams"]["primary"], shown["streams"]["previous_codebook"]) == (30, 4)
    assert "running" in command(capsys, "show", *at)
    command(capsys, "plot", "-o", tmp_path / "hold.png", *at)
    assert (tmp_path / "hold.png").read_bytes().startswith(b"\x89PNG")
    assert "30 events" in command(capsys, "export", "-o", tmp_path / "hold.nc", *at)
    command(capsys, "report", "-o", tmp_path / "hold.html", *at)
    assert "still being recorded" in (tmp_path / "hold.html").read_text("utf-8")

    book_file = ("-o", tmp_path / "book.json")
    assert command(capsys, "export", *book_file, "--json", *at)["uid"] == calibration["uid"]
    assert "no codebook yet" in command(capsys, "export", "last", *book_file, *at, status=1)
    assert "still being recorded" in command(capsys, "replay", hold["uid"], *at, status=1)
    assert latest_codebook(open_listing(recorder.location)).uid == calibration["uid"]
    assert not CatalogFolder.at(recorder.location).summary(hold["uid"]).exists()

    record(recorder, documents[-3:])
    assert command(capsys, "show", "--json", *at)["outcome"] == "success"


def test_an_export_has_the_events_of_one_moment(recorder, tmp_path, capsys):
    documents = make_run([{"x": n} for n in range(9)])
    record(recorder, documents[:6])
    run = find_run(open_listing(recorder.location, running=True))
    command(capsys, "export", "-o", tmp_path / "run.jsonl", "--catalog", recorder.location)
    record(recorder, documents[6:])
    assert export_readings(run, tmp_path / "x.csv") == 4
    assert len((tmp_path / "x.csv").read_text().splitlines()) == 5
    *copied, (_, stop) = read_journal(tmp_path / "run.jsonl")
    assert (copied, stop["exit_status"]) == (documents[:6], "abort")
    assert (tmp_path / "run.jsonl").read_bytes().splitlines()[-1].startswith(b'["stop"')


def test_last_skips_a_background_lock_unless_there_is_nothing_else(recorder, capsys):
    def named(name):
        return command(capsys, "show", "--json", "--catalog", recorder.location, name)["uid"]

    first = record(recorder, make_run(when=1.0, phase_lock="lock"))
    assert named("last") == first
    own = [record(recorder, make_run(when=when)) for when in (2.0, 3.0)]
    for hour in range(10):
        record(recorder, make_run(when=4.0 + hour, phase_lock="lock"))
    record(recorder, make_run(when=20.0, phase_lock="lock")[:-1])
    assert [named("-2"), named("last")] == own


def test_a_long_journal_is_joined_by_its_head_and_tail(tmp_path):
    lines = list(journal_lines(make_run([{"x": np.full(1000, n / 7)} for n in range(2000)])))
    path = tmp_path / "run.jsonl"
    path.write_bytes(b"".join(lines[:-2]) + lines[-2][:100])
    tail = JournalTail(path)
    numbers = [page.seq_num[0] for _, page in tail.look()]
    assert (numbers[0], numbers[-1], tail.stop) == (1, 1999, None)
    assert tail.bytes_read < 3 * LOOK_BYTES < path.stat().st_size / 10
    with path.open("ab") as file:
        file.write(lines[-2][100:] + b"damaged\n" + lines[-1])
    assert [page.seq_num[0] for _, page in tail.look()] == [2000]
    assert tail.stop["exit_status"] == "success"


def test_the_newest_line_is_read_even_if_it_is_longer_than_a_look(tmp_path):
    documents = make_run([{"x": "x" * 5 * LOOK_BYTES}] * 5)
    (tmp_path / "run.jsonl").write_bytes(b"".join(journal_lines(documents[:-1])))
    assert [page.seq_num[0] for _, page in JournalTail(tmp_path / "run.jsonl").look()] == [1, 5]
