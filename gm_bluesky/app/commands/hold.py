"""``gm-bluesky hold``: keep the light in one port against drift."""

import argparse
import sys

from gm_bluesky.app import options

_PERIOD = 0.1  # seconds; keeps an open-ended hold from filling the disk


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port", type=options.at_least(1), default=1, help="the port to keep lit (default: 1)"
    )
    parser.add_argument(
        "--codebook",
        default="latest",
        metavar="RUN",
        help="a run or a codebook file (default: `latest`, the bench's newest good codebook)",
    )
    parser.add_argument(
        "--duration",
        type=options.duration,
        metavar="TIME",
        help="how long to hold, such as 90, 20m or 8h (default: until Ctrl-C)",
    )
    parser.add_argument(
        "--num", type=options.at_least(1), metavar="N", help="stop after this many readings"
    )
    parser.add_argument(
        "--period",
        type=options.duration,
        metavar="TIME",
        help=f"time between readings (default: {_PERIOD} s, or none with --num)",
    )
    options.add_seed(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.running import open_session, run_plan

    default_period = 0.0 if args.num else _PERIOD
    with open_session(args) as session:
        plan = session.plans.hold_codeword(
            [session.detectors],
            [session.mirrors],
            args.codebook,
            args.port,
            num=args.num,
            duration=args.duration,
            period=default_period if args.period is None else args.period,
            seed=args.seed,
            wait_for_light=args.wait_for_light,
        )
        held, uid = run_plan(session, plan)
        if args.json:
            fields = ("ok", "reason", "readings", "mean_share", "share", "relocks", "unwinds")
            summary = {name: getattr(held, name) for name in (*fields, "volts")}
            options.print_json({"uid": uid, "port": args.port} | summary)
        else:
            print(
                f"Held port {args.port} for {held.readings} readings: mean share "
                f"{100 * held.mean_share:.1f} %, {100 * held.share:.1f} % at the end.\n"
                f"Relocks: {held.relocks}. Steps back by a turn: {held.unwinds}.\nRun {uid}"
            )
    if not held.ok:
        print(f"gm-bluesky: the hold is not ok. {held.reason}", file=sys.stderr)
    return 0 if held.ok else 1
