"""Tunings in a catalog and in files, and the commands that read them."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from bluesky import RunEngine
from ophyd import Signal

from gm_bluesky import InputError
from gm_bluesky.catalog import (
    latest_codebook,
    latest_tuning,
    load_codebook,
    load_tuning,
    save_codebook,
    save_tuning,
    search_runs,
)
from gm_bluesky.catalog.tunings import named_tuning
from gm_bluesky.plans import apply_tuning
from tests.app.cli.command import call
from tests.views import runs
from tests.views.pages import Page
from tests.views.tuned import documents, record

KINDS = ("tune", "hold", "retune", "stopped")


@pytest.fixture(scope="module")
def folder(recorder):
    """A calibration of another bench, and then the four runs of the chip."""
    (_, start), *rest = runs.documents("fit", 4, None)
    earlier = [("start", start | {"time": record("tune").start["time"] - 60}), *rest]
    for run in (earlier, *map(documents, KINDS)):
        for name, doc in run:
            recorder(name, doc)
    assert len(recorder.catalog) == 5
    return recorder.catalog.whole_store().folder


@pytest.fixture
def command(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: call(*words, "--catalog", folder)


def uid(kind):
    return record(kind).start["uid"]


def test_a_tuning_is_found_by_any_name_and_never_for_a_codebook(folder, cat, tmp_path):
    save_tuning(record("tune").tuning, file := tmp_path / "chip.json")
    for name, kind in (
        ("latest", "retune"),
        (None, "retune"),
        (uid("tune"), "tune"),
        (file, "tune"),
    ):
        assert named_tuning(name, lambda: cat, "chip").to_dict() == record(kind).tuning.to_dict()
    assert latest_codebook(cat).uid == runs.record("fit").start["uid"]
    with pytest.raises(InputError, match="no verified codebook"):
        latest_codebook(cat, "chip")
    with pytest.raises(InputError, match="no verified tuning"):
        latest_tuning(cat, "standard")
    with pytest.raises(InputError, match=r"\(hold_tuning\) has no tuning"):
        named_tuning(uid("hold"), lambda: cat)


def test_queries_tell_tunings_from_other_runs(folder, cat):
    rows = search_runs(cat, has_tuning=True)
    assert [(row["uid"], row["measured"], row["predicted"]) for row in rows] == [
        (uid("retune"), 3, 1),
        (uid("tune"), 4, 0),
    ]
    rows = search_runs(cat, bench="chip", has_tuning=False, limit=2)
    assert [(row["uid"], row["outcome"]) for row in rows] == [
        (uid("stopped"), "stopped"),
        (uid("hold"), "success"),
    ]


def test_a_run_from_tiled_is_applied(folder, cat):
    shifters = [Signal(name=f"h{k}", value=0.0) for k in range(4)]
    RunEngine({}, context_managers=[])(apply_tuning(shifters, cat[uid("retune")]))
    assert [each.get() for each in shifters] == record("retune").tuning.volts.tolist()


def test_a_file_keeps_a_complex_code_and_is_not_taken_for_a_codebook(tmp_path):
    tuning = replace(record("tune").tuning, code=np.fft.fft(np.eye(4)))
    save_tuning(tuning, file := tmp_path / "a.json")
    assert np.array_equal(load_tuning(file).code, tuning.code)
    with pytest.raises(InputError, match="holds a tuning"):
        load_codebook(file)
    save_codebook(runs.record("fit").codebook, file)
    with pytest.raises(InputError, match="holds a codebook"):
        load_tuning(file)


def test_a_spreadsheet_has_each_drive_and_each_port_and_no_formula(tmp_path):
    tuning = replace(record("retune").tuning, note="=1+1")
    save_tuning(tuning, file := tmp_path / "a.csv")
    rows = list(csv.DictReader(file.read_text().splitlines()))
    assert [float(row["volts"]) for row in rows if row["shifter"]] == tuning.volts.tolist()
    words = [(int(row["port"]), row["measured"] == "1") for row in rows if row["word"]]
    assert words == [*zip(tuning.ports, tuning.measured, strict=True)]
    assert {row["note"] for row in rows} == {"'=1+1"}
    with pytest.raises(InputError, match="Use the JSON file"):
        load_tuning(file)


def test_show_export_and_replay(command, tmp_path):
    tuning = record("retune").tuning
    assert str(tuning) in command("show", uid("retune")).out
    assert command("show", uid("retune"), "--json").json["tuning"] == tuning.to_dict()
    assert "mean fraction" in command("show", uid("hold")).out
    for words in ([], ["latest"], [uid("retune")]):
        assert "the tuning" in command("export", *words, "-o", "a.json").out
        assert load_tuning("a.json").to_dict() == tuning.to_dict()
    assert "needs no import" in command("import", "a.json").err
    assert "the codebook" in command("export", "--codebook", "-o", "b.json").out
    command("export", "--tuning", "-o", "a.csv")
    assert (tmp_path / "a.csv").read_text().startswith("shifter,volts,")
    assert "gm_word=1" in command("replay", uid("stopped")).out
    assert "is confirmed" in command("replay", uid("retune"), "--verify").out


def test_the_night_features_the_last_tuning_and_the_hold(command, tmp_path):
    command("report", "--bench", "chip", "-o", "night.html")
    lines = Page((tmp_path / "night.html").read_text()).lines
    featured = [line[-8:] for line in lines if ", scan " in line]
    assert featured == [uid("retune")[:8], uid("hold")[:8]]


def test_commands_for_codebooks_refuse(command):
    command("export", uid("tune"), "-o", "readings.csv")
    for words, cause in (
        (["fit", uid("tune")], "phase shifters inside"),
        (["fit", uid("hold")], "phase shifters inside"),
        (["fit", "readings.csv"], "phase shifters inside"),
        (["history", "--bench", "chip"], "only tunings match"),
        (["drift", uid("tune")], "has no codebook"),
        (["plot", uid("tune"), "--kind", "drift"], "a tuned circuit has none"),
    ):
        result = command(*words)
        assert result.status == 1 and cause in result.err, words
