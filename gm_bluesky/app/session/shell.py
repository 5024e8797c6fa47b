"""What a session adds to IPython: readable results and errors, tables, magics and a banner."""

import sys
from dataclasses import is_dataclass
from functools import partial
from types import GeneratorType
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from bluesky.callbacks import LiveTable
from bluesky.magics import BlueskyMagics, get_labeled_devices
from bluesky.run_engine import RunEngineResult
from bluesky.utils import FailedStatus, RunEngineInterrupted
from event_model import RunRouter

from gm_bluesky import catalog
from gm_bluesky._util.wording import aligned
from gm_bluesky.app.session.start import Session
from gm_bluesky.devices.actuators import ActuatorBank
from gm_bluesky.errors import GreenMachineError
from gm_bluesky.optics.receiver import Receiver
from gm_bluesky.views import figures
from gm_bluesky.views.screens import show_at_the_prompt

_CIRCUIT_BANNER = """\
Receiver on the {kind} {bench!r}: {ports} ports, {mirrors} phase shifters inside. Things to try:

  RE(tune_circuit([detectors], [shifters], transmitter))
  RE(apply_tuning([shifters], "latest"))
  RE(hold_tuning([detectors], [shifters], transmitter, "latest", duration=10))
  RE(list_scan([detectors], transmitter, [1, 2]))
  circuit.elements
  %wa    %mov shifters.m1 {middle:g}    %ct

Ctrl-C pauses a plan; then RE.resume() or RE.abort(). For help: tune_circuit?"""
_BANNER = """\
Green Machine on the {kind} {bench!r}: {ports} ports, {mirrors} phase shifters. Things to try:

  RE(learn_codebook([detectors], [mirrors]))
  RE(apply_codeword([mirrors], "latest", port=1))
  RE(hold_codeword([detectors], [mirrors], "latest", port=1, duration=10))
  RE(phase_sweep([detectors], [mirrors.m1], {low:g}, {high:g}, 101, back=True))
  cat[-1].primary.read()
  plot_run(find_run(cat))
  %wa    %mov mirrors.m1 {middle:g}    %ct

Ctrl-C pauses a plan; then RE.resume() or RE.abort(). For help: learn_codebook?"""


def _add_magics(shell: Any) -> None:
    """Bluesky's %wa, %mov, %movr and %ct. Its own %wa would print a large bank as one array."""
    stock: Any = BlueskyMagics(shell)
    shell.register_magics(stock)

    def wa(line: str) -> None:
        """Where all: list the positions of the devices, or of those with the labels given."""
        labelled = get_labeled_devices(shell.user_ns)
        for label in line.split() or labelled:
            devices = labelled.get(label, [])
            if not devices or not all(isinstance(bank, ActuatorBank) for _, bank in devices):
                stock.wa(label)
                continue
            rows = [["  Positioner", "Value", "Low Limit", "High Limit"]]
            for name, bank in {id(bank): (name, bank) for name, bank in devices}.values():
                for member, position in zip(bank.members, bank.position, strict=True):
                    limits = [f"{limit:g}" for limit in getattr(member, "limits", ())] or ["", ""]
                    rows.append([f"  {name}.{member.attr_name}", f"{position:.6g}", *limits])
            print(f"{label}\n{aligned(rows)}\n")

    shell.register_magic_function(wa)


def equip_ipython(shell: Any, session: Session) -> None:
    """Set an IPython shell up for a session, and print the banner."""
    tools = {name: getattr(home, name) for home in (figures, catalog) for name in home.__all__}
    for name, tool in (tools | {"plt": plt, "Receiver": Receiver}).items():
        shell.user_ns.setdefault(name, tool)  # The bench file's own names come first.
    _add_magics(shell)
    show_at_the_prompt(shell)
    session.RE.subscribe(RunRouter([_stock_table]))
    formatter = shell.display_formatter.formatters["text/plain"]
    formatter.for_type(RunEngineResult, _show_result)
    formatter.for_type(GeneratorType, partial(_show_generator, set(vars(session.plans))))
    shell.set_custom_exc((GreenMachineError, RunEngineInterrupted, FailedStatus), _show_error)
    low, high = session.mirrors.m1.limits
    banner = (_CIRCUIT_BANNER if session.bench.circuit else _BANNER).format(
        kind="simulated bench" if session.bench.simulated else "real bench",
        bench=session.bench.name,
        ports=session.detectors.size,
        mirrors=session.mirrors.size,
        low=low,
        high=high,
        middle=(low + high) / 2,
    )
    print(banner, file=sys.stderr)
    if own := [*session.bench.file.devices, *session.bench.plans]:
        print(f"From the bench file: {', '.join(own)}", file=sys.stderr)


def _stock_table(_: str, start: Any) -> tuple[list[Any], list[Any]]:
    """Print the readings of `count`, `scan` and the like, which get no progress bar."""
    if "gm" in start:
        return [], []
    shown = {
        "detectors": [f"detectors_pd{port}" for port in range(1, 9)],  # and not their array
        "lock": ["lock_port", "lock_locked", "lock_share"],
    }
    fields = [*start.get("motors", ()), *start.get("detectors", ())]
    fields = [name for field in fields for name in shown.get(field, [field])]
    return [LiveTable(fields)], []


def _show_error(_shell: Any, kind: type, error: Exception, traceback: Any, **_: Any) -> None:
    """Print only the message of an error that is meant for the user. %tb shows the rest."""
    sys.last_type, sys.last_value, sys.last_traceback = kind, error, traceback
    cause = (error.__cause__ or error) if isinstance(error, FailedStatus) else error
    print(f"{type(cause).__name__}: {cause}", file=sys.stderr)


def _show_generator(plans: set[str], generator: Any, printer: Any, _cycle: bool) -> None:
    hint = f"  Nothing has run yet: write RE({generator.__name__}(...))."
    printer.text(repr(generator) + hint * (generator.__name__ in plans))


def _show_result(result: RunEngineResult, printer: Any, _cycle: bool) -> None:
    """Show a plan's value and its runs, in place of the whole record."""
    value = result.plan_result
    # Stock plans return their run's uid, and stubs their status objects.
    shown = is_dataclass(value) or isinstance(value, np.ndarray)
    lines = [repr(value)] if shown else []
    lines += [f"Run {uid}" for uid in result.run_start_uids]
    printer.text("\n".join(lines) or "Done")
