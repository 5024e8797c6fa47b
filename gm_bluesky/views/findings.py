"""The sections of a report that say what a calibration found out about its device."""

from collections.abc import Iterator

import numpy as np

from gm_bluesky._util.wording import percent
from gm_bluesky.model.butterfly import Butterfly
from gm_bluesky.model.terms.words import term_words
from gm_bluesky.optics.butterfly_flaws import coupler_lines, find_flaws
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.wiring import wiring_text
from gm_bluesky.views.apparatus import Apparatus
from gm_bluesky.views.page import PagePart, Table, fixed
from gm_bluesky.views.panels import Panel

_UNKNOWN = "not determined"
_APPROACHES = {
    "full": "by way of the high limit and then the low one",
    "window": "by way of both limits, and then twice round the span in use",
    "direct": "straight to its value",
}


def findings_of(book: Codebook, apparatus: Apparatus, inside: Panel | None) -> Iterator[PagePart]:
    """`inside` is the figure of the butterfly, if the model has one."""
    facts = [] if book.model is None else [*_model(book.model, apparatus)]
    facts += [
        ("Actuator", f"{book.actuator}: {apparatus.actuator.summary}"),
        ("Readout", f"{book.readout}: {apparatus.readout.summary}"),
        ("Approach to a codeword", f"{book.approach}: {_APPROACHES[book.approach]}"),
    ]
    terms = [term_words(term) for term in (book.model.terms if book.model else ())]
    effects = [(name.capitalize(), meaning) for name, meaning in terms]
    tables = [Table((), facts), Table((), effects, caption="The fit also allows for:")]
    yield PagePart("The model" if book.model else "The bench", tables=tables)
    if inside is not None and book.model is not None and book.model.stages is not None:
        yield _inside(book.model.stages, inside, book.ok)
    if book.wiring is not None:
        text = (
            f"The butterfly's waveguide for each {apparatus.shifter.lower()} (inputs) and for each "
            "port (outputs), ready for the bench file:"
        )
        yield PagePart("Port mapping", [text], code=wiring_text(book.wiring))


def _model(model: TransferModel, apparatus: Apparatus) -> Iterator[tuple[str, str]]:
    if model.prediction_error is not None:
        yield "Prediction error", f"{percent(model.prediction_error)} of the mean power"
    yield "Residual of the fitted readings", f"{percent(model.residual)} of the mean power"
    shape = "every entry of the transfer matrix"
    yield "Fitted", shape if model.stages is None else "the butterfly's couplers, stage by stage"
    turns = abs(model.volts_per_turn)
    start = " from zero" * apparatus.actuator.heats
    low, high = fixed([turns.min(), turns.max()])
    yield (
        f"{apparatus.full_wave}, the {apparatus.drive} for 2π{start}",
        f"{low} to {high} {apparatus.unit}",
    )
    if apparatus.actuator.memory:
        yield "Hysteresis", f"{percent(model.hysteresis)} of the range driven"
    if (crosstalk := model.response.crosstalk) is not None:
        parts, noun = abs(crosstalk), apparatus.shifter.lower()
        taker, giver = np.unravel_index(parts.argmax(), parts.shape)
        yield (
            f"Crosstalk between {noun}s",
            f"typically {percent(np.median(parts.max(0)))} of a {noun}'s phase at the input that "
            f"it affects most; at most {percent(parts.max())}, from {noun} {giver + 1} "
            f"to input {taker + 1}",
        )


def _inside(stages: Butterfly, figure: Panel, ok: bool) -> PagePart:
    flaws, rows = find_flaws(stages), []
    for stage, splitting in enumerate(flaws.splitting):
        for index, pair in enumerate(coupler_lines(stages.ports, stage)):
            line = pair[int(flaws.losses[stage, pair[1]] > 0)]
            loss, error = flaws.losses[stage, line], flaws.loss_errors[stage, line]
            crossing = 100 * splitting[index], 100 * flaws.splitting_errors[stage, index]
            cells = [
                _UNKNOWN if np.isnan(crossing[0]) else "{:.1f} ± {:.1f}".format(*crossing),
                _UNKNOWN if np.isnan(loss) else f"waveguide {line + 1}: {loss:.2f} ± {error:.2f}",
            ]
            rows.append([str(stage + 1), str(index + 1), "{} and {}".format(*pair + 1), *cells])
    text = [f"{rank}. {flaw}" for rank, flaw in enumerate(flaws.worst, 1)]
    text.insert(
        0,
        "These cost most light:"
        if text
        else "No coupler is uneven and no waveguide is lossy beyond the uncertainty of the fit.",
    )
    if not ok:
        text.insert(
            0, "The result is not OK, so these may be errors of the fit and not of the device."
        )
    if unknown := sum(row.count(_UNKNOWN) for row in rows):
        text.append(f"The readings do not determine {unknown:,} of the {2 * len(rows):,} values.")
    header = ["Stage", "Coupler", "Waveguides", "Splitting ratio (%)", "Excess loss (dB)"]
    table = Table(header, rows, numeric=True, folded="Every coupler and waveguide")
    return PagePart("Inside the butterfly", text, [table], [figure])
