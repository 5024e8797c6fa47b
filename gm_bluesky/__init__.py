"""Calibrate a Green Machine, and lock its phases, with Bluesky.

Names load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gm_bluesky._util.lazy import lazy_names

if TYPE_CHECKING:
    from gm_bluesky.app.phase_lock.device import PhaseLock
    from gm_bluesky.app.session import start_session
    from gm_bluesky.catalog import open_catalog
    from gm_bluesky.errors import GreenMachineError, InputError, NoLightError
    from gm_bluesky.estimation.arrays import fit_transfer_matrix
    from gm_bluesky.model.circuit import Circuit
    from gm_bluesky.optics.codebook import Codebook
    from gm_bluesky.optics.tuning import Tuning

__all__ = [
    "Circuit",
    "Codebook",
    "GreenMachineError",
    "InputError",
    "NoLightError",
    "PhaseLock",
    "Tuning",
    "fit_transfer_matrix",
    "open_catalog",
    "start_session",
]

_HOMES = {
    "Circuit": "model.circuit",
    "Codebook": "optics.codebook",
    "GreenMachineError": "errors",
    "InputError": "errors",
    "NoLightError": "errors",
    "PhaseLock": "app.phase_lock.device",
    "Tuning": "optics.tuning",
    "fit_transfer_matrix": "estimation.arrays",
    "open_catalog": "catalog",
    "start_session": "app.session",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("gm-bluesky")
    return lazy_names(__name__, _HOMES)(name)


def __dir__() -> list[str]:
    return list(__all__)
