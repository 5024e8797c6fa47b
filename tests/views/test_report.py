import re
import tomllib
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from gm_bluesky.model.terms import TERMS
from gm_bluesky.model.terms.words import TERM_WORDS
from gm_bluesky.records import RunRecord
from gm_bluesky.views import page
from gm_bluesky.views.report import run_report
from tests.views.pages import HOSTILE, Page
from tests.views.runs import documents, drawn, record

pytestmark = pytest.mark.slow


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(page, "to_png", lambda panel: b"")


@pytest.mark.parametrize(
    ("kind", "level", "headline", "content"),
    [
        ("fit", "good", "OK: the worst port", "Does not beat symbol-by-symbol"),
        ("check", "bad", "Not OK: the worst port", "Recalibrate"),
        ("search", "good", "OK: port 3 gets 9", "Voltage (V)"),
        ("hold", "good", "OK: port 2 kept 9", "Relocks: 1"),
        ("sweep", "good", "V2π is 15.", "Phase (rad)"),
        ("visibility", "good", "Pair visibilities are from 9", "3 and 4"),
        ("dark", "good", "Finished with 10 readings", "Dark levels"),
        ("scan", "good", "Finished with 21 readings", "plan: num"),
    ],
)
def test_the_verdict_comes_first(kind, level, headline, content, no_pictures):
    shown = Page(run_report(record(kind)))
    assert (shown.level, shown.lines[4][: len(headline)]) == (level, headline)
    assert content in shown.text
    assert "(simulated)" in shown.lines[2]


def test_the_codebook_is_whole_and_comes_before_figures_and_settings(no_pictures):
    for ports in (4, 16):
        book, lines = record("fit", ports).codebook, Page(run_report(record("fit", ports))).lines
        assert lines.index("Codebook") < lines.index("Figures") < lines.index("Settings")
        assert {f"{volts:.2f}" for volts in book.volts.flat} <= set(lines)
        assert {f"{100 * share:.1f} %" for share in book.shares} <= set(lines)


@pytest.mark.parametrize(
    ("stop", "level", "headline"),
    [(None, "bad", "Unfinished"), ("fail", "bad", "Failed"), ("abort", "warning", "Aborted")],
)
def test_a_run_that_did_not_finish_is_never_called_ok(stop, level, headline, no_pictures):
    stop = stop and {"exit_status": stop, "reason": HOSTILE, "time": 2e9}
    for run in (record("fit"), RunRecord.from_documents(documents("fit")[:1])):
        shown = Page(run_report(replace(run, stop=stop)))
        assert (shown.level, shown.lines[4].split()[0]) == (level, headline)
        assert not stop or HOSTILE in shown.lines


def test_a_calibration_that_was_stopped_is_not_called_finished(no_pictures):
    docs = documents("fit")
    shown = Page(run_report([*docs[:8], docs[-1]]))
    assert (shown.level, shown.lines[4]) == ("warning", "Stopped after 6 readings.")


def test_another_plans_streams_are_not_taken_for_ours(no_pictures):
    run = record("scan")
    streams = dict.fromkeys(["primary", "dark", "result", "visibility"], run.streams["primary"])
    assert Page(run_report(replace(run, streams=streams))).lines[4] == "Finished with 21 readings."


def test_users_text_stays_text_wherever_it_is(no_pictures):
    start = dict.fromkeys(["plan_name", "bench", "scan_id", "sample", HOSTILE], HOSTILE)
    start |= {"nested": {"a": [HOSTILE, np.arange(2)]}, "long": "x" * 10**6, "bytes": "\udcff"}
    html = run_report(replace(record("fit"), start={**record("fit").start, **start}))
    shown = Page(html)
    assert "script" not in shown.tags
    assert all(link.startswith("data:") for link in shown.links)
    assert shown.text.count(HOSTILE) == 9
    assert len(html.encode()) < 20_000


def test_the_prediction_error_leads_and_the_note_and_the_wiring_are_shown(no_pictures):
    lines = Page(run_report(drawn(16))).lines
    assert lines[5].startswith("The model's prediction error is 1.2 %")
    assert lines.index("A note on <this> calibration.") < lines.index("Codebook")
    table = tomllib.loads(lines[lines.index("Port mapping") + 2])
    assert table == {"wiring": drawn(16).codebook.wiring}


def test_predicted_shares_are_marked_in_the_verdict_and_in_every_table(no_pictures):
    book, lines = drawn(16).codebook, Page(run_report(drawn(16))).lines
    assert "(predicted)" in lines[4] and "Measured: 3 ports" in lines[6]
    cells = lines[lines.index("Codebook") : lines.index("As a receiver")]
    rows = [pair for pair in pairwise(cells) if re.fullmatch(r"\d+ [\d.]+ %.*", " ".join(pair))]
    assert len(rows) == 11 + 16
    assert all(("predicted" in share) != book.measured[int(port) - 1] for port, share in rows)
    assert "3 measured, 13 predicted" in lines[lines.index("As a receiver") + 2]


def test_the_butterflys_costliest_parts_are_named(no_pictures):
    shown = Page(run_report(drawn(16)))
    assert "1. Waveguide 3 into stage 4 loses 1.98 ± 0.08 dB" in shown.text
    assert (
        "2. Coupler 1 of stage 2 (waveguides 1 and 3) has a splitting ratio of 70.0 ± 0.5 %"
        in shown.text
    )
    assert "1\n8\n15 and 16\nnot determined\nnot determined" in shown.text


def test_a_planted_coupler_reaches_the_report(no_pictures):
    text = Page(run_report(record("wired", 16))).text
    found = re.search(r"1\. Coupler 1 of stage 2 .* splitting ratio of ([\d.]+) ±", text)
    assert float(found[1]) == pytest.approx(70, abs=4)


@pytest.mark.parametrize("kind", ["fit", "sweep", "hold"])
def test_a_report_on_heaters_says_nothing_of_hysteresis(kind, no_pictures):
    assert "hysteresis" not in run_report(record(kind, on="chip")).lower()
    assert "hysteresis" in run_report(record(kind)).lower()


def test_a_piezo_swept_as_a_linear_stage_is_said_to_lag(no_pictures):
    run = record("sweep")
    bench = run.bench.to_dict() | {"actuator": "linear"}
    start = {**run.start, "gm": run.start["gm"] | {"bench": bench}}
    assert Page(run_report(replace(run, start=start))).lines[5].startswith("The way back lags by")


def test_heaters_get_their_heat_and_crosstalk_in_their_own_units(no_pictures):
    lines = Page(run_report(record("fit", on="current"))).lines
    assert {"Heat (W)", "Heater 1 (A)", "Crosstalk between heaters"} <= set(lines)
    assert Page(run_report(record("sweep", on="current"))).lines[4].startswith("I2π is 0.0")


def test_counted_shares_come_with_their_uncertainty(no_pictures):
    book, shown = (
        record("fit", on="starved").codebook,
        Page(run_report(record("fit", on="starved"))),
    )
    pairs = zip(100 * book.shares, 100 * book.share_errors, strict=True)
    assert {f"{share:.1f} ± {error:.1f} %" for share, error in pairs} <= set(shown.lines)
    assert "±" in shown.lines[4] and "photons a port alone gives 10 %" in shown.lines[5]


def test_a_thousand_ports_make_a_page_that_opens():
    html = run_report(drawn(1024))
    assert len(html) < 3_000_000
    assert Page(html).text.count("% (predicted)") > 1021


@pytest.mark.parametrize(
    ("kind", "ports", "title", "done"),
    [
        ("fit", 4, "Calibration of a 4-port Green Machine", "to each port in turn"),
        ("systematic", 8, "Calibration of an 8-port Green Machine", "phase shifter voltages"),
        ("check", 4, "Calibration check of a 4-port Green Machine", "An earlier calibration"),
        ("hold", 4, "Phase lock of a 4-port Green Machine", "in port 2, using 300 readings."),
        ("sweep", 4, "Phase sweep of a 4-port Green Machine", "using 122 readings."),
        ("scan", 4, "Measurement", "The plan scan took 21 readings."),
    ],
)
def test_a_report_opens_with_a_plain_title_and_what_was_done(kind, ports, title, done, no_pictures):
    run = record(kind, ports)
    lines = Page(run_report(replace(run, start={**run.start, "sample": "W7"}))).lines
    assert lines[:2] == [title, title] and done in lines[3]
    assert lines[2].startswith("Sample W7, 20") and lines[2].endswith("(simulated)")
    settings = dict(pairwise(lines[lines.index("Settings") :]))
    assert (settings["Plan"], settings["Run id"]) == (run.start["plan_name"], run.start["uid"])


def test_a_device_that_is_no_butterfly_is_not_called_a_green_machine(no_pictures):
    run = record("fit")
    start = {**run.start, "bench_description": {"simulator": {"network": "random"}}}
    lines = Page(run_report(replace(run, start=start))).lines
    assert lines[0] == "Calibration of a 4-port interferometer"


def test_settings_are_written_with_their_units(no_pictures):
    run = record("fit")
    text = Page(run_report(run)).text
    assert "Limits\n0 to 75 V\n" in text and "Expected V2π\n15 V\n" in text
    start = {**run.start, "plan_args": {"limits": [[0, -5], [75, 60.5]], "period": 0.5}}
    text = Page(run_report(replace(run, start=start))).text
    assert "Limits\n0 to 75 V, -5 to 60.5 V\nTime between corrections\n0.5 s\n" in text
    text = Page(run_report(record("sweep", on="current"))).text
    assert "Stop\n0.05 A\n" in text and "Sweep back as well\nyes\n" in text


def test_each_fraction_has_the_best_achievable_beside_it(no_pictures):
    book, text = record("fit").codebook, Page(run_report(record("fit"))).text
    assert "Port\nPower fraction\nBest achievable\n" in text
    for port, (share, best) in enumerate(zip(book.shares, book.best_shares, strict=True), 1):
        assert f"\n{port}\n{100 * share:.1f} %\n{100 * best:.1f} %\n" in text


def test_every_term_of_the_model_is_explained(no_pictures):
    assert TERM_WORDS.keys() == TERMS.keys()
    terms, shown = record("fit").codebook.model.terms, Page(run_report(record("fit")))
    assert {"curve", "floor"} <= set(terms) and not re.search("curve|floor", shown.text)
    for name, meaning in map(TERM_WORDS.get, terms):
        assert f"{name.capitalize()}\n{meaning}" in shown.text
