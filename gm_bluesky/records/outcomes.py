"""How a run ended, in one word. Listings, queries and reports all take it from here."""

from collections.abc import Mapping
from typing import Any

OUTCOMES = ("success", "unverified", "stopped", "abort", "fail", "interrupted")
RUNNING = "running"  # what commands give as the outcome of a run that is being recorded
# The reason in the stop document that is made up for a journal that has none.
INTERRUPTED = "interrupted: the recording ended before the run did"
NO_FRINGE = (
    "The sweep shows no fringe. Sweep 2π or more, with at least 4 points per 2π, and check that "
    "the phase shifter moves and that another input stays still and open."
)
STOPPED = "It was stopped before it had its result."


def fault(plan_name: str, result: Any) -> str | None:
    """Why a plan's value is not ok; None if it is. Its run's ``result`` stream says the same."""
    if plan_name == "phase_sweep" and result is None:
        return NO_FRINGE
    return None if getattr(result, "ok", True) else str(result.reason)


def outcome(start: Mapping[str, Any], stop: Mapping[str, Any], ok: bool | None) -> str:
    """One of `OUTCOMES`. `ok` is that of the run's ``result`` stream, or None if it has none.

    Bluesky calls a run that was ended with ``RE.stop()`` a success. A search owes a result.
    """
    if stop.get("reason") == INTERRUPTED:
        return "interrupted"
    status: str = stop.get("exit_status", "success")
    if status != "success" or ok:
        return status
    if ok is not None:
        return "unverified"
    layout = start.get("gm")
    return "stopped" if isinstance(layout, Mapping) and layout.get("search") else status
