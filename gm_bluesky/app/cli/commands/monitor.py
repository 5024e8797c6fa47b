"""``gm-bluesky monitor``: a live page of what the catalog is recording."""

import argparse
import os
import signal
import socket
import threading
import webbrowser
from contextlib import suppress

from gm_bluesky.app.cli import catalog_options, options
from gm_bluesky.errors import InputError

_NICENESS = 10  # so that a plan on the same computer gets the CPU first


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port",
        type=options.at_least(0),
        default=0,
        metavar="N",
        help="the TCP port, on 127.0.0.1 (default: a free one)",
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    parser.add_argument(
        "--queue",
        metavar="FOLDER",
        help="the queue's own folder (default: $GM_BLUESKY_QUEUE, else your state folder)",
    )
    options.add_catalog(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog.journal.folder import WatchedFolder

    store = WatchedFolder.at(args.catalog)
    absent = catalog_options.is_absent(args.catalog)
    with _listen(args.port) as listener, suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        address = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        print(address, flush=True)
        waits = f" There is no catalog in {store} yet." * absent
        catalog_options.note(f"Serving the live page. End with Ctrl-C.{waits}")
        if not args.no_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

        from gm_bluesky.app.monitor.server import serve
        from gm_bluesky.app.monitor.watch import Watch
        from gm_bluesky.app.queue.folder import QueueFolder

        if hasattr(os, "nice"):
            os.nice(_NICENESS)
        serve(Watch(store, QueueFolder(args.queue)), listener)
    return 0


def _listen(port: int) -> socket.socket:
    if port > 65535:
        raise InputError(f"{port} is above the highest TCP port, 65535.")
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(
            f"Cannot serve on port {port}: {os.strerror(error.errno or 0)}. "
            "Choose another, or leave out --port."
        ) from error
