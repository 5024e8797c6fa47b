"""Every example in the manual runs.

Each page runs in an empty folder with a catalog of its own: its Python blocks in one namespace,
and the `gm-bluesky` lines of its `sh` blocks, in the order they appear.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# Commands run in the page's own process, which saves importing the stack for each.
RUNNER = """
import shlex, sys
from gm_bluesky.app.cli import main
namespace = {"__name__": "__main__"}
for language, text in EXAMPLES:
    print(">>>", text, flush=True)
    if language == "python":
        exec(compile(text, "example", "exec"), namespace)
    elif status := main(shlex.split(text, comments=True)[1:]):
        sys.exit(f"exit status {status}: {text}")
"""


def examples(page):
    found = []
    for language, text in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S):
        lines = text.replace("\\\n", " ").splitlines()
        commands = [("sh", line) for line in lines if line.startswith("gm-bluesky ")]
        found += [(language, text)] if language == "python" else commands
    return found


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path):
    folders = {
        f"XDG_{kind}_HOME": str(tmp_path / f".{kind}") for kind in ("DATA", "CONFIG", "STATE")
    }
    done = subprocess.run(
        [sys.executable, "-c", f"EXAMPLES = {examples(page)!r}\n{RUNNER}"],
        cwd=tmp_path,
        env=os.environ | folders,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    assert "Traceback" not in done.stderr and "Warning" not in done.stderr, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []
