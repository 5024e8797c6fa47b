"""Queue items: what a user asks for, what the manager stores, and what became of it."""

import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError

MAX_ITEMS = 10_000
MAX_RETRIES = 100

# An item as the manager stores it: `name`, `args`, `kwargs`, `meta`, and in the history `result`.
Stored = dict[str, Any]


class Item(BaseModel):
    """A plan to queue, and what to do if it fails."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    plan: str
    args: list[JsonValue] = []
    kwargs: dict[str, JsonValue] = {}
    md: dict[str, JsonValue] = {}
    repeat: int = Field(1, ge=1, le=MAX_ITEMS)
    retries: int = Field(0, ge=0, le=MAX_RETRIES)
    on_failure: Literal["stop", "continue"] = "stop"


class Ticket(BaseModel):
    """Travels in an item's metadata, under ``gm_queue``, and so into each run that it opens."""

    version: Literal[1] = 1
    batch: str
    number: int
    attempt: int = 1
    retries: int
    on_failure: str

    @classmethod
    def of(cls, stored: Stored) -> "Ticket | None":
        """Return an item's ticket. One queued by another client has none."""
        try:
            return cls.model_validate(stored["meta"]["gm_queue"])
        except (KeyError, TypeError, ValidationError):
            return None


def batch_of(stored: Stored) -> str | None:
    """Return the id of an item's batch."""
    ticket = Ticket.of(stored)
    return ticket.batch if ticket else None


def was_returned(stored: Stored) -> bool:
    """Tell whether a waiting item is one of ours that the manager put back when it failed."""
    return "result" in stored and Ticket.of(stored) is not None


def expand(items: Sequence[Item]) -> Iterator[Stored]:
    """Write items out as one batch for the manager, with an entry for each repeat."""
    batch = uuid.uuid4().hex
    repeated = (item for item in items for _ in range(item.repeat))
    for number, item in enumerate(repeated, start=1):
        ticket = Ticket(
            batch=batch, number=number, retries=item.retries, on_failure=item.on_failure
        )
        yield _stored(item.plan, item.args, item.kwargs, item.md, ticket)


def next_attempt(stored: Stored, ticket: Ticket) -> Stored:
    """Return a failed item as it is queued again."""
    again = ticket.model_copy(update={"attempt": ticket.attempt + 1})
    return _stored(stored["name"], stored["args"], stored["kwargs"], stored["meta"], again)


def _stored(name: str, args: Any, kwargs: Any, md: Mapping[str, Any], ticket: Ticket) -> Stored:
    meta = {**md, "gm_queue": ticket.model_dump()}
    return {"item_type": "plan", "name": name, "args": args, "kwargs": kwargs, "meta": meta}


def sequel(finished: Stored) -> Literal["retry", "continue", "stop"] | None:
    """Say what an item of the history asks for now, or None if it did not fail."""
    if finished["result"]["exit_status"] not in ("failed", "unknown"):
        return None
    ticket = Ticket.of(finished)
    if ticket is None:
        return "stop"
    if ticket.attempt <= ticket.retries:
        return "retry"
    return "continue" if ticket.on_failure == "continue" else "stop"


def interrupted(stored: Stored) -> Stored:
    """Return an item as the manager enters it in the history when its end is not known."""
    now = time.time()
    times = {"time_start": stored.get("properties", {}).get("time_start", now), "time_stop": now}
    blanks = {"run_uids": [], "scan_ids": [], "msg": "", "traceback": ""}
    result = {"exit_status": "unknown", **times, **blanks}
    return {key: value for key, value in stored.items() if key != "properties"} | {"result": result}


@dataclass(frozen=True)
class Contents:
    """A queue's items, each list oldest first."""

    history: list[Stored]
    running: Stored
    waiting: list[Stored]
    # Of a copy: its number, which the store has too unless it has lost changes, and its time.
    stamp: int = 0
    time: float | None = None

    def uids(self) -> list[str]:
        """Return the id of every item, in order."""
        return [item["item_uid"] for item in (*self.history, self.running, *self.waiting) if item]

    def after_crash(self, runs: Mapping[str, Sequence[str]]) -> "Contents":
        """Count what was running, and what has opened a run since this copy, as interrupted."""
        begun = max(
            (place for place, item in enumerate(self.waiting, 1) if item["item_uid"] in runs),
            default=0,
        )
        return self._past(begun)

    def at(self, uid: str | None) -> "Contents":
        """Move on to a waiting item that has begun. How those before it ended is not known."""
        for place, item in enumerate(self.waiting):
            if item["item_uid"] == uid:
                running = item | {"properties": {"time_start": time.time()}}
                rest = self.waiting[place + 1 :]
                return replace(self._past(place), running=running, waiting=rest)
        return self

    def _past(self, count: int) -> "Contents":
        cut_short = [self.running, *self.waiting[:count]]
        cut_short = [interrupted(item) for item in cut_short if item and not was_returned(item)]
        return replace(
            self, history=self.history + cut_short, running={}, waiting=self.waiting[count:]
        )


@dataclass(frozen=True)
class Outcome:
    """An item as it is shown to the user."""

    plan: str
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    # waiting, running, completed, failed, interrupted, aborted, stopped, halted or not run
    status: str
    number: int | None
    attempt: int
    uids: Sequence[str]
    message: str
    started: float | None
    seconds: float | None
    note: str = ""  # on the result of its last run that has one

    @classmethod
    def of(
        cls,
        stored: Stored,
        runs: Mapping[str, Sequence[str]],
        status: str | None = None,
        notes: Mapping[str, Sequence[str]] | None = None,
    ) -> "Outcome":
        """Describe an item of the history, or with `status` one that has not finished."""
        ticket = Ticket.of(stored)
        result = {} if status else stored["result"]
        status = status or result["exit_status"]
        message = result.get("msg", "").removeprefix("Plan failed: ")
        seconds = result["time_stop"] - result["time_start"] if result else None
        if status == "unknown":
            status, message, seconds = "interrupted", "The queue crashed during this item.", None
        uids = result.get("run_uids") or runs.get(stored.get("item_uid", ""), [])
        noted = [note for uid in uids for note in (notes or {}).get(uid, ())]
        return cls(
            plan=stored["name"],
            args=stored.get("args", []),
            kwargs=stored.get("kwargs", {}),
            status=status,
            number=ticket.number if ticket else None,
            attempt=ticket.attempt if ticket else 1,
            uids=uids,
            message=message,
            started=(result or stored.get("properties", {})).get("time_start"),
            seconds=seconds,
            note="".join(noted[-1:]),
        )
