"""PVs among a bench file's other devices."""

import pytest


def test_a_pv_is_read_and_a_setpoint_is_written(ioc, connect):
    more = (
        '[devices.scan]\npv = "GMSIM:ScanPeriod"\n[devices.slow]\nsetpoint = "GMSIM:AveragingTime"'
    )
    devices = connect(more=more).others
    assert devices["scan"].read()["scan"]["value"] == pytest.approx(ioc["ScanPeriod"])
    devices["slow"].set(0.25).wait()
    assert ioc["AveragingTime"] == 0.25
