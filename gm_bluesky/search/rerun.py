"""Run a stored search again on its own readings, and confirm that it takes the same steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gm_bluesky.errors import GreenMachineError, InputError
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.records.run import RunRecord
from gm_bluesky.search import build
from gm_bluesky.search.protocol import Answer, Routine, Search

# Of a mirror's range. Another processor or BLAS rounds differently, and a fit then ends elsewhere.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Rerun:
    ok: bool
    steps: int  # how many were the same
    reason: str


def verify_record(record: RunRecord) -> Rerun:
    """Whether the search, told the recorded readings, asks for the recorded volts again."""
    spec = record.start.get("gm", {}).get("search")
    search = Search(_routine(spec, record))
    tolerance = _TOLERANCE * build.rig_of(spec["settings"]).span
    volts, powers = (record.readings.get(key, np.empty(0)) for key in ("gm_volts", "gm_powers"))
    times = record.readings.get("gm_time", np.zeros(len(volts)))
    numbers = 1.0 + np.flatnonzero(record.streams.get("primary", {}).get("gm_used", ()))
    steps = 0
    try:
        while steps < len(volts):
            if (batch := search.ask()) is None:
                return Rerun(False, steps, f"The search ends after {steps} of the readings.")
            first = steps
            for step, taken in zip(batch, volts[first:], strict=False):
                if np.any(np.abs(step.volts - taken) > tolerance):
                    gap = np.abs(step.volts - taken).max()
                    return Rerun(False, steps, f"Step {steps + 1} differs by {gap:.3g} V.")
                steps += 1
            answer = Answer(powers[first:steps], times[first:steps], numbers[first:steps])
            search.tell(answer, np.arange(len(batch)) < steps - first)
        if spec["kind"] == "hold" or "result" not in record.streams:
            return Rerun(True, steps, "")
        if search.ask() is not None:
            return Rerun(False, steps, "The search asks for more readings than were recorded.")
    except GreenMachineError as error:
        failed = steps == len(volts) and "result" not in record.streams
        return Rerun(failed, steps, "" if failed else f"The search fails: {error}")
    result, stored = search.result, record.streams["result"]
    same = result.ok == bool(stored["ok"][-1])
    if isinstance(result, Codebook):
        kept = record.codebook
        same = same and kept is not None and kept.volts.shape == result.volts.shape
        if same and kept is not None:
            same = np.all(np.abs(kept.volts - result.volts) <= tolerance)
            same = same and np.allclose(kept.shares, result.shares)
    else:
        same = same and np.isclose(result.share, stored["worst_share"][-1])
    return Rerun(bool(same), steps, "" if same else "The steps agree, but the result differs.")


def _routine(spec: Any, record: RunRecord) -> Routine[Any]:
    name = record.start.get("plan_name", "this plan")
    if not spec:
        raise InputError(
            f"A run of {name} holds no search that can be run again. Choose a run of "
            "learn_codebook, gbnm_search, check_codebook or hold_codeword."
        )
    kind, settings = spec["kind"], spec["settings"]
    if kind == "learn":
        return build.learning(settings, record.previous)
    if kind == "gbnm":
        if settings["constraints"]:
            raise InputError("This search had constraints written in Python, which no run stores.")
        return build.searching(build.rig_of(settings), settings)
    if record.previous is None:
        raise InputError(f"This run of {name} ended before it recorded its codebook.")
    if kind == "check":
        return build.checking(settings, record.previous)
    return build.tracker(settings, record.previous).run()
