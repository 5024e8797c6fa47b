"""The paper's figures and results, from simulated runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from matplotlib.figure import FigureBase

from gm_bluesky._util.wording import moment, percent
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views.codebooks import plot_phasors
from gm_bluesky.views.page import Headline, PagePart, Table, render
from gm_bluesky.views.panels import Panel, Subject, gbnm_panel, panels
from gm_bluesky.views.results import visibility_table
from gm_bluesky.views.scans import plot_error_space, plot_visibility

PUBLISHED_SHARES = (0.937, 0.947, 0.954, 0.960)


@dataclass(frozen=True)
class PaperRuns:
    codebooks: Mapping[str, RunRecord]  # by the name of the device
    systematic: RunRecord
    maps: Sequence[RunRecord]  # several cells, and one
    visibility: RunRecord
    searches: Sequence[RunRecord]  # one for each port

    @property
    def all(self) -> list[RunRecord]:
        runs = [*self.codebooks.values(), self.visibility, self.systematic]
        return [*runs, *self.maps, *self.searches]

    @property
    def shares(self) -> list[float]:
        """What GBNM's codewords measured."""
        return [float(run.streams["result"]["worst_share"][-1]) for run in self.searches]

    @property
    def doubts(self) -> list[str]:
        """The reasons of the runs whose result was not ok."""
        results = [run.streams["result"] for run in self.all if "result" in run.streams]
        return [str(result["reason"][-1]) for result in results if not result["ok"][-1]]

    def comparison(self) -> Table:
        shares = enumerate(zip(self.shares, PUBLISHED_SHARES, strict=True), 1)
        rows = [[str(port), percent(ours), percent(theirs)] for port, (ours, theirs) in shares]
        return Table(["Port", "Here (simulated)", "The paper (measured)"], rows, numeric=True)


def paper_panels(runs: PaperRuns) -> dict[str, Panel]:
    """The five figures by name. Each says that it is simulated, as it may travel alone."""

    def phasors(figure: FigureBase) -> None:
        for row, (name, run) in zip(figure.subplots(4, 4), runs.codebooks.items(), strict=True):
            for port, ax in enumerate(row, 1):
                plot_phasors(run, ax, port=port).set_title(f"Port {port}", fontsize="medium")
            row[0].text(-1.7, 0, name, rotation=90, ha="center", va="center", weight="bold")

    def maps(figure: FigureBase) -> None:
        titles = ("8π across", "2π across")
        for run, ax, title in zip(runs.maps, figure.subplots(1, 2), titles, strict=True):
            plot_error_space(run, ax).set_title(title, fontsize="medium")

    caption = "The learned codebooks of four lossless devices. Each arrow is one shifter's phase."
    found = {
        "phasors": Panel(caption, 8.0, phasors),
        "systematic": panels(Subject(runs.systematic))["systematic"],
        "error-space": Panel("Port 1's power fraction: every 2π cell has one optimum.", 3.9, maps),
        "visibility": Panel(
            "The six pair visibilities; the paper measured 95 to 99 %.",
            3.6,
            lambda figure: plot_visibility(runs.visibility, figure.subplots()),
        ),
        "gbnm": gbnm_panel(dict(enumerate(runs.searches, 1))),
    }
    return {name: _labelled(panel) for name, panel in found.items()}


def _labelled(panel: Panel) -> Panel:
    def draw(figure: FigureBase) -> None:
        panel.draw(figure)
        figure.suptitle("Simulated", x=0.01, ha="left", fontsize="small", style="italic")

    return Panel(panel.caption, panel.height + 0.2, draw)


def paper_report(runs: PaperRuns) -> str:
    """All of it as one HTML page."""
    figures = paper_panels(runs)
    verdict = Headline(
        "warning" if runs.doubts else "good",
        f"Simulated: GBNM sends {percent(min(runs.shares))} to {percent(max(runs.shares))} of the "
        "light to the chosen port.",
        [
            "The paper measured 93.7 to 96.0 % on a real bench. The simulator has the paper's "
            "couplers and visibilities, but its piezos, drift and noise are assumed, so a higher "
            "power fraction here does not mean a better method. Each search here also ends by "
            "refining its best point, which the paper did not do.",
            *runs.doubts,
        ],
    )
    listed = [
        [run.start["uid"][:8], run.start["plan_name"], run.start["bench"]] for run in runs.all
    ]
    sections = [
        PagePart("Power fractions", tables=[runs.comparison()]),
        PagePart("Four codebooks", panels=[figures["phasors"]]),
        PagePart("The systematic method", panels=[figures["systematic"]]),
        PagePart("The error space", panels=[figures["error-space"]]),
        PagePart("Visibilities", (), [visibility_table(runs.visibility)], [figures["visibility"]]),
        PagePart("GBNM", panels=[figures["gbnm"]]),
        PagePart("Runs in the catalog", tables=[Table(["Run", "Plan", "Bench"], listed)]),
    ]
    title = "Error Correction in Structured Optical Receivers, simulated"
    subtitle = f"After Hammond, Frank and Camacho. {moment(runs.all[0].start['time'])}"
    return render(title, subtitle, verdict, sections)
