"""Defaults that the commands and the queue share, and that differ from the plans' own."""

HOLDS = ("hold_codeword", "hold_tuning")  # the plans that lock, and whose share is a mean
HOLD_PERIOD = 0.1  # seconds; keeps an open-ended hold from filling the disk
PATIENCE = 8 * 3600.0  # seconds for which a queue waits for light, its bench or its disk: a night


def hold_period(period: float | None, num: int | None) -> float:
    """Return the time between a hold's readings, which by default is none for a counted one."""
    return (0.0 if num else HOLD_PERIOD) if period is None else period
