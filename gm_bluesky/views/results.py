"""The sections of a report that hold a run's result."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gm_bluesky._util.wording import percent
from gm_bluesky.optics.codebook import share_text
from gm_bluesky.optics.reception import facts_of
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import prediction_note, stream_of, view_of
from gm_bluesky.views.page import PagePart, Table, fixed, numbered_table
from gm_bluesky.views.panels import Subject
from gm_bluesky.views.sweep_fits import span_note, sweep_fit, swept_names
from gm_bluesky.views.tuning_report import tuning_parts

_SHIFTERS_SHOWN = 8  # beside the power fractions; more go in a table of their own
_MOST_VOLTS = 128 * 128  # in a page; more would make it slow to open
_CODEWORD = "A port's codeword is the setting that sends the light to that port."
_FRACTION = "Its power fraction is the part of all the detected light that then arrives there."
_BEST = (
    "The best achievable fraction comes from the fitted model: background light and uneven "
    "splitting take the rest. Noise can put a measured fraction above it."
)
_PHOTONS = (
    "All four figures are per detected photon, so loss before the counters is not charged. The "
    "prediction is for the same decision rule, from the calibrated crosstalk and this run's light "
    "and background. Each ± is one standard deviation."
)


def results_of(subject: Subject) -> Iterator[PagePart]:
    record, apparatus = subject.record, apparatus_of(subject.record)
    if record.codebook is not None:
        yield _codebook(subject)
    elif record.tuning is not None:
        yield from tuning_parts(record.tuning, record.previous_tuning, apparatus)
    elif (got := record.reception) is not None:
        yield PagePart("Symbols", [_PHOTONS] * bool(got.efficiency), [Table((), facts_of(got))])
    elif stream_of(record, "result") and "volts" in record.details:
        volts = record.details["volts"]
        column = {f"{apparatus.drive.capitalize()} ({apparatus.unit})": fixed(volts)}
        folded = f"All {len(volts):,} {apparatus.drive}s" * (len(volts) > 2 * _SHIFTERS_SHOWN)
        table = replace(numbered_table(apparatus.shifter, column), folded=folded)
        yield PagePart("At the end" if apparatus.inside else "Codeword", tables=[table])
    if (receiver := subject.receiver) is not None:
        facts = {
            "Worst extinction": _decibels(receiver.extinction_db.min()),
            "Orthogonality": f"at least {percent(receiver.orthogonality)}",
            "Assumed loss": f"{receiver.loss_db:g} dB",
            "Assumed dark counts": f"{receiver.dark_counts:g} per detector and codeword",
        }
        text = [receiver.verdict]
        if note := prediction_note(subject.codebook):
            text.append(f"These figures rest on the codewords' crosstalk: {note}.")
        yield PagePart("As a receiver", text, [Table((), [*facts.items()])])
    if view_of(record) == "sweep" and (fit := sweep_fit(record)) is not None:
        columns = {
            "Visibility (%)": fixed(100 * fit.visibility, 100 * fit.visibility_error),
            "Phase (rad)": fixed(fit.phase, fit.phase_error, 3),
        }
        text = [f"Swept: {swept_names(record)}.", span_note(fit)]
        yield PagePart("Fringes", text, [numbered_table("Port", columns)])
    if stream_of(record, "visibility"):
        yield PagePart("Visibilities", tables=[visibility_table(record)])
    if stream_of(record, "dark"):
        levels = [f"{level:.4g}" for level in record.streams["dark"]["levels"][-1]]
        yield PagePart("Dark levels", tables=[numbered_table("Detector", {"Level": levels})])


def visibility_table(record: RunRecord) -> Table:
    pairs = record.streams["visibility"]
    names = (f"{a} and {b}" for a, b in zip(pairs["first"], pairs["second"], strict=True))
    values = fixed(100 * pairs["visibility"], 100 * pairs["error"], 1)
    return Table(["Inputs", "Visibility (%)"], [*zip(names, values, strict=True)], numeric=True)


def _codebook(subject: Subject) -> PagePart:
    book, receiver, apparatus = subject.codebook, subject.receiver, apparatus_of(subject.record)
    ports, shifters = book.volts.shape
    name, key = ("Power fraction", [_CODEWORD, _FRACTION]) if ports > 1 else ("Power", [_CODEWORD])
    columns = {name: [share_text(book, row) for row in range(ports)]}
    if book.best_shares is not None:
        columns["Best achievable"] = [*map(percent, book.best_shares)]
        key.append(_BEST)
    if receiver is not None:
        key.append(
            "Extinction is the light in a codeword's port over the largest leak into another."
        )
        columns["Extinction"] = [
            _decibels(value) + " (predicted)" * (not measured)
            for value, measured in zip(receiver.extinction_db, book.measured, strict=True)
        ]
    if apparatus.actuator.heats:
        heat, unit = apparatus.heat(book)
        columns[f"Heat ({unit})"] = fixed(heat)
    volts = {}
    if book.volts.size <= _MOST_VOLTS:
        noun = apparatus.short_shifter
        volts = {f"{noun} {n} ({apparatus.unit})": fixed(v) for n, v in enumerate(book.volts.T, 1)}
    whole = numbered_table("Port", columns | volts)
    if shifters <= _SHIFTERS_SHOWN and ports <= 2 * _SHIFTERS_SHOWN:
        return PagePart("Codebook", [" ".join(key)], [whole])
    every, order = numbered_table("Port", columns), np.argsort(book.shares)
    shown, text = order[:_SHIFTERS_SHOWN], "The ports with the lowest power fractions"
    if not book.measured.all():
        shown = order[np.isin(order, [*shown, *order[book.measured[order]][:_SHIFTERS_SHOWN]])]
        text += ", and the lowest of those that were measured"
    drives = f"{apparatus.drive}s"
    folded = f"All ports, with their {drives}"
    if not volts:
        folded = f"All ports. For their {book.volts.size:,} {drives}, use gm-bluesky export."
    worst = replace(every, rows=[every.rows[index] for index in shown], caption=f"{text}:")
    return PagePart("Codebook", [" ".join(key)], [worst, replace(whole, folded=folded)])


def _decibels(value: float) -> str:
    return f"{value:.1f} dB" if np.isfinite(value) else "no leak seen"
