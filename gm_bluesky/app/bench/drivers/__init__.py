"""The drivers that a bench file can name.

Each is a module here whose `TABLES` lists subclasses of the tables in `bench.tables`. A table's
fields are its keys, its `source` is the key that chooses it, and its `open` makes the driver.
Messages about misplaced keys and the hardware lock follow from those. A module imports its
hardware's library inside `open`, so that a file can be read without that library.
"""

from importlib import import_module

from gm_bluesky.app.bench.tables import BankTable

DRIVERS = (
    "epics",
    "classes",
    "visa",
    "camera",
    "ni",
)


def tables_of(bank: str) -> list[type[BankTable]]:
    """Every driver's tables for "mirrors", "detectors", "shutters" or "transmitter"."""
    modules = (import_module(f"{__name__}.{name}") for name in DRIVERS)
    return [table for module in modules for table in module.TABLES if table.bank == bank]
