"""``gm-bluesky ioc``: serve the simulated bench over Channel Access."""

import argparse

from gm_bluesky.app.cli import options, serving

_UPDATES_PER_SECOND = 160  # leaves a server and a client in Python time for their other work
# Habits of real instruments, each as the settings of the IOC that bring it about.
MISHAPS: dict[str, dict[str, float]] = {
    "camera-as-booted": {
        "image1:EnableCallbacks": 0,
        "cam1:ArrayCallbacks": 0,
        "cam1:ImageMode": 2,
    },
    "camera-external-trigger": {"cam1:TriggerMode": 1},
    "camera-signed": {"cam1:Gain": 16},
    "camera-stale": {"cam1:Queue": 2},
    "quadem-plugin-off": {"EM1:Current1:EnableCallbacks": 0},
    "quadem-railed": {"EM1:Current1:FullScale": 1e-8},
    "motor-closed-loop": {"m1.OMSL": 1},
    "motor-deadband": {"m1.RDBD": 0.25},
    "motor-limit-switch": {"m1:HighSwitch": 60},
    "positioner-early": {"P:Habit": 1},
    "positioner-inverted": {"P:Habit": 2},
    "positioner-late-pulse": {"P:Habit": 3},
    "positioner-no-pulse": {"P:Habit": 4},
}


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    serving.add_address(parser, "GMSIM:")
    parser.add_argument(
        "--scan-period",
        type=options.at_least(0.005),
        metavar="SECONDS",
        help="time between updates of the scanned photodiodes "
        "(default: 0.1, and longer above 16 ports)",
    )
    parser.add_argument(
        "--mishap",
        action="append",
        default=[],
        choices=list(MISHAPS),
        metavar="NAME",
        help=f"simulate a fault of real instruments; may be repeated: {', '.join(MISHAPS)}",
    )


def run(args: argparse.Namespace) -> int:
    serving.check_address(args)

    from gm_bluesky.app.bench.source import load_simulator
    from gm_bluesky.sim.ioc import BenchIOC

    piezos = {} if args.bench else {"settling_time": 0.02}
    bench = load_simulator(args.bench, ports=args.ports, real_time=True, **piezos)
    scan_period = args.scan_period or max(0.1, bench.ports / _UPDATES_PER_SECOND)
    ioc = BenchIOC(bench, prefix=args.prefix, scan_period=scan_period)

    async def announce_and_run() -> None:
        for name in args.mishap:
            await ioc.change(MISHAPS[name])
        print(
            f"Serving {bench.mirrors} phase shifters ({args.prefix}M1:V ...) and {bench.ports} "
            f"photodiodes ({args.prefix}PD1 ...) on {args.interface}. Ctrl-C stops it.",
            flush=True,
        )
        await ioc.run()

    serving.until_interrupted(ioc.pvs, args.interface, announce_and_run)
    return 0
