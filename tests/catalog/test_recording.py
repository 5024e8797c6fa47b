"""Any Bluesky run goes in, and databroker reads it."""

import io
import json
import math

import bluesky.plans as bp
import bluesky.preprocessors as bpp
import event_model
import numpy as np
import psutil
import pytest
import xarray
from databroker.queries import Key, TimeRange
from ophyd.sim import MockFlyer, SynSignalWithRegistry, det, motor
from tiled.adapters.mapping import MapAdapter
from tiled.client import Context
from tiled.config import Authentication
from tiled.server.app import build_app

from gm_bluesky import InputError, open_catalog
from gm_bluesky.catalog import (
    Recorder,
    documents_of,
    export_readings,
    feeder,
    register_catalog,
    replay,
)
from gm_bluesky.catalog.journal import tables
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.tiled import upload
from tests.catalog.helpers import assert_identical, make_run, python, record, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def RE(RE, recorder):
    RE.scan_id_source = recorder.next_scan_id
    RE.subscribe(recorder)
    return RE


def tiled_events(run):
    """The events as a Python without this package gets them."""
    with io.BytesIO() as buffer:
        run.export(buffer, format="application/json-seq")
        items = [json.loads(line) for line in buffer.getvalue().split(b"\x1e")[1:]]
    return [item["doc"] for item in items if item["name"] == "event"]


def test_a_stock_scan_is_whole_as_soon_as_the_plan_returns(RE, cat):
    before, search = len(cat), cat.search(Key("sample") == "first")
    RE(bpp.baseline_wrapper(bp.scan([det], motor, -1, 1, 5), [motor]), sample="first")
    assert len(cat) == before + 1
    run = cat[-1]
    assert list(search) == [run.start["uid"]] == [RE.docs[0][1]["uid"]]
    assert run.stop["exit_status"] == "success"
    assert list(run) == ["baseline", "primary"]
    data = run.primary.read()
    np.testing.assert_allclose(data["det"], np.exp(-(np.linspace(-1, 1, 5) ** 2) / 2))
    assert [name for name, _ in run.documents()] == [name for name, _ in RE.docs]
    assert next(run.documents())[1] == run.start
    assert list(cat.v1[run.start["scan_id"]].table()["motor"]) == [-1, -0.5, 0, 0.5, 1]
    assert len(cat.search(TimeRange(since=run.start["time"]))) == 1
    replayed = []
    assert replay(cat[-1], lambda *pair: replayed.append(pair)) == len(RE.docs)
    assert_identical(replayed, RE.docs)


@pytest.mark.filterwarnings("ignore:.*Zarr V3 specification")
def test_awkward_values_and_names(recorder, cat, tmp_path):
    long = "a_very_long_name_" * 6
    columns = {
        "int_then_float": [1, 2, 2.5],
        "text": ["", "a", "多光子 " * 40],
        "gaps": [math.nan, None, math.inf],
        "flag": [True, False, True],
        "short": [np.arange(2), np.arange(2), np.arange(2) / 4],
        "ragged": [[1], [1, 2, 3], []],
        "image": [np.eye(2, dtype=np.uint8)] * 3,
        "words": [["a", "b"], ["a", "longer"], ["", ""]],
        "field": [np.array([1j, 2])] * 3,
        "z": [1, 2j, 3],
        "nothing": [[], [], []],
        "mixed": [1, "two", {"three": 3}],
        **{
            key: [1, 2, 3]
            for key in ("ts_x", "_y", "time", "internal", "a/b", "A", "a", "x;y", long)
        },
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    documents = make_run(rows)
    run = cat[record(recorder, documents)]
    data = run.primary.read()
    expected = {
        **{key: columns[key] for key in ("int_then_float", "text", "flag", "short", "words")},
        **{
            key: [1, 2, 3]
            for key in ("key_ts_x", "key__y", "time_", "internal_", "a_b", "A", "a", "x;y", long)
        },
        "gaps": [math.nan, math.nan, math.inf],
        "ragged": [[1, math.nan, math.nan], [1, 2, 3], [math.nan] * 3],
        "image": columns["image"],
        "field_real": [[0, 2]] * 3,
        "field_imag": [[1, 0]] * 3,
        "z_real": [1, 0, 3],
        "z_imag": [0, 2, 0],
        "nothing": ["[]"] * 3,
        "mixed": ["1", "two", '{"three": 3}'],
    }
    assert set(data) == set(expected)
    for key, values in expected.items():
        np.testing.assert_array_equal(data[key], values, err_msg=key)
    assert [event["data"]["int_then_float"] for event in tiled_events(run)] == [1, 2, 2.5]
    assert_identical(list(documents_of(run)), documents)
    export_readings(run, tmp_path / "run.h5")
    with xarray.open_dataset(tmp_path / "run.h5", engine="h5netcdf") as exported:
        xarray.testing.assert_equal(exported, data)


def test_hundreds_of_scalars(recorder, cat):
    rows = [{f"pd{i}": i + n / 2 for i in range(600)} for n in range(3)]
    run = cat[record(recorder, make_run(rows))]
    assert run.primary.read()["pd599"].values.tolist() == [599, 599.5, 600]
    assert [event["data"] for event in tiled_events(run)] == rows


def test_a_long_run_is_stored_in_blocks(recorder, cat, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_ROWS", 4)
    monkeypatch.setattr(upload, "_BLOCK_ROWS", 4)
    rows = [{"n": n if n < 9 else 9.5, "wide": np.full(256, n), "s": "x" * n} for n in range(10)]
    documents = make_run(rows)
    data = cat[record(recorder, documents)].primary.read()
    blocks = [table for _, table in tables.Survey(documents).tables(documents)]
    assert len(blocks) == 3
    for key in rows[0]:
        np.testing.assert_array_equal(np.concatenate([each[key][1] for each in blocks]), data[key])
        np.testing.assert_array_equal(data[key], [row[key] for row in rows])


def test_awkward_metadata(RE, cat):
    md = {
        "gain": np.float32(0.5),
        "offsets": np.array([1.0, np.nan]),
        "tags": {"b", "a"},
        "level": math.nan,
        "образец": "チップ\0 7",
        "huge": 10**30,
    }
    RE(bp.count([], md=md))
    start = cat[-1].start
    stored = [0.5, [1.0, None], ["a", "b"], None, "チップ\ufffd 7", str(10**30)]
    assert [start[key] for key in md] == stored
    assert_identical(next(documents_of(cat[-1])), RE.docs[0])


def test_a_reading_taken_again_after_a_rewind_replaces_the_first(recorder, cat):
    documents = make_run([{"signal": [value, 0]} for value in (0, 0, 1, 1)])
    for (_, event), number in zip(documents[2:-1], (1, 2, 2, 3), strict=True):
        event["seq_num"] = number
    record(recorder, documents)
    run = cat[-1]
    assert [doc["seq_num"] for name, doc in run.documents() if name == "event"] == [1, 2, 2, 3]
    assert run.primary.read()["signal"].values[:, 0].tolist() == [0, 1, 1]
    assert run.metadata["summary"]["readings"] == 3


def test_flyers_and_external_files(RE, cat, tmp_path):
    RE(bp.fly([MockFlyer("flyer", det, motor, 0, 1, 3)]))
    assert cat[-1].flyer.read()["motor"].values.tolist() == [0, 0.5, 1]
    RE.docs.clear()
    camera = SynSignalWithRegistry(lambda: np.ones((2, 2)), name="camera", save_path=str(tmp_path))
    RE(bp.count([camera], 2))
    assert {"resource", "datum"} < {name for name, _ in RE.docs}
    assert_identical(list(documents_of(cat[-1])), RE.docs)
    assert cat[-1].primary.read().sizes == {"time": 2}


def test_interleaved_runs_pages_and_empty_streams(recorder, cat):
    one, two = make_run([{"x": 1}, {"x": 2}]), make_run([{"x": 3}])
    one[2:4] = [("event_page", event_model.pack_event_page(one[2][1], one[3][1]))]
    del two[2]
    record(recorder, [one[0], two[0], two[1], one[1], one[2], two[2], one[3]])
    assert cat[one[0][1]["uid"]].primary.read()["x"].values.tolist() == [1, 2]
    assert_identical(list(documents_of(cat[two[0][1]["uid"]])), two)
    assert not cat[two[0][1]["uid"]].primary.read()


def test_another_tiled_in_this_process_does_not_lock_us_out(cat):
    app = build_app(MapAdapter({}), Authentication(single_user_api_key="another"))
    with Context.from_app(app):
        assert len(cat) == len(list(cat))


def test_a_run_is_never_overwritten(recorder, cat):
    documents = make_run([{"x": 1}])
    uid = record(recorder, documents)
    with pytest.raises(InputError, match="already"):
        record(recorder, documents)
    assert_identical(list(documents_of(cat[uid])), documents)


def test_recording_does_not_import_tiled_and_databroker_alone_reads_it(tmp_path, monkeypatch):
    monkeypatch.setenv("TILED_PROFILES", str(tmp_path / "profiles"))
    monkeypatch.setattr("tiled.profiles.paths", [tmp_path / "profiles"])
    register_catalog("lab", tmp_path / "cat")
    writer = """
import sys
from gm_bluesky.catalog import Recorder
from tests.catalog.helpers import make_run, record
record(Recorder(sys.argv[1]), make_run([{"x": [1, 2]}], sample="chip7"))
assert "tiled" not in sys.modules
"""  # It ends without closing the recorder.
    assert python(writer, tmp_path / "cat").wait() == 0
    reader = """
import sys, databroker
from databroker.queries import Key, TimeRange
run = databroker.catalog["lab"].search(Key("sample") == "chip7").search(TimeRange(since="2020"))[-1]
print(run.primary.read()["x"].values.tolist(), len(list(run.documents())))
print(databroker.Broker.named("lab")[-1].start["sample"], "gm_bluesky" in sys.modules)
"""
    assert python(reader).communicate()[0] == "[[1, 2]] 4\nchip7 False\n"
    (tmp_path / "profiles" / "theirs.yml").write_text("theirs:\n  uri: http://127.0.0.1:1\n")
    with pytest.raises(InputError, match="Choose another name"):
        register_catalog("theirs", tmp_path / "cat")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("", "empty"),
        ("a#b", "cannot hold"),
        ("ftp://127.0.0.1", "https://"),
        ("http://", "https://"),
    ],
)
def test_unusable_locations(name, message):
    with pytest.raises(InputError, match=message):
        open_catalog(name)


def test_one_process_feeds_run_after_run_and_is_replaced_if_it_dies_or_hangs(tmp_path, monkeypatch):
    monkeypatch.setattr(feeder, "_DELAY_SECONDS", 0.05)
    store = CatalogFolder.at(tmp_path)

    def feeders():
        children = [p for p in psutil.Process().children() if p.status() != psutil.STATUS_ZOMBIE]
        return [p for p in children if str(store) in p.cmdline()]

    def fed():
        record(recorder, make_run([{"x": [1, 2]}]))
        wait_for(lambda: not store.pending())
        return feeders()

    with Recorder(tmp_path) as recorder:
        (first,) = fed()
        assert fed() == [first]
        first.kill()
        (second,) = fed()
        assert second != first
        monkeypatch.setattr(recorder._feeder, "_patience", 1.0)
        second.suspend()
        record(recorder, make_run([{"x": [1, 2]}]))
        wait_for(lambda: second not in feeders())
    assert feeders() == []
