"""What a run came to, in a headline and a few lines."""

from collections.abc import Iterator

from gm_bluesky._util.wording import counted, percent
from gm_bluesky.optics.codebook import ONE_DETECTOR, Codebook, share_text
from gm_bluesky.optics.hold import HoldResult
from gm_bluesky.optics.tuning import Tuning, fraction_text
from gm_bluesky.records.outcomes import NO_FRINGE, STOPPED, outcome
from gm_bluesky.records.run import Columns, RunRecord
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import count_of, prediction_note, sends_words, stream_of, view_of
from gm_bluesky.views.page import Headline, Level
from gm_bluesky.views.scans import sweep_fit

_LAG, _SIGMAS = 0.01, 4  # tuned: a loop that an actuator without memory should not show
_ENDINGS: dict[str, tuple[Level, str]] = {
    "stopped": ("warning", "Stopped"),
    "abort": ("warning", "Aborted"),
    "fail": ("bad", "Failed"),
    "interrupted": ("bad", "Unfinished"),
    "running": ("warning", "Still running"),
}


def verdict_of(record: RunRecord) -> Headline:
    found, result = _finding(record), stream_of(record, "result")
    ok = None if result is None else bool(result["ok"][-1])
    ended = outcome(record.start, record.stop, ok) if record.stop else "interrupted"
    if ended in ("success", "unverified"):
        return found
    level, headline = _ENDINGS.get(ended, _ENDINGS["interrupted"])
    details = [STOPPED if ended == "stopped" else str((record.stop or {}).get("reason") or "")]
    if result is not None:
        details += [f"Until then: {found.headline}", *found.details]
    return Headline(level, f"{headline} after {counted(count_of(record), 'reading')}.", details)


def _finding(record: RunRecord) -> Headline:
    """What the run's own data say, however it ended."""
    if view_of(record) != "sweep" and (result := stream_of(record, "result")) is not None:
        ok, (text, *details) = bool(result["ok"][-1]), _result(record, result)
        details.insert(0, str(result["reason"][-1]))
        return Headline("good" if ok else "bad", f"{'OK' if ok else 'Not OK'}: {text}", details)
    if view_of(record) == "sweep":
        if (fit := sweep_fit(record)) is None:
            return Headline("bad", "Not OK: the sweep shows no fringe.", [NO_FRINGE])
        period, loop = (" ".join(line.split()) for line in str(fit).splitlines()[:2])
        apparatus = apparatus_of(record)
        period = period.replace("V2π", f"{apparatus.full_wave} is", 1)
        period = period.replace(" (", f" {apparatus.unit} (", 1) + "."
        if not apparatus.actuator.memory:
            lags = abs(fit.hysteresis or 0) > max(_LAG, _SIGMAS * (fit.hysteresis_error or 0))
            loop = lags * (
                f"The way back lags by {percent(fit.hysteresis)} of the sweep. Check the settling "
                f"time, and that the actuator is {apparatus.actuator.name!r}."
            )
        details = [loop, fit.warning]
        return Headline("warning" if fit.warning else "good", period, details)
    if (pairs := stream_of(record, "visibility")) is not None:
        low, high = map(percent, (pairs["visibility"].min(), pairs["visibility"].max()))
        return Headline("good", f"Pair visibilities are from {low} to {high}.")
    return Headline("good", f"Finished with {counted(count_of(record), 'reading')}.")


def _result(record: RunRecord, result: Columns) -> Iterator[str]:
    share = percent(result["worst_share"][-1])
    port = record.start.get("plan_args", {}).get("port")
    if record.codebook is not None:
        yield from _codebook(record.codebook, view_of(record) == "check")
    elif record.tuning is not None:
        yield from _tuning(record.tuning, record.previous_tuning)
    elif (got := record.reception) is not None:
        yield f"{counted(len(got.sent), 'symbol')} carried {got.bits_per_symbol:.2f} bits each."
        wrong, erased = percent(got.symbol_error_rate, 2), percent(got.erasure_rate, 2)
        yield from (f"{wrong} were decided wrongly, and {erased} were erased.", got.note)
    elif view_of(record) == "hold":
        held = record.details
        events = [f"Relocks: {held['relocks']:,}. 2π resets: {held['unwinds']:,}."]
        events += HoldResult.from_dict(held).timeline()
        if (power := held.get("power")) is not None:
            yield from (f"the one detector ended at {power:.4g}.", ONE_DETECTOR, *events)
            return
        if sends_words(record):
            yield f"the words kept {share} of their light in their ports on average."
        else:
            yield f"port {port} kept {share} of the light on average."
        yield from (f"It ended at {percent(held['share'])}.", *events)
    else:
        yield f"port {port} gets {share} of the light."


def _tuning(tuning: Tuning, earlier: Tuning | None) -> Iterator[str]:
    worst = int(tuning.shares.argmin())
    fraction, port = fraction_text(tuning, worst), tuning.ports[worst]
    yield f"the worst word, {worst + 1}, has {fraction} of its light in port {port}."
    words, note = counted(len(tuning.ports), "word"), prediction_note(tuning)
    yield f"The mean power fraction of {words} is {percent(tuning.shares.mean())}" + (
        f": {note}." if note else "."
    )
    if earlier is not None:
        yield f"It started from {f'run {earlier.uid[:8]}' if earlier.uid else 'an earlier tuning'}."
    yield tuning.note


def _codebook(book: Codebook, checked: bool) -> Iterator[str]:
    ports, worst = len(book.shares), int(book.shares.argmin())
    if ports == 1:
        yield from (f"the one detector reads {share_text(book, 0)}.", ONE_DETECTOR, book.note)
        return
    yield f"the worst port, {worst + 1}, gets {share_text(book, worst)} of the light."
    if book.model is not None and (error := book.model.prediction_error) is not None:
        line = (
            f"The model's prediction error {'was' if checked else 'is'} {percent(error)} of the "
            f"mean power{' when it was learned' * checked}, on readings that the fit did not use."
        )
        if book.bench.readout.counted and book.power:
            photons = book.power / ports
            line += (
                f" Counting {photons:.3g} photons a port alone gives {percent(photons**-0.5, 0)}."
            )
        yield line
    mean = f"The mean power fraction of {ports:,} ports is {percent(book.shares.mean())}"
    if book.measured.all():
        yield f"{mean}."
    else:
        measured = book.shares[book.measured]
        lowest = f", the lowest at {percent(measured.min())}" if measured.size else ""
        yield (
            f"{mean}, predictions included. Measured: {counted(measured.size, 'port')}{lowest}. "
            f"Predicted by the model: {ports - measured.size:,}."
        )
    yield book.note
