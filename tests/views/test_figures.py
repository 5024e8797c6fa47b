import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.receiver import Receiver
from gm_bluesky.records import RunRecord
from gm_bluesky.views import figures
from gm_bluesky.views.panels import Subject, panels
from tests.views.runs import documents, drawn, record

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

CODEBOOK = ["crosstalk", "phasors", "information"]
FITTED = ["crosstalk", "phasors", "matrix", "butterfly", "information"]
KINDS = {
    ("sweep", 4): ["fringes"],
    ("map", 4): ["error-space"],
    ("visibility", 4): ["visibility"],
    ("dark", 4): ["dark"],
    ("fit", 4): [*FITTED, "search"],
    ("check", 4): FITTED,
    ("gbnm", 4): [*CODEBOOK, "search", "gbnm"],
    ("search", 4): ["search", "gbnm"],
    ("systematic", 4): [*CODEBOOK, "search", "systematic"],
    ("hold", 4): ["hold"],
    ("scan", 4): ["readings"],
    ("count", 4): ["readings"],
    ("fit", 16): [*FITTED, "search"],
    ("sweep", 16): ["fringes"],
    ("hold", 16): ["hold"],
    ("scan", 16): ["readings"],
}


@pytest.fixture
def ax():
    return Figure().subplots()


def labelled(ax, label):
    return next(a for a in (*ax.lines, *ax.collections) if a.get_label().startswith(label))


@pytest.mark.parametrize(("kind", "ports"), KINDS)
def test_every_run_gets_a_readable_sheet(kind, ports):
    assert list(panels(Subject(record(kind, ports)))) == KINDS[kind, ports]
    figure = figures.plot_run(documents(kind, ports), Figure())
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    for ax in figure.axes:
        assert len(ax.get_legend_handles_labels()[1]) <= 10
        assert len(ax.texts) <= 64
        assert ax.bbox.width > figure.dpi


@pytest.mark.parametrize("kind", ["sweep", "map", "visibility", "search", "systematic", "hold"])
def test_a_run_that_was_cut_short_is_drawn_as_far_as_it_came(kind):
    docs = documents(kind)
    first = next(i for i, (_, doc) in enumerate(docs) if doc.get("data", {}).get("gm_used"))
    for end in (first + 1, first + 24):
        assert figures.plot_run(docs[:end], Figure()).axes
    with pytest.raises(InputError, match="nothing to draw"):
        figures.plot_run(docs[:1], Figure())


def test_fringes_lie_on_their_fit(ax):
    run = record("sweep")
    assert figures.plot_fringes(run, ax, port=3) is ax
    dots, curve, back_dots, back_curve = ax.lines[:4]
    assert dots.get_ydata() == pytest.approx(run.readings["gm_powers"][:61, 2])
    for read, fitted in ((dots, curve), (back_dots, back_curve)):
        assert np.interp(read.get_xdata(), *fitted.get_data()) == pytest.approx(
            read.get_ydata(), abs=0.1
        )
    assert ax.get_xlabel().endswith("(V)")


def test_the_map_has_the_first_mirror_along_x(ax):
    readings = record("map").readings
    figures.plot_error_space(record("map"), ax)
    by_first_mirror = 100 * readings["gm_shares"][:, 1].reshape(11, 11)
    assert np.asarray(ax.collections[0].get_array()) == pytest.approx(by_first_mirror.T)


def test_restarts_are_marked_where_the_start_changes(ax):
    readings = record("search").readings
    starts = readings["gm_start"][readings["gm_stage"] == "search"]
    figures.plot_all_starts(record("search"), ax)
    marks = [segment[0, 0] for segment in labelled(ax, "Restart").get_segments()]
    assert marks == [np.sum(starts < start) + 0.5 for start in (2, 3, 4)]


def test_the_best_start_is_the_finalist_that_measured_best(ax):
    primary = {key: values.copy() for key, values in record("search").readings.items()}
    finalists = np.flatnonzero(primary["gm_stage"] == "finalists")
    for row in finalists[[0, -1]]:
        same = (primary["gm_volts"] == primary["gm_volts"][row]).all(axis=1)
        primary["gm_shares"][finalists, 2] = same[finalists]
        start = primary["gm_start"][same & (primary["gm_stage"] == "search")][0]
        ax.clear()
        figures.plot_best_start(replace(record("search"), streams={"primary": primary}), ax)
        assert f"start {start}," in ax.get_title()
        assert np.all(np.diff(labelled(ax, "Port 3").get_ydata()) >= 0)


@pytest.mark.parametrize("ports", [4, 8])
def test_the_last_systematic_step_lights_the_port(ports, ax):
    for port in range(1, ports + 1):
        ax.clear()
        figures.plot_systematic(record("systematic", ports), ax, port=port, step=ports - 1)
        volts, kept = labelled(ax, "Ports to keep").get_data()
        assert kept.max() > 80
        assert kept[abs(volts - labelled(ax, "The null").get_xdata()[0]).argmin()] > 75


def test_a_hold_shows_its_relock_and_corrections(ax):
    figures.plot_hold(record("hold"), ax)
    assert labelled(ax, "Relock").get_segments()
    ax.clear()
    moves = [line.get_ydata()[-1] for line in figures.plot_corrections(record("hold"), ax).lines]
    volts = record("hold").readings["gm_volts"]
    assert moves == pytest.approx(volts[-10:].mean(axis=0) - volts[0], abs=0.15)


def test_a_hold_shows_when_there_was_no_light(ax):
    run = record("hold")
    primary = run.streams["primary"] | {"gm_used": np.ones(300, int)}
    primary["gm_used"][50:80] = primary["gm_used"][290:] = 0
    figures.plot_hold(replace(run, streams={"primary": primary}), ax)
    spans = [path.get_extents().intervalx for path in labelled(ax, "No light").get_paths()]
    assert np.ravel(spans) == pytest.approx(primary["time"][[50, 79, 290, 299]] - run.start["time"])


def test_phasors_and_crosstalk_show_the_codebook(ax):
    crosstalk = [[0.99, 0.01], [0, 1]]
    book = Codebook(
        [[0, 5, 0], [0, 10, 15]], [0.99, 1], crosstalk=crosstalk, volts_per_turn=[20] * 3
    )
    figures.plot_phasors(book, ax, port=1)
    assert np.array([text.xy for text in ax.texts[:3]]) == pytest.approx(np.eye(2)[[0, 1, 0]])
    assert [text.get_text() for text in ax.texts[3:]] == ["1,3", "2"]
    drawn = figures.plot_crosstalk(book, Figure().subplots())
    assert [text.get_text() for text in drawn.texts] == ["0.0", "−20.0", "≤−40", "0.0"]
    shown = drawn.images[0].get_array()
    assert np.asarray(shown) == pytest.approx(np.array([[-0.0436, -20], [-40, 0]]), abs=1e-4)


def test_leaks_five_decibels_apart_differ_in_lightness(ax):
    image = figures.plot_crosstalk(record("fit"), ax).images[0]
    lightness = image.to_rgba(np.arange(-35.0, -10, 5))[:, :3] @ [0.3, 0.6, 0.1]
    assert np.diff(lightness).min() > 0.09


def test_the_matrix_is_shown_without_its_unobservable_phases(ax):
    model = record("fit").codebook.model
    turned = replace(model, matrix=model.matrix * np.exp(1j * np.arange(4))[:, None])
    images = [
        figures.plot_matrix(m, ax, part="phase").images[-1].get_array() for m in (model, turned)
    ]
    assert np.exp(1j * images[0].data) == pytest.approx(np.exp(1j * images[1].data))


def test_information_is_drawn_beside_the_three_limits(ax):
    receiver = Receiver(record("fit", 16).codebook, loss_db=1, dark_counts=1e-6)
    figures.plot_information(receiver, ax)
    photons, bits = labelled(ax, "This device").get_data()
    assert bits == pytest.approx(receiver.bits_per_photon(photons))
    assert np.all(bits < labelled(ax, "Ideal").get_ydata())
    assert labelled(ax, "Holevo") and labelled(ax, "Symbol") and labelled(ax, "Advantage")


@pytest.mark.parametrize("ports", [4, 64])
def test_drift_follows_a_history(ports, ax):
    times = pd.date_range("2026-03-28 22:00", periods=5, freq="2h", tz="Europe/Berlin")
    history = pd.DataFrame(
        {"time": time, "uid": str(run), "bench": "b", "ok": run != 2, "port": port + 1}
        | {"plan_name": "check_codebook" if run == 2 else "learn_codebook"}
        | {"measured": run < 4, "share": 0.97 - 1e-4 * port, "drift": run * 0.1 if run else np.nan}
        for run, time in enumerate(times)
        for port in range(ports)
    )
    figures.plot_drift(history, ax).figure.savefig(io.BytesIO(), format="raw", dpi=30)
    assert list(ax.lines[0].get_ydata()[1:]) == pytest.approx([0.1, 0.3, 0.4])
    assert len(ax.get_legend().texts) <= 5
    rings = labelled(figures.plot_drift(history, ax, column="share"), "Predicted").get_ydata()
    assert list(rings) == pytest.approx([97, 96.99, 96.98, 96.97] if ports == 4 else [96.37])
    with pytest.raises(InputError, match="one bench"):
        figures.plot_drift(history.assign(bench=history["uid"]), ax)


def test_a_devices_name_is_not_read_as_tex(ax):
    name = r"$\nothing{$"
    start = {"uid": "u", "time": 0, "plan_name": name, "motors": [name]}
    values = np.arange(3.0)
    run = RunRecord(start, None, {"primary": {"time": values, name: values, f"a{name}": values}})
    figure = figures.plot_run(run, Figure())
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    assert figure.axes[0].get_xlabel() == name


def test_without_axes_a_pyplot_figure_is_made():
    import matplotlib.pyplot as plt

    assert figures.plot_shares(record("fit")) is plt.gca()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: figures.plot_fringes(record("fit"), ax), "needs a sweep run"),
        (lambda ax: figures.plot_fringes(record("sweep"), ax, port=5), "choose 1 to 4"),
        (lambda ax: figures.plot_fringes("last", ax), r"cat\[-1\]"),
        (lambda ax: figures.plot_phasors(record("sweep"), ax), "no codebook"),
        (lambda ax: figures.plot_phasors(record("fit"), ax, port=0), "choose 1 to 4"),
        (lambda ax: figures.plot_phasors(Codebook(np.eye(2), [1, 1]), ax), "phases are unknown"),
        (lambda ax: figures.plot_crosstalk(Codebook(np.eye(2), [1, 1]), ax), "check_codebook"),
        (lambda ax: figures.plot_matrix(record("systematic"), ax), "no fitted matrix"),
        (
            lambda ax: figures.plot_butterfly(replace(drawn(8).codebook.model, stages=None), ax),
            "wiring=",
        ),
        (lambda ax: figures.plot_heat(record("fit"), ax), "not for heaters"),
        (lambda ax: figures.plot_heater_crosstalk(drawn(8), ax), "No crosstalk"),
        (lambda ax: figures.plot_best_start(record("fit"), ax), "no GBNM"),
        (lambda ax: figures.plot_search(record("search"), ax, port=1), "choose 3"),
        (lambda ax: figures.plot_systematic(record("fit"), ax), "no systematic"),
        (lambda ax: figures.plot_systematic(record("systematic"), ax, step=4), "1 to 3"),
        (lambda ax: figures.plot_run(record("sweep"), ax.figure, kinds="hold"), "from: fringes"),
    ],
)
def test_a_wrong_request_says_what_to_do(call, message, ax):
    with pytest.raises(InputError, match=message):
        call(ax)


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text)).lower()


@pytest.mark.parametrize("kind", ["fit", "sweep", "hold"])
@pytest.mark.parametrize(("on", "unit"), [("chip", "(v)"), ("current", "(a)")])
def test_figures_of_heaters_speak_of_heaters(kind, on, unit):
    shown = texts(figures.plot_run(record(kind, on=on), Figure()))
    assert "heater" in shown and "mirror" not in shown and "hysteresis" not in shown
    assert unit in shown or kind == "fit"


@pytest.mark.parametrize(("on", "weight"), [("chip", 1e-3), ("current", 1e3)])
def test_heat_is_in_watts_where_the_resistance_is_known(ax, on, weight):
    book = record("fit", on=on).codebook
    squares = (book.volts**2).sum(axis=1)
    assert figures.plot_heat(record("fit", on=on), ax).lines[0].get_ydata() == pytest.approx(
        weight * squares
    )
    parts = figures.plot_heat(book, ax).lines[1].get_ydata()
    assert parts == pytest.approx(100 * squares / (book.limits[1] ** 2).sum())


def test_the_heaters_crosstalk_has_the_giver_along_x(ax):
    model = record("fit", on="chip").codebook.model
    crosstalk = np.zeros((4, 4))
    crosstalk[0, 2] = 0.08
    values = {**model.response.values, "crosstalk": crosstalk}
    model = replace(model, response=replace(model.response, values=values))
    figures.plot_heater_crosstalk(model, ax)
    assert [text.get_position() for text in ax.texts if text.get_text() == "8.0"] == [(3, 1)]


def test_counted_shares_have_error_bars(ax):
    book = record("fit", on="starved").codebook
    bars = figures.plot_shares(book, ax).collections[0].get_segments()
    assert [np.ptp(bar[:, 1]) for bar in bars] == pytest.approx(200 * book.share_errors)
    assert "±" in ax.get_title()


@pytest.mark.parametrize(("on", "label"), [("starved", "Photons"), ("dB", "linear, from dB")])
def test_fringes_name_their_readout(ax, on, label):
    assert label in figures.plot_fringes(record("sweep", on=on), ax).get_ylabel()
    assert "15." in ax.get_title() or "14." in ax.get_title()


def test_every_figure_with_a_share_marks_predictions():
    run = drawn(16)
    for plot in (figures.plot_crosstalk, figures.plot_information, figures.plot_shares):
        assert "predicted" in (ax := plot(run, Figure().subplots())).get_title()
    assert list(labelled(ax, "Measured").get_xdata()) == [1, 2, 3]
    assert list(labelled(ax, "Predicted").get_xdata()) == list(range(4, 17))
    for port in (3, 4):
        title = figures.plot_phasors(run, Figure().subplots(), port=port).get_title()
        assert ("predicted" in title) == (port == 4)


def test_the_butterfly_shows_its_flaws_where_they_are_and_only_what_is_determined(ax):
    figures.plot_butterfly(drawn(8), ax)
    bold = {
        text.get_text(): text.get_position()[1] for text in ax.texts if text.get_weight() == "bold"
    }
    assert sorted(round(float(text.split("±")[0])) for text in bold) == [2, 70]
    assert bold["70.0±0.5 %"] == 0.5 and round(max(bold.values())) == 2
    assert len(ax.texts) == 24
    assert [text.get_text() for text in ax.texts].count("?") == 2
    inputs = drawn(8).codebook.wiring["inputs"]
    assert ax.get_yticklabels()[0].get_text() == f"Shifter {inputs.index(1) + 1}: waveguide 1"


@pytest.mark.parametrize(("part", "place"), [("splitting", [1, 2]), ("loss", [3, 6])])
def test_a_large_butterfly_is_a_map(ax, part, place):
    figures.plot_butterfly(drawn(64), ax, part=part)
    assert [line.get_xydata()[0].tolist() for line in ax.lines] == [place]
    assert ax.images[0].get_array().mask[0, -1]


def test_one_leak_shows_among_a_thousand_ports(ax):
    crosstalk = np.eye(1024)
    crosstalk[500, 13] = 0.1
    book = Codebook(np.zeros((1024, 2)), np.ones(1024), crosstalk=crosstalk)
    cells = figures.plot_crosstalk(book, ax).images[0].get_array()
    assert cells.shape == (128, 128) and cells[62, 1] == -10 and not np.diag(cells).any()
