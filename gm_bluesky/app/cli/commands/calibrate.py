"""``gm-bluesky calibrate``: learn the codebook of a bench."""

import argparse

from gm_bluesky.app.cli import options
from gm_bluesky.app.cli.hints import hint
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.search.methods import METHODS
from gm_bluesky.search.options import RANGES, LearnOptions

_ARGUMENTS = (*LearnOptions.names(), "previous", "actuator", "readout", "wait_for_light")


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_choice(parser, "method", METHODS, LearnOptions.method)
    parser.set_defaults(method=LearnOptions.method)
    parser.add_argument(
        "--previous",
        metavar="CODEBOOK",
        help="start from an earlier codebook: `latest`, a run or a codebook file",
    )
    parser.add_argument(
        "--volts-per-turn",
        type=float,
        metavar="V",
        help="V2π, the volts that shift a phase by 2π: 2Vπ for a piezo, √2 Vπ for a heater "
        "(default: the bench's, else measured)",
    )
    options.add_kinds(parser)
    options.add_choice(parser, "approach", APPROACHES, f"the bench's, else {LearnOptions.approach}")
    options.add_wiring(parser, "the bench's")
    parser.add_argument(
        "--verify",
        type=options.at_least(RANGES["verify"][0]),
        metavar="K",
        help="measure only K codewords, and predict the others' power fractions (default: all)",
    )
    options.add_seed(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.cli.running import open_session, run_plan
    from gm_bluesky.optics.wiring import wiring_text

    wiring = options.read_wiring(args.wiring)
    with open_session(args) as session:
        plan = session.plans.learn_codebook(
            [session.detectors],
            [session.mirrors],
            **{name: getattr(args, name) for name in _ARGUMENTS if name in args}
            | {"wiring": wiring},
        )
        codebook, uid = run_plan(session, plan)
        if args.json:
            fields = ["ok", "reason", "method", "readings", "shares", "volts", "measured"]
            fields += ["share_errors", "actuator", "readout", "approach", "wiring", "note", "power"]
            fields += ["best_shares"]
            options.print_json({"uid": uid} | {name: getattr(codebook, name) for name in fields})
        else:
            print(codebook)
            if codebook.wiring and codebook.wiring != (wiring or session.bench.wiring):
                print(f"Its port mapping, for the bench file:\n{wiring_text(codebook.wiring)}")
            print(f"Run {uid}")
    if not codebook.ok:
        hint(f"gm-bluesky: the codebook is not ok. {codebook.reason}")
    return 0 if codebook.ok else 1
