"""Figures, reports and live views of a tuning and of its hold."""

import sys
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure

from gm_bluesky import Circuit, InputError, Tuning
from gm_bluesky.records.run import RunRecord, tuning_streams
from gm_bluesky.views import figures
from gm_bluesky.views.circuit_layout import layout_of
from gm_bluesky.views.live import LiveViews
from gm_bluesky.views.progress import Progress
from gm_bluesky.views.report import run_report
from gm_bluesky.views.tunings import circuit_height
from tests.views.pages import HOSTILE, Page
from tests.views.tuned import documents, record

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as a layout that collapses


def axes(height=4):
    return Figure((8.6, height), layout="constrained").subplots()


def set_by_hand(circuit):
    """Word k goes to port k, and shifter k has k volts."""
    ports, volts = np.arange(circuit.waveguides) + 1, np.arange(circuit.shifters) + 1
    return Tuning(volts, ports, ports / len(ports), circuit=circuit, code="hadamard")


def outputs(ax):
    return [label.get_text() for label in ax.child_axes[-1].get_yticklabels()]


def test_each_label_stands_at_its_own_part():
    tuning = record("tune").tuning
    ax = figures.plot_circuit(documents("tune"), axes())
    rows = {text.get_text(): text.xy[1] for text in ax.texts}
    assert [rows[f"{volts:.2f} V"] for volts in tuning.volts] == [0, 2, 0, 1]
    ratios = sorted((text for text in ax.texts if text.xy[1] % 1), key=lambda text: text.xy)
    assert [text.get_text() for text in ratios] == [f"{100 * x:.1f}" for x in tuning.splitting]
    phases = [float(text.get_text()[:-4]) for text in ax.texts if text.get_text().endswith("rad")]
    assert phases == pytest.approx(2 * np.pi * (tuning.volts / tuning.volts_per_turn) ** 2, abs=0.3)
    for word, port in enumerate(tuning.ports, 1):
        assert outputs(ax)[port - 1].startswith(f"Port {port}: word {word}, ")


def test_a_port_is_named_at_the_waveguide_that_it_reads():
    circuit = Circuit(4, Circuit.butterfly(4).elements, outputs=[3, 1, 4, 2])
    tuning = replace(set_by_hand(circuit), measured=[True, False, True, True])
    assert outputs(figures.plot_circuit(tuning, axes())) == [
        "Port 2: word 2, 50.0 %*",
        "Port 4: word 4, 100.0 %",
        "Port 1: word 1, 25.0 %",
        "Port 3: word 3, 75.0 %",
    ]


def test_shifters_that_share_a_segment_or_follow_every_coupler_are_drawn():
    elements = [{"shifter": 1, "channel": 3}, {"shifter": [1, 2], "channel": 1}]
    layout = layout_of(Circuit(2, [*elements, {"coupler": [1, 2]}, {"shifter": 2, "channel": 2}]))
    parts = sorted(layout.shifters, key=lambda part: part.x)
    assert [(part.index, part.rows) for part in parts] == [(2, [0]), (0, [0, 1]), (1, [1])]
    assert parts[0].x + layout.shifter_width < parts[1].x < layout.couplers[0].x < parts[2].x


@pytest.mark.parametrize("circuit", [Circuit.butterfly(16), Circuit.clements(8)], ids=repr)
def test_no_label_hides_another(circuit):
    tuning = set_by_hand(circuit)
    ax = figures.plot_circuit(tuning, axes(circuit_height(tuning)))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 2 * circuit.shifters
    assert not any(one.padded(-1).overlaps(other) for one, other in combinations(boxes, 2))


def test_a_large_circuit_has_colours_for_labels():
    ax = figures.plot_circuit(set_by_hand(Circuit.time_bins(32)), axes())
    [drives] = [each.get_array() for each in ax.collections if each.get_array() is not None]
    assert not ax.texts and drives.tolist() == np.repeat([1, 2, 3, 4, 5], 16).tolist()


def test_the_sheet_says_what_is_predicted_and_what_is_measured():
    run = record("retune")
    sheet = figures.plot_run(run, Figure())
    sheet.draw_without_rendering()
    shown = {ax.get_title(): ax for ax in sheet.axes}
    for title, fractions in (
        ("Before (predicted)", run.tuning.before),
        ("After: 3 measured (▸), 1 predicted", run.tuning.crosstalk),
    ):
        drawn = 10 ** (np.asarray(shown[title].images[0].get_array()) / 10)
        assert drawn == pytest.approx(np.maximum(fractions, 1e-4))


def test_a_hold_shows_each_word_at_its_own_port_even_in_a_relock():
    run = record("hold")
    readings, ports = run.readings, run.previous_tuning.ports
    assert (readings["gm_port"] == 0).any()
    own = readings["gm_shares"][np.arange(80), ports[readings["gm_word"] - 1] - 1]
    ax = figures.plot_hold(run, axes())
    assert ax.lines[0].get_ydata() == pytest.approx(100 * own)
    [marks] = [each for each in ax.collections if each.get_label() == "Relock"]
    assert len(marks.get_segments()) == run.details["relocks"] == 1


@pytest.mark.parametrize(
    ("kind", "title"), [("tune", "The tuning"), ("hold", "Phase lock of the words")]
)
def test_live_views_and_the_progress_bar_follow_it(kind, title, capsys, monkeypatch):
    monkeypatch.setattr("gm_bluesky.views.progress._LOG_INTERVAL", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # Another test may have loaded it.
    live, bar = LiveViews(figure := Figure()), Progress()
    for name, doc in documents(kind):
        live(name, doc)
        bar(name, doc)
    assert figure.axes[0].get_title().startswith(title)
    assert ", word 4]" in (err := capsys.readouterr().err) and "100%" in err.splitlines()[-1]


def test_the_report_of_a_tuning_that_is_not_ok_keeps_text_as_text():
    run = record("tune")
    tuning = replace(run.tuning, ok=False, reason=HOSTILE)
    streams = {
        name: {key: np.array([row[key] for row in rows]) for key in rows[0]}
        for name, rows in tuning_streams(tuning).items()
    }
    page = Page(run_report(RunRecord(run.start, run.stop, streams)))
    assert page.level == "bad" and "script" not in page.tags and page.lines.count(HOSTILE) == 2
    assert f"Not OK: the worst word, {tuning.shares.argmin() + 1}, has" in page.text
    assert (
        "it was not applied" in page.text
        and f"4\n2 and 4\n{100 * tuning.splitting[3]:.1f}" in page.text
    )


def test_the_reports_of_a_retune_a_hold_and_a_stopped_tuning():
    old, new = record("tune").tuning, record("retune").tuning
    text = Page(run_report(documents("retune"))).text
    assert text.startswith("Tuning of a 4-port circuit")
    assert f"It started from run {old.uid[:8]}." in text and "3 measured, 1 predicted" in text
    assert f"2\n{new.volts[1]:.2f}\n{old.volts[1]:.2f}\n" in text
    assert "of their light in their ports" in Page(run_report(documents("hold"))).text
    assert "Stopped after 5 readings." in Page(run_report(documents("stopped"))).lines


def test_a_figure_of_another_kind_of_result_is_refused():
    with pytest.raises(InputError, match="has no tuning"):
        figures.plot_circuit(documents("hold"), axes())
    with pytest.raises(InputError, match="plot_circuit"):
        figures.plot_crosstalk(record("tune").tuning, axes())
