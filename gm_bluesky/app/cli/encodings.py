"""Output in an encoding that lacks some characters, as Windows' does when it is redirected."""

import codecs
import io
import sys

_HANDLER = "gm-bluesky"
#: The symbols of our own messages. Any other is written as Python would, such as \\u03bb.
_IN_ASCII = {
    "π": "pi",
    "√": "sqrt ",
    "σ": "sigma",
    "μ": "u",
    "−": "-",
    "±": "+/-",
    "×": "x",
    "²": "^2",
    "…": "...",
    "≈": "~",
    "≥": ">=",
    "≤": "<=",
}


def tolerate_any_text() -> None:
    """Make the standard streams spell out a character that they would refuse."""
    codecs.register_error(_HANDLER, _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors=_HANDLER)


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    refused = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(each) or ascii(each)[1:-1] for each in refused), error.end
