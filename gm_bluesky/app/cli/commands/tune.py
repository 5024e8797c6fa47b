"""``gm-bluesky tune``: tune the phase shifters inside a receiver to its transmitter's code."""

import argparse

from gm_bluesky.app.cli import options
from gm_bluesky.app.cli.hints import hint
from gm_bluesky.app.starter import simulated_chip
from gm_bluesky.search.options import RANGES

_ARGUMENTS = ("previous", "volts_per_turn", "actuator", "readout", "verify", "seed")
_FIELDS = ("ok", "reason", "readings", "ports", "shares", "measured", "volts", "volts_per_turn")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--previous",
        metavar="TUNING",
        help="start from an earlier tuning: `latest`, a run or a tuning file",
    )
    parser.add_argument(
        "--volts-per-turn",
        type=float,
        metavar="V",
        help="V2π, the volts that shift a phase by 2π: 2Vπ for a piezo, √2 Vπ for a heater "
        "(default: the bench's)",
    )
    options.add_kinds(parser)
    parser.add_argument(
        "--verify",
        type=options.at_least(RANGES["verify"][0]),
        metavar="K",
        help="measure only K words, and predict the others' power fractions (default: all)",
    )
    options.add_seed(parser)
    options.add_run_options(parser, "the simulated tunable chip")


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.cli.running import open_session, run_plan, tuning_devices

    is_default, args.bench = not args.bench, args.bench or simulated_chip()
    with open_session(args) as session:
        plan = session.plans.tune_circuit(
            *tuning_devices(session),
            **{name: getattr(args, name) for name in (*_ARGUMENTS, "wait_for_light")},
        )
        tuning, uid = run_plan(session, plan)
        if args.json:
            fields = (*_FIELDS, "splitting", "actuator", "readout", "note")
            options.print_json({"uid": uid} | {name: getattr(tuning, name) for name in fields})
        else:
            print(f"{tuning}\nRun {uid}")
            if is_default and tuning.ok:  # `hold` alone is for the standard bench
                hint("Lock it with: gm-bluesky hold --tuning latest")
    if not tuning.ok:
        hint(f"gm-bluesky: the tuning is not ok. {tuning.reason}")
    return 0 if tuning.ok else 1
