"""Run a stored search again on its own readings, and confirm that it takes the same steps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gm_bluesky.errors import GreenMachineError, InputError
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.records.run import RunRecord
from gm_bluesky.search import build
from gm_bluesky.search.options import (
    CheckOptions,
    GbnmOptions,
    HoldOptions,
    HoldTuningOptions,
    LearnOptions,
    TuneOptions,
)
from gm_bluesky.search.protocol import Answer, Routine, Search

# Of a mirror's range. Another processor or BLAS rounds differently, and a fit then ends elsewhere.
_TOLERANCE = 1e-3
_ENDLESS = (HoldOptions.kind, HoldTuningOptions.kind)


@dataclass(frozen=True)
class Rerun:
    ok: bool
    steps: int  # how many were the same
    reason: str


def verify_record(record: RunRecord) -> Rerun:
    """Whether the search, told the recorded readings, asks for the recorded volts again."""
    spec, bench = record.start.get("gm", {}).get("search"), record.bench
    if not spec or bench is None:
        raise InputError(
            f"A run of {record.start.get('plan_name', 'this plan')} holds no search that can be "
            "run again. Choose a run of learn_codebook, gbnm_search, check_codebook, "
            "hold_codeword, tune_circuit or hold_tuning."
        )
    if (every := record.start.get("plan_args", {}).get("store_every", 1)) > 1:
        raise InputError(
            f"This phase lock stored only means of {every} readings, so its search cannot be run "
            "again. Choose one that was made without `store_every`."
        )
    search = Search(_routine(spec["kind"], spec["settings"], bench, record))
    tolerance = _TOLERANCE * np.ptp(bench.limits, axis=0)
    volts, powers = (record.readings.get(key, np.empty(0)) for key in ("gm_volts", "gm_powers"))
    times = record.readings.get("gm_time", np.zeros(len(volts)))
    numbers = 1 + np.flatnonzero(record.streams.get("primary", {}).get("gm_used", ())).astype(float)
    words, steps = record.readings.get("gm_word", np.zeros(len(volts))), 0
    try:
        while steps < len(volts):
            if (batch := search.ask()) is None:
                return Rerun(False, steps, f"The search ends after {steps} of the readings.")
            first = steps
            for step, taken in zip(batch, volts[first:], strict=False):
                if np.any(np.abs(step.volts - taken) > tolerance):
                    gap = np.abs(step.volts - taken).max()
                    return Rerun(False, steps, f"Step {steps + 1} differs by {gap:.3g} V.")
                if step.word != words[steps]:
                    return Rerun(False, steps, f"Step {steps + 1} has another word.")
                steps += 1
            answer = Answer(powers[first:steps], times[first:steps], numbers[first:steps])
            search.tell(answer, np.arange(len(batch)) < steps - first)
        if spec["kind"] in _ENDLESS or "result" not in record.streams:
            return Rerun(True, steps, "")
        if search.ask() is not None:
            return Rerun(False, steps, "The search asks for more readings than were recorded.")
    except GreenMachineError as error:
        failed = steps == len(volts) and "result" not in record.streams
        return Rerun(failed, steps, "" if failed else f"The search fails: {error}")
    result, stored = search.result, record.streams["result"]
    same = result.ok == bool(stored["ok"][-1])
    if isinstance(result, Codebook | Tuning):
        kept = record.codebook or record.tuning
        same = same and kept is not None and kept.volts.shape == result.volts.shape
        if same and kept is not None:
            same = np.all(np.abs(kept.volts - result.volts) <= tolerance)
            same = same and np.allclose(kept.shares, result.shares)
    else:
        same = same and np.isclose(result.share, stored["worst_share"][-1])
    return Rerun(bool(same), steps, "" if same else "The steps agree, but the result differs.")


def _routine(
    kind: str, settings: Mapping[str, Any], bench: BenchDescription, record: RunRecord
) -> Routine[Any]:
    previous, tuning = record.previous, record.previous_tuning
    if kind == TuneOptions.kind:
        return build.tuning(build.Setup(bench, TuneOptions.from_dict(settings)), tuning)
    if kind == HoldTuningOptions.kind and tuning is not None:
        setup = build.Setup(bench, HoldTuningOptions.from_dict(settings))
        return build.tuning_tracker(setup, tuning).run()
    if kind == LearnOptions.kind:
        return build.learning(build.Setup(bench, LearnOptions.from_dict(settings)), previous)
    if kind == GbnmOptions.kind:
        options = GbnmOptions.from_dict(settings)
        if options.constraints:
            raise InputError("This search had constraints written in Python, which no run stores.")
        return build.searching(build.rig_of(bench, options.approach), build.Setup(bench, options))
    if previous is None:
        raise InputError("This run ended before it recorded its codebook or tuning.")
    if kind == CheckOptions.kind:
        return build.checking(build.Setup(bench, CheckOptions.from_dict(settings)), previous)
    return build.tracker(build.Setup(bench, HoldOptions.from_dict(settings)), previous).run()
