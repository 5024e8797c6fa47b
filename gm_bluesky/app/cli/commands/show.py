"""``gm-bluesky show``: summarise one run."""

import argparse
from typing import Any

from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.app.defaults import HOLDS


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_run(parser)
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import record_of, stored_codebook, stored_tuning
    from gm_bluesky.catalog.query import metadata_of, run_row, tuned_words

    found = catalog_options.open_run(args, running=True)
    metadata = metadata_of(found)
    row: Any = run_row(metadata)
    summary, stop = metadata.get("summary") or {}, metadata.get("stop") or {}
    streams = summary.get("streams", stop.get("num_events", {}))
    codebook = stored_codebook(found) if summary.get("has_codebook") else None
    tuning = stored_tuning(found) if tuned_words(metadata) else None
    result = codebook or tuning
    got = record_of(found).reception if streams.get("symbols") else None
    if args.json:
        print_json(
            row
            | {"streams": streams, "start": metadata["start"], "stop": stop or None}
            | {"shares": result and result.shares, "codebook": codebook and codebook.to_dict()}
            | {"tuning": tuning and tuning.to_dict()}
            | {"reception": got and got.to_dict() | {"confusion": got.confusion}}
        )
        return 0
    _print_summary(row, streams, metadata["start"].get("plan_args"))
    if result or got:
        print(f"\n{result or got}")
    return 0


def _print_summary(row: Any, streams: dict[str, int], settings: Any) -> None:
    from gm_bluesky.catalog.times import local_time

    share = "mean share" if row["plan_name"] in HOLDS else "worst share"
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
