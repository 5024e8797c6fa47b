"""Real calibrations, shown, compared, replayed, fitted, exported and imported."""

import gzip
import json
from types import SimpleNamespace

import bluesky.plans as bp
import h5py
import numpy as np
import pandas
import pytest
import xarray
from bluesky import Msg, RunEngine
from bluesky import preprocessors as bpp
from bluesky.utils import RunEngineInterrupted

from gm_bluesky import Codebook, InputError, open_catalog
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.catalog import (
    Recorder,
    codebook_drift,
    codebook_history,
    documents_of,
    import_runs,
    latest_codebook,
    load_codebook,
)
from gm_bluesky.catalog.journal.file import journal_lines
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.plans import learn_codebook
from tests.catalog.helpers import assert_identical, codebook_run, command, record

pytestmark = pytest.mark.slow

BUMP = np.array([0.6, 0.0, -0.2, -0.4])


@pytest.fixture(scope="module")
def lab(recorder, tmp_path_factory):
    """Scans: 1 a fit, 2 a paused GBNM, 3 a fit after a bump, 4 an unverified fit, 5 a count."""
    RE = RunEngine(
        {"bench": "standard"},
        scan_id_source=recorder.next_scan_id,
        call_returns_result=True,
        context_managers=[],
    )
    RE.subscribe(recorder)
    documents = []
    token = RE.subscribe(lambda *pair: documents.append(pair))
    with load_bench() as bench:

        def learn(**options):
            devices = [bench.detectors], [bench.mirrors]
            return learn_codebook(*devices, volts_per_turn=15, seed=1, **options)

        first = RE(learn(md={"sample": "=1+1"})).plan_result
        RE.unsubscribe(token)
        saves = iter(range(10**6))

        def pause_once(msg):
            pause = msg.command == "save" and next(saves) == 20
            return None, (bpp.single_gen(Msg("pause")) if pause else None)

        with pytest.raises(RunEngineInterrupted):
            RE(bpp.plan_mutator(learn(method="gbnm", starts=2, iterations=40), pause_once))
        RE.resume()
        bench.sim.truth.bump(BUMP)
        bumped = RE(learn()).plan_result
        stuck = tmp_path_factory.mktemp("bench") / "stuck.toml"
        stuck.write_text("version = 1\n[simulator]\ndead_mirrors = [2]\n")
        with load_bench(stuck) as bad:
            RE(learn_codebook([bad.detectors], [bad.mirrors], volts_per_turn=15, seed=1))
        RE(bp.count([bench.detectors]))
        yield SimpleNamespace(first=first, bumped=bumped, documents=documents, bench=bench)


@pytest.fixture
def gm(lab, recorder, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words, **kw: command(capsys, *words, "--catalog", recorder.location, **kw)


def test_show(gm, lab):
    text = gm("show", 1)
    assert all(part in text for part in (lab.first.uid, "=1+1", "success", str(lab.first)))
    shown = gm("show", lab.first.uid[:8], "--json")
    assert shown["codebook"] == lab.first.to_dict()
    assert shown["worst_share"] == lab.first.shares.min()
    assert gm("show", 4, "--json")["outcome"] == "unverified"
    assert gm("show", "--json")["codebook"] is None
    assert "no run '9'" in gm("show", 9, status=1)


def test_the_latest_codebook_is_the_newest_verified_one(lab, cat):
    assert latest_codebook(cat, "standard").to_dict() == lab.bumped.to_dict()
    with pytest.raises(InputError, match="no verified codebook of the bench 'other'"):
        latest_codebook(cat, "other")


def test_drift_leaves_out_common_phase_and_whole_turns():
    old = Codebook(np.array([[1.0, 2, 3], [4, 5, 6]]), [1, 1], volts_per_turn=[10, 10, 10])
    moved = old.volts + np.array([[4.9, 14.9, -5.1], [5.5, 5, 4.5]])
    drift = codebook_drift(old, Codebook(moved, [1, 1]))
    np.testing.assert_allclose(drift, [[0, 0, 0], [np.pi / 10, 0, -np.pi / 10]], atol=1e-12)
    with pytest.raises(InputError, match="volts_per_turn"):
        codebook_drift(Codebook(moved, [1, 1]), Codebook(moved, [1, 1]))
    with pytest.raises(InputError, match="2 x 3 and 1 x 3"):
        codebook_drift(old, Codebook(moved[:1], [1]))


def test_drift_and_history_show_the_bump(gm, lab, cat):
    drift = np.array(gm("drift", 1, 3, "--json")["drift"])
    np.testing.assert_allclose(drift.mean(axis=0), -BUMP, atol=0.15)
    assert "rad at shifter 1" in gm("drift", 1, 3)
    assert "no codebook" in gm("drift", 1, "last", status=1)
    assert gm("drift", 1, "latest", "--json")["new"] == lab.bumped.uid
    assert gm("drift", 1, "--json")["new"] == cat[4].start["uid"]

    history = codebook_history(cat, "standard")
    assert history["scan_id"].tolist() == np.repeat([1, 2, 3, 4], 4).tolist()
    assert history["time"].is_monotonic_increasing
    by_scan = history.groupby("scan_id")
    np.testing.assert_array_equal(by_scan.get_group(3)["share"], lab.bumped.shares)
    assert by_scan.get_group(1)["drift"].isna().all()
    fits = codebook_history(cat, "standard", md={"plan_args.method": "fit"}, outcome="success")
    np.testing.assert_allclose(fits["drift"][4:], BUMP.std(), atol=0.1)
    np.testing.assert_allclose(by_scan.get_group(3).filter(like="phase_"), lab.bumped.phases)
    assert codebook_history(cat, "other").empty

    assert len(gm("history", "-o", "history.csv").splitlines()) == 5
    np.testing.assert_allclose(pandas.read_csv("history.csv")["share"], history["share"])
    assert gm("history", "--bench", "other", "--json") == []


def test_replay(gm, lab, tmp_path):
    (tmp_path / "mine.py").write_text("def uids(name, doc):\n    print(doc['uid'])\n")
    uids = [document["uid"] for _, document in lab.documents]
    assert gm("replay", 1, "--callback", "mine.py:uids").split() == uids
    assert [document["uid"] for _, document in gm("replay", 1, "--json")] == uids
    assert [line.split()[0] for line in gm("replay", 1).splitlines()] == [
        n for n, _ in lab.documents
    ]
    assert "Cannot load" in gm("replay", 1, "--callback", "mine.py:other", status=1)


@pytest.mark.parametrize("scan", [1, 2])
def test_verify_confirms_a_fit_and_a_paused_search(gm, scan):
    verdict = gm("replay", scan, "--verify", "--json")
    assert verdict["ok"]
    assert verdict["steps"] >= gm("show", scan, "--json")["readings"] - 4


def test_verify_notices_an_altered_reading(gm, lab, tmp_path, capsys):
    documents = [(name, json.loads(json.dumps(doc, default=list))) for name, doc in lab.documents]
    documents[7][1]["data"]["gm_volts"][0] += 1
    (tmp_path / "altered.jsonl").write_bytes(b"".join(journal_lines(documents)))
    import_runs("altered.jsonl", "other")
    assert "differs" in command(capsys, "replay", "--verify", "--catalog", "other", status=1)
    assert "no search" in gm("replay", 5, "--verify", status=1)


@pytest.mark.parametrize("change", [None, "volts", "settings"])
def test_verify_confirms_a_run_of_another_release_or_names_it(lab, tmp_path, capsys, change):
    documents = [(name, json.loads(json.dumps(doc, default=list))) for name, doc in lab.documents]
    layout = documents[0][1]["gm"]
    layout["release"] = "0.0.9"
    if change == "volts":
        documents[7][1]["data"]["gm_volts"][0] += 1
    elif change == "settings":
        layout["search"]["settings"] = {"unheard_of": 1}
    with Recorder(tmp_path) as other:
        record(other, documents)
        other.close(wait=None)
    said = command(capsys, "replay", "--verify", "--catalog", tmp_path, status=int(bool(change)))
    assert ("use release 0.0.9" if change else "is confirmed") in said


def test_predicted_shares_are_marked_everywhere(tmp_path, capsys):
    settings = {"volts_per_turn": [10, 10], "actuator": "heater", "readout": "counts"}
    with Recorder(tmp_path) as other:
        for scan_id, measured in enumerate([True, [False, True]], 1):
            book = Codebook([[1, 2], [3, 4]], [0.9, 0.95], measured=measured, **settings)
            record(other, codebook_run(book, scan_id=scan_id))
        other.close(wait=None)

    def gm(*words):
        return command(capsys, *words, "--catalog", tmp_path)

    rows = gm("runs", "--json")
    assert [(row["measured"], row["predicted"]) for row in rows] == [(1, 1), (2, 0)]
    for name in ("runs", "show", "history"):
        text = gm(name)
        assert text.count("90.0 % (1 of 2 predicted)") == 1
        assert "heater" in text and "counts" in text
    assert "predicted" not in gm("show", 1)
    assert gm("drift", 1, 2).count("90.0 % (predicted)") == 1
    assert [row["measured"] for row in gm("history", "--json")] == [True, True, False, True]


def test_a_heater_drifts_with_the_square_of_its_volts():
    old, new = (Codebook([[0, v]], [1], actuator="heater") for v in (5, 6))
    drift = codebook_drift(old, new, volts_per_turn=10)
    assert drift[0, 1] - drift[0, 0] == pytest.approx(2 * np.pi * (36 - 25) / 100)


def test_a_gbnm_run_is_fitted_afresh_and_opens_as_a_twin(gm, lab):
    fit = gm("fit", 2, "-o", "twin.json", "--json")
    np.testing.assert_allclose(fit["volts_per_turn"], lab.first.volts_per_turn, rtol=0.1)
    with load_bench("twin.json") as twin:
        for port, volts in enumerate(lab.first.volts):
            twin.sim.move(volts)
            assert twin.sim.truth.shares()[port] > 0.9
    assert "no volts and powers" in gm("fit", 5, status=1)


def test_exported_readings_can_be_fitted_as_a_file(gm, lab, tmp_path):
    gm("export", 1, "-o", "readings.csv")
    table = pandas.read_csv("readings.csv")
    events = [d["data"] for n, d in lab.documents if n == "event" and "gm_powers" in d["data"]]
    np.testing.assert_allclose(table.filter(like="gm_powers"), [e["gm_powers"] for e in events])
    fit = gm("fit", "readings.csv", "--volts-per-turn", 15, "--json")
    np.testing.assert_allclose(fit["predicted_shares"], lab.first.shares, atol=0.02)

    table.to_csv("german.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    again = gm("fit", "german.csv", "--volts-per-turn", 15, "--json")
    np.testing.assert_allclose(again["volts"], fit["volts"], atol=1e-3)
    table[:8].to_csv("few.csv")
    assert "do not determine" in gm("fit", "few.csv", "-o", "few.json", status=1)
    assert not (tmp_path / "few.json").exists()


def test_netcdf_is_hdf5_with_every_stream(gm, lab, cat):
    gm("export", 1, "-o", "run.h5")
    with xarray.open_dataset("run.h5", engine="h5netcdf") as data:
        xarray.testing.assert_equal(data, cat[1].primary.read())
        assert json.loads(data.attrs["start"])["sample"] == "=1+1"
    with h5py.File("run.h5") as file:
        np.testing.assert_array_equal(file["codebook/volts"], lab.first.volts)


def test_exporting_codebooks_and_what_cannot_be_exported(gm, lab, tmp_path):
    gm("export", 1, "-o", "book.json")
    gm("export", 1, "-o", "book.csv", "--codebook")
    assert load_codebook("book.json").to_dict() == lab.first.to_dict()
    np.testing.assert_array_equal(load_codebook("book.csv").volts, lab.first.volts)
    assert gm("export", "latest", "-o", "book.json", "--json")["uid"] == lab.bumped.uid
    gm("export", "-o", "book.json")  # of the newest run that has one
    assert not load_codebook("book.json").ok
    assert "no codebook" in gm("export", 5, "-o", "a.json", status=1)
    assert "streams are" in gm("export", 1, "-o", "a.csv", "--stream", "dark", status=1)
    assert "Cannot tell" in gm("export", 1, "-o", "a.xlsx", status=1)
    assert "Cannot write" in gm("export", 1, "-o", "book.json/a.json", status=1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["book.csv", "book.json"]


def test_runs_move_between_catalogs_whole_and_once(gm, lab, recorder, capsys):
    def into_other(*words):
        return command(capsys, "import", *words, "--json", "--catalog", "other")

    gm("export", 1, "-o", "run.jsonl.gz")
    assert into_other("run.jsonl.gz") == {"added": [lab.first.uid], "known": []}
    assert into_other(recorder.location, "--run", 3)["added"] == [lab.bumped.uid]
    result = into_other(recorder.location)
    assert (len(result["added"]), len(result["known"])) == (3, 2)
    other = open_catalog("other")
    assert len(other) == 5
    assert_identical(list(documents_of(other[1])), lab.documents)
    assert CatalogFolder.at("other").next_scan_id() == 6


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: b"".join(lines[:-1]), "ends before"),
        (lambda lines: b"".join(lines)[:-20], "damaged at line"),
        (lambda lines: gzip.compress(b"".join(lines))[:-50], "damaged"),
        (lambda lines: b"".join(lines + lines), "one run a file"),
        (lambda lines: b"".join(lines).replace(b'"data":', b'"date":'), "damaged at line"),
        (lambda lines: b"".join(lines).replace(b'["event"', b'["Event"', 1), "damaged at line"),
        (lambda lines: b"".join(lines).replace(b'"seq_num":2,', b'"seq_num":2.5,'), "damaged at"),
        (lambda lines: b"".join(lines).decode().encode("utf-16"), "UTF-16"),
        (lambda lines: b"a,b\n1,2\n", "not a run"),
        (lambda lines: b"", "ends before"),
    ],
)
def test_a_spoiled_file_adds_nothing(lab, tmp_path, spoil, message):
    (tmp_path / "run.jsonl").write_bytes(spoil(list(journal_lines(lab.documents))))
    with pytest.raises(InputError, match=message):
        import_runs(tmp_path / "run.jsonl", tmp_path / "other")
    assert not list((tmp_path / "other" / "journal").glob("*"))
