"""Every example in the manual runs.

Each page runs in an empty folder with a catalog of its own: its Python blocks in one namespace,
and the `gm-bluesky` lines of its `sh` blocks, in the order they appear.
"""

import ast
import json
import logging
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import yaml

import gm_bluesky
from gm_bluesky.app.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    found = []
    for language, text in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S):
        lines = text.replace("\\\n", " ").splitlines()
        commands = [("sh", line) for line in lines if line.startswith("gm-bluesky ")]
        found += [(language, text)] if language == "python" else commands
    return found


@pytest.fixture
def newcomer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for kind in ("DATA", "CONFIG", "STATE"):
        monkeypatch.setenv(f"XDG_{kind}_HOME", str(tmp_path / f".{kind}"))
    yield
    plt.close("all")


def test_the_readme_s_commands_run_in_fresh_processes(newcomer):
    for _, text in examples(PAGES[0]):
        command = [sys.executable, "-m", "gm_bluesky", *shlex.split(text, comments=True)[1:]]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "Traceback" not in done.stderr and "Warning" not in done.stderr, done.stderr


@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if examples(page)], ids=lambda p: p.name
)
def test_examples_run_without_a_warning(page, newcomer, caplog, recwarn):
    """In this process, which saves importing the stack for each page."""
    namespace = {"__name__": "__main__"}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, "example", "exec"), namespace)
        else:
            assert main(shlex.split(text, comments=True)[1:]) == 0, text
    hidden = DeprecationWarning | PendingDeprecationWarning | ResourceWarning  # as Python does
    assert [str(w) for w in recwarn if not isinstance(w.message, hidden)] == []
    assert [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_the_site_drops_no_line(page):
    """MyST takes a line that starts with a percent sign for a comment."""
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    assert re.findall(r"^ *%.*", prose, re.M) == []


def test_the_readme_s_figures_are_what_its_commands_give(newcomer, capsys):
    """Another processor rounds differently, and may need one more round of test patterns."""
    rows = re.findall(r"^\|[^|]+\| `(.+?)` \| (\d+) \| ([\d.]+) %", PAGES[0].read_text(), re.M)
    assert len(rows) == 6
    for command, readings, fraction in rows:
        assert main([*command.split(), "--seed", "1", "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert result["readings"] == pytest.approx(int(readings), abs=3), command
        mean = 100 * sum(result["shares"]) / len(result["shares"])
        assert mean == pytest.approx(float(fraction), abs=0.3), command


def test_troubleshooting_quotes_real_messages():
    texts = [
        node.value
        for path in (ROOT / "gm_bluesky").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    source, page = "\n".join(texts), (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    cells = re.findall(r"^\| ([^|]+)\|", page, re.M)
    quotes = [quote for cell in cells for quote in re.findall(r'"(.+?)"', cell)]
    parts = [part.strip() for quote in quotes for part in quote.split("…")]
    assert len(parts) > 50 and [part for part in parts if part not in source] == []


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == gm_bluesky.__version__


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []
