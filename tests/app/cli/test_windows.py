"""What differs on Windows, as far as it can be tried anywhere."""

import io
import sys

import pytest

from gm_bluesky.app.cli import COMMANDS, main
from gm_bluesky.app.cli.encodings import tolerate_any_text
from tests.app.cli.command import call


def redirected(monkeypatch, encoding="cp1252"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    return stream.buffer


@pytest.mark.parametrize("command", COMMANDS)
def test_help_survives_the_ansi_code_page(monkeypatch, command):
    output = redirected(monkeypatch)
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert b"usage:" in output.getvalue() and b"\\u" not in output.getvalue()


@pytest.mark.parametrize(
    ("encoding", "written"),
    [
        ("cp1252", "V2pi ± é \\u03bb"),
        ("ascii", "V2pi +/- \\xe9 \\u03bb"),
        ("utf-8", "V2π ± é λ"),
    ],
)
def test_only_what_the_encoding_lacks_is_spelled_out(monkeypatch, encoding, written):
    output = redirected(monkeypatch, encoding)
    tolerate_any_text()
    print("V2π ± é λ", end="")
    assert output.getvalue().decode(encoding) == written


def test_the_queue_says_what_to_do_instead(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "platform", "win32")
    done = call("queue", "start", "--queue", tmp_path / "q")
    assert done.status == 1 and "WSL" in done.err and "batch file" in done.err
    assert not (tmp_path / "q").exists()
