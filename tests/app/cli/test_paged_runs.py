"""A run taken in bursts reads like the same readings stored as one event each."""

import resource

import numpy as np
import pytest
import xarray
from bluesky import RunEngine
from event_model import unpack_event_page
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from gm_bluesky import plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.catalog import import_runs, open_catalog
from gm_bluesky.catalog.journal import tables
from gm_bluesky.catalog.journal.file import journal_lines
from gm_bluesky.io import sheet
from gm_bluesky.records import RunRecord, streams
from gm_bluesky.views.figures import plot_hold, plot_readings
from gm_bluesky.views.live import LiveViews
from gm_bluesky.views.progress import Progress
from gm_bluesky.views.verdicts import verdict_of
from tests.app.cli.command import call, simulated_bench

HELD = 330
KINDS = ("calibrate", "sweep", "tune", "hold", "means", "word means")


def stepped(documents):
    for name, doc in documents:
        if name == "event_page":
            for event in unpack_event_page(doc):
                yield "event", event | {"time": event["data"]["gm_time"]}
        else:
            yield name, doc


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The documents of each kind of run."""
    RE, runs = RunEngine({}, call_returns_result=True, context_managers=[]), {}

    def take(kind, plan):
        documents = runs[kind] = []
        result = RE(plan, lambda *pair: documents.append(pair)).plan_result
        assert "event_page" in dict(documents)
        return result

    def bench(preset):
        settings = f'preset = "{preset}"\nports = 2\nseed = 7\n[burst]\nrate = 5000'
        return load_bench(simulated_bench(tmp_path_factory.mktemp(preset), settings))

    with bench("chip") as chip:
        devices = [chip.detectors], [chip.mirrors]
        book = take("calibrate", plans.learn_codebook(*devices, seed=1))
        take("sweep", plans.phase_sweep(devices[0], [chip.mirrors.m2], 0, 60, 41))
        take("hold", plans.hold_codeword(*devices, book, 2, num=HELD, seed=1))
        take("means", plans.hold_codeword(*devices, book, 2, num=HELD, store_every=100, seed=1))
    with bench("tunable") as chip:
        devices = [chip.detectors], [chip.mirrors], chip.transmitter
        tuning = take("tune", plans.tune_circuit(*devices, chip.circuit, seed=1))
        take("word means", plans.hold_tuning(*devices, tuning, num=HELD, store_every=100, seed=1))
    return runs


@pytest.fixture(scope="module")
def catalogs(runs, tmp_path_factory):
    """A catalog of the runs as they were taken, and one of them as events. Neither has Tiled."""
    folders = []
    for form in (list, stepped):
        folders.append(folder := tmp_path_factory.mktemp("catalog"))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("gm_bluesky.catalog.exchange.runs.sync_catalog", lambda _: None)
            for documents in runs.values():
                file = tmp_path_factory.mktemp("export") / "run.jsonl"
                file.write_bytes(b"".join(journal_lines(form(documents))))
                import_runs(file, folder)
    return folders


def uid_of(documents):
    return documents[0][1]["uid"]


@pytest.mark.parametrize("kind", KINDS)
def test_commands_say_and_write_the_same(runs, catalogs, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(tables, "_BLOCK_ROWS", 50)  # which no page ends with
    uid, said = uid_of(runs[kind]), []
    for catalog in catalogs:
        commands = [["show", uid], ["replay", uid], ["runs"]]
        commands += [["export", uid, "-o", tmp_path / name] for name in ("run.csv", "run.h5")]
        results = [call(*words, "--catalog", catalog) for words in commands]
        assert not any(result.status for result in results)
        out = [result.out.replace("event_page", "event     ") for result in results]
        data = xarray.load_dataset(tmp_path / "run.h5", engine="h5netcdf")
        said.append((out, (tmp_path / "run.csv").read_text(), data))
    assert said[0][:2] == said[1][:2]
    xarray.testing.assert_identical(said[0][2], said[1][2])
    primary = RunRecord.from_documents(runs[kind]).streams["primary"]
    assert_array_equal(data["gm_powers"], primary["gm_powers"])
    assert_array_equal([data["time"], primary["time"]], [primary["gm_time"]] * 2)


@pytest.mark.parametrize("kind", KINDS)
def test_live_views_draw_the_same_and_progress_counts_readings(runs, capsys, kind):
    drawn = []
    for documents in (runs[kind], stepped(runs[kind])):
        callbacks = LiveViews(figure := Figure()), Progress()
        for pair in documents:
            for callback in callbacks:
                callback(*pair)
        drawn.append([line.get_xydata().tolist() for ax in figure.axes for line in ax.lines])
    assert drawn[0] and drawn[0] == drawn[1]
    primary = RunRecord.from_documents(runs[kind]).streams["primary"]
    count = HELD if "means" in kind else len(primary["time"])
    assert capsys.readouterr().err.count(f"{count}/{count} ") >= 2


@pytest.mark.parametrize("kind", ["hold", "means"])
def test_a_search_is_verified_unless_it_stored_means(runs, catalogs, kind):
    done = call("replay", uid_of(runs[kind]), "--verify", "--catalog", catalogs[0])
    assert ("only means" in done.err) if kind == "means" else ("is confirmed" in done.out)


def test_a_run_and_its_export_are_fitted(runs, catalogs, tmp_path):
    uid, options = uid_of(runs["calibrate"]), ("--json", "--catalog", catalogs[0])
    call("export", uid, "-o", tmp_path / "run.csv", *options)
    book = RunRecord.from_documents(runs["calibrate"]).codebook
    shares, options = book.shares, (*options, "--volts-per-turn", np.mean(book.volts_per_turn))
    for source in ([uid], [tmp_path / "run.csv", "--actuator", "heater"]):
        assert_allclose(call("fit", *source, *options).json["predicted_shares"], shares, atol=0.02)


@pytest.mark.parametrize("kind", ["means", "word means"])
def test_means_count_as_the_readings_in_them(runs, catalogs, kind):
    shown = call("show", uid_of(runs[kind]), "--json", "--catalog", catalogs[0]).json
    assert shown["readings"] == HELD > 10 * shown["streams"]["primary"]
    record = RunRecord.from_documents(runs[kind])
    assert plot_readings(record, Figure().subplots()).lines[0].get_xdata()[-1] == HELD
    aborted = RunRecord(record.start, {"exit_status": "abort"}, record.streams)
    assert verdict_of(aborted).headline == f"Aborted after {HELD} readings."


def test_a_mean_share_is_weighted(runs):
    record = RunRecord.from_documents(runs["means"])
    assert record.readings["gm_count"].tolist() == [100, 100, 100, 30]
    record.readings["gm_shares"][:, 1] = [1, 1, 1, 0]
    assert plot_hold(record, Figure().subplots()).get_title().endswith("mean 90.9 %")


def test_a_long_hold_is_drawn_from_means_that_keep_its_stages_apart(runs, monkeypatch):
    monkeypatch.setattr(streams, "_DRAWN_ROWS", 20)
    monkeypatch.setattr(streams, "_BLOCK_ROWS", 30)
    documents = list(stepped(runs["hold"]))
    events = [doc for name, doc in documents if name == "event" and "gm_stage" in doc["data"]]
    events[-100]["data"]["gm_stage"] = "relock"
    whole, brief = (RunRecord.from_documents(documents, brief=b).readings for b in (False, True))
    assert len(whole["time"]) == brief["gm_count"].sum() == HELD and len(brief["time"]) <= 20
    assert set(brief["gm_count"]) == {32, 31, 1, HELD % 32}  # 1 is the relock, taken from 32
    assert_allclose(brief["gm_count"] @ brief["gm_shares"], whole["gm_shares"].sum(axis=0))
    assert_array_equal(brief["time"], whole["time"][brief["gm_reading"] - 1])
    assert brief["gm_reading"][brief["gm_stage"] == "relock"].tolist() == [HELD - 99]


@pytest.mark.slow
def test_tiled_has_every_row_with_its_own_time(runs, catalogs, tmp_path):
    documents = runs["hold"]
    call("export", uid_of(documents), "-o", tmp_path / "run.jsonl.gz", "--catalog", catalogs[0])
    assert not call("import", tmp_path / "run.jsonl.gz", "--catalog", tmp_path / "new").status
    run = open_catalog(tmp_path / "new")[uid_of(documents)]
    data = run.primary.read()
    for key, values in RunRecord.from_documents(documents).streams["primary"].items():
        assert_array_equal(data[key], values, err_msg=key)
    assert [name for name, _ in run.documents()] == [name for name, _ in documents]


@pytest.mark.parametrize("name", ["run.h5", "run.csv"])
@pytest.mark.parametrize("room", [100, 40_000])
def test_an_export_that_has_no_room_leaves_no_file(runs, catalogs, tmp_path, name, room):
    words = ("export", uid_of(runs["hold"]), "-o", tmp_path / name, "--catalog", catalogs[0])
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        done = call(*words)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert done.status == 1 and "Cannot write" in done.err and not list(tmp_path.iterdir())


def test_a_late_word_that_is_not_ascii_marks_the_whole_file(tmp_path):
    rows = [[number, "plain" * 20] for number in range(1000)] + [[1000, "µs"]]
    sheet.write_csv(tmp_path / "late.csv", ["n", "text"], rows)
    text = "".join(f"{number},{text}\r\n" for number, text in [["n", "text"], *rows])
    assert (tmp_path / "late.csv").read_bytes() == text.encode("utf-8-sig")
