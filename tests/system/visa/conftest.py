from contextlib import ExitStack

import pytest

from gm_bluesky.sim.instrument_ports import SocketPort


@pytest.fixture(autouse=True)
def _pure_python(monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    monkeypatch.setattr("gm_bluesky.sim.instrument_ports._LOOK_UP", 0.01)
    for name in ("list_resources", "list_resources_info"):  # they broadcast
        monkeypatch.delattr(f"pyvisa.ResourceManager.{name}")


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda instrument, kind=SocketPort, *args: stack.enter_context(
            kind(instrument, *args)
        )
