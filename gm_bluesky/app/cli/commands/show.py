"""``gm-bluesky show``: summarise one run."""

import argparse
import textwrap
from typing import Any

from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.app.defaults import HOLDS


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_run(parser, files=True)
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import record_of, stored_codebook, stored_tuning
    from gm_bluesky.catalog.query import metadata_of, run_row, tuned_words

    if (held := catalog_options.result_file(args.run)) is not None:
        return _show_file(held, args)
    found = catalog_options.open_run(args, running=True)
    metadata = metadata_of(found)
    row: Any = run_row(metadata)
    summary, stop = metadata.get("summary") or {}, metadata.get("stop") or {}
    streams = summary.get("streams", stop.get("num_events", {}))
    codebook = stored_codebook(found) if summary.get("has_codebook") else None
    tuning = stored_tuning(found) if tuned_words(metadata) else None
    result = codebook or tuning
    got = record_of(found).reception if streams.get("symbols") else None
    sweep, told = _sweep(found) if row["plan_name"] == "phase_sweep" else (None, "")
    hold = None
    if row["plan_name"] in HOLDS and streams.get("result"):
        told = str(hold := _hold(found))
    if args.json:
        print_json(
            row
            | {"streams": streams, "start": metadata["start"], "stop": stop or None}
            | {"shares": result and result.shares, "codebook": codebook and codebook.to_dict()}
            | {"tuning": tuning and tuning.to_dict(), "sweep": sweep and sweep.to_dict()}
            | {"hold": hold and hold.to_dict()}
            | {"reception": got and got.to_dict() | {"confusion": got.confusion}}
        )
        return 0
    _print_summary(row, streams, metadata["start"].get("plan_args"))
    if result or got or told:
        print(f"\n{result or got or told}")
    return 0


def _show_file(held: Any, args: argparse.Namespace) -> int:
    from gm_bluesky.catalog.exchange.result_files import NOUNS

    noun = NOUNS[type(held)]
    if args.json:
        known = {key: getattr(held, key, None) for key in ("uid", "ok", "reason", "shares")}
        print_json({"file": args.run, **known, noun: held.to_dict()})
        return 0
    lines = {"file": args.run, "holds": f"a {noun}", "run": getattr(held, "uid", None)}
    lines |= {"actuator": held.actuator, "readout": held.readout}
    if held.volts_per_turn is not None:
        lines["V2π"] = f"{abs(held.volts_per_turn).mean():.4g} (mean)"
    catalog_options.print_table(pair for pair in lines.items() if pair[1])
    print("", *map(catalog_options.printable, str(held).splitlines()), sep="\n")
    return 0


def _hold(run: Any) -> Any:
    """A hold's result, without its readings if the run has a journal."""
    from gm_bluesky.catalog.playback import exact_documents
    from gm_bluesky.optics.hold import HoldResult
    from gm_bluesky.records import RunRecord

    documents = exact_documents(run, set(run) - {"result"}) or run.documents()
    return HoldResult.from_dict(RunRecord.from_documents(documents).details)


def _sweep(run: Any) -> tuple[Any, str]:
    """A sweep's fit, and that as text."""
    from gm_bluesky.catalog import record_of
    from gm_bluesky.views.sweep_fits import span_note, sweep_fit, swept_names

    if (fit := sweep_fit(record := record_of(run))) is None:
        return None, ""
    names = catalog_options.printable(swept_names(record))
    return fit, f"Sweep of {names}\n{fit}\n{textwrap.fill(span_note(fit), 100)}".strip()


def _print_summary(row: Any, streams: dict[str, int], settings: Any) -> None:
    from gm_bluesky.catalog.times import local_time

    share = "mean fraction" if row["plan_name"] in HOLDS else "worst fraction"
    lines = {
        "run": row["uid"],
        "scan id": row["scan_id"],
        "plan": row["plan_name"],
        "settings": _settings(settings) if isinstance(settings, dict) else None,
        "bench": row["bench"],
        "ports": row["ports"],
        "actuator": row["actuator"],
        "readout": row["readout"],
        "started": f"{local_time(row['time']):%Y-%m-%d %H:%M:%S %Z}",
        "duration": row["duration"] and f"{row['duration']:.1f} s",
        "outcome": row["outcome"] or "not finished",
        "reason": row["reason"],
        share: catalog_options.worst_share(
            row["worst_share"], row["ports"], row["measured"], row["predicted"]
        ),
        "readings": row["readings"],
        "streams": ", ".join(f"{name} ({count})" for name, count in streams.items()),
    }
    shown = [(name, value) for name, value in lines.items() if value not in (None, "")]
    catalog_options.print_table([*shown, *row["md"].items()])


def _settings(settings: dict[str, Any]) -> str:
    """The plan's short arguments. Devices and whole codebooks are left to ``--json``."""
    pairs = (f"{key}={value}" for key, value in settings.items() if value is not None)
    return " ".join(pair for pair in pairs if len(pair) <= 40)
