"""Ophyd devices: banks of mirrors, photodiodes and shutters, and their members.

A bank is the same class on every bench. A driver connects it to the simulator
(`gm_bluesky.sim.devices`), to EPICS (`epics_outputs`, `epics_inputs`) or to devices of your own
(`adapters`).
"""

from gm_bluesky.devices.actuators import Mirror, MirrorBank, Shutter, ShutterBank
from gm_bluesky.devices.drivers import HardwareError
from gm_bluesky.devices.photodiodes import Photodiode, PhotodiodeBank

__all__ = [
    "HardwareError",
    "Mirror",
    "MirrorBank",
    "Photodiode",
    "PhotodiodeBank",
    "Shutter",
    "ShutterBank",
]
