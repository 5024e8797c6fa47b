"""The simulated bench: its physics, its Ophyd devices and its EPICS IOC."""

from gm_bluesky.sim.physics import SimBench
from gm_bluesky.sim.settings import (
    BenchSettings,
    chip,
    clocked,
    harsh,
    ideal,
    rough,
    standard,
    starved,
)

__all__ = [
    "BenchSettings",
    "SimBench",
    "chip",
    "clocked",
    "harsh",
    "ideal",
    "rough",
    "standard",
    "starved",
]
