"""Which figures a run has, each with its caption and its axes."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from matplotlib.figure import FigureBase

from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.receiver import Receiver
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views import butterfly, codebooks, heaters, scans, searches, systematic, tunings
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.circuit_layout import layout_of
from gm_bluesky.views.drawing import (
    MOST_CELLS,
    as_codebook,
    check_port,
    prediction_note,
    sends_words,
    view_of,
)
from gm_bluesky.views.receptions import draw_reception

_PORTS_SHOWN = 4


@dataclass(frozen=True)
class Subject:
    """A run, and the choices that its figures depend on."""

    record: RunRecord
    _: KW_ONLY
    port: int | None = None
    loss_db: float = 0.0
    dark_counts: float = 0.0
    history: Any = None

    @property
    def codebook(self) -> Codebook:
        return as_codebook(self.record)

    @cached_property
    def receiver(self) -> Receiver | None:
        """None unless the run measured light with each of two or more codewords."""
        book = self.record.codebook
        if book is None or book.crosstalk is None or len(book.shares) < 2:
            return None
        if not (book.crosstalk > 0).any(axis=1).all():
            return None
        return Receiver(book, loss_db=self.loss_db, dark_counts=self.dark_counts)


@dataclass(frozen=True)
class Panel:
    """One figure of a run."""

    caption: str
    height: float  # inches, at the width of a page
    draw: Callable[[FigureBase], object]


def panels(subject: Subject) -> dict[str, Panel]:
    """Every figure that the run has the data for, by name, results first."""
    found = _codebook_panels(subject) | _tuning_panels(subject.record) | _reading_panels(subject)
    if subject.history is not None and subject.history["uid"].nunique() > 1:
        found["drift"] = drift_panel(subject.history)
    return found


def drift_panel(history: Any) -> Panel:
    def draw(figure: FigureBase) -> None:
        top, bottom = figure.subplots(2, sharex=True)
        codebooks.plot_drift(history, top, column="share").set_xlabel("")
        codebooks.plot_drift(history, bottom)

    return Panel("The bench's codebooks over time.", 5.2, draw)


def matrix_panel(model: TransferModel) -> Panel:
    def draw(figure: FigureBase) -> None:
        left, right = figure.subplots(1, 2)
        codebooks.plot_matrix(model, left)
        codebooks.plot_matrix(model, right, part="phase")

    return Panel("The transfer matrix that was fitted to the readings.", 3.6, draw)


def _codebook_panels(subject: Subject) -> dict[str, Panel]:
    if (book := subject.record.codebook) is None:
        return {}

    def crosstalk(figure: FigureBase) -> None:
        left, right = figure.subplots(1, 2)
        codebooks.plot_shares(book, left)
        codebooks.plot_crosstalk(book, right)

    found = {}
    if book.crosstalk is not None and len(book.shares) > 1:
        caption = "Where each codeword's light was measured."
        if prediction_note(book):
            caption = "Where each codeword's light was measured, or is predicted to go."
        caption += " Cells off the diagonal are leaks into other ports."
        if book.share_errors is not None:
            caption += " Bars are one standard deviation of the count."
        caption += " Each cell is the brightest of a block." * (len(book.shares) > MOST_CELLS)
        found["crosstalk"] = Panel(caption, 3.6, crosstalk)
    if book.phases is not None:
        found["phasors"] = _phasor_panel(book, subject.port)
    if book.model is not None:
        found["matrix"] = matrix_panel(book.model)
        if book.model.stages is not None:
            found["butterfly"] = _butterfly_panel(book, book.model.stages.ports)
    if apparatus_of(book).actuator.heats:
        found["heaters"] = _heater_panel(subject.record, book)
    if (receiver := subject.receiver) is not None:
        found["information"] = Panel(
            "The information that this device would carry with photon counters at its ports.",
            3.6,
            lambda figure: codebooks.draw_information(receiver, book, figure.subplots()),
        )
    return found


def _tuning_panels(record: RunRecord) -> dict[str, Panel]:
    if (tuning := record.tuning) is None:
        return {}

    def matrices(figure: FigureBase) -> None:
        left, right = figure.subplots(1, 2)
        tunings.plot_words(tuning, left, before=True).child_axes[0].remove()  # one colour bar
        tunings.plot_words(tuning, right)

    apparatus, layout = apparatus_of(record), layout_of(tuning.circuit)
    noun = apparatus.shifter.lower()
    key = f"Light goes from left to right. Each box is a {noun}, and each link a coupler."
    if layout.labelled:
        key += f" A {noun} has its number, its {apparatus.drive} and the phase that it adds."
    if any(len(part.rows) > 1 for part in layout.shifters):
        key += f" Boxes on one shaded strip are one {noun}."
    found = {
        "circuit": Panel(
            key,
            tunings.circuit_height(tuning),
            lambda figure: tunings.plot_circuit(record, figure.subplots()),
        )
    }
    if tuning.before is not None and tuning.crosstalk is not None:
        start = "at the earlier tuning" if "previous_tuning" in record.streams else "at rest"
        caption = (
            f"Where each word's light goes: as the model predicts it with the {noun}s {start}, "
            "and with this tuning."
        )
        found["crosstalk"] = Panel(caption, 3.6, matrices)
    return found


def _butterfly_panel(book: Codebook, ports: int) -> Panel:
    def maps(figure: FigureBase) -> None:
        top, bottom = figure.subplots(2)
        butterfly.plot_butterfly(book, top, part="splitting")
        butterfly.plot_butterfly(book, bottom, part="loss")

    caption = (
        " A loss that a coupler's two waveguides have in common cannot be placed before or "
        "after it, so only the excess of one over the other is shown. Stage 1's includes unequal "
        "input powers."
    )
    if ports > butterfly.MOST_LINES:
        key = "Dots mark what costs most light, by rank, and grey what is not determined."
        return Panel(key + caption, 5.6, maps)
    key = (
        "Light goes from left to right. Each link is a coupler, with its splitting ratio. Bold "
        "marks what costs most light, ± is one standard deviation, and ? is not determined."
    )
    return Panel(
        key + caption,
        1.2 + 0.32 * ports,
        lambda figure: butterfly.plot_butterfly(book, figure.subplots()),
    )


def _heater_panel(record: RunRecord, book: Codebook) -> Panel:
    coupled = book.model is not None and book.model.response.crosstalk is not None

    def draw(figure: FigureBase) -> None:
        heaters.plot_heat(record, figure.add_subplot(1, 1 + coupled, 1))
        if coupled:
            heaters.plot_heater_crosstalk(book, figure.add_subplot(1, 2, 2))

    undone = ", and the fitted crosstalk, which the codewords undo" * coupled
    return Panel(
        f"The electrical power of each codeword at the nominal resistance{undone}.", 3.6, draw
    )


def _phasor_panel(book: Codebook, port: int | None) -> Panel:
    count = len(book.shares)
    ports = range(1, count + 1) if port is None else [check_port(port, range(1, count + 1))]

    def arrows(figure: FigureBase) -> None:
        columns = min(len(ports), 4)
        for index, number in enumerate(ports):
            ax = figure.add_subplot(-(-len(ports) // columns), columns, index + 1)
            codebooks.plot_phasors(book, ax, port=number)

    def overview(figure: FigureBase) -> None:
        left, right = figure.subplots(1, 2)
        codebooks.plot_phases(book, left)
        codebooks.plot_phasors(book, right, port=int(book.shares.argmin()) + 1)

    noun, flaw = book.bench.actuator.noun, book.bench.actuator.flaw
    doubt = "" if book.model else f" They are approximate: without a fit, {flaw} is left in."
    if len(ports) > 8:
        caption = "The codewords' phases, and the worst port's as phasors."
        return Panel(caption + doubt, 3.6, overview)
    height = 3.6 if len(ports) == 1 else 2.3 * -(-len(ports) // 4)
    caption = f"Codewords as phasors: each {noun}'s phase, relative to the first one's."
    return Panel(caption + doubt, height, arrows)


def _reading_panels(subject: Subject) -> dict[str, Panel]:
    record, port, apparatus = subject.record, subject.port, apparatus_of(subject.record)

    def single(caption: str, plot: Callable[..., object], height: float, **options: Any) -> Panel:
        return Panel(caption, height, lambda figure: plot(record, figure.subplots(), **options))

    match view_of(record) if len(record.readings.get("gm_shares", ())) else "":
        case "sweep":
            return {"fringes": _fringe_panel(record, port)}
        case "map":
            caption = (
                f"The power fraction over two {apparatus.drive}s. The cross is the best reading."
            )
            return {"error-space": single(caption, scans.plot_error_space, 5.5, port=port)}
        case "visibility" if "visibility" in record.streams:
            caption = "Fringe visibility with two inputs open."
            return {"visibility": single(caption, scans.plot_visibility, 4.5)}
        case "dark":
            return {"dark": single("Readings with every shutter closed.", scans.plot_dark, 3.6)}
        case "hold" | "search" if record.start["gm"].get("ports") == 1:
            return {"readings": single("The one detector's power.", scans.plot_readings, 3.6)}
        case "hold":
            held = "Each word's" if sends_words(record) else "The locked port's"
            caption = f"{held} power fraction, and the {apparatus.drive}s that kept it there."
            return {"hold": Panel(caption, 5.2, lambda figure: draw_hold(record, figure))}
        case "receive" if (got := record.reception) and record.bench:
            caption, inputs = "What each symbol was decided as.", record.bench.inputs
            if got.efficiency:
                caption += " The bits per photon have bars of one standard deviation."
            return {"symbols": Panel(caption, 3.8, lambda fig: draw_reception(got, inputs, fig))}
        case "tune":
            caption = "The test patterns, and then the words that verify the tuning."
            return {"search": single(caption, searches.plot_search, 3.6)}
        case "search":
            caption = "The search, reading by reading."
            found = {"search": single(caption, searches.plot_search, 3.6, port=port)}
            return found | _method_panels(subject)
    if record.codebook is None and scans.detector_columns(record):
        return {"readings": single("The detectors' readings.", scans.plot_readings, 3.6)}
    return {}


def _fringe_panel(record: RunRecord, port: int | None) -> Panel:
    ports, fit = scans.fringe_ports(record, port), scans.sweep_fit(record)
    heights = [0.8] * len(ports) + [2.0] * (fit is not None)  # inches

    def draw(figure: FigureBase) -> None:
        rows = figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[
            :, 0
        ]
        for number, ax in zip(ports, rows, strict=False):
            scans.plot_fringes(record, ax, port=number).label_outer()
            ax.set_title(ax.get_title() if ax is rows[0] else "", fontsize="medium")
            ax.yaxis.label.set_visible(ax is rows[(len(ports) - 1) // 2])
        if len(ports) % 2 == 0:  # one label for all, between the two in the middle
            rows[len(ports) // 2 - 1].yaxis.label.set_y(-0.1)
        if fit is not None:
            scans.draw_sweep_phase(record, fit, rows[-1])

    caption = "Readings (dots) and their fit (lines)"
    if port is None and len(ports) < record.start["gm"]["ports"]:
        caption += ", at the ports that swing most"
    caption += ". Below them is the phase that was fitted" * (fit is not None)
    return Panel(f"{caption}.", 2.4 + sum(heights), draw)


def _method_panels(subject: Subject) -> dict[str, Panel]:
    record, found = subject.record, {}
    if ports := searches.gbnm_ports(record):
        searched = ports[:_PORTS_SHOWN] if subject.port is None else [subject.port]
        found["gbnm"] = gbnm_panel(dict.fromkeys(searched, record))
    nulled = "null" in record.readings["gm_stage"]
    if nulled and (steps := systematic.shown_steps(record, subject.port)):
        found["systematic"] = Panel(
            f"The systematic method's steps to port {systematic.target(record, subject.port)}.",
            0.6 + 2.6 * systematic.rows_for(steps),
            lambda figure: systematic.draw_steps(figure, record, subject.port, steps),
        )
    return found


def gbnm_panel(runs: Mapping[int, RunRecord]) -> Panel:
    """A row for each port, from the run that searched for it."""

    def draw(figure: FigureBase) -> None:
        rows = figure.subplots(len(runs), 2, squeeze=False, width_ratios=(2, 1), sharey=True)
        for (port, record), (left, right) in zip(runs.items(), rows, strict=True):
            searches.plot_all_starts(record, left, port=port).legend().remove()
            searches.plot_best_start(record, right, port=port).set_ylabel("")

    caption = "GBNM: every start, with dotted lines at the restarts, and the best start."
    return Panel(caption, 0.7 + 2.2 * len(runs), draw)


def draw_hold(record: RunRecord, figure: FigureBase) -> None:
    top, bottom = figure.subplots(2, sharex=True)
    searches.plot_hold(record, top).set_xlabel("")
    searches.plot_corrections(record, bottom)
