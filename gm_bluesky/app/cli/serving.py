"""What the commands that serve Channel Access share."""

import argparse
import ipaddress
import os
import re
import signal
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from gm_bluesky.errors import InputError


def add_address(parser: argparse.ArgumentParser, prefix: str) -> None:
    parser.add_argument(
        "--prefix", default=prefix, help=f"start of each PV name (default: {prefix})"
    )
    parser.add_argument(
        "--interface",
        default="127.0.0.1",
        metavar="ADDRESS",
        help="IPv4 address to listen on (default: 127.0.0.1, this computer only)",
    )


def check_address(args: argparse.Namespace) -> None:
    """Refuse a bad prefix or interface, and keep a loopback server's beacons on loopback."""
    if not re.fullmatch(r"[\w:;<>\[\]{}+-]{0,30}", args.prefix, re.ASCII):
        raise InputError(f"--prefix {args.prefix!r} cannot start a PV name. Give one like GMSIM:")
    try:
        address = ipaddress.IPv4Address(args.interface)
        with socket.socket() as probe:
            probe.bind((args.interface, 0))
    except (ValueError, OSError):
        raise InputError(
            f"--interface {args.interface!r} is not an IPv4 address of this computer."
        ) from None
    if address.is_loopback:
        os.environ["EPICS_CAS_AUTO_BEACON_ADDR_LIST"] = "NO"
        os.environ["EPICS_CAS_BEACON_ADDR_LIST"] = args.interface


def until_interrupted(
    pvs: dict[str, Any], interface: str, loop: Callable[[], Awaitable[None]]
) -> None:
    """Serve until Ctrl-C or SIGTERM."""
    from gm_bluesky.sim.ioc_server import serve

    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # ignored in a background job
    with suppress(KeyboardInterrupt):
        serve(pvs, interface, loop)
