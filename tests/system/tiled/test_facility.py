"""A facility's Tiled as it is: some releases older, and fed by the stock TiledWriter."""

import copy
import dataclasses
import gzip
import socket
import threading
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlencode

import numpy as np
import pytest
import uvicorn
from bluesky import RunEngine
from bluesky_tiled_plugins import TiledWriter
from bluesky_tiled_plugins.exporters import json_seq_exporter
from databroker.queries import Key
from tiled.catalog import from_uri as catalog_at
from tiled.client import from_uri
from tiled.config import Authentication
from tiled.media_type_registration import default_serialization_registry
from tiled.server.app import build_app
from tiled.server.settings import get_settings

from gm_bluesky import InputError, open_catalog
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.catalog import (
    CatalogError,
    Recorder,
    find_run,
    latest_codebook,
    latest_tuning,
    record_of,
    search_runs,
    sync_catalog,
)
from gm_bluesky.catalog.journal.file import parse_journal
from gm_bluesky.catalog.journal.summary import Summary
from gm_bluesky.catalog.query import run_row
from gm_bluesky.catalog.tiled import files, search
from gm_bluesky.plans import check_codebook, learn_codebook
from gm_bluesky.records import RunRecord, codebook_of
from tests.app.cli.command import REPO
from tests.catalog.helpers import command, wait_for
from tests.catalog.sample_runs import FILTERS, record_runs

SAMPLES = {"until": "2025-04"}  # without the stock writer's runs
RELEASED = REPO / "tests" / "released" / "files-3"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A real Tiled, which drops each parameter that holds one of the texts in `.ignored`."""
    folder = tmp_path_factory.mktemp("facility")
    storage = [str(folder / "data"), f"duckdb:///{folder}/tables.db"]
    tree = catalog_at(
        f"sqlite:///{folder}/c.db",
        writable_storage=storage,
        init_if_not_exists=True,
        specs=files.SPECS,
    )
    default_serialization_registry.register("BlueskyRun", files.DOCUMENTS_TYPE, json_seq_exporter)
    app = build_app(tree, authentication=Authentication(single_user_api_key="abc123"))
    settings = app.dependency_overrides[get_settings]().model_copy(deep=True)
    app.dependency_overrides[get_settings] = lambda: settings
    state = SimpleNamespace(ignored=())

    async def older(scope, receive, send):
        if scope["type"] == "http":
            pairs = parse_qsl(scope["query_string"].decode(), keep_blank_values=True)
            known = [pair for pair in pairs if not any(text in pair[0] for text in state.ignored)]
            scope["query_string"] = urlencode(known).encode()
        await app(scope, receive, send)

    running = uvicorn.Server(uvicorn.Config(older, log_config=None, access_log=False))
    with socket.create_server(("127.0.0.1", 0)) as port, pytest.MonkeyPatch.context() as patch:
        patch.setenv("TILED_API_KEY", "abc123")
        state.url = f"http://127.0.0.1:{port.getsockname()[1]}"
        thread = threading.Thread(target=running.run, args=[[port]], daemon=True)
        thread.start()
        wait_for(lambda: running.started)
        with Recorder(state.url) as recorder:
            record_runs(recorder)
        yield state
        running.should_exit = True
        thread.join()


@pytest.fixture(scope="module")
def stock(server):
    """The documents of a tuning, a calibration and a failed check, stored with the defaults."""
    with gzip.open(RELEASED / "tuning-run.jsonl.gz") as file:
        runs = [list(parse_journal(file, "tuning"))]
    engine = RunEngine({}, call_returns_result=True, context_managers=[])
    engine.subscribe(lambda name, _: name == "start" and runs.append([]))
    engine.subscribe(lambda *pair: runs[-1].append(pair))
    with load_bench() as bench:
        devices, md = ([bench.detectors], [bench.mirrors]), {"bench": "stock"}
        book = engine(learn_codebook(*devices, volts_per_turn=15, seed=0, md=md)).plan_result
        wrong = dataclasses.replace(book, volts=book.volts[::-1])
        assert not engine(check_codebook(*devices, wrong, threshold=0.9, md=md)).plan_result.ok
    writer = TiledWriter(from_uri(server.url))
    for name, document in (pair for run in runs for pair in run):
        writer(name, copy.deepcopy(document))
    return dict(zip(("tuning", "learn", "check"), runs, strict=True))


@pytest.fixture(params=[(), ("[key_like]", "sort"), ("filter",)], ids=str)
def cat(server, stock, request, monkeypatch):
    monkeypatch.setattr(server, "ignored", request.param)
    monkeypatch.setattr(search, "_PAGE", 5)
    return open_catalog(server.url)


def uid_of(documents):
    return documents[0][1]["uid"]


def test_each_filter_finds_its_own_runs(cat):
    for filters, expected in FILTERS:
        rows = search_runs(cat, **SAMPLES | filters)
        assert [row["scan_id"] for row in rows] == expected, filters
    assert [row["scan_id"] for row in search_runs(cat, **SAMPLES, limit=1)] == [4]


def test_each_name_finds_its_own_run(server, cat, stock):
    check = uid_of(stock["check"])
    names = {"last": check, -2: uid_of(stock["learn"]), 3: "12343abc", "12341": "12341abc"}
    assert {name: find_run(cat, name).metadata["start"]["uid"] for name in names} == names
    keys = {-1: check, -7: "12341abc", 4: "12344abc", "12341": "12341abc", check: check}
    assert {key: cat[key].start["uid"] for key in keys} == keys
    for name in ("deadbeef", "1234_abc", 77):
        with pytest.raises(InputError, match="no run"):
            find_run(cat, name)
        with pytest.raises(KeyError):
            cat[name]
    assert sync_catalog(server.url) == 0


def test_the_stock_writer_s_runs_are_found_by_their_verdicts(cat, stock):
    def found(**filters):
        return [row["uid"] for row in search_runs(cat, bench="stock", **filters)]

    learn, check = uid_of(stock["learn"]), uid_of(stock["check"])
    assert found(outcome="unverified") == found(max_share=0.5) == [check]
    assert found(outcome="success") == found(min_share=0.9, limit=1) == [learn]
    assert found(has_codebook=True) == [check, learn]
    book = RunRecord.from_documents(stock["learn"]).codebook
    assert latest_codebook(cat).to_dict() == book.to_dict()
    tuning = RunRecord.from_documents(stock["tuning"]).tuning
    assert latest_tuning(cat).to_dict() == tuning.to_dict()


def test_a_query_that_the_server_does_not_offer_is_not_sent(server, monkeypatch):
    cat = open_catalog(server.url)
    monkeypatch.setattr(cat.context.server_info, "queries", [])
    assert find_run(cat, "12343").start["uid"] == find_run(cat, 3).start["uid"] == "12343abc"
    with pytest.raises(CatalogError, match="does not know the query 'eq'"):
        len(cat.search(Key("scan_id") == 3))


@pytest.mark.parametrize("name", ["tuning", "learn", "check"])
def test_a_run_of_the_stock_writer_is_listed_as_our_own_would_be(server, stock, name, capsys):
    summary = Summary()
    for pair in stock[name]:
        summary.see(*pair)
    expected = run_row(summary.metadata(0))
    assert expected in search_runs(open_catalog(server.url))
    shown = command(capsys, "show", expected["uid"], "--json", "--catalog", server.url)
    assert (shown["outcome"], min(shown["shares"])) == (
        expected["outcome"],
        expected["worst_share"],
    )


def test_short_arrays_of_the_stock_writer_come_back_whole(server, stock):
    exact = RunRecord.from_documents(stock["learn"])
    for catalog in (open_catalog(server.url), from_uri(server.url)):
        run = catalog[uid_of(stock["learn"])]
        assert codebook_of(run).to_dict() == exact.codebook.to_dict()
        for record in (RunRecord.from_run(run), record_of(run)):
            np.testing.assert_array_equal(record.readings["gm_volts"], exact.readings["gm_volts"])
