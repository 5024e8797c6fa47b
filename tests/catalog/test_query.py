import time
from datetime import UTC, date, datetime, timedelta

import pytest
from databroker.queries import Key

from gm_bluesky import InputError
from gm_bluesky.catalog import Recorder, find_run, listing, search_runs, times
from gm_bluesky.catalog.tiled import search
from gm_bluesky.catalog.times import timestamp
from tests.catalog.helpers import command, python
from tests.catalog.sample_runs import DAY, FILTERS, record_runs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def _runs(recorder):
    record_runs(recorder)


@pytest.fixture(scope="module")
def waiting(tmp_path_factory):
    """The same runs, in journals alone."""
    recorder = Recorder(tmp_path_factory.mktemp("waiting"))
    record_runs(recorder)
    recorder.close(wait=None)
    return listing.open_listing(recorder.location)


@pytest.mark.parametrize(("filters", "expected"), FILTERS)
def test_filters_directly_through_tiled_and_on_journals(
    cat, waiting, filters, expected, monkeypatch
):
    monkeypatch.setattr(search, "_PAGE", 3)
    rows = search_runs(cat, **filters)
    assert [row["scan_id"] for row in rows] == expected
    assert search_runs(cat.search(Key("scan_id") > 0), **filters) == rows
    assert [row["scan_id"] for row in search_runs(waiting, **filters)] == expected


def test_a_databroker_search_is_respected(cat):
    assert [row["scan_id"] for row in search_runs(cat.search(Key("scan_id") < 3))] == [2, 1]


@pytest.mark.parametrize(
    "filters",
    [
        {"since": "last blursday"},
        {"since": "1.5 months ago"},
        {"md": {"sample >=": "7nm"}},
        {"md": {"smaple >=": 7}},
        {"md": {"bench <": 7}},
        {"md": {"sample": ">=7"}},
        {"md": {"sample": "6..8"}},
        {"md": {"sample ==": 7}},
        {"since": "03/04/2025"},
        {"since": "2025-02-30"},
        {"since": float("nan")},
        {"since": "2026", "until": "2024"},
        {"outcome": "fine"},
        {"min_share": 95},
        {"limit": 0},
    ],
)
def test_bad_filters(cat, filters):
    with pytest.raises(InputError):
        search_runs(cat, **filters)


@pytest.mark.parametrize("direct", [False, True])
def test_naming_a_run(cat, recorder, direct):
    source = listing.open_listing(recorder.location) if direct else cat
    names = {"last": 4, -2: 3, 2: 2, " 3 ": 3, "12341": 1, "12342AB": 2, "12343abc": 3}
    assert {n: find_run(source, n).metadata["start"]["scan_id"] for n in names} == names
    for name in (12, 0, -5, "fff", "", "%", "9" * 30):
        with pytest.raises(InputError, match=r"no run|Name a run"):
            find_run(source, name)


def test_an_ambiguous_prefix_is_refused(tmp_path):
    with Recorder(tmp_path) as recorder:
        for uid in ("abc1", "abc12"):
            recorder("start", {"uid": uid, "time": 1.0})
    with pytest.raises(InputError, match="abc1, abc12"):
        find_run(recorder.catalog, "ab")
    assert find_run(recorder.catalog, "abc1").start["uid"] == "abc1"


def test_times_are_local(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        try:
            midnight = datetime(2025, 3, 9, 15, tzinfo=UTC).timestamp()
            assert timestamp("2025-03-10") == timestamp("2025-03-09T15:00Z") == midnight
            assert timestamp("2025-03-09", end=True) == midnight
            assert timestamp("2025-02", end=True) == timestamp("2025-03-01")
            assert timestamp("2024", end=True) == timestamp("2025-01-01")
            assert timestamp("Yesterday") == timestamp(date.today() - timedelta(days=1))
            assert timestamp("yesterday 9:30") == timestamp("yesterday") + 9.5 * 3600
            for text, seconds in {"2 hours ago": 7200, "90m": 5400, "3d": 3 * DAY}.items():
                assert timestamp(text) == pytest.approx(time.time() - seconds, abs=60)
        finally:
            patch.undo()
            time.tzset()


@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        ("last month", "2024-12-01", "2025-01-01"),
        ("This  Month", "2025-01-01", "2025-02-01"),
        ("last week", "2025-01-20", "2025-01-27"),
        ("this year", "2025-01-01", "2026-01-01"),
        ("last night", "2025-01-30 18:00", "2025-01-31 09:00"),
        ("friday", "2025-01-31", "2025-02-01"),
        ("last friday", "2025-01-24", "2025-01-25"),
        ("last tuesday", "2025-01-28", "2025-01-29"),
        ("sat 18:00", "2025-01-25 18:00", "2025-01-25 18:00"),
        ("2 months ago", "2024-11-30 12:00", "2024-11-30 12:00"),
        ("an hour ago", "2025-01-31 11:00", "2025-01-31 11:00"),
        ("last 3 days", "2025-01-28 12:00", "2025-01-28 12:00"),
    ],
)
def test_times_in_words(monkeypatch, text, start, end):
    noon = datetime(2025, 1, 31, 12)  # a Friday
    expected = timestamp(start), timestamp(end)
    monkeypatch.setattr(times, "date", type("Day", (date,), {"today": noon.date}))
    monkeypatch.setattr(times, "datetime", type("Now", (datetime,), {"now": lambda: noon}))
    assert (timestamp(text), timestamp(text, end=True)) == expected


def test_the_runs_command(recorder, capsys, tmp_path):
    where = ("--catalog", recorder.location)
    (row,) = command(capsys, "runs", "--md", "sample=7", "--until", "today", "--json", *where)
    assert (row["uid"], row["plan_name"], row["exit_status"]) == ("12342abc", "learn", "success")
    text = command(capsys, "runs", *where)
    assert [line.split()[0] for line in text.splitlines()] == ["scan", "4", "3", "2", "1"]
    assert "\x1b" not in text + command(capsys, "show", "4", *where)
    bench = tmp_path / "file.toml"
    bench.write_text('version = 1\nname = "b"\n[simulator]\n')
    assert command(capsys, "runs", "--bench", bench, "--json", *where) == [row]

    assert command(capsys, "runs", "--json", "--catalog", tmp_path / "typo") == []
    assert "no catalog" in command(capsys, "show", "--catalog", tmp_path / "typo", status=1)
    assert not (tmp_path / "typo").exists()


def test_listing_showing_and_exporting_do_not_import_tiled(recorder, cat, tmp_path):
    code = """
import sys
from gm_bluesky.app.cli import main
for name in ("runs", "show", "replay"):
    assert main([name, "--catalog", sys.argv[1]]) == 0
assert main(["export", "1", "--stream", "result", "-o", sys.argv[2], "--catalog", sys.argv[1]]) == 0
print("tiled" in sys.modules)
"""
    assert python(code, recorder.location, tmp_path / "a.h5").communicate()[0].endswith("False\n")
