"""Times as people type them."""

import re
from datetime import date, datetime, time, timedelta

from gm_bluesky.errors import InputError

When = str | float | date | datetime

_UNITS = {
    "seconds": ("s", "sec", "second"),
    "minutes": ("m", "min", "minute"),
    "hours": ("h", "hr", "hour"),
    "days": ("d", "day"),
    "weeks": ("w", "week"),
}
_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}


def timestamp(when: When, *, end: bool = False) -> float:
    """Return a time in seconds since 1970. Without a zone, it is local time.

    A whole day, month or year stands for its start, or with `end` for its end.
    """
    try:
        if isinstance(when, str):
            return _parse(when.strip(), end).timestamp()
        if isinstance(when, datetime):
            return datetime.timestamp(when)  # pandas' own method takes naive times for UTC
        if isinstance(when, date):
            return _day(when, end).timestamp()
        datetime.fromtimestamp(when)
        return float(when)
    except (ValueError, OverflowError, OSError, TypeError):
        raise InputError(
            f"Cannot read {when!r} as a time. Write it like 2026-03-31, '2026-03-31 14:00', "
            "09:30, yesterday, today or '2 hours ago'."
        ) from None


def local_time(seconds: float) -> datetime:
    """Return a timestamp as local time with its zone."""
    return datetime.fromtimestamp(seconds).astimezone()


def _day(day: date, end: bool) -> datetime:
    return datetime.combine(day + timedelta(days=end), time())


def _parse(text: str, end: bool) -> datetime:
    word = text.lower()
    if word == "now":
        return datetime.now()
    if word in _DAYS:
        return _day(date.today() + timedelta(days=_DAYS[word]), end)
    if match := re.fullmatch(r"(\d+(?:\.\d+)?) *([a-z]+?)s?(?: +ago)?", word):
        for unit, spellings in _UNITS.items():
            if match[2] in spellings and not word.endswith(("ms", "ms ago")):
                return datetime.now().astimezone() - timedelta(**{unit: float(match[1])})
    if match := re.fullmatch(r"(?:([a-z]+) +)?(\d\d?):(\d\d)(?::(\d\d))?", word):
        if match[1] not in (None, *_DAYS):
            raise ValueError(text)
        day = date.today() + timedelta(days=_DAYS[match[1] or "today"])
        return datetime.combine(day, time(int(match[2]), int(match[3]), int(match[4] or 0)))
    if match := re.fullmatch(r"(\d{4})(?:-(\d\d))?", word):
        first = datetime(int(match[1]), int(match[2] or 1), 1)
        return (first + timedelta(days=31 if match[2] else 366)).replace(day=1) if end else first
    try:
        return _day(date.fromisoformat(text), end)
    except ValueError:
        return datetime.fromisoformat(text)
