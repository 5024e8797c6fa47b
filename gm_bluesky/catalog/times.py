"""Times as people type them."""

import re
from datetime import date, datetime, time, timedelta
from typing import Any

from dateutil.relativedelta import relativedelta

from gm_bluesky.errors import InputError

When = str | float | date | datetime

_UNITS = {
    "seconds": ("s", "sec", "second"),
    "minutes": ("m", "min", "minute"),
    "hours": ("h", "hr", "hour"),
    "days": ("d", "day"),
    "weeks": ("w", "week"),
    "months": ("mo", "month"),
    "years": ("y", "yr", "year"),
}
_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NIGHT = (time(18), time(9))  # from the end of one working day to the start of the next


def timestamp(when: When, *, end: bool = False) -> float:
    """Return a time in seconds since 1970. Without a zone, it is local time.

    A whole night, day, week, month or year stands for its start, or with `end` for its end.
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
            "09:30, yesterday, monday, 'last night', 'last month' or '2 hours ago'."
        ) from None


def local_time(seconds: float) -> datetime:
    """Return a timestamp as local time with its zone."""
    return datetime.fromtimestamp(seconds).astimezone()


def _day(day: date, end: bool) -> datetime:
    return datetime.combine(day + timedelta(days=end), time())


def _named_day(word: str) -> date | None:
    """A weekday is the latest one, and with "last" the latest before today."""
    today, name = date.today(), word.removeprefix("last ")
    if word in _DAYS:
        return today + timedelta(days=_DAYS[word])
    for number, weekday in enumerate(_WEEKDAYS):
        if name in (weekday, weekday[:3]):
            return today - timedelta(days=(today.weekday() - number) % 7 or 7 * (name != word))
    return None


def _parse(text: str, end: bool) -> datetime:
    word, today = " ".join(text.lower().split()), date.today()
    if word == "now":
        return datetime.now()
    if word == "last night":
        return datetime.combine(today - timedelta(days=not end), _NIGHT[end])
    if day := _named_day(word):
        return _day(day, end)
    if match := re.fullmatch(r"(this|last) (week|month|year)", word):
        monday = today - timedelta(days=today.weekday())
        day = {"week": monday, "month": today.replace(day=1), "year": date(today.year, 1, 1)}[
            match[2]
        ]
        steps: Any = {f"{match[2]}s": end - (match[1] == "last")}
        return _day(day + relativedelta(**steps), False)
    word = re.sub(r"^(an?|one|last|past) (?=[a-z])", "1 ", word) if ":" not in word else word
    if match := re.fullmatch(r"(?:last |past )?(\d+(?:\.\d+)?) ?([a-z]+?)s?(?: ago)?", word):
        for unit, spellings in _UNITS.items():
            if match[2] in spellings and not word.endswith(("ms", "ms ago")):
                steps = {unit: float(match[1])}
                moment: datetime = datetime.now().astimezone() - relativedelta(**steps)
                return moment
    if match := re.fullmatch(r"(?:([a-z ]+) )?(\d\d?):(\d\d)(?::(\d\d))?", word):
        if not (day := _named_day(match[1] or "today")):
            raise ValueError(text)
        return datetime.combine(day, time(int(match[2]), int(match[3]), int(match[4] or 0)))
    if match := re.fullmatch(r"(\d{4})(?:-(\d\d))?", word):
        first = datetime(int(match[1]), int(match[2] or 1), 1)
        return (first + timedelta(days=31 if match[2] else 366)).replace(day=1) if end else first
    try:
        return _day(date.fromisoformat(text), end)
    except ValueError:
        return datetime.fromisoformat(text)
