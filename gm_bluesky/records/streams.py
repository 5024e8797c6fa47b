"""Sorts a run's events into streams, without the readings that were taken again after a pause.

On resuming, the RunEngine winds back the ``seq_num`` of every stream. Where the plan saves the
events, it then takes them again, and the later one counts. Monitors and flyers only go on, so
each of their events is new, whatever its number. No document says which kind a stream is, and
`_is_saved` judges it; in doubt every row is kept.
"""

import re
from array import array
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Document = Mapping[str, Any]

_SAVED = ("primary", "baseline")
_WATCHED = re.compile(r"^monitor|monitor$|^interruptions$")  # the names that Bluesky gives
# These send their last value as soon as they are monitored, so it is older than the descriptor.
_REPORTS_AT_ONCE = re.compile("Signal|Motor|Axis|Positioner|Mirror|Shutter|Photodiode$")


@dataclass
class _Stream:
    saved: bool
    numbers: "array[int]" = field(default_factory=lambda: array("q"))


class Rewinds:
    """Follows one run's documents, keeping eight bytes an event, and finds the retaken ones."""

    def __init__(self) -> None:
        self._start: Document = {}
        self._descriptors: dict[str, Document] = {}
        self._streams: dict[str, _Stream] = {}

    def events(self, name: str, document: Document) -> Iterator[tuple[str, Document]]:
        """Take in any document, and yield (stream, event) for each event that it holds."""
        if name == "start":
            self._start = document
        elif name == "descriptor":
            self._descriptors[document["uid"]] = document
        elif name in ("event", "event_page"):
            descriptor = self._descriptors[document["descriptor"]]
            stream = descriptor.get("name", "primary")
            events = [document] if name == "event" else _unpack(document)
            if events and stream not in self._streams:
                self._streams[stream] = _Stream(_is_saved(descriptor, events[0]))
            if events and name == "event_page" and not self._is_routed(descriptor, events):
                self._streams[stream].saved = False  # the RunEngine makes pages only for flyers
            for event in events:
                self._streams[stream].numbers.append(event["seq_num"])
                yield stream, event

    def retaken(self, stream: str) -> set[int]:
        """Which of a stream's events so far, counting from 0, a later one has replaced."""
        found = self._streams.get(stream)
        if found is None or not found.saved:
            return set()
        numbers = np.array(found.numbers)
        order = np.argsort(numbers, kind="stable")
        return set(order[:-1][np.diff(numbers[order]) == 0].tolist())

    def _is_routed(self, descriptor: Document, events: list[Document]) -> bool:
        """Whether a page is one reading of a plan's detectors, as a `RunRouter` passes it on."""
        detectors = self._start.get("detectors")
        objects = descriptor.get("object_keys", ())
        named = isinstance(detectors, list | tuple) and any(name in detectors for name in objects)
        return len(events) == 1 and named


def fold(documents: Iterable[tuple[str, Document]]) -> dict[str, list[Document]]:
    """The events of each stream of one run, in order, without those that were taken again."""
    rewinds = Rewinds()
    streams: dict[str, list[Document]] = {}
    for name, document in documents:
        for stream, event in rewinds.events(name, document):
            streams.setdefault(stream, []).append(event)
    for stream, events in streams.items():
        if retaken := rewinds.retaken(stream):
            events[:] = [event for index, event in enumerate(events) if index not in retaken]
    return streams


def _is_saved(descriptor: Document, first: Document) -> bool:
    """Whether the plan saves this stream's events itself, so that a rewind takes them again."""
    name, objects = descriptor.get("name", "primary"), descriptor.get("object_keys", ())
    if name in _SAVED or len(objects) > 1:  # a monitor watches one object
        return True
    classes = list(descriptor.get("object_classes", {}).values())
    if _WATCHED.search(name) or not classes or _REPORTS_AT_ONCE.search(classes[0]):
        return False
    # A saved stream is described after its first reading, and a monitored one before.
    stamps = [t for t in first.get("timestamps", {}).values() if isinstance(t, int | float)]
    return bool(stamps) and max(stamps) <= descriptor["time"]


def _unpack(page: Document) -> list[Document]:
    """The events of a page. `event_model` has this too, but is slow to import."""
    return [
        {"descriptor": page["descriptor"], "seq_num": number, "time": page["time"][index]}
        | {
            part: {key: values[index] for key, values in page.get(part, {}).items()}
            for part in ("data", "timestamps")
        }
        for index, number in enumerate(page["seq_num"])
    ]
