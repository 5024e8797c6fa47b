"""``gm-bluesky serve``: run the phase lock as an EPICS IOC."""

import argparse
import signal

from gm_bluesky.app.cli import options, serving


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    options.add_catalog(parser)
    serving.add_address(parser, "GMLOCK:")
    parser.add_argument(
        "--port", type=options.at_least(1), help="lock this port at once (default: none)"
    )
    parser.add_argument(
        "--period",
        type=options.duration,
        metavar="TIME",
        help="time between the lock's readings (default: 0.1 s, or none with [burst])",
    )


def run(args: argparse.Namespace) -> int:
    serving.check_address(args)

    from gm_bluesky.app.cli.running import command_session
    from gm_bluesky.app.endings import end_plan, handling
    from gm_bluesky.app.phase_lock.ioc import LockIOC

    with command_session(args.bench, args.catalog, ports=args.ports) as session:
        session.RE.msg_hook = None  # The lock drives the bench before any plan does.
        options.announce(session.bench.name, session.bench.simulated)
        if args.period is not None:
            session.lock.period = args.period
        if args.port:
            session.lock.port.put(args.port)
        session.RE.context_managers = []  # Its plans run in a thread, which takes no signals.
        ioc = LockIOC(session.bench, session.lock, session.RE, session.plans, args.prefix)

        async def announce_and_run() -> None:
            kind = "simulated bench" if session.bench.simulated else "bench"
            print(
                f"Serving the phase lock of the {kind} {session.bench.name!r} "
                f"({args.prefix}Port ...) on {args.interface}. Ctrl-C parks and stops it.",
                flush=True,
            )
            await ioc.run()

        try:
            serving.until_interrupted(ioc.pvs, args.interface, announce_and_run)
        finally:
            with handling(dict.fromkeys([signal.SIGINT, signal.SIGTERM], lambda *_: None)):
                session.lock.close()
                end_plan(session.RE, "interrupted")
    return 0
