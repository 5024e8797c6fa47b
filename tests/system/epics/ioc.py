"""IOCs as child processes. Each kind has one port in this process, so run one of each at a time."""

import os
import select
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
from caproto.threading.client import Context

from tests.system.epics.ports import BASE_PORT


def until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


class Ioc:
    """`gm-bluesky ioc`, started at once, and a client of it that shares nothing with the drivers.

    `ioc["M1:V"]` reads a PV, and assigning is a waiting write.
    """

    def __init__(self, *arguments, prefix="GMSIM:", port=None):
        command = [sys.executable, "-m", "gm_bluesky", "ioc", "--prefix", prefix, *arguments]
        ports = {"EPICS_CAS_SERVER_PORT": port, "EPICS_CA_SERVER_PORT": port} if port else {}
        self._launch(command, prefix, ports)

    def _launch(self, command, prefix, variables):
        self._command, self._prefix, self._variables = command, prefix, variables
        self._client, self._undo = Context(timeout=20), []
        self.start()

    def start(self):
        self.process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env=os.environ | self._variables,
        )
        ready, _, _ = select.select([self.process.stdout], [], [], 120)
        if not (ready and any(line.startswith("Serving") for line in self.process.stdout)):
            self.kill()
            raise RuntimeError(f"{self._command} did not start")

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def close(self):
        self._client.disconnect(wait=False)
        self.kill()

    def pv(self, name):
        (pv,) = self._client.get_pvs(self._prefix + name)
        until(lambda: pv.connected or self._client.broadcaster.search_now())
        return pv

    def __getitem__(self, name):
        values = np.array(self.pv(name).read().data)
        return values if values.size > 1 else values[0]

    def __setitem__(self, name, value):
        self.pv(name).write([value], wait=True)

    def send(self, name, value):
        """A plain write."""
        self.pv(name).write([value], wait=False, notify=False)
        self.pv(name).read()

    def begin(self, name, value):
        """Start a waiting write. The event is set when it has completed."""
        done = threading.Event()
        self.pv(name).write([value], wait=False, callback=lambda _: done.set(), timeout=None)
        return done

    def change(self, name, value):
        """Write a setting, until `restore`."""
        self._undo.append((name, self[name]))
        self[name] = value

    def restore(self):
        while self._undo:
            self.send(*self._undo.pop())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


# Not `python -m epicscorelibs.ioc`, which also starts a PV Access server on every interface.
_START = """
import sys
from epicscorelibs.ioc import start_ioc
start_ioc(dbs=list(zip(sys.argv[1::2], sys.argv[2::2])))
print("\\nServing", flush=True)
sys.stdin.read()
"""


class BaseIoc(Ioc):
    """EPICS base, with the records of bench.db under two prefixes and of awkward.db under ODD:.

    The piezos of FAST: follow at once. Those of LAB: follow at their next scan, ten times a second.
    Names are given whole: `ioc["LAB:Share1"]`.
    """

    def __init__(self, lab="LAB:"):
        bench, awkward = (str(Path(__file__).with_name(n)) for n in ("bench.db", "awkward.db"))
        arguments = [bench, f"P={lab},PIEZO=.1 second", bench, "P=FAST:,PIEZO=Passive"]
        arguments += [awkward, "P=ODD:,B=FAST:"]
        ports = {"EPICS_CAS_SERVER_PORT": BASE_PORT, "EPICS_CA_SERVER_PORT": BASE_PORT}
        self._launch([sys.executable, "-c", _START, *arguments], "", ports)
