"""``gm-bluesky apply``: move the phase shifters to a codeword or a tuning, and leave them there."""

import argparse

from gm_bluesky.app.cli import options
from gm_bluesky.app.starter import simulated_chip
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=options.at_least(1), metavar="N", help="the port to light")
    parser.add_argument(
        "--codebook",
        help="a run or a codebook file (default: `latest`, the bench's newest good codebook)",
    )
    parser.add_argument(
        "--tuning",
        help="for a bench with a circuit, a run or a tuning file (default: `latest`, the bench's "
        "newest good tuning); without --bench, of the simulated tunable chip",
    )
    options.add_bench(parser)
    options.add_catalog(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.cli.running import command_session, run_plan, tuning_devices

    bench = args.bench or (args.tuning and simulated_chip())
    with command_session(bench, args.catalog, ports=args.ports) as session:
        if args.tuning or session.transmitter:
            shifters = tuning_devices(session)[1]
            if args.port or args.codebook:
                raise InputError(
                    f"The bench {session.bench.name!r} has a circuit, whose tuning serves every "
                    "port at once. Leave out --port and --codebook; --tuning chooses a tuning."
                )
            what, plan = "the tuning", session.plans.apply_tuning(shifters, args.tuning or "latest")
        elif args.port:
            what, book = f"the codeword of port {args.port}", args.codebook or "latest"
            plan = session.plans.apply_codeword([session.mirrors], book, args.port)
        else:
            raise InputError(f"Give the port to light: --port 1 to {session.detectors.size}.")
        run_plan(session, plan)
        if args.json:
            options.print_json({"port": args.port, "volts": session.mirrors.position})
        else:
            print(f"Applied {what}. The phase shifters stay there, with no lock against drift.")
    return 0
