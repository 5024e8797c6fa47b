"""Codebooks as files."""

import csv

import numpy as np
import pytest

from gm_bluesky import Codebook, InputError
from gm_bluesky._util.arrays import MAX_CHANNELS
from gm_bluesky._util.files import LARGEST_BYTES, write_json
from gm_bluesky.catalog import load_codebook, save_codebook
from gm_bluesky.model.heat import PowerCap


def full_codebook(ports):
    """One with every field that a CSV file holds."""
    rng = np.random.default_rng(0)
    return Codebook(
        rng.uniform(-5, 70, (ports, ports)),
        rng.uniform(0.7, 1, ports),
        False,
        "=Port 3 ist, äh, dunkel",
        limits=rng.uniform(0, 1, (2, ports)) + np.array([[-6], [75]]),
        window=rng.uniform(0, 1, (2, ports)) + np.array([[20], [45]]),
        volts_per_turn=rng.uniform(-15, 15, ports),
        method="fit",
        uid="abc",
        actuator="heater",
        readout="dB",
        approach="window",
        wiring={side: (rng.permutation(ports) + 1).tolist() for side in ("inputs", "outputs")},
        measured=np.arange(ports) % 3 == 1,
        share_errors=rng.uniform(0, 0.01, ports),
        note="@once",
        power=3.9e-6,
        power_cap=PowerCap(rng.uniform(1e-3, 2e-3, ports), 0.3),
        calibrated_shares=rng.uniform(0.7, 1, ports),
        calibrated_power=4.1e-6,
    )


@pytest.fixture
def codebook():
    return full_codebook(4)


@pytest.mark.parametrize("name", ["book.json", "book.CSV"])
def test_a_codebook_comes_back_from_its_file(tmp_path, codebook, name):
    for book in (codebook, Codebook(codebook.volts[:3, :2], codebook.shares[:3])):
        save_codebook(book, tmp_path / name)
        assert load_codebook(tmp_path / name).to_dict() == book.to_dict()
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("most_repeats", [2, 256])
def test_a_codebook_that_a_spreadsheet_sorted_and_saved(
    tmp_path, codebook, monkeypatch, most_repeats
):
    monkeypatch.setattr("gm_bluesky.catalog.exchange.results._MOST_REPEATS", most_repeats)
    save_codebook(codebook, tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert [row[header.index("measured")] for row in rows] == list("0100")
    rows = [[f"{cell}.0" if cell.isdecimal() else cell for cell in row] for row in rows]
    lines = ["My codebook", *(";".join(row) for row in [map(str.upper, header), *rows[::-1]])]
    (tmp_path / "b.csv").write_text("\r\n".join(lines).replace(".", ","), "utf-16")
    assert load_codebook(tmp_path / "b.csv").to_dict() == codebook.to_dict()


@pytest.mark.slow
def test_the_largest_codebook_fits_the_size_limit(tmp_path):
    book = full_codebook(MAX_CHANNELS)
    save_codebook(book, tmp_path / "a.csv")
    assert load_codebook(tmp_path / "a.csv").to_dict() == book.to_dict()
    # JSON has four such tables at most: the volts, the crosstalk and a complex matrix.
    rows = (-book.share_errors / 1000).tolist()
    write_json(tmp_path / "a.json", {"model": {"matrix": [rows] * 16}})
    assert (tmp_path / "a.json").stat().st_size * 4 * MAX_CHANNELS / 16 < LARGEST_BYTES


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", '{"format": 99}', "Upgrade"),
        ("a.json", '{"format": 1, "vol', "not valid JSON"),
        ("a.json", '{"format": 1, "ok": "false"}', "must be true or false"),
        ("a.csv", "port,share,volts_1,measured\n1,0.5,3,1\n2,0.5,3,\n", "measured"),
        ("a.csv", "port,share,volts_1,watts_per_square_1\n1,0.5,3,1\n", "power_cap needs"),
        ("a.json", "[]", "not a gm-bluesky codebook"),
        ("a.csv", "port,share,volts_1,format\n1,0.5,3,99\n", "Upgrade"),
        ("a.csv", "port,share,volts_1\n1,0.5,3\n3,0.5,3\n", "ports 1 to 2"),
        ("a.csv", "port,share,volts_1,volts_3\n1,0.5,3,4\n", "lacks the column volts_2"),
        ("a.csv", "port,share,volts_1,volt_2\n1,0.5,3,4\n", "'volt_2' looks like one more"),
        ("a.csv", "port,share,volts_1,volts_1\n1,0.5,3,4\n", "volts_1 twice"),
        ("a.csv", "port,share,volts_1\n1,0.5,3 mV\n", "plain numbers"),
        ("a.csv", "port,share,volts_1,ok\n1,0.5,3,0.5\n", "It must be 1 or 0"),
        ("a.csv", "port,share,volts_1,output_line\n1,0.5,3,1\n", "both input_line and"),
        ("a.csv", "port,share,volts_1\n" + "1,0.5,3\n" * 1025, "over 1,024 ports"),
        ("a.csv", "V1,V2,P1,P2\n1,2,3,4\n", "not a codebook"),
    ],
    ids=range(16),
)
def test_bad_codebook_files(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load_codebook(tmp_path / name)
