"""Finding runs by their metadata. Only of a run that another program stored are events read."""

import numbers
import re
from collections.abc import Mapping
from typing import Any, TypedDict

from gm_bluesky.catalog.comparisons import Comparison, refuse_senseless
from gm_bluesky.catalog.journal.codec import decode, encode, strict_json
from gm_bluesky.catalog.listing import listing_of, run_in
from gm_bluesky.catalog.tiled.foreign import with_summary
from gm_bluesky.catalog.tiled.index import Condition
from gm_bluesky.catalog.times import When, timestamp
from gm_bluesky.catalog.words import forms, lookup, means
from gm_bluesky.errors import InputError
from gm_bluesky.records.outcomes import OUTCOMES, RUNNING, STOPPED, outcome

_SYNONYMS = {"ok": "success", "aborted": "abort", "failed": "fail", "failure": "fail"}
# Start fields that Bluesky and our plans fill in. The rest is the user's own metadata.
_STANDARD = frozenset(
    "uid time scan_id plan_name plan_type plan_args plan_pattern plan_pattern_args "  # noqa: SIM905
    "plan_pattern_module detectors motors hints versions num_points num_intervals gm bench "
    "bench_description gm_queue queue_server".split()
)


class RunRow(TypedDict):
    """One run as queries list it. A field that does not apply to the run is None.

    `measured` and `predicted` count a codebook's ports, or a tuning's words, by how their shares
    are known. `in_lock` is the fraction of a hold's time that it was in lock.
    """

    uid: str
    scan_id: int | None
    time: float
    duration: float | None
    plan_name: str | None
    bench: str | None
    ports: int | None
    exit_status: str | None
    outcome: str | None
    ok: bool | None
    reason: str
    worst_share: float | None
    measured: int | None
    predicted: int | None
    readings: int | None
    actuator: str | None
    readout: str | None
    md: dict[str, Any]
    in_lock: float | None
    outages: int | None


def search_runs(
    catalog: Any,
    *,
    since: When | None = None,
    until: When | None = None,
    plan: str | None = None,
    bench: str | None = None,
    ports: int | None = None,
    outcome: str | None = None,
    min_share: float | None = None,
    max_share: float | None = None,
    has_codebook: bool | None = None,
    has_tuning: bool | None = None,
    md: Mapping[str, Any] | None = None,
    limit: int | None = None,
) -> list[RunRow]:
    """List the runs that pass every filter, newest first.

    `since` and `until` bound the start time; `until` includes all of a day that it names.
    `outcome` is success, unverified, stopped, abort, fail or interrupted. `min_share` and
    `max_share` bound the worst port's power fraction, measured or predicted, from 0 to 1. `md`
    matches the user's metadata by its words, so 7 finds "7" too, and a dotted key reaches into a
    dictionary. A key may end in >=, >, <=, < or !=, as in ``{"wavelength_nm >=": 1540}``.
    `catalog` may be the result of a databroker search.
    """
    if limit is not None and limit < 1:
        raise InputError(f"The limit must be at least 1, not {limit}.")
    first = None if since is None else timestamp(since)
    last = None if until is None else timestamp(until, end=True)
    if first is not None and last is not None and first > last:
        raise InputError(f"'since' ({since}) is later than 'until' ({until}). Swap them.")
    wanted = _stored(dict(md or {}))
    compared = {key: test for key in wanted if (test := Comparison.of(key, wanted[key]))}
    wanted = {key: value for key, value in wanted.items() if key not in compared}
    asked = {key: forms(value) for key, value in wanted.items() if _askable(key, forms(value))}
    ending = None if outcome is None else _outcome(outcome)
    # Summaries of format 1 call a stopped run a success, so the rows must decide these two.
    doubtful = ending == "stopped" or (ending == "success" and not (has_codebook or has_tuning))
    doubtful |= has_tuning is False  # The database cannot ask for a stream that is missing.
    conditions: list[Condition] = [
        ("start.time", "ge", first),
        ("start.time", "lt", last),
        ("start.plan_name", "eq", _stored(plan)),
        ("start.bench", "eq", _stored(bench)),
        ("start.gm.ports", "eq", _stored(ports)),
        ("summary.outcome", "eq", None if ending == "stopped" else ending),
        ("summary.has_codebook", "eq", False if ending == "stopped" else None),
        ("summary.has_codebook", "eq", has_codebook),
        ("start.gm.view", "eq", "tune" if has_tuning else None),
        ("summary.streams.tuning", "ge", 1 if has_tuning else None),
        ("summary.worst_share", "ge", _share(min_share)),
        ("summary.worst_share", "le", _share(max_share)),
        # PostgreSQL ranks the null of a run without a share below every number.
        ("summary.worst_share", "ge", None if max_share is None else -1.0),
    ]
    conditions = [condition for condition in conditions if condition[2] is not None]
    conditions += [(f"start.{key}", "in", values) for key, values in asked.items()]
    # Among several forms, the database may find more than was meant.
    doubtful |= any(len(asked.get(key, ())) != 1 for key in wanted)
    # A number may be stored as text, which no database would put in order among the numbers.
    newest = None if doubtful or compared else limit
    listing = listing_of(catalog)
    found = (
        metadata
        for metadata in listing.metadata(conditions, newest)
        if "start" in metadata
        and has_tuning in (None, tuned_words(metadata) > 0)
        and all(_has(metadata["start"], key, value) for key, value in wanted.items())
        and all(test.passes(metadata["start"]) for test in compared.values())
    )
    rows = [row for row in map(run_row, found) if ending in (None, row["outcome"])]
    if not rows:  # Of the whole catalog, so that no other filter makes a sound one look wrong.
        refuse_senseless(wanted, compared.values(), lambda: listing.metadata([], None))
    return sorted(rows, key=lambda row: row["time"], reverse=True)[:limit]


def find_run(catalog: Any, run: str | int = "last") -> Any:
    """Return the run named by ``"last"``, a scan id, a uid prefix, or -1, -2, … from the newest.

    Digits are a scan id if there is such a scan, and otherwise a uid prefix. Counting from the
    newest skips the runs of a background phase lock, unless the catalog has no others.
    """
    name = str(run).strip()
    if not name:
        raise InputError("Name a run: 'last', a scan id or the start of a uid.")
    if name.lower() in ("last", "latest"):
        name = "-1"
    listing = listing_of(catalog)
    uids: list[str] = []
    if re.fullmatch(r"-[1-9][0-9]{0,17}", name):
        rows = _newest(listing, -int(name))
        if not rows:
            raise InputError("The catalog has no runs yet. Take one with: gm-bluesky calibrate")
        uids = [row["uid"] for row in rows[-int(name) - 1 :]]
    elif re.fullmatch(r"[1-9][0-9]{0,17}", name):
        uids = [row["uid"] for row in search_runs(listing, md={"scan_id": int(name)}, limit=1)]
    # A scan id that does not exist must not select whichever uid starts with its few digits.
    if not uids and not re.fullmatch(r"-?[0-9]{1,4}", name):
        for prefix in dict.fromkeys([name, name.lower()]):
            uids = uids or listing.uids(strict_json(prefix), 5)
    if not uids:
        raise InputError(f"The catalog has no run {run!r}. List its runs with: gm-bluesky runs")
    if len(uids) > 1 and name not in uids:
        raise InputError(
            f"{run!r} is the start of {', '.join(sorted(uids))}. Give more of the uid."
        )
    return run_in(catalog, name if name in uids else uids[0])


def _newest(listing: Any, count: int) -> list[RunRow]:
    """The newest runs that no background phase lock recorded; or its runs, if they are all."""
    limit = count
    while True:
        rows = search_runs(listing, limit=limit)
        own = [row for row in rows if "phase_lock" not in row["md"]]
        if len(own) >= count or len(rows) < limit:
            return (own or rows)[:count]
        limit *= 8


def metadata_of(run: Any) -> Mapping[str, Any]:
    """A run's metadata, with a summary even if another program stored it."""
    return with_summary(dict(run.metadata), getattr(run, "uri", ""), lambda _: run)


def run_row(metadata: Mapping[str, Any]) -> RunRow:
    """Describe a run from its Tiled metadata. One that is not finished may have no summary."""
    start, stop = metadata["start"], metadata.get("stop") or {}
    summary = metadata.get("summary") or {}
    layout = start.get("gm")
    ending = outcome(start, stop, summary.get("ok")) if stop else summary.get("outcome")
    if ending == "stopped" and not summary:  # its result is not known to be missing
        ending = "success"
    ports: Any = tuned_words(metadata) or None
    if summary.get("has_codebook"):
        ports = summary.get("codewords") or summary["streams"]["codebook"]
    measured = ports and (ports if summary.get("measured") is None else summary["measured"])
    return {
        "uid": start["uid"],
        "scan_id": start.get("scan_id"),
        "time": start["time"],
        "duration": stop["time"] - start["time"] if "time" in stop else None,
        "plan_name": start.get("plan_name"),
        "bench": start.get("bench"),
        "ports": layout.get("ports") if isinstance(layout, dict) else None,
        "exit_status": stop.get("exit_status"),
        "outcome": ending,
        "ok": summary.get("ok"),
        "reason": summary.get("reason") or stop.get("reason") or STOPPED * (ending == "stopped"),
        "worst_share": summary.get("worst_share"),
        "measured": measured,
        "predicted": ports and ports - measured,
        "readings": summary.get("readings", stop.get("num_events", {}).get("primary")),
        "actuator": _setting(start, summary, "actuator", "piezo"),
        "readout": _setting(start, summary, "readout", "power"),
        "md": {key: value for key, value in start.items() if key not in _STANDARD},
        "in_lock": summary.get("in_lock"),
        "outages": summary.get("outages"),
    }


def tuned_words(metadata: Mapping[str, Any]) -> int:
    """How many words the tuning of a run has, from its metadata; 0 if it has no tuning."""
    summary = metadata.get("summary") or {}
    return 0 if summary.get("ok") is None else int(summary["streams"].get("tuning", 0))


def _setting(start: Any, summary: Any, name: str, first: str) -> str | None:
    """From a run's bench, its result or its arguments. Runs of format 1 knew only the `first`."""
    if "gm" not in start:
        return None
    found = [
        *lookup(start, f"gm.bench.{name}"),
        summary.get(name),
        *lookup(start, f"plan_args.{name}"),
    ]
    found += [first] * (lookup(start, "gm.format") == [1])
    return next((value for value in found if isinstance(value, str)), None)


def _stored(value: Any) -> Any:
    """Return a value as it would be in stored metadata."""
    return strict_json(decode(encode(value)))


def _askable(key: str, values: list[Any]) -> bool:
    """Whether the database can test this. It reads dots as a path, and cannot compare lists."""
    plain = all(isinstance(value, str | int | float) for value in values)
    return plain and bool(re.fullmatch(r"[\w -]+", key))


def _has(start: Any, key: str, value: Any) -> bool:
    return any(means(found, value, queued="gm_queue" in start) for found in lookup(start, key))


def _outcome(text: str) -> str:
    name = _SYNONYMS.get(text.lower(), text.lower())
    if name not in (names := (*OUTCOMES, RUNNING)):
        raise InputError(f"{text!r} is not an outcome. Choose from {', '.join(names)}.")
    return name


def _share(share: float | None) -> float | None:
    if share is None:
        return None
    if not (isinstance(share, numbers.Real) and 0 <= share <= 1):
        raise InputError(
            f"A power fraction lies between 0 and 1, such as 0.95 for 95 %; got {share!r}."
        )
    return float(share)
