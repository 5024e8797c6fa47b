"""``gm-bluesky check``: test a bench file and its hardware, or a codebook on them."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from gm_bluesky.app.cli import options
from gm_bluesky.app.cli.hints import hint, with_options
from gm_bluesky.errors import GreenMachineError, InputError

if TYPE_CHECKING:
    from gm_bluesky.app.bench.check import Findings

_PICTURES = (".png", ".pdf", ".svg")


def configure(parser: argparse.ArgumentParser) -> None:
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--codebook",
        nargs="?",
        const="latest",
        help="measure every codeword of this run or codebook file again, in place of testing the "
        "hardware (with no value: `latest`, the bench's newest good codebook)",
    )
    kind.add_argument(
        "--move",
        action="store_true",
        help="also move the phase shifters (piezos over their whole range). This measures V2π, "
        "hysteresis, lag and drift, finds a camera's regions, and tries a transmitter's words",
    )
    parser.add_argument(
        "--plot",
        metavar="FILE",
        help="where to draw a camera's regions (default: spots.png, with --move)",
    )
    options.add_bench(parser)
    options.add_catalog(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.bench.build import load_bench
    from gm_bluesky.app.bench.check import Findings, inspect_bench
    from gm_bluesky.app.bench.others import describe_reading
    from gm_bluesky.app.session.names import check_names
    from gm_bluesky.channels.claims import BenchLock
    from gm_bluesky.devices.camera import CameraInputs

    if args.codebook is not None:
        return _check_codebook(args)
    findings = Findings()
    try:
        with load_bench(args.bench, ports=args.ports, unfinished=True) as bench:
            options.announce(bench.name, bench.simulated)
            check_names(bench)
            is_camera = isinstance(bench.detectors.driver, CameraInputs)
            if args.plot:
                _check_plot(args.plot, is_camera)
            with BenchLock(bench.hardware_ids):
                # A camera's old regions may be off its spots, which --move is to find again.
                inspect_bench(bench, findings, detectors=not (is_camera and args.move))
            for name in bench.file.devices:
                findings.notes.append(
                    describe_reading(name, bench.others[name], bench.file.timeout)
                )
            if not args.move and (lacking := bench.file.detectors.unfinished()):
                findings.problems.append(lacking)
            elif args.move and findings.problems:
                findings.notes.append("No phase shifter was moved. Fix the problems first.")
            elif args.move:
                from gm_bluesky.app.bench.moving_check import measure_bench
                from gm_bluesky.app.cli.running import command_session, run_plan

                with command_session(bench, args.catalog, md={"purpose": "check"}) as session:
                    run_plan(session, measure_bench(bench, findings, _tell))
            if findings.picture and (args.plot or args.move):
                _draw(findings, args.plot or "spots.png")
    except GreenMachineError as error:
        findings.problems += [str(error)]
    if args.json:
        told = {key: value for key, value in vars(findings).items() if key != "picture"}
        options.print_json({"ok": not findings.problems} | told)
    elif findings.mirrors:
        print(with_options(str(findings)))
    for problem in findings.problems:
        _tell(f"gm-bluesky: {problem}")
    return 1 if findings.problems else 0


def _check_codebook(args: argparse.Namespace) -> int:
    from gm_bluesky.app.cli.running import command_session, run_plan

    if args.plot:
        raise InputError("--plot draws a camera's regions. Leave it out, or --codebook.")
    with command_session(args.bench, args.catalog, ports=args.ports, progress=True) as session:
        plan = session.plans.check_codebook([session.detectors], [session.mirrors], args.codebook)
        book, uid = run_plan(session, plan)
        if args.json:
            fields = ("ok", "reason", "shares", "calibrated_shares", "measured", "power")
            options.print_json({"uid": uid} | {name: getattr(book, name) for name in fields})
        else:
            print(f"{book}\nRun {uid}")
    if not book.ok:
        _tell(f"gm-bluesky: the codebook is not ok. {book.reason}")
        _tell("Learn it again with: gm-bluesky calibrate")
    return 0 if book.ok else 1


def _check_plot(path: str, is_camera: bool) -> None:
    if not is_camera:
        raise InputError("--plot draws a camera's regions, and this bench has no camera.")
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {path} must end in one of {', '.join(_PICTURES)}.")


def _draw(findings: "Findings", path: str) -> None:
    from gm_bluesky._util.files import replacing
    from gm_bluesky.views.spots import spots_figure

    assert findings.picture
    with replacing(path) as draft:
        spots_figure(*findings.picture, title=findings.bench).savefig(draft)
    findings.notes.append(f"The regions are drawn in {path}.")


def _tell(text: str) -> None:
    sys.stdout.flush()
    hint(text)
