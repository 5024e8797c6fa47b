"""A facility's Tiled server on PostgreSQL."""

import logging
import os
import socket

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky_tiled_plugins import TiledWriter
from ophyd.sim import det
from tiled.client import from_uri

from gm_bluesky import Codebook, InputError, open_catalog
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.catalog import (
    CatalogError,
    Recorder,
    documents_of,
    find_run,
    latest_codebook,
    rebuild_catalog,
    search_runs,
    sync_catalog,
)
from gm_bluesky.catalog.journal.file import journal_lines
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.listing import open_listing
from gm_bluesky.catalog.tiled import client, remote
from gm_bluesky.plans import learn_codebook
from gm_bluesky.records import streams
from harness.servers import Postgres, TiledServer, gate, postgres_programs
from tests.catalog.helpers import (
    assert_identical,
    codebook_run,
    command,
    make_run,
    record,
    wait_for,
)
from tests.catalog.sample_runs import FILTERS, record_runs


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    if postgres_programs() is None and not os.environ.get("CI"):
        pytest.skip("PostgreSQL is not installed.")
    with Postgres() as database, pytest.MonkeyPatch.context() as patch:
        server = TiledServer(database, tmp_path_factory.mktemp("server"))
        patch.setenv("TILED_API_KEY", server.key)
        try:
            server.start()
            with Recorder(server.url) as recorder:
                record_runs(recorder)
            yield server
        finally:
            server.kill()


@pytest.fixture
def another_machine(tmp_path, monkeypatch):
    """Call this to be without the journals recorded so far."""

    def move():
        monkeypatch.setattr(client, "_connections", {})
        monkeypatch.setattr("platformdirs.user_data_path", lambda *a, **k: tmp_path / "elsewhere")

    return move


@pytest.mark.parametrize(("filters", "expected"), FILTERS)
def test_filters(server, filters, expected):
    filters = {"until": "2025-04"} | filters  # without the other tests' runs
    assert [row["scan_id"] for row in search_runs(open_catalog(server.url), **filters)] == expected


def test_a_calibration_is_replayed_exactly_elsewhere(server, RE, another_machine, capsys, caplog):
    caplog.set_level(logging.DEBUG)
    with load_bench() as bench, Recorder(server.url) as recorder:
        RE.scan_id_source = recorder.next_scan_id
        RE.subscribe(recorder)
        md = {"bench": "far", "odd": {"nan": np.nan, "nul": "a\0", "set": {1}}}
        plan = learn_codebook([bench.detectors], [bench.mirrors], volts_per_turn=15, seed=0, md=md)
        codebook = RE(plan).plan_result
        scan_id = recorder.catalog[-1].start["scan_id"]
        assert recorder.catalog[-1].start["uid"] == codebook.uid
    files = [path for path in CatalogFolder.at(server.url).folder.rglob("*") if path.is_file()]
    assert not any(server.key in path.read_text() for path in files)
    requests = server.log.read_text().partition("Started server")[2]  # after Tiled's own banner
    assert "POST" in requests
    assert server.key not in requests

    another_machine()
    cat = open_catalog(server.url)
    assert_identical(list(documents_of(cat[codebook.uid])), RE.docs)
    assert latest_codebook(cat, "far").to_dict() == codebook.to_dict()
    assert command(capsys, "replay", "--verify", "--json", "--catalog", server.url)["ok"]
    assert Recorder(server.url).next_scan_id() > scan_id
    assert server.key not in caplog.text

    stock = from_uri(server.url)[codebook.uid]
    assert [name for name, _ in stock.documents()] == [name for name, _ in RE.docs]
    np.testing.assert_array_equal(stock.codebook.read()["volts"], codebook.volts)
    assert not any("journal" in name for name in stock.primary.read())


def test_runs_of_the_stock_writer_are_listed_and_imported(server, RE, tmp_path, capsys):
    RE.subscribe(TiledWriter(from_uri(server.url)))
    (uid,) = RE(bp.count([]), writer="stock").run_start_uids
    (row,) = search_runs(open_catalog(server.url), md={"writer": "stock"})
    assert (row["uid"], row["outcome"]) == (uid, "success")
    command(capsys, "import", server.url, "--run", uid, "--run", "12341", "--catalog", tmp_path)
    assert set(open_catalog(tmp_path)) == {uid, "12341abc"}


def test_the_bench_goes_on_while_the_server_is_down(server, RE, capsys, caplog):
    before = len(open_catalog(server.url))
    server.kill()
    with Recorder(server.url) as recorder:
        RE.subscribe(recorder)
        (first,) = RE(bp.count([det], 20)).run_start_uids
    assert "gm-bluesky sync" in caplog.text
    assert "No Tiled server" in command(capsys, "sync", "--catalog", server.url, status=1)
    assert search_runs(open_listing(server.url, offline=True))[0]["uid"] == first

    with Recorder(server.url) as recorder:
        second = record(recorder, make_run([{"x": [1, 2]}] * 3))
        server.start()
        wait_for(lambda: not CatalogFolder.at(server.url).pending())  # nobody asks for this
    rebuild_catalog(server.url)  # offers the server every run once more
    cat = from_uri(server.url)
    assert len(cat) == before + 2
    assert [cat[uid].primary.read().sizes["time"] for uid in (first, second)] == [20, 3]


@pytest.mark.parametrize(("key", "message"), [(None, "needs an API key"), ("00ff", "refused")])
def test_a_missing_or_wrong_key(server, another_machine, monkeypatch, caplog, key, message):
    another_machine()
    monkeypatch.setenv("TILED_API_KEY", key) if key else monkeypatch.delenv("TILED_API_KEY")
    with pytest.raises(CatalogError, match=message):
        open_catalog(server.url)
    with Recorder(server.url) as recorder:
        uid = record(recorder, make_run())
    assert CatalogFolder.at(server.url).waiting() == [uid]
    assert message in caplog.text


@pytest.mark.parametrize("form", ["http://127.0.0.1:1/?api_key={}", "https://me:{}@127.0.0.1:1"])
def test_a_key_in_the_address_is_refused_and_not_repeated(form):
    with pytest.raises(InputError, match="TILED_API_KEY") as caught:
        Recorder(form.format("s3cret"))
    assert "s3cret" not in str(caught.value)


def put_in_outbox(url, documents, *, pending=True):
    store, uid = CatalogFolder.at(url), documents[0][1]["uid"]
    store.create()
    store.journal(uid).write_bytes(b"".join(journal_lines(documents)))
    if pending:
        store.mark_pending(uid)
    return uid


def test_unsent_runs_count_whatever_the_server_does(server, monkeypatch, capsys, caplog):
    monkeypatch.setattr("tiled.client.utils.TILED_RETRY_ATTEMPTS", 1)
    old, new = (codebook_run(Codebook([[v]], [1.0]), bench="gated") for v in (1.0, 2.0))
    with gate(server) as proxy:
        put_in_outbox(proxy.url, old)
        cat = open_catalog(proxy.url)
        proxy.refused = {"POST": 403}
        uid = put_in_outbox(proxy.url, new)
        rows = command(capsys, "runs", "--bench", "gated", "--json", "--catalog", proxy.url)
        assert [row["uid"] for row in rows] == [uid, old[0][1]["uid"]]
        assert find_run(cat, uid[:8]).metadata["start"]["uid"] == uid
        for proxy.refused in ({"POST": 403}, *({"GET": n, "POST": n} for n in (401, 500))):
            for source in (cat, open_listing(proxy.url, offline=True)):
                assert latest_codebook(source, "gated").volts.tolist() == [[2]]
        assert "current key" in caplog.text
        assert "HTTP 500" in command(capsys, "runs", "--catalog", proxy.url, status=1)

        proxy.refused = {"POST": 500}
        assert f"CATALOG_DATA/{uid}" in command(capsys, "sync", "--catalog", proxy.url, status=1)
        proxy.refused = {}
        assert sync_catalog(proxy.url) == 1


def test_sync_sends_a_restored_journal_and_rebuild_the_rows_that_were_lost(
    server, another_machine, monkeypatch
):
    another_machine()
    documents = make_run([{"x": [n, n]} for n in range(3)], stream="room_monitor")
    documents[4][1]["seq_num"] = 2
    uid = put_in_outbox(server.url, documents, pending=False)
    with monkeypatch.context() as patch:
        patch.setattr(streams, "_is_saved", lambda *_: True)  # as release 0.1.0 took it
        assert sync_catalog(server.url) == 1
    assert sync_catalog(server.url) == 0
    assert open_catalog(server.url)[uid].room_monitor.read().sizes["time"] == 2
    rebuild_catalog(server.url)
    CatalogFolder.at(server.url).journal(uid).unlink()
    run = open_catalog(server.url)[uid]
    assert run.room_monitor.read()["x"].values[:, 0].tolist() == [0, 1, 2]
    assert_identical(list(documents_of(run)), documents)


def test_another_machine_finds_the_journal_s_copy_or_says_that_a_run_is_partial(
    server, another_machine
):
    documents = codebook_run(Codebook([[1.0]], [1.0]))  # two streams of one length
    uid = put_in_outbox(server.url, documents)
    sync_catalog(server.url)
    another_machine()
    cat = open_catalog(server.url)
    assert_identical(list(documents_of(cat[uid])), documents)
    start = make_run()[0][1]
    cat.create_container(
        start["uid"], metadata={"start": start, "stop": None}, specs=cat[uid].specs
    )
    with pytest.raises(CatalogError, match="Only a part"):
        list(documents_of(cat[start["uid"]]))


@pytest.mark.parametrize("form", ["{} ", "{}\r", " {}\r\n", "{}\rmore", "{}é"])
def test_a_badly_copied_key_works_or_is_refused_unseen(
    server, another_machine, monkeypatch, capsys, caplog, form
):
    another_machine()
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("TILED_API_KEY", form.format(server.key))
    said = command(capsys, "runs", "--catalog", server.url, status=int(form.strip() != "{}"))
    assert "12341abc" in said or "Copy it again" in said
    assert server.key not in said + caplog.text


def test_the_address_of_the_web_page_works_and_a_wrong_one_is_named(server, capsys):
    assert "12341abc" in command(capsys, "runs", "--catalog", f"{server.url}/ui/browse/")
    for path, message in {
        "ui/browse/typo": "has nothing at",
        "ui/browse/12341abc": "not a catalog",
        "ui/login": "No Tiled server",
    }.items():
        assert message in command(capsys, "runs", "--catalog", f"{server.url}/{path}", status=1)


def test_a_server_that_never_answers_is_given_up_on(monkeypatch):
    monkeypatch.setattr(remote, "_PROBE_SECONDS", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(CatalogError, match="time"),
    ):
        open_catalog(f"http://127.0.0.1:{silent.getsockname()[1]}")
