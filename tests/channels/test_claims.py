import subprocess
import sys

import pytest

from gm_bluesky import start_session
from gm_bluesky.channels.claims import BenchBusyError, BenchLock, user_name
from tests.app.cli.command import call, hardware_bench

HOLDER = """
from gm_bluesky.channels.claims import BenchLock
lock = BenchLock(["LAB:M1", "LAB:M2"], "a night's hold")
print(flush=True)
input()
"""


@pytest.fixture(autouse=True)
def claims(tmp_path, monkeypatch):
    monkeypatch.setenv("GM_BLUESKY_LOCKS", str(tmp_path / "claims"))
    return tmp_path / "claims"


def test_the_second_is_told_who_has_the_bench_until_that_process_dies(claims):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(BenchBusyError) as refusal:
            BenchLock(["LAB:M2", "LAB:M3"])
        for fact in (user_name(), "a night's hold", f"process {holder.pid}", "LAB:M2"):
            assert fact in str(refusal.value)
        BenchLock(["LAB:M3"]).release()
        holder.kill()
    BenchLock(["LAB:M2"]).release()
    assert not list(claims.iterdir())


def test_the_same_names_on_another_network_are_other_hardware(monkeypatch):
    monkeypatch.setenv("EPICS_CA_SERVER_PORT", "5070")
    with BenchLock(["LAB:M1"]):
        with pytest.raises(BenchBusyError):
            BenchLock(["LAB:M1"])
        monkeypatch.setenv("EPICS_CA_SERVER_PORT", "5071")
        BenchLock(["LAB:M1"]).release()


def test_a_session_holds_real_hardware_until_it_closes(tmp_path):
    bench, catalog = hardware_bench(tmp_path), tmp_path / "catalog"
    with start_session(bench, catalog):
        second = call("sweep", "--bench", bench, "--catalog", tmp_path / "other")
        assert second.status == 1 and "in use by" in second.err
    start_session(bench, catalog).close()


def test_a_session_that_fails_to_start_gives_the_bench_up(tmp_path, claims):
    with pytest.raises(ValueError, match="catalog"):
        start_session(hardware_bench(tmp_path), " ")
    assert not list(claims.iterdir())


def test_simulated_benches_claim_nothing(tmp_path, claims):
    with start_session(catalog=tmp_path / "a"), start_session(catalog=tmp_path / "a"):
        assert not claims.exists()
