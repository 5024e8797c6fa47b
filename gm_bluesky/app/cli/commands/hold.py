"""``gm-bluesky hold``: keep a codeword or a tuning locked against drift."""

import argparse
import json
import math
import sys
from functools import partial
from typing import Any

from gm_bluesky.app.cli import options
from gm_bluesky.app.cli.hints import hint
from gm_bluesky.app.defaults import HOLD_PERIOD, LONG_HOLD, hold_period
from gm_bluesky.app.starter import simulated_chip
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port", type=options.at_least(1), help="the port to keep lit (default: 1)"
    )
    parser.add_argument(
        "--codebook",
        metavar="CODEBOOK",
        help="a run or a codebook file (default: `latest`, the bench's newest good codebook)",
    )
    parser.add_argument(
        "--tuning",
        metavar="TUNING",
        help="for a bench with a circuit, a run or a tuning file (default: `latest`, the bench's "
        "newest good tuning); without --bench, of the simulated tunable chip",
    )
    parser.add_argument(
        "--duration",
        type=options.duration,
        metavar="TIME",
        help="how long to keep the lock, such as 90, 20m or 8h (default: until Ctrl-C)",
    )
    parser.add_argument(
        "--num", type=options.at_least(1), metavar="N", help="stop after this many readings"
    )
    parser.add_argument(
        "--period",
        type=options.duration,
        metavar="TIME",
        help=f"time between readings (default: {HOLD_PERIOD} s, or none with --num, "
        "--store-every or [burst])",
    )
    parser.add_argument(
        "--store-every",
        type=options.at_least(1),
        default=1,
        metavar="N",
        help="store one mean for every N readings (default: 1, which stores each reading)",
    )
    options.add_seed(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.cli.running import open_session

    args.bench = args.bench or (args.tuning and simulated_chip())
    with open_session(args) as session:
        bursts, averaged = session.bench.burst is not None, args.store_every > 1
        period = hold_period(args.period, args.num or averaged or bursts)
        long = not args.num and (args.duration or math.inf) > LONG_HOLD
        if bursts and long and not (period or averaged):
            print(
                "Every reading is stored, which in bursts takes gigabytes an hour. For a long "
                "lock, give --store-every 1000.",
                file=sys.stderr,
            )
        plan = _plan(session, args)(
            num=args.num,
            duration=args.duration,
            period=period,
            store_every=args.store_every,
            seed=args.seed,
            wait_for_light=args.wait_for_light,
        )
        held = _run_and_tell(session, plan, args)
    if not held.ok:
        hint(f"gm-bluesky: the phase lock is not ok. {held.reason}")
    return 0 if held.ok else 1


def _plan(session: Any, args: argparse.Namespace) -> Any:
    """The plan that holds this kind of bench, with what it is to hold."""
    from gm_bluesky.app.cli.running import tuning_devices

    if not (args.tuning or session.transmitter):
        args.port = args.port or 1
        devices = [session.detectors], [session.mirrors]
        return partial(session.plans.hold_codeword, *devices, args.codebook or "latest", args.port)
    plan = partial(session.plans.hold_tuning, *tuning_devices(session), args.tuning or "latest")
    if args.port or args.codebook:
        raise InputError(
            f"The bench {session.bench.name!r} has a circuit, whose tuning locks every port at "
            "once. Leave out --port and --codebook; --tuning chooses a tuning."
        )
    return plan


def _run_and_tell(session: Any, plan: Any, args: argparse.Namespace) -> Any:
    """Ctrl-C is the usual end of a hold, so the result is printed then too."""
    from gm_bluesky.app.cli.running import run_plan
    from gm_bluesky.search import HoldResult

    runs: dict[str, str] = {}  # by the descriptor of their result
    results: list[tuple[dict[str, Any], str]] = []

    def keep(name: str, doc: Any) -> None:
        if name == "descriptor" and doc["name"] == "result":
            runs[doc["uid"]] = doc["run_start"]
        elif name == "event" and doc["descriptor"] in runs:
            results.append((json.loads(doc["data"]["details"]), runs[doc["descriptor"]]))

    session.RE.subscribe(keep)
    try:
        return run_plan(session, plan)[0]
    finally:
        for held, uid in results:
            if args.json:
                options.print_json({"uid": uid, "port": args.port} | held)
            else:
                print(f"{HoldResult.from_dict(held)}\nRun {uid}")
