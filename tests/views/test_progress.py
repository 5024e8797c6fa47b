import io
import sys

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import pytest
from event_model import pack_event_page
from ophyd import Signal

from gm_bluesky.views.progress import Progress


def counting(num, expected):
    md = {"plan_name": "demo", "gm": {"expected_readings": expected}}
    return bp.count([Signal(name="gm_stage", value="probe")], num, md=md)


@pytest.mark.parametrize("expected", [5, 50, 2, None])
def test_a_finished_run_fills_its_bar(RE, capsys, expected):
    RE(counting(5, expected), Progress())
    out, err = capsys.readouterr()
    assert out == ""
    assert "demo: 100%" in err.splitlines()[-1]
    assert "5/5" in err.splitlines()[-1]


def test_a_failed_run_shows_how_far_it_came(RE, capsys):
    def plan():
        yield from bps.open_run({"gm": {"expected_readings": 10}})
        yield from bps.trigger_and_read([Signal(name="a")])
        yield from bps.trigger_and_read([Signal(name="b")], name="light")
        yield from bps.close_run("fail")

    RE(plan(), Progress())
    assert "1/10" in capsys.readouterr().err.splitlines()[-1]


def test_pages_are_counted_and_other_plans_get_no_bar(RE, capsys):
    progress = Progress()
    RE(bp.count([Signal(name="a")], 3), progress)
    assert capsys.readouterr().err == ""
    RE.docs.clear()
    RE(counting(4, 4))
    page = pack_event_page(*(doc for name, doc in RE.docs if name == "event"))
    for name, doc in [*RE.docs[:2], ("event_page", page), RE.docs[-1]]:
        progress(name, doc)
    assert "4/4" in capsys.readouterr().err


def test_a_closed_stderr_does_not_stop_the_run(RE, monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr("sys.stderr", closed)
    assert RE(counting(3, 3), Progress()).exit_status == "success"


def test_the_stage_is_named_in_the_fields_words(RE, capsys, monkeypatch):
    monkeypatch.setattr("gm_bluesky.views.progress._LOG_INTERVAL", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # Another test may have loaded it.
    RE(counting(3, 3), Progress())
    assert "test pattern]" in capsys.readouterr().err
