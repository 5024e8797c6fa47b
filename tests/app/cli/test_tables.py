"""Results against a parameter, and results that are in files."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from matplotlib.image import imread

from gm_bluesky.catalog import codebook_history, load_codebook, save_codebook
from gm_bluesky.catalog.journal.file import journal_lines
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.listing import open_listing
from gm_bluesky.views import page
from tests.app.cli.command import REPO, call
from tests.catalog.helpers import codebook_run, make_run
from tests.views.runs import documents

FILES = REPO / "tests/released/files-3"
BOOK = load_codebook(FILES / "codebook.json")
WAVELENGTHS = (1550, 980, "1540.50")  # the last as `--md` stores it


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Scans 1 to 3 are calibrations with a V2π of 11 to 13. Scan 4 is a failed check of scan 3."""
    store = CatalogFolder.at(tmp_path_factory.mktemp("lab"))
    store.create()
    for scan, wavelength in enumerate((*WAVELENGTHS, 1310), 1):
        step, plan = min(scan, 3), "learn_codebook" if scan < 4 else "check_codebook"
        book = replace(
            BOOK,
            volts=BOOK.volts + np.array([0.1 * step, 0, 0, 0]),
            volts_per_turn=np.array([9, 11, 10, 10]) + step,
            model=None,
            ok=scan < 4,
            uid=f"run{scan}",
        )
        md = {"wavelength_nm": wavelength, "sample": "=1+1", "port": "$^$", "lot": {"wafer": scan}}
        *run, stop = codebook_run(book, scan_id=scan, plan_name=plan, bench="b", **md)
        run[0][1]["uid"] = book.uid
        run += make_run([{"room": 20.0 + scan}, {"room": 0.0}], stream="baseline")[1:-1]
        store.journal(book.uid).write_bytes(b"".join(journal_lines(run, [stop])))
    return store.folder


@pytest.fixture
def gm(lab, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: call(*words, "--catalog", lab)


def scans(result):
    return [int(line.split()[0]) for line in result.out.splitlines()[1:]]


def test_the_history_has_metadata_the_baseline_and_v2pi(lab):
    runs = codebook_history(open_listing(lab)).query("port == 1")
    np.testing.assert_array_equal(runs["volts_per_turn"], [11, 12, 13, np.nan])
    assert runs["wavelength_nm"].tolist() == [*WAVELENGTHS, 1310]
    assert runs["room"].tolist() == [21, 22, 23, 24]
    assert (runs["md.port"].iloc[0], runs["lot.wafer"].iloc[1]) == ("$^$", 2)


@pytest.mark.parametrize("name", ["runs", "history"])
def test_ranges_sorting_and_csv(gm, name):
    assert scans(gm(name, "--sort", "wavelength_nm")) == [2, 4, 3, 1]
    assert scans(gm(name, "--sort", "v2pi", "--reverse")) == [3, 2, 1, 4]
    within = ("--md", "wavelength_nm > 1310", "--md", "wavelength_nm<=1550", "--sort", "scan")
    assert scans(gm(name, *within)) == [1, 3]
    assert scans(gm(name, *within, "--md", "scan_id!=1", "--md", "scan_id!=2")) == [3]
    assert gm(name, *within, "--columns", "room,md.sample").out.split()[-2:] == ["23", "=1+1"]
    gm(name, *within, "-o", "a.csv")
    row = next(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert (row["sample"], row["room"], row["volts_per_turn"]) == ("'=1+1", "21.0", "11.0")


@pytest.mark.parametrize("name", ["runs", "history"])
def test_one_column_is_drawn_against_another(gm, name):
    result = gm(name, "--plot", "v2pi", "--against", "wavelength_nm", "--data", "a.csv")
    assert "leaves out 1 run" in result.err
    assert imread("volts_per_turn_against_wavelength_nm.png").shape[:2] == (504, 840)
    points = pandas.read_csv("a.csv").sort_values("x")
    assert points[["x", "y"]].to_numpy().tolist() == [[980, 12], [1540.5, 13], [1550, 11]]


def test_text_on_an_axis_is_not_read_as_tex(gm):
    gm("history", "--plot", "worst", "--against", "md.port", "-o", "a.svg")
    assert ">$^$</text>" in Path("a.svg").read_text("utf-8")


def test_a_check_has_no_drift(gm):
    known = [row["drift"] is not None for row in gm("history", "--json").json[::4]]
    assert known == [False, True, True, False]
    assert ["rad" in line for line in gm("history").out.splitlines()[1:]] == known
    assert gm("drift", 1, "--json").json == gm("drift", 1, 3, "--json").json
    for pair in ((3,), (1, 4), (4, 3)):
        assert "is a check" in gm("drift", *pair).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["runs", "--md", "wavelength_nm"], "in quotes"),
        (["runs", "--md", "wavelength_nm=>1540"], "Write a range like"),
        (["report", "--md", "wavelenght_nm>1"], "Did you mean 'wavelength_nm'"),
        (["runs", "--sort", "rom"], "Did you mean 'room'"),
        (["runs", "--against", "room"], "Add --plot"),
        (["history", "-o", "a.png"], "With --plot"),
        (["history", "--plot", "hysteresis"], "nothing to draw"),
        (["plot", "--style", "gplot"], "Did you mean 'ggplot'"),
        (["plot", "--size", "800x600"], "sides of 1 to 100 inches"),
        (["plot", "--data", "a.txt"], ".csv or .nc"),
        (["plot", FILES / "codebook.json", "--since", "today"], "Name a run"),
        (["show", FILES / "run.jsonl.gz"], "gm-bluesky import"),
        (["report", FILES / "model.json"], "gm-bluesky plot"),
        (["import", FILES / "codebook.csv"], "holds a codebook, not a run"),
        (["import", FILES / "model.json"], "Give its name to --bench"),
    ],
)
def test_what_cannot_be_understood_is_refused(gm, tmp_path, words, message):
    result = gm(*words)
    assert result.status and message in result.err
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("name", ["codebook.json", "codebook.csv", "tuning.json"])
def test_a_file_is_shown_and_reported_without_a_catalog(tmp_path, monkeypatch, name):
    monkeypatch.setattr(page, "to_png", lambda panel: b"")
    where = ("--catalog", tmp_path / "none")
    worst = f"{100 * min(call('show', FILES / name, '--json', *where).json['shares']):.1f} %"
    assert worst in call("show", FILES / name, *where).out
    assert call("report", FILES / name, "-o", tmp_path / "a.html", *where).status == 0
    assert worst in (tmp_path / "a.html").read_text("utf-8").split('id="verdict"')[1][:200]


@pytest.mark.slow
def test_a_figure_for_a_paper(gm):
    save_codebook(BOOK, "book.json")
    Path("mine.mplstyle").write_text("figure.facecolor: 123456\nsvg.fonttype: path")
    words = ("plot", "book.json", "--kind", "crosstalk", "--kind", "phasors", "--size", "254x127mm")
    gm(*words, "--style", "mine.mplstyle", "-o", "a.svg", "--data", "a.nc")
    svg = Path("a.svg").read_text("utf-8")
    assert all(part in svg for part in ('"720pt" height="360pt"', "#123456", ">Detector</text>"))
    with xarray.open_dataset("a.nc", engine="h5netcdf") as data:
        shares, crosstalk, *phases = data.values()
        np.testing.assert_allclose(shares, 100 * BOOK.shares)
        np.testing.assert_allclose(10 ** (crosstalk / 10), BOOK.crosstalk, atol=1e-4)
        np.testing.assert_allclose(phases, BOOK.phases)
    gm("plot", FILES / "model.json", "-o", "a.pdf", "--data", "a.csv")
    assert b"/FontFile2" in Path("a.pdf").read_bytes()
    cells = pandas.read_csv("a.csv").query("value_label == 'Phase (rad)'")
    assert cells[["x", "y"]].to_numpy().tolist()[:2] == [[1, 1], [2, 1]]


@pytest.mark.slow
def test_a_stored_sweep_gives_its_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "to_png", lambda panel: b"")
    (store := CatalogFolder.at("lab")).create()
    run = documents("sweep")
    store.journal(run[0][1]["uid"]).write_bytes(b"".join(journal_lines(run)))

    def gm(*words):
        return call(*words, "--catalog", "lab")

    fit = gm("show", "--json").json["sweep"]
    assert (fit["volts_per_turn"], fit["hysteresis"]) == pytest.approx((15, 0.1), rel=0.1)
    (row,) = gm("runs", "--columns", "hysteresis", "--json").json
    assert row["columns"] == {"hysteresis": fit["hysteresis"]}
    gm("report", "-o", "a.html")
    for text in (gm("show").out, Path("a.html").read_text("utf-8")):
        assert "phase shifter 1" in text and "grow with the span of volts" in text
    gm("plot", "--data", "a.csv")
    out = pandas.read_csv("a.csv").query("series == 'Fitted phase, out'")
    assert out["x_label"].iloc[0] == "Voltage of phase shifter 1 (V)"
    assert np.ptp(out["y"]) == pytest.approx(2 * np.pi * fit["turns"], rel=0.02)
