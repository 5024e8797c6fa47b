"""`gm-bluesky serve`, with pyepics as its client; and who may move PVs that a session has."""

import signal
import sys

import epics
import numpy as np
import pytest
from ophyd import EpicsSignal

from gm_bluesky import Codebook, GreenMachineError
from gm_bluesky.catalog import latest_codebook, search_runs
from gm_bluesky.catalog.listing import open_listing
from gm_bluesky.channels import claims
from gm_bluesky.plans import apply_codeword
from tests.system.epics.ioc import Ioc, until


class Served(Ioc):
    def __init__(self, prefix, *arguments):
        command = [sys.executable, "-m", "gm_bluesky", "serve", "--prefix", prefix, *arguments]
        self._launch(command, prefix, {})

    def get(self, name, **options):
        return epics.caget(self._prefix + name, timeout=30, use_monitor=False, **options)

    def put(self, name, value):
        assert (
            epics.caput(self._prefix + name, value, wait=True, timeout=120, connection_timeout=30)
            == 1
        )


def test_other_software_can_calibrate_lock_and_read(tmp_path):
    with Served("LOCK1:", "--catalog", str(tmp_path), "--period", "0.005") as served:
        assert served.get("State") == "released"
        served.put("Port", 2)
        assert "calibrate" in served.get("Message", as_string=True) and not served.get("Port")

        served.put("Recalibrate", 1)
        states = []
        watched = epics.PV("LOCK1:State", callback=lambda value, **_: states.append(value))
        served.put("Port", 3)
        found = [served.get(name) for name in ("Port", "State", "Locked", "Lost")]
        assert found == [3, "locked", 1, 0] and served.get("Message", as_string=True) == ""
        assert served.get("Share") > 0.9 and np.argmax(served.get("Shares")) == 2
        until(lambda: "locked" in states)
        watched.disconnect()

        served.put("Port", 9)
        assert "no port 9" in served.get("Message", as_string=True) and served.get("Port") == 3
        first = served.get("Codebook:Uid")
        served.put("Recalibrate", 1)
        served.put("Port", 3)
        assert served.get("Locked") and not served.get("Recalibrate")
        listing = open_listing(tmp_path, offline=True)
        book = latest_codebook(listing)
        assert served.get("Codebook:Uid") == book.uid != first
        assert np.array_equal(served.get("Codebook:Volts").reshape(4, 4), book.volts)
        assert np.array_equal(served.get("Codebook:Shares"), book.shares)

        served.process.send_signal(signal.SIGTERM)
        assert served.process.wait(60) == 0
    holds = search_runs(open_listing(tmp_path, offline=True), plan="hold_codeword")
    assert [row["ok"] for row in holds] == [True, True]


@pytest.mark.parametrize("layer", ["caproto"], indirect=True)
def test_a_bare_run_engine_keeps_off_the_pvs_of_another_session(RE, layer):
    book = Codebook(np.full((4, 4), 20.0), np.ones(4), actuator="linear")
    with Ioc() as ioc:
        mirrors = [EpicsSignal(f"GMSIM:M{n}:V", name=f"m{n}") for n in (1, 2, 3, 4)]
        for each in mirrors:
            each.wait_for_connection(30)
        with claims.BenchLock(["GMSIM:M2:V"], "a hold"), pytest.MonkeyPatch.context() as patch:
            patch.setattr(claims, "_held", claims.Counter())  # as if it were another process's
            with pytest.raises(GreenMachineError, match=r"in use by .*a hold"):
                RE(apply_codeword(mirrors, book, 1))
        assert ioc["M1:V"] != 20
        RE(apply_codeword(mirrors, book, 1))
        assert ioc["M1:V"] == 20
        for each in mirrors:
            each.destroy()
