"""Defaults that the commands and the queue share, and that differ from the plans' own."""

HOLDS = ("hold_codeword", "hold_tuning")  # the plans that lock, and whose share is a mean
HOLD_PERIOD = 0.1  # seconds; keeps an open-ended hold from filling the disk
BURST_MEANS = 1000  # readings in each mean that a session's lock stores in bursts: a few a second
LONG_HOLD = 600.0  # seconds, in which a hold in bursts stores some gigabytes
PATIENCE = 8 * 3600.0  # seconds for which a queue waits for light, its bench or its disk: a night


def hold_period(period: float | None, at_full_rate: object) -> float:
    """Return the time between a hold's readings. One that cannot fill the disk needs none."""
    return (0.0 if at_full_rate else HOLD_PERIOD) if period is None else period
