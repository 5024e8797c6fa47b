"""The session as a startup profile, for IPython and for a queueserver's worker alike."""

import atexit
import multiprocessing.util
import os
import sys
from typing import Any

from gm_bluesky._util.files import Location
from gm_bluesky.app.session.start import start_session
from gm_bluesky.catalog.errors import CatalogError


def load_profile(
    bench: Location = None, catalog: Location = None, ports: int | None = None
) -> dict[str, Any]:
    """Start a session that lasts as long as the process, and return its names.

    The arguments are those of `start_session`. `bench` and `catalog` default to the environment
    variables GM_BLUESKY_BENCH and GM_BLUESKY_CATALOG.
    """
    bench = bench or os.environ.get("GM_BLUESKY_BENCH") or None
    catalog = catalog or os.environ.get("GM_BLUESKY_CATALOG") or None
    return open_namespace(bench, catalog, ports)


def open_namespace(bench: Location, catalog: Location, ports: int | None) -> dict[str, Any]:
    """Do as `load_profile` does, whatever the environment variables say."""
    # Both are slow to import, and are loaded already where they matter.
    queueserver, ipython = map(sys.modules.get, ("bluesky_queueserver", "IPython"))
    queued = queueserver is not None and queueserver.is_re_worker_active()
    shell = ipython.get_ipython() if ipython and not queued else None
    watched = shell is not None
    session = start_session(
        bench, catalog, ports=ports, progress=watched, live=watched, queued=queued
    )

    def close() -> None:
        try:
            session.close()
        except CatalogError as error:
            print(error, file=sys.stderr)

    if queued:
        # A worker is a multiprocessing child, which leaves without running `atexit`.
        multiprocessing.util.Finalize(None, close, exitpriority=100)
    else:
        atexit.register(close)
    if watched:
        from gm_bluesky.app.session.shell import equip_ipython

        equip_ipython(shell, session)
    return session.namespace()
