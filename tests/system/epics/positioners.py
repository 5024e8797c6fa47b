"""The simulated IOC's positioners, as users would describe them to Ophyd."""

from ophyd import Component, EpicsSignal, EpicsSignalRO, PVPositioner, PVPositionerPC
from ophyd.pv_positioner import PVPositionerIsClose


class Done(PVPositioner):
    setpoint = Component(EpicsSignal, "Set")
    readback = Component(EpicsSignalRO, "Pos")
    done = Component(EpicsSignalRO, "Done", kind="omitted")


class Completing(PVPositionerPC):
    setpoint = Component(EpicsSignal, "Set")
    readback = Component(EpicsSignalRO, "Pos")


class Close(PVPositionerIsClose):
    setpoint = Component(EpicsSignal, "Set")
    readback = Component(EpicsSignalRO, "Pos")
    atol = 5.0  # so that it is done too soon after a short step
