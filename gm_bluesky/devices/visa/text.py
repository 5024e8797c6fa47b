"""Commands from templates, and numbers from replies. Faults are ValueErrors."""

import re
from contextlib import suppress
from decimal import Decimal
from string import Formatter
from typing import NamedTuple

import numpy as np

_OVERLOAD = r"over(?: ?(?:load|range|flow))?|ovld|ovfl?|ovr|o\.?l"
_NUMBER = rf"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{{1,3}})?|inf(?:inity)?|nan|{_OVERLOAD})|on|off"
_FORMAT = r"\+?0?\d{0,2}(d|(\.\d{1,2})?[feEgG])"
_DECORATION = " \t\r\n\0[]*>\"'"
_MOST_FIELDS = 16  # of a reply whose form is spelt out in a message
_DIGITS = 7  # significant ones, where a template gives no format: finer than a 20-bit DAC
_PARTS = (0.0, *np.geomspace(1e-9, 1, 100).tolist())  # of the way to the middle of the range
# SCPI writes infinity as 9.9E37, and NaN as 9.91E37. Older meters overload at 9.99E29 and up.
_INFINITY, _NAN = 9e29, (9.905e37, 9.915e37)


class Number(NamedTuple):
    value: float
    step: float  #: the worth of its last digit


def _number(text: str) -> Number:
    text = {"on": "1", "off": "0"}.get(text.lower(), text)
    text = re.sub(_OVERLOAD, "inf", text, flags=re.I)
    value, exponent = float(text), Decimal(text).as_tuple().exponent
    if isinstance(exponent, str):
        return Number(value, 0.0)
    if abs(value) > _INFINITY:
        is_nan = _NAN[0] < abs(value) < _NAN[1]
        return Number(np.nan if is_nan else float(np.copysign(np.inf, value)), 0.0)
    return Number(value, 10.0 ** min(exponent, 0))


class Template:
    """Text with `{channel}` and `{value}` in it. Nothing but a number ever stands for a value.

    In the form of a reply, `{_}` stands for a field that is passed over.
    """

    def __init__(self, text: str) -> None:
        if not re.fullmatch(r"[ -~]{1,500}", text):
            raise ValueError(
                "give one line of ASCII text, or a list of lines. The terminator is added for you"
            )
        try:
            self._parts = list(Formatter().parse(text))
        except ValueError:
            raise ValueError("a brace is not closed. Write a plain brace twice") from None
        self.fields = [name for _, name, _, _ in self._parts if name is not None]
        self._format = ""
        for _, name, spec, conversion in self._parts:
            if (
                name not in (None, "value", "channel", "_")
                or conversion
                or (spec and name != "value")
            ):
                raise ValueError("only {channel}, {value} and, in `reply`, {_} may stand in braces")
            if spec and not re.fullmatch(_FORMAT, spec):
                raise ValueError(f"{spec!r} is not a format such as .3f, .6e or d")
            self._format = spec or self._format

    def fill(self, channel: str, value: str = "") -> str:
        fields = {None: "", "channel": channel, "value": value}
        return "".join(text + fields[name] for text, name, _, _ in self._parts)

    def spell(self, value: float, low: float, high: float) -> str:
        """A value in this template's format, rounded inwards if it would pass a limit."""
        slack, inwards = 1e-12 * (high - low), (low + high) / 2 - value
        for part in _PARTS:
            text = self._spell(value + part * inwards)
            if low - slack <= float(text) <= high + slack:
                return text
        raise ValueError(f"no number from {low:g} to {high:g} has the format {self._format}")

    def _spell(self, value: float) -> str:
        if not self._format:
            return np.format_float_positional(value + 0.0, _DIGITS, fractional=False, trim="-")
        if self._format.endswith("d"):
            return format(round(value), self._format)
        text = format(value, self._format)
        return text if float(text) else format(0.0, self._format)  # never -0.00

    def pattern(self, channel: str) -> str:
        """Matches a reply of this form, however it is spaced. Each value is a group."""
        fields = {None: [], "channel": [re.escape(channel)], "_": [r"(?>[^,;\s]*)[^,;]*?"]}
        fields["value"] = [rf"({_NUMBER}|[^,;\s]+?)"]
        pieces = []
        for text, name, _, _ in self._parts:
            pieces += [*map(re.escape, text.split()), *fields[name]]
        return r"\s*".join(pieces)


def numbers(reply: str, form: Template | None = None, channel: str = "") -> list[Number]:
    """The numbers that a reply consists of, or that stand in it where `form` says.

    Nothing else is taken: "1.5 mW" and '-113,"Undefined header"' both hold a wrong number.
    """
    words = _words(reply, form, channel)
    if not all(map(_is_number, words)):
        raise ValueError("does not match `reply`" if form else "is not a number")
    return [_number(word) for word in words]


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(_NUMBER, word, re.I))


def _words(reply: str, form: Template | None, channel: str) -> list[str]:
    if form:
        match = re.fullmatch(rf"[\s*>\0]*{form.pattern(channel)}\s*", reply, re.I)
        return list(match.groups()) if match else [""]
    return [word.strip(_DECORATION) for word in re.split("[,;]", reply.strip(_DECORATION))]


def _with_points(reply: str, decimal: str) -> str:
    """The reply with decimal points, and without the marks that group thousands."""
    marks = "." if decimal == "," else ","
    reply = re.sub(rf"(?<=\d)[{marks}'\xa0](?=\d{{3}}(?!\d))", "", reply)
    if decimal == ",":
        return re.sub(r"(\d+),(\d+(?:[eE][-+]?\d+)?)", r"\1.\2", reply)
    return reply


class Replies:
    """Reads the replies to one query.

    Parameters
    ----------
    form : as the key `reply` gives it.
    decimal : "," or "."; the other then groups thousands. Without it, a decimal comma is taken
        where the reply makes sense in no other way.
    checked : whether the numbers are compared with what was sent. A guess at a comma is then
        safe, and one channel's error text among the others' numbers is taken as NaN.
    """

    def __init__(self, form: str | None, decimal: str | None, *, checked: bool) -> None:
        self._form = Template(form) if form else None
        self._decimal, self._checked = decimal, checked

    def read(self, reply: str, channel: str, count: int) -> list[Number]:
        """Exactly `count` numbers. The ValueError says which key would help."""
        try:
            plain = _with_points(reply, self._decimal) if self._decimal else reply
            return self._read(plain, channel, count)
        except ValueError as error:
            # "0,25" may be a status and a count, but "2,5E-03" and "2,5;3,1" are no such pairs.
            is_safe = self._checked or re.search(r"\d,\d+(e[-+]?\d|;)", reply, re.I)
            if is_safe and not self._decimal and "." not in reply:
                with suppress(ValueError):
                    return self._read(_with_points(reply, ","), channel, count)
            raise ValueError(f"{error}. {self._advice(reply, channel, count)}") from None

    def _read(self, reply: str, channel: str, count: int) -> list[Number]:
        words = _words(reply, self._form, channel)
        if (
            self._checked
            and len(words) == count
            and '"' not in reply
            and any(map(_is_number, words))
        ):
            found = [_number(word if _is_number(word) else "nan") for word in words]
        else:
            found = numbers(reply, self._form, channel)
        if len(found) != count:
            raise ValueError(f"holds {len(found)} numbers, not {count}")
        return found

    def _advice(self, reply: str, channel: str, count: int) -> str:
        advice = ["Check `query` and `channels`"]
        for decimal, meaning in ((",", "is the decimal mark"), (".", "groups thousands")):
            with suppress(ValueError):
                self._read(_with_points(reply, decimal), channel, count)
                advice.append(f'If its comma {meaning}, give decimal = "{decimal}"')
        fields, rest = divmod(len(re.split("[,;]", reply)), count)
        if fields > 1 and not rest and count * fields <= _MOST_FIELDS and not self._form:
            names = iter(["{_}", "{value}", *["{_}"] * (fields - 2)] * count)
            form = re.sub("(?:^|(?<=[,;]))[^,;]*", lambda _: next(names), reply)
            advice.append(f'If a reading is the second of {fields} fields, give reply = "{form}"')
        else:
            advice.append("If it holds other text, give `reply`, with {_} for a field to skip")
        return ". ".join(advice)
