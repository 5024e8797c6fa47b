"""The ``gm-bluesky`` command. Only the chosen command's module is imported."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

import gm_bluesky
from gm_bluesky.app.cli import hints
from gm_bluesky.app.cli.encodings import tolerate_any_text
from gm_bluesky.errors import GreenMachineError

INTERRUPTED = 130  # the shell's status for a program ended by Ctrl-C

# name -> (module in gm_bluesky.app.cli.commands, one line of help)
COMMANDS = {
    "calibrate": ("calibrate", "learn the codebook of a bench"),
    "tune": ("tune", "tune the phase shifters inside a receiver to a transmitter's code"),
    "sweep": ("sweep", "sweep phase shifters and fit the fringes"),
    "apply": ("apply", "move the phase shifters to a codeword or a tuning, and leave them there"),
    "hold": ("hold", "keep a codeword or a tuning locked against drift"),
    "receive": ("receive", "send symbols, and measure the error rate and the bits per photon"),
    "serve": ("serve", "run the phase lock as an EPICS IOC"),
    "monitor": ("monitor", "serve a live page of what the catalog is recording"),
    "shell": ("shell", "open IPython with the bench, the plans and the catalog"),
    "queue": ("queue", "run plans unattended on bluesky-queueserver"),
    "runs": ("runs", "list and search the stored runs"),
    "show": ("show", "print one run"),
    "history": ("history", "follow a bench's codebooks over time"),
    "drift": ("drift", "compare the codebooks of two runs"),
    "replay": ("replay", "play a stored run again"),
    "fit": ("fit", "fit a transfer matrix to a run or a file"),
    "plot": ("plot", "draw a run"),
    "report": ("report", "write a run's report as one HTML file"),
    "export": ("export", "write a run or its codebook to a file"),
    "import": ("import_", "add exported runs to the catalog"),
    "rebuild": ("rebuild", "rebuild the catalog from its journal"),
    "sync": ("sync", "send waiting runs to the catalog"),
    "register": ("register", "name the catalog for plain databroker"),
    "init": ("init", "copy the starter files into a folder"),
    "check": ("check", "test a bench file and its hardware, or a codebook on them"),
    "ioc": ("ioc", "serve the simulated bench over EPICS Channel Access"),
    "instrument": ("instrument", "serve the simulated bench as SCPI and serial instruments"),
    "paper": ("paper", "run the paper's experiments on the simulated bench"),
}


def build_parser(command: str | None = None) -> argparse.ArgumentParser:
    """Return the parser of all commands, with the options of `command` alone."""
    parser = argparse.ArgumentParser(
        prog="gm-bluesky",
        description="Calibrate a Green Machine optical receiver, and lock its phases.",
        epilog="Start with `gm-bluesky calibrate`: it needs no hardware. "
        "`gm-bluesky COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, (module_name, summary) in COMMANDS.items():
        sub = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if name == command:
            module = import_module(f"gm_bluesky.app.cli.commands.{module_name}")
            module.configure(sub)
            sub.set_defaults(run_command=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if argv is None:
        # Importing makes a million objects, and collecting among them takes an eighth of its time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)  # or Python spends seconds collecting the stack's modules
        warnings.formatwarning = _warning_line
    tolerate_any_text()
    before = hints.typed.set({})
    try:
        status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
    except BrokenPipeError:  # the reader left, as `head` does
        _drop_output()
        return 1
    except (GreenMachineError, OSError) as error:
        print(f"gm-bluesky: {hints.with_options(str(error))}", file=sys.stderr)
        try:
            sys.stdout.flush()
        except OSError:  # it goes to a full disk
            _drop_output()
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"\ngm-bluesky: {str(interrupt) or 'interrupted'}", file=sys.stderr)
        return INTERRUPTED
    finally:
        hints.typed.reset(before)
    return status


def _warning_line(message: Warning | str, *_: object, **__: object) -> str:
    """A command's user has no use for the line of code that warned."""
    return f"Warning: {hints.with_options(str(message))}\n"


def _drop_output() -> None:
    """Or Python would complain again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _dispatch(argv: list[str]) -> int:
    parser = build_parser(argv[0] if argv else None)
    args, rest = parser.parse_known_args(argv)
    if "arguments" in args and not any(word.startswith("--") for word in rest):
        args.arguments += rest  # argparse ends a list of positionals at the first option
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if args.version:
        print(f"gm-bluesky {gm_bluesky.__version__}")
        return 0
    if "run_command" not in args:
        parser.print_help(sys.stderr)
        return 2
    hints.typed.set(dict(vars(args)))
    return int(args.run_command(args))
