"""The session's plans as a queueserver offers them: typed for JSON, and with ranges.

The descriptions that a queue GUI shows are those in the plans' docstrings.
"""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

from bluesky.utils import FailedStatus, MsgGenerator, RunEngineControlException
from bluesky_queueserver import parameter_annotation_decorator

from gm_bluesky._util.choices import Choice, described
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.defaults import HOLD_PERIOD, HOLDS, LONG_HOLD, PATIENCE, hold_period
from gm_bluesky.app.session.plans import Plan
from gm_bluesky.devices import HardwareError
from gm_bluesky.errors import GreenMachineError
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.records.outcomes import fault
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.search.methods import METHODS
from gm_bluesky.search.options import RANGES


class NotOkError(GreenMachineError):
    """A plan ran to its end, but its result is not one that later items may rely on."""


def for_queue(plan: Plan, bench: Bench) -> Plan:
    """Annotate a plan, and make a result that is not ok a failure, the only verdict of a queue."""

    @functools.wraps(plan)
    def judged(*args: Any, **kwargs: Any) -> MsgGenerator[Any]:
        if plan.__name__ in HOLDS:
            duration = kwargs.get("duration")
            short = bench.burst and isinstance(duration, int | float) and duration <= LONG_HOLD
            bounded = kwargs.get("num") or kwargs.get("store_every", 1) != 1 or short
            kwargs["period"] = hold_period(kwargs.get("period"), bounded)
        result = yield from plan(*args, **kwargs)
        if (reason := fault(plan.__name__, result)) is not None:
            raise NotOkError(f"The result is not ok. {reason}")
        return result

    known = _parameters(bench) | _EXCEPTIONS.get(plan.__name__, {})
    own = {name: known[name] for name in inspect.signature(plan).parameters if name in known}
    annotated: Plan = parameter_annotation_decorator({"parameters": own})(judged)
    return annotated


def name_device_faults(plan: MsgGenerator[Any]) -> MsgGenerator[Any]:
    """A preprocessor that fails a plan with a device's own error, which names the PV.

    The queue's history keeps only an error's text. That of a FailedStatus gives no cause, and none
    has the note that the mirrors were not parked.
    """
    try:
        return (yield from plan)
    except RunEngineControlException:
        raise
    except Exception as error:
        cause = (isinstance(error, FailedStatus) and error.__cause__) or error
        if notes := getattr(error, "__notes__", []):
            raise HardwareError("\n".join([str(cause), *notes])) from cause
        if cause is error:
            raise
        raise cause from None


def _parameters(bench: Bench) -> dict[str, dict[str, Any]]:
    low, high = bench.mirrors.limits
    volts = {"min": float(low.min()), "max": float(high.max())}
    return {
        "detectors": {"annotation": "list[__READABLE__] | __READABLE__"},
        "mirrors": {"annotation": "list[__MOVABLE__] | __MOVABLE__"},
        "shutters": {"annotation": "list[__MOVABLE__] | __MOVABLE__"},
        "shifters": {"annotation": "list[__MOVABLE__] | __MOVABLE__"},
        "transmitter": {"annotation": "__MOVABLE__"},
        "circuit": {
            "annotation": "dict | None",
            "description": "By default the bench's. Its waveguides and its elements.",
        },
        "code": {
            "annotation": "str | list | dict | None",
            "description": 'By default the bench\'s. "hadamard", a row of numbers for each word, '
            'or such rows under "real" and "imag".',
        },
        "tuning": _named("tuning"),
        "codebook": _named("codebook"),
        "previous": _named("codebook"),
        "generator": {
            "annotation": "str",
            "description": "The import path of a gest-api generator class, as package.module:Name.",
        },
        "constraints": {"annotation": "list[__CALLABLE__]"},
        "method": {"annotation": "Method", "enums": {"Method": list(METHODS)}},
        "actuator": _of_the_bench("Actuator", ACTUATORS),
        "readout": _of_the_bench("Readout", READOUTS),
        "approach": _of_the_bench("Approach", APPROACHES),
        "limits": {"annotation": "list[float | list[float]] | None", **volts},
        "volts_per_turn": {"annotation": "float | list[float] | None"},
        "start": volts,
        "stop": volts,
        "port": {"min": 1, "max": bench.detectors.size, "step": 1},
        "threshold": {"min": 0, "max": 1, "step": 0.005},
        "wait_for_light": {"min": 0, "default": PATIENCE},
        **{name: {"min": 1, "step": 1} for name in ("num", "checks", "store_every")},
        **{name: {"min": least, "step": 1} for name, (least, _) in RANGES.items()},
        **{name: {"min": 0} for name in ("duration", "period", "interval")},
    }


def _named(result: str) -> dict[str, Any]:
    return {
        "annotation": "str | int | None",
        "description": f'"latest" for the newest good {result} of this bench, or a run\'s uid or '
        f"scan id, or a {result} file.",
    }


def _of_the_bench(name: str, table: Mapping[str, Choice]) -> dict[str, Any]:
    """A choice from a table, which the session fills in if it is left out."""
    return {
        "annotation": f"{name} | None",
        "enums": {name: list(table)},
        "default": None,
        "description": f"By default the bench's. {described(table)}.",
    }


_PERIOD = {
    "annotation": "float | None",
    "default": None,
    "min": 0,
    "description": "The least number of seconds from one reading to the next. "
    f"By default {HOLD_PERIOD}. It is none with num or store_every, and in bursts for a duration "
    f"of up to {LONG_HOLD:g}.",
}
_EXCEPTIONS: dict[str, dict[str, dict[str, Any]]] = {
    **{hold: {"period": _PERIOD} for hold in HOLDS},
    "tune_circuit": {"previous": _named("tuning")},
    "receive_symbols": {
        "codebook": _named("codebook or tuning"),
        "symbols": {"annotation": "list[int] | None"},
        "transmitter": {
            "annotation": "__MOVABLE__ | None",
            "description": "By default the bench's, if it has a circuit.",
        },
    },
    "phase_sweep": {"num": {"min": 2, "step": 1}},
    "error_space_map": {"num": {"min": 2, "step": 1}},
    "pair_visibility": {"num": {"min": 8, "step": 1}},
}
