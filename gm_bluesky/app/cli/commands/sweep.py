"""``gm-bluesky sweep``: sweep phase shifters and fit the fringes."""

import argparse
import textwrap
from typing import Any

from gm_bluesky.app.cli import options
from gm_bluesky.app.cli.hints import hint
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS

_HEATED_TURNS = 1.2


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mirror",
        type=options.at_least(1),
        nargs="+",
        action="extend",
        metavar="N",
        help="the phase shifter to sweep, or several to sweep together (default: 1)",
    )
    parser.add_argument("--start", type=float, metavar="V", help="default: the low limit")
    parser.add_argument(
        "--stop",
        type=float,
        metavar="V",
        help="default: the high limit, or the volts for about 2π for a heater",
    )
    parser.add_argument(
        "--num",
        type=options.at_least(2),
        default=101,
        metavar="N",
        help="points each way (default: 101)",
    )
    parser.add_argument(
        "--back",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="also sweep back, which measures the hysteresis",
    )
    options.add_kinds(parser)
    options.add_run_options(parser)


def _ends(
    session: Any, args: argparse.Namespace, numbers: list[int], low: float, high: float
) -> tuple[float, float]:
    """Heaters are spared their limit, where it is known how far a turn is."""
    import numpy as np

    bench = session.bench
    actuator = ACTUATORS[args.actuator or bench.mirrors.actuator]
    if actuator.heats:
        low = max(low, 0.0)
        if bench.volts_per_turn is not None:
            turn = np.abs(np.broadcast_to(bench.volts_per_turn, bench.mirrors.size))
            far = actuator.shifted(np.array(low), _HEATED_TURNS, turn[np.array(numbers) - 1])
            high = min(high, float(far.max()))
    return low if args.start is None else args.start, high if args.stop is None else args.stop


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.cli.running import open_session, run_plan
    from gm_bluesky.records.outcomes import NO_FRINGE
    from gm_bluesky.views.sweep_fits import span_note

    with open_session(args) as session:
        members = session.mirrors.members
        numbers = sorted(set(args.mirror or [1]))
        if numbers[-1] > len(members):
            raise InputError(
                f"There is no phase shifter {numbers[-1]}: choose 1 to {len(members)}."
            )
        mirrors = [members[number - 1] for number in numbers]
        lows, highs = zip(*(mirror.limits for mirror in mirrors), strict=True)
        start, stop = _ends(session, args, numbers, max(lows), min(highs))
        plan = session.plans.phase_sweep(
            [session.detectors],
            mirrors,
            start,
            stop,
            args.num,
            back=args.back,
            actuator=args.actuator,
            readout=args.readout,
            wait_for_light=args.wait_for_light,
        )
        fit, uid = run_plan(session, plan)
        if args.json:
            figures = fit.to_dict() if fit else {}
            options.print_json({"uid": uid, "ok": bool(fit), "mirrors": numbers} | figures)
        else:
            told = [str(fit), textwrap.fill(span_note(fit), 100)] if fit else []
            print(*filter(None, told), f"Run {uid}", sep="\n")
    if fit is None:
        hint(f"gm-bluesky: {NO_FRINGE}")
    return 0 if fit else 1
