"""The simulated bench: its physics, its Ophyd devices and its EPICS IOC."""

from gm_bluesky.sim.physics import SimBench
from gm_bluesky.sim.settings import (
    BenchSettings,
    chip,
    clocked,
    harsh,
    ideal,
    mesh,
    rough,
    standard,
    starved,
    time_bins,
    tunable,
)

__all__ = [
    "BenchSettings",
    "SimBench",
    "chip",
    "clocked",
    "harsh",
    "ideal",
    "mesh",
    "rough",
    "standard",
    "starved",
    "time_bins",
    "tunable",
]
