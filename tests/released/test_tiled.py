"""A catalog with its Tiled files, its profile and the server's config, as release 0.1.0 made them.

Scan 1 is a paused count with a monitor and a flyer, and scan 2 a calibration that was stopped.
The files name the folder /srv/lab, which the tests replace by their own.
"""

import contextlib
import csv
import os
import sqlite3
import tarfile
from pathlib import Path

import h5py
import pytest
import yaml

from gm_bluesky import open_catalog
from gm_bluesky.catalog import rebuild_catalog, record_of
from harness.servers import CONFIG
from tests.catalog.helpers import command, python

FILES = Path(__file__).parent / "tiled-1"
ROOM, TICKS = [1, 2, 2, 2, 3], list(range(16))  # as they were emitted


@pytest.fixture
def lab(tmp_path):
    with tarfile.open(FILES / "lab.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder = (tmp_path / "lab").resolve()
    stamp = folder / "index" / "made.json"
    stamp.write_text(stamp.read_text().replace("/srv/lab", str(folder)))
    with contextlib.closing(sqlite3.connect(folder / "index" / "catalog.db")) as database, database:
        database.execute(
            "UPDATE assets SET data_uri = replace(data_uri, '/srv/lab', ?)", [str(folder)]
        )
    return folder


def test_a_stopped_calibration_is_no_success_even_before_a_rebuild(lab, capsys):
    def scans(*words):
        rows = command(capsys, "runs", *words, "--json", "--catalog", lab)
        return [(row["scan_id"], row["outcome"]) for row in rows]

    assert scans() == [(2, "stopped"), (1, "success")]
    assert scans("--outcome", "stopped") == [(2, "stopped")]
    assert scans("--outcome", "success", "--limit", 1) == [(1, "success")]
    shown = command(capsys, "show", 2, "--json", "--catalog", lab)
    assert (shown["actuator"], shown["readout"], shown["predicted"]) == ("piezo", "power", None)


def test_verify_names_the_release_that_can_run_the_search(lab, capsys):
    assert "use release 0.1.0" in command(
        capsys, "replay", 2, "--verify", "--catalog", lab, status=1
    )


def test_exports_have_every_row_even_before_a_rebuild(lab, capsys, tmp_path):
    table, whole = tmp_path / "flown.csv", tmp_path / "run.h5"
    command(capsys, "export", 1, "--stream", "flown", "-o", table, "--catalog", lab)
    assert [int(row["tick"]) for row in csv.DictReader(table.read_text().splitlines())] == TICKS
    command(capsys, "export", 1, "-o", whole, "--catalog", lab)
    with h5py.File(whole) as file:
        assert file["room_monitor/room"][:].tolist() == ROOM
        assert len(file["time"]) == 3


@pytest.mark.slow
def test_rebuild_brings_lost_rows_back_and_the_profile_reads_them(lab, tmp_path):
    assert open_catalog(lab)[1].flown.read().sizes["time"] == 12
    assert rebuild_catalog(lab) == 2
    assert record_of(open_catalog(lab)[1]).streams["flown"]["tick"].tolist() == TICKS
    (tmp_path / "profiles").mkdir()
    profile = (FILES / "lab.yml").read_text().replace("/srv/lab", str(lab))
    (tmp_path / "profiles" / "lab.yml").write_text(profile)
    reader = """
import sys, databroker
run = databroker.catalog["lab"][1]
print(run.room_monitor.read()["room"].values.astype(int).tolist())
print([doc["data"]["tick"] for name, doc in run.documents() if "tick" in doc.get("data", ())])
print("gm_bluesky" in sys.modules)
"""
    environment = os.environ | {"TILED_PROFILES": str(tmp_path / "profiles")}
    assert python(reader, env=environment).communicate()[0] == f"{ROOM}\n{TICKS}\nFalse\n"


def test_the_config_that_the_server_tests_run_is_the_released_one():
    released = yaml.safe_load((FILES / "tiled-server.yml").read_text())
    assert yaml.safe_load(CONFIG.read_text()) == released, "Run those tests on both configs."
