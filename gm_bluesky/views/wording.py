"""Numbers and times as the reports write them."""

from datetime import datetime

_TIME_UNITS = ((7200, 3600, "h"), (300, 60, "min"), (float("-inf"), 1, "s"))  # from, seconds, name


def time_unit(seconds: float) -> tuple[int, str]:
    """The unit in which to give a time: its length in seconds, and its name."""
    return next((length, name) for least, length, name in _TIME_UNITS if seconds >= least)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    length, name = time_unit(seconds)
    return f"{seconds / length:.1f} {name}"


def moment(seconds: float, zone: bool = True) -> str:
    return datetime.fromtimestamp(seconds).astimezone().strftime("%Y-%m-%d %H:%M:%S" + " %Z" * zone)


def percent(share: float | None, digits: int = 1) -> str:
    return "" if share is None else f"{100 * share:z.{digits}f} %"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
