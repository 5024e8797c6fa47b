"""Errors of the catalog."""

from gm_bluesky.errors import GreenMachineError


class CatalogError(GreenMachineError, OSError):
    """The catalog cannot be read or written. Whatever was recorded is still in its journal."""
