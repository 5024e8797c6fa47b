"""A throw-away PostgreSQL cluster, and `tiled serve` on it with the config that we ship."""

import contextlib
import http.client
import http.server
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

CONFIG = Path(__file__).parents[1] / "deploy" / "tiled-server.yml"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def postgres_programs():
    """The folder of PostgreSQL's programs, or None if it is not installed."""
    places = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    found = [Path(place).resolve().parent for place in places if place]
    return found[-1] if found else None


class Postgres:
    """An empty database at `uri`, within a `with` block."""

    def __enter__(self):
        self._programs, self._port = postgres_programs(), free_port()
        if self._programs is None:
            raise FileNotFoundError("PostgreSQL is not installed.")
        self._user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        self.uri = f"postgresql://tiled@127.0.0.1:{self._port}/postgres"
        with contextlib.ExitStack() as cleanup:
            # That user cannot enter pytest's folders.
            self._folder = cleanup.enter_context(tempfile.TemporaryDirectory())
            if self._user:
                shutil.chown(self._folder, self._user)
            self._run("initdb", "-U", "tiled", "-A", "trust", "-E", "UTF8", "--locale=C", "-N")
            self.start()
            cleanup.callback(self.kill)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def start(self):
        options = f"-h 127.0.0.1 -p {self._port} -k {self._folder} -F"
        self._run("pg_ctl", "-o", options, "-l", f"{self._folder}/log", "-t", "200", "start")

    def kill(self):
        self._run("pg_ctl", "-m", "immediate", "stop")

    def processes(self):
        pid = Path(self._folder, "db", "postmaster.pid").read_text().split()[0]
        return [first := psutil.Process(int(pid)), *first.children()]

    def _run(self, program, *words):
        command = [self._programs / program, "-D", f"{self._folder}/db", *words]
        subprocess.run(
            command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL
        )


class TiledServer:
    def __init__(self, database, folder):
        self.key, self._port = secrets.token_hex(32), free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self.log = folder / "server.log"
        self.data = folder / "data"
        self.data.mkdir()
        self._environment = {
            "CATALOG_DATABASE": database.uri,
            "CATALOG_DATA": str(self.data),
            "TILED_SINGLE_USER_API_KEY": self.key,
        }

    def start(self):
        command = [sys.executable, "-m", "tiled", "serve", "config", CONFIG]
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(
                [*command, "--port", str(self._port)],
                env=os.environ | self._environment,
                stdout=log,
                stderr=log,
            )
        deadline = time.monotonic() + 200
        while not self._listens():
            assert time.monotonic() < deadline, "Tiled did not start"
            time.sleep(0.1)

    def _listens(self):
        assert self._process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0

    def kill(self):
        self._process.kill()
        self._process.wait()

    def processes(self):
        return [psutil.Process(self._process.pid)]


@contextlib.contextmanager
def gate(server):
    """Yield a proxy for `server`, which answers the methods in `.refused` with their status."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if self.path != "/api/v1/" and (status := proxy.refused.get(self.command)):
                return self.send_error(status)
            link = http.client.HTTPConnection(server.url.removeprefix("http://"))
            with contextlib.closing(link):
                link.request(self.command, self.path, body, dict(self.headers))
                answer = link.getresponse()
                self.send_response_only(answer.status)
                for name, value in answer.getheaders():
                    if name.lower() != "transfer-encoding":
                        self.send_header(name, value)
                self.end_headers()
                self.wfile.write(answer.read())

        do_GET = do_POST = do_PUT = do_DELETE = relay

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.refused, proxy.url = {}, f"http://127.0.0.1:{proxy.server_port}"
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
