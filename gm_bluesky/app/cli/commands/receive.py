"""``gm-bluesky receive``: send symbols, and decide each from one reading."""

import argparse
from typing import Any

from gm_bluesky.app.cli import options
from gm_bluesky.app.cli.hints import hint
from gm_bluesky.app.starter import simulated_chip
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    message = parser.add_mutually_exclusive_group()
    message.add_argument(
        "--num",
        type=options.at_least(1),
        metavar="N",
        help="how many random symbols to send (default: 2000)",
    )
    message.add_argument(
        "--symbols",
        type=_ports,
        metavar="PORTS",
        help="send these symbols in place of random ones, such as 1,3,2,4",
    )
    result = parser.add_mutually_exclusive_group()
    result.add_argument(
        "--codebook", help="a run or a codebook file (default: the bench's newest good codebook)"
    )
    result.add_argument(
        "--tuning",
        help="for a bench with a circuit, a run or a tuning file (default: `latest`, the bench's "
        "newest good tuning); without --bench, of the simulated tunable chip",
    )
    parser.add_argument(
        "--attenuation",
        type=options.at_least(0.0),
        metavar="DB",
        help="set a simulated bench's attenuator, which dims the laser but not the dark counts",
    )
    options.add_seed(parser)
    options.add_run_options(parser)


def _ports(text: str) -> list[int]:
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r:.60} is not a list such as 1,3,2,4") from None


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.cli.running import open_session, run_plan, tuning_devices

    args.bench = args.bench or (args.tuning and simulated_chip())
    with open_session(args) as session:
        if args.tuning:
            tuning_devices(session)
        if args.codebook and session.transmitter:
            raise InputError(
                f"The bench {session.bench.name!r} has a circuit, and so no codebook. Leave out "
                "--codebook; --tuning chooses a tuning."
            )
        plan = session.plans.receive_symbols(
            [session.detectors],
            [session.mirrors],
            args.codebook or args.tuning or "latest",
            md=_attenuate(session.bench, args.attenuation),
            **{name: getattr(args, name) for name in ("num", "symbols", "seed", "wait_for_light")},
        )
        got, uid = run_plan(session, plan)
        if args.json:
            arrays = {name: getattr(got, name) for name in ("confusion", "sent", "decided")}
            options.print_json(got.to_dict() | arrays)
        else:
            print(f"{got}\nRun {uid}")
    if not got.ok:
        hint(f"gm-bluesky: the reception is not ok. {got.reason}")
    return 0 if got.ok else 1


def _attenuate(bench: Any, decibels: float | None) -> dict[str, float]:
    """Set the attenuator, and return the metadata that record it."""
    if decibels is None:
        return {}
    if bench.attenuator is None:
        raise InputError(
            f"The bench {bench.name!r} is not simulated, so it has no attenuator to set. Dim its "
            "light yourself, and leave out --attenuation."
        )
    bench.attenuator.put(decibels)
    return {"attenuation_db": decibels}
