"""After a pause, only what a real RunEngine takes again is folded away."""

import itertools
import time

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import event_model
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from ophyd.sim import SynAxis, det, motor
from ophyd.status import Status

from gm_bluesky.records import RunRecord


class Flyer:
    """Gives `rows` new rows each time that it is collected."""

    name, parent = "flyer", None

    def __init__(self, stream="flown", rows=4):
        self.stream, self.rows, self.ticks = stream, rows, itertools.count()

    def kickoff(self):
        status = Status()
        status.set_finished()
        return status

    complete = kickoff

    def describe_collect(self):
        return {self.stream: {"tick": {"source": "test", "dtype": "integer", "shape": []}}}

    def collect(self):
        for tick in itertools.islice(self.ticks, self.rows):
            yield {"data": {"tick": tick}, "timestamps": {"tick": 1.0}, "time": time.time()}


def rewound(RE, step, before=()):
    """The documents of three steps, of which the second is paused at its end and so done twice."""

    @bpp.run_decorator(md={"detectors": ["det"]})
    def plan():
        yield from before
        for number in range(3):
            yield from bps.checkpoint()
            yield from step()
            if number == 1:
                yield from bps.pause()

    with pytest.raises(RunEngineInterrupted):
        RE(plan())
    RE.resume()
    return RE.docs


def fold(documents, key="time"):
    streams = RunRecord.from_documents(documents).streams
    return {name: columns[key].tolist() for name, columns in streams.items()}


def times(*events):
    return [event["time"] for event in events]


def emitted(documents):
    return [doc for name, doc in documents if name == "event"]


@pytest.mark.parametrize(
    ("name", "devices"), [("primary", [motor]), ("dark", [det]), ("other", [det, motor])]
)
def test_a_saved_reading_is_replaced_by_its_retake(RE, name, devices):
    documents = rewound(RE, lambda: bps.trigger_and_read(devices, name))
    first, _, again, last = emitted(documents)
    assert fold(documents) == {name: times(first, again, last)}
    paged = [
        ("event_page", event_model.pack_event_page(doc)) if kind == "event" else (kind, doc)
        for kind, doc in documents
    ]
    if det in devices:
        assert fold(paged) == {name: times(first, again, last)}


@pytest.mark.parametrize("name", ["room_monitor", "room", "monitor-1"])
@pytest.mark.parametrize("kind", [Signal, SynAxis])
@pytest.mark.parametrize("used_before", [False, True])
def test_a_monitor_keeps_every_row_whatever_its_name(RE, name, kind, used_before):
    room, ticks = kind(name="room"), itertools.count(1.0)
    if used_before:
        room.set(-1).wait()
    documents = rewound(RE, lambda: bps.mv(room, next(ticks)), bps.monitor(room, name=name))
    events = emitted(documents)
    assert len({event["seq_num"] for event in events}) < len(events)
    assert fold(documents) == {name: times(*events)}


@pytest.mark.parametrize(("stream", "rows"), [("flown", 4), ("primary", 4), ("primary", 1)])
def test_a_flyer_keeps_every_row(RE, stream, rows):
    flyer = Flyer(stream, rows)
    documents = rewound(RE, lambda: bpp.pchain(bps.kickoff(flyer), bps.collect(flyer)))
    assert fold(documents, "tick")[stream] == list(range(4 * rows))


def test_interruptions_are_all_kept(RE):
    RE.record_interruptions = True
    events = fold(rewound(RE, bps.null), "interruption")["interruptions"]
    assert events == ["pause", "resume"]
