import io
import threading
from types import SimpleNamespace

import pytest
from bluesky import Msg
from event_model import pack_event_page
from matplotlib.figure import Figure

from gm_bluesky import plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.views import live, sheets
from gm_bluesky.views.live import LiveViews
from tests.views.runs import documents

pytestmark = pytest.mark.slow


def play(docs, views):
    for name, doc in docs:
        views(name, doc)


@pytest.mark.parametrize(
    ("kind", "titles"),
    [
        ("sweep", ["Fringes: V2π = 15."]),
        ("map", ["Error space of port 2"]),
        ("fit", ["Power fraction at the port being sought"]),
        ("search", ["Search for port 3"]),
        ("hold", ["Phase lock of port 2", "Corrections"]),
        ("dark", []),
        ("scan", []),
    ],
)
def test_replayed_documents_get_the_view_that_the_plan_chose(kind, titles, caplog):
    play(documents(kind), LiveViews(figure := Figure()))
    assert len(figure.axes) == len(titles)
    assert all(ax.get_title().startswith(t) for ax, t in zip(figure.axes, titles, strict=True))
    assert not caplog.records


@pytest.mark.parametrize("kind", ["sweep", "map", "fit", "search", "hold"])
def test_every_beginning_of_a_run_can_be_drawn(kind, caplog):
    views = LiveViews(figure := Figure())
    docs = documents(kind)
    first = next(i for i, (_, doc) in enumerate(docs) if doc.get("data", {}).get("gm_used"))
    for index, (name, doc) in enumerate(docs[: first + 25]):
        views(name, doc)
        if index <= first + 2 or index % 8 == 0:
            views.flush()
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    assert figure.axes
    assert not caplog.records


def test_pages_are_read_and_a_long_run_scrolls(monkeypatch):
    monkeypatch.setattr(live, "drawn_rows", lambda _: 50)
    docs = documents("search")
    primary = next(doc for name, doc in docs if name == "descriptor" and doc["name"] == "primary")
    events = [doc for _, doc in docs if doc.get("descriptor") == primary["uid"]]
    paged = [docs[0], ("descriptor", primary), ("event_page", pack_event_page(*events)), docs[-1]]
    play(paged, LiveViews(figure := Figure()))
    assert list(figure.axes[0].lines[0].get_xdata()) == [
        e["seq_num"] for e in events[-50:] if e["data"]["gm_port"]
    ]


def test_an_error_in_a_view_ends_neither_the_run_nor_the_next_view(RE, monkeypatch, caplog):
    views = LiveViews(figure := Figure())
    with load_bench() as bench, monkeypatch.context() as patch:
        patch.setattr(sheets, "draw_live", lambda *_: 1 / 0)
        result = RE(plans.phase_sweep([bench.detectors], [bench.mirrors.m1], 0, 40, 21), views)
    assert result.exit_status == "success"
    assert caplog.text.count("ZeroDivisionError") == 1
    views("event", {})
    play(documents("sweep"), views)
    assert figure.axes


def test_drawing_gets_a_sixteenth_of_the_time(monkeypatch):
    clock, frames, hooks = SimpleNamespace(now=100.0), [], []

    def find_screen(tick, flush):
        hooks.append(tick)
        return SimpleNamespace(wake=int, figure=str, show=str, is_open=bool)

    def draw(*_):
        frames.append(clock.now)
        clock.now += 0.25

    monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(live, "find_screen", find_screen)
    monkeypatch.setattr(sheets, "draw_live", draw)
    views = LiveViews()
    for name, doc in documents("hold")[:-1]:
        views(name, doc)
        clock.now += 0.1
        hooks[0]()
    assert frames[0] >= 102
    assert 0.05 < 0.25 * len(frames) / (clock.now - 100) < 0.07

    # However slow the frames of one run were, the next is shown after two seconds.
    views(*documents("hold")[-1])
    views.flush()
    clock.now = began = clock.now + 1
    frames.clear()
    for name, doc in documents("search")[:40]:
        views(name, doc)
        clock.now += 0.1
        hooks[0]()
    assert 2 <= frames[0] - began < 2.3


@pytest.mark.parametrize(("gap", "held"), [(0.005, True), (0.1, False)])
def test_only_a_plan_that_never_waits_stands_back_for_a_frame(monkeypatch, gap, held):
    clock, screen = SimpleNamespace(now=100.0), SimpleNamespace(wake=int, is_open=bool)
    screen.figure = screen.show = str
    drawing, finish, order = threading.Event(), threading.Event(), []

    def draw(*_):
        drawing.set()
        finish.wait(0.2 if held else 60)
        order.append("frame")

    monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(live, "_LONGEST_TURN", 60)
    monkeypatch.setattr(live, "find_screen", lambda *_: screen)
    monkeypatch.setattr(sheets, "draw_live", draw)
    views, docs = LiveViews(), documents("hold")
    play(docs[:40], views)
    (frame := threading.Thread(target=views.flush)).start()
    assert drawing.wait(60)
    clock.now += gap
    views(*docs[40])
    order.append("plan")
    finish.set()
    frame.join()
    assert order == (["frame", "plan"] if held else ["plan", "frame"])


def test_it_says_why_a_run_gets_no_view(caplog):
    start, *rest = documents("sweep")
    views = LiveViews(figure := Figure())
    play(rest, views)
    assert len(caplog.records) == 1 and "missed this run's start" in caplog.text
    play([("start", {"uid": start[1]["uid"]}), *rest], views)
    assert len(caplog.records) == 2 and "does not open its own run" in caplog.text
    assert not figure.axes


def test_a_view_made_in_a_plan_without_qt_says_why_it_is_not_drawn(RE, caplog):
    def plan():
        yield Msg("subscribe", None, LiveViews(), "all")

    RE(plan())
    assert "made in a plan's thread will not be drawn" in caplog.text
