"""The simulated bench: its physics, its Ophyd devices and its EPICS IOC."""

from gm_bluesky.sim.physics import SimBench
from gm_bluesky.sim.settings import BenchSettings, harsh, ideal, standard

__all__ = ["BenchSettings", "SimBench", "harsh", "ideal", "standard"]
