"""The page's server: its files, its stream of events, and the runs' reports."""

import asyncio
import socket
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Callable
from importlib.metadata import distribution
from pathlib import Path

import uvicorn
from fastapi import FastAPI
from fastapi.middleware.trustedhost import TrustedHostMiddleware
from fastapi.responses import (
    FileResponse,
    HTMLResponse,
    PlainTextResponse,
    Response,
    StreamingResponse,
)

from gm_bluesky.app.monitor.watch import Watch

_POLL = 0.1  # seconds between checks for a new message, a finished report or the server's end
_GRACE = 2  # seconds for which a page that has stopped reading may delay the server's end
# Bokeh styles its plots from its script, and reports hold their pictures.
_POLICY = (
    "default-src 'none'; style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_PAGE_HEADERS = _HEADERS | {
    "Content-Security-Policy": f"{_POLICY}; script-src 'self'; connect-src 'self'"
}


def serve(watch: Watch, listener: socket.socket) -> None:
    """Answer on a listening socket until Ctrl-C or SIGTERM."""
    app = _application(watch, lambda: server.should_exit)
    config = uvicorn.Config(
        app, log_level="error", lifespan="off", ws="none", timeout_graceful_shutdown=_GRACE
    )
    server: uvicorn.Server = uvicorn.Server(config)
    with watch.running():
        server.run([listener])


def _files() -> dict[str, Path]:
    """By their names in the page. Bokeh itself is not imported."""
    own = Path(__file__).with_name("static")
    bokeh = Path(str(distribution("bokeh").locate_file("bokeh/server/static/js")))
    scripts = {name: bokeh / name for name in ("bokeh.min.js", "bokeh-api.min.js")}
    return {"": own / "index.html"} | {file.name: file for file in own.iterdir()} | scripts


def _application(watch: Watch, closing: Callable[[], bool]) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    # Another name would be that of a site which has pointed itself at this computer.
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"])
    files, one_report = _files(), asyncio.Lock()

    async def changes() -> AsyncIterator[str]:
        """A slow page misses messages, and is never sent a backlog."""
        sent = dict.fromkeys(watch.messages, "")
        yield "retry: 1000\n\n"
        while not closing():
            for part in sent:
                if (message := watch.messages[part]) != sent[part]:
                    sent[part] = message
                    yield f"event: {part}\ndata: {message}\n\n"
            await asyncio.sleep(_POLL)

    @app.get("/events")
    async def events() -> Response:
        return StreamingResponse(changes(), headers=_HEADERS, media_type="text/event-stream")

    @app.get("/report")
    async def report(run: str = "") -> Response:
        if run not in watch.store.uids():
            return PlainTextResponse("The catalog has no such run.", 404, _HEADERS)
        async with one_report:
            return await _report(run, str(watch.store), closing)

    @app.get("/{name:path}")
    async def file(name: str) -> Response:
        if name not in files:
            return PlainTextResponse("There is no such page.", 404, _HEADERS)
        return FileResponse(files[name], headers=_PAGE_HEADERS)

    return app


async def _report(uid: str, catalog: str, closing: Callable[[], bool]) -> Response:
    """Made by another process, which keeps the page moving and gives its memory back."""
    with tempfile.TemporaryDirectory(prefix="gm-bluesky-") as folder:
        page, log = Path(folder, "report.html"), Path(folder, "log")
        command = [sys.executable, "-m", "gm_bluesky", "report", f"--catalog={catalog}"]
        command += [f"--output={page}", "--", uid]
        with (
            log.open("wb") as errors,
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors) as process,
        ):
            try:
                while process.poll() is None and not closing():
                    await asyncio.sleep(_POLL)
            finally:
                process.kill()
        if process.returncode:
            reason = log.read_text("utf-8", "replace")
            return PlainTextResponse(f"The report could not be made.\n{reason}", 500, _HEADERS)
        return HTMLResponse(page.read_bytes(), headers=_HEADERS)
