"""The summary of many runs, such as a night's, for the logbook."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from gm_bluesky._util.wording import counted, duration, moment, percent
from gm_bluesky.errors import InputError
from gm_bluesky.views.drawing import RunLike, as_record, run_name
from gm_bluesky.views.page import Headline, Level, PagePart, Table, render
from gm_bluesky.views.panels import Subject, drift_panel, panels
from gm_bluesky.views.results import results_of
from gm_bluesky.views.settings import flatten
from gm_bluesky.views.titles import is_simulated, kind_of, origin, title_of
from gm_bluesky.views.verdicts import verdict_of

__all__ = ["night_report"]

_LISTED = 10  # troubles in the verdict
_UNTROUBLED = 0.99  # of a phase lock's time in lock. A few relocks take less than the rest.


def night_report(
    rows: Sequence[Mapping[str, Any]],
    history: Any,
    featured: Sequence[RunLike] = (),
    *,
    loss_db: float = 0.0,
    dark_counts: float = 0.0,
) -> str:
    """Many runs as one page: how they went, the drift of each bench, and a line for each run.

    Args:
        rows: From `gm_bluesky.catalog.search_runs`.
        history: From `gm_bluesky.catalog.codebook_history`, with the same filters.
        featured: Runs to show with their results and main figure, such as the last calibration.
    """
    if not rows:
        raise InputError("No run matches, so there is nothing to report.")
    rows = sorted(rows, key=lambda row: row["time"])
    sections, simulated = [], set()
    for record in map(as_record, featured):
        subject = Subject(record, loss_db=loss_db, dark_counts=dark_counts)
        verdict, results = verdict_of(record), list(results_of(subject))
        if is_simulated(record):
            simulated.add(str(record.start.get("bench")))
        tables = [table for section in results for table in section.tables]
        text = [f"{origin(record)}: {run_name(record)}", verdict.headline, *verdict.details]
        text += [line for section in results for line in section.text]
        sections.append(PagePart(title_of(record), text, tables, [*panels(subject).values()][:1]))
    for bench, books in history.groupby("bench", dropna=False):
        if books["uid"].nunique() > 1:
            title = f"Drift of the bench {bench}" if isinstance(bench, str) else "Drift"
            sections.append(PagePart(title, panels=[drift_panel(books)]))
    header = [
        "Scan",
        "Run",
        "Started",
        "Took",
        "Kind",
        "Outcome",
        "Fraction",
        "Readings",
        "Remarks",
    ]
    note = (
        "Fraction is the power fraction: the worst port's for a calibration or a check, and for a "
        "phase lock the mean while it had light."
    )
    if any(row["plan_name"] == "tune_circuit" for row in rows):
        note += " For a tuning, it is the worst word's."
    if any(row.get("predicted") for row in rows):
        note += " With a star, it is the worst of fractions that are partly predicted."
    sections.append(PagePart("Runs", [note], [Table(header, [*map(_night_row, rows)])]))
    end = max(row["time"] + (row["duration"] or 0) for row in rows)
    subtitle = f"{moment(rows[0]['time'], False)} to {moment(end)}"
    if benches := [*dict.fromkeys(str(row["bench"]) for row in rows if row["bench"])]:
        names = ", ".join(name + " (simulated)" * (name in simulated) for name in benches)
        subtitle += f", bench{'es' * (len(benches) > 1)} {names}"
    return render(
        f"Summary of {counted(len(rows), 'run')}", subtitle, _night_verdict(rows), sections
    )


def _night_verdict(rows: Sequence[Mapping[str, Any]]) -> Headline:
    troubles = [row for row in rows if row["outcome"] != "success" and not _mended(row, rows)]
    details = [
        "; ".join(
            f"{kind}: {counted(count, 'run')}"
            for kind, count in Counter(kind_of(row["plan_name"]) for row in rows).items()
        )
        + "."
    ]
    if mended := sum(row["outcome"] != "success" for row in rows) - len(troubles):
        details.append(
            f"{counted(mended, 'check')} found drift, which a recalibration then corrected."
        )
    for row in troubles[-_LISTED:]:
        details.append(f"{_name(row)}: {_outcome(row)}. {row['reason']}")
    broken = [row for row in rows if row["outcome"] == "success" and _was_out_of_lock(row)]
    for row in broken[-_LISTED:]:
        details.append(f"{_name(row)}: {_uptime(row)} Its own report lists them.")
    if broken and not troubles:
        headline = (
            f"{counted(len(rows), 'run')}, and {counted(len(broken), 'phase lock')} with outages."
        )
        return Headline("warning", headline, details)
    if not troubles:
        return Headline("good", f"OK: {counted(len(rows), 'run')} and no trouble.", details)
    level: Level = "warning" if rows[-1]["outcome"] in ("success", "abort", "stopped") else "bad"
    headline = f"{len(troubles)} of {counted(len(rows), 'run')} did not succeed."
    last = _outcome(rows[-1])
    return Headline(level, f"{headline} The last run {'was ' * (last != 'failed')}{last}.", details)


def _name(row: Mapping[str, Any]) -> str:
    return f"{kind_of(row['plan_name'])} {row['uid'][:8]} at {moment(row['time'], False)}"


def _was_out_of_lock(row: Mapping[str, Any]) -> bool:
    return row.get("in_lock") is not None and row["in_lock"] < _UNTROUBLED


def _uptime(row: Mapping[str, Any]) -> str:
    if row.get("in_lock") is None:
        return ""
    return (
        f"In lock {percent(row['in_lock'])} of its time, with {counted(row['outages'], 'outage')}."
    )


def _mended(row: Mapping[str, Any], rows: Sequence[Mapping[str, Any]]) -> bool:
    """A check that finds drift has done its job, if the bench's next run recalibrates it."""
    if (row["plan_name"], row["outcome"]) != ("check_codebook", "unverified"):
        return False
    later = (each for each in rows if each["time"] > row["time"] and each["bench"] == row["bench"])
    following = next(later, {})
    return (following.get("plan_name"), following.get("outcome")) == ("learn_codebook", "success")


def _night_row(row: Mapping[str, Any]) -> list[str]:
    own = (f"{key}: {value}" for key, value in flatten(row["md"]))
    cells = [
        row["scan_id"],
        row["uid"][:8],
        moment(row["time"], False)[5:],
        duration(row["duration"]),
    ]
    predicted = row.get("predicted")
    share = percent(row["worst_share"]) + "*" * bool(predicted)
    cells += [kind_of(row["plan_name"]), _outcome(row), share, row["readings"]]
    note = f"{counted(predicted, 'port')} predicted." if predicted else _uptime(row)
    cells.append(" ".join(filter(None, [row["reason"], note, "; ".join(own)[:200]])))
    return ["" if cell is None else str(cell) for cell in cells]


def _outcome(row: Mapping[str, Any]) -> str:
    words = {"success": "OK", "unverified": "not OK", "abort": "aborted", "fail": "failed"}
    return words.get(row["outcome"], row["outcome"] or "unfinished")
