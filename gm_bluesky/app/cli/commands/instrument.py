"""``gm-bluesky instrument``: serve the simulated bench as SCPI and serial instruments."""

import argparse
import itertools
import signal
import time
from contextlib import ExitStack, suppress

from gm_bluesky._util.wording import aligned
from gm_bluesky.app.cli import options

_MOST_SEPARATE = 16  # a larger bench has only the instrument with all channels


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument(
        "--tcp-port",
        type=options.at_least(0),
        default=5025,
        metavar="PORT",
        help="the first instrument's port on 127.0.0.1; the others follow it "
        "(default: 5025; 0 for any free ones)",
    )
    parser.add_argument(
        "--serial", action="store_true", help="put the piezo controllers on pseudo-terminals"
    )
    parser.add_argument(
        "--mishap",
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="give the instruments a fault, such as pause=0.02 or autorange; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.bench.source import load_simulator
    from gm_bluesky.sim.instrument_ports import Port, SerialPort, SocketPort
    from gm_bluesky.sim.instruments import Instrument, Meter, PiezoController, Rack, Source
    from gm_bluesky.sim.mishaps import read_mishaps

    timing = {} if args.bench else {"settling_time": 0.02, "reading_time": 0.03}
    bench = load_simulator(args.bench, ports=args.ports, real_time=True, **timing)
    rack = Rack(bench, read_mishaps(args.mishap))
    instruments: list[Instrument] = [Source(rack)]
    if max(bench.mirrors, bench.ports) <= _MOST_SEPARATE:
        instruments += [PiezoController(rack, first) for first in range(0, bench.mirrors, 3)]
        instruments += [Meter(rack, index) for index in range(bench.ports)]

    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # ignored in a background job
    numbers = itertools.count(args.tcp_port, 1 if args.tcp_port else 0)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        ports: list[Port] = []
        for instrument, number in zip(instruments, numbers, strict=False):
            serial = args.serial and isinstance(instrument, PiezoController)
            port = SerialPort(instrument) if serial else SocketPort(instrument, number)
            ports.append(stack.enter_context(port))
        print(aligned([[port.resource, port.instrument.title] for port in ports]))
        print(
            f"Serving {bench.mirrors} phase shifters and {bench.ports} ports. Ctrl-C stops it.",
            flush=True,
        )
        while True:
            time.sleep(3600)
    return 0
