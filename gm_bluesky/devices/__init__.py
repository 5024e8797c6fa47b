"""Ophyd devices: banks of phase shifters, photodiodes and shutters, and their members.

A bank is the same class on every bench. A driver, which is an `Outputs` or an `Inputs`, connects
it to the hardware or to the simulator. A `Burst` plays both banks on a card's `Clock`.
"""

from gm_bluesky.devices.actuators import Mirror, MirrorBank, Shutter, ShutterBank
from gm_bluesky.devices.burst import Burst
from gm_bluesky.devices.drivers import Clock, Driver, HardwareError, Inputs, Outputs, Timing
from gm_bluesky.devices.photodiodes import Photodiode, PhotodiodeBank

__all__ = [
    "Burst",
    "Clock",
    "Driver",
    "HardwareError",
    "Inputs",
    "Mirror",
    "MirrorBank",
    "Outputs",
    "Photodiode",
    "PhotodiodeBank",
    "Shutter",
    "ShutterBank",
    "Timing",
]
