"""The names that a session gives, which a bench file's own devices and plans must not take."""

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np

from gm_bluesky import plans
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.session.metadata import check_metadata
from gm_bluesky.errors import InputError

_STOCK_PLANS = (bp.count, bp.scan, bp.rel_scan, bp.list_scan, bp.grid_scan)
_STOCK_STUBS = (bps.mv, bps.mvr, bps.sleep)
STOCK = {"np": np, "bp": bp, "bps": bps} | {p.__name__: p for p in (*_STOCK_PLANS, *_STOCK_STUBS)}
_TAKEN = {
    *STOCK,
    *plans.__all__,
    *("mirrors", "shifters", "detectors", "shutters", "transmitter", "circuit", "lock"),
    *("session", "bench", "RE", "cat", "rehearse_items"),
}


def check_names(bench: Bench) -> None:
    """Refuse a device, a plan or a metadata key of the bench file whose name is taken."""
    for kind, own, taken in (
        ("device", bench.file.devices, _TAKEN),
        ("plan", bench.plans, _TAKEN | bench.others.keys()),
    ):
        for name in sorted(own.keys() & taken):
            raise InputError(
                f"The bench {bench.name!r} has a {kind} called {name!r}, but that name is taken in "
                f"the shell and the queue. Rename the {kind}."
            )
    check_metadata({t.metadata: "" for t in bench.file.devices.values() if t.metadata})
