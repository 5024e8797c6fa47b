"""The command itself, with a RunEngine in this process and Chromium in a third."""

import contextlib
import http.client
import shutil
import signal
import socket
import threading

import psutil
import pytest
from bluesky.utils import RunEngineInterrupted

from gm_bluesky import start_session
from gm_bluesky.catalog import Recorder
from tests.app.cli.command import call, spawn, wait_for
from tests.app.monitor.browser import chromium
from tests.app.monitor.holds import Hold
from tests.catalog.helpers import make_run, record
from tests.views.runs import needs

pytestmark = pytest.mark.slow
MARKUP = '<img src=x onerror="window.ran=1">$$x$$'
PLOTTED = """Bokeh.documents.map((each) => each.roots()[0].renderers[0].data_source.get_length())"""


@contextlib.contextmanager
def monitor(folder):
    with spawn("monitor", "--no-browser", "--catalog", folder, "--queue", folder / "q") as process:
        try:
            process.address = process.stdout.readline().strip()
            process.port = int(process.address.rstrip("/").rpartition(":")[2])
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("monitor") / "not yet"
    with monitor(folder) as process:
        process.catalog = folder
        yield process


def ask(port, path="/", method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=150)
    connection.request(method, path, headers=headers)
    return connection.getresponse()


def test_only_the_page_is_served_and_only_under_its_own_name(served):
    sockets = psutil.Process(served.pid).net_connections()
    assert {each.laddr for each in sockets} == {("127.0.0.1", served.port)}
    page = ask(served.port, Host=f"localhost:{served.port}")
    assert page.status == 200 and "default-src 'none'" in page.headers["Content-Security-Policy"]
    for path in ("/", "/events", "/page.js", "/report?run=1"):
        assert ask(served.port, path, Host="127.0.0.1.example.org").status == 400
        assert ask(served.port, path, "POST").status == 405
    for path in ("/docs", "/openapi.json", "/../server.py", "/report?run=--help", "/report"):
        assert ask(served.port, path).status == 404


def test_a_taken_port_is_explained():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = call("monitor", "--no-browser", "--port", taken.getsockname()[1])
    assert (result.status, result.out) == (1, "") and "leave out --port" in result.err


@needs(shutil.which("chromium"), "Chromium")
def test_chromium_follows_a_hold_beside_other_runs(served, tmp_path):
    with chromium(tmp_path / "profile") as tab:
        tab.resize(1366, 768)
        tab.call("Page.navigate", url=served.address)
        tab.wait_for_text("Nothing is being recorded", "no finished runs", "The queue is stopped")

        session = start_session(catalog=served.catalog, md={"sample": MARKUP})
        devices = [session.detectors], [session.mirrors]
        book = session.RE(session.plans.learn_codebook(*devices, seed=0)).plan_result

        plan = session.plans.hold_codeword(*devices, book, 2, period=0.01, seed=0)

        def hold():
            with contextlib.suppress(RunEngineInterrupted):
                session.RE(plan)

        session.RE.context_managers = []  # which need the main thread
        holding = threading.Thread(target=hold)
        holding.start()
        try:
            tab.wait_for_text("locked", "until it is stopped", "rms over 4 shifters", MARKUP)
            wait_for(lambda: tab.value(PLOTTED).count(4) == 2)  # the ports and the shifters
        finally:
            session.RE.stop()
            holding.join()
            session.close(wait=None)
        tab.wait_for_text("ended: ", "mean power fraction")

        recorder = Recorder(served.catalog)
        try:
            Hold(recorder, ports=1024, phase_lock=MARKUP).read()
            record(recorder, make_run([{MARKUP: 1.0}] * 3, plan_name=f"scan{MARKUP}")[:-1])
            tab.wait_for_text(f"scan{MARKUP}")
            # The ended hold's four plots have made way for four of the lock and one of the scan.
            wait_for(lambda: len(found := tab.value(PLOTTED)) == 5 and found.count(1024) == 2)
            tab.resize(390, 844)
            wait_for(lambda: tab.value("document.documentElement.scrollWidth") <= 390)
        finally:
            recorder.close(wait=None)
        tab.wait_for_text("ended: interrupted")

        assert tab.value("[document.images.length, window.ran ?? 0]") == [0, 0]
        assert tab.errors() == []
        asked = [each["request"]["url"] for each in tab.reported("Network.requestWillBeSent")]
        assert asked and all(url.startswith((served.address, "data:")) for url in asked)

        link = wait_for(lambda: tab.value("[...document.querySelectorAll('#past a')].at(-2).href"))
        tab.call("Page.navigate", url=link)
        tab.wait_for_text("port 2 kept", MARKUP)
        wait_for(lambda: tab.value("document.images[0].naturalWidth"))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_while_a_page_is_open(ending, tmp_path):
    with monitor(tmp_path) as process:
        events = ask(process.port, "/events")
        while not events.readline().startswith(b"event: live"):
            pass
        process.send_signal(ending)
        assert process.wait(timeout=150) == 0
        assert "Traceback" not in process.stderr.read()
        assert events.read().endswith(b"\n\n")  # which raises if the stream was cut off
