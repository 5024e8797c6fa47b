"""Units are converted wherever a file states them, and never guessed."""

import numpy as np
import pytest

from gm_bluesky import InputError
from tests.io.labs import DBM, DRIVES, HEADER, POWERS, VOLTS, assert_same, read, rows

MIXED = POWERS * [1, 1000, 1, 1]
FORMS = ["P{}_{}", "P{} ({})", "P{}[{}]", "P{}{}", "P{}/{}", "P{} in {}", "P{1}{0}", "{1}_PD{0}"]
FORMS += ["PD {} (optical, {})", "Power [{1}] ch{0}"]


def headed(form, units, powers):
    names = ",".join(f'"{form.format(number, unit)}"' for number, unit in enumerate(units, 1))
    return f"{DRIVES},{names}\n{rows(powers)}"


@pytest.mark.parametrize("form", FORMS)
def test_a_unit_anywhere_in_a_heading(tmp_path, form):
    assert_same(read(tmp_path, headed(form, ["mW", "uW", "mW", "mW"], MIXED)))
    data = read(tmp_path, headed(form, ["dBm"] * 4, DBM))
    assert_same(data)
    assert (data.power_unit, data.power_units) == ("mW", ["dBm"] * 4)


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("mW", "µW"),
        ("MW", "ΜW"),
        ("mw", "ÂµW"),
        ("milliwatts", "micro watt"),
        ("V", "mV"),
        ("VDC", "mVDC"),
        ("uA", "nA"),
        ("kcps", "counts/s"),
        ("MHz", "kHz"),
    ],
)
def test_spellings(tmp_path, usual, odd):
    assert_same(read(tmp_path, headed("PD{} ({})", [usual, odd, usual, usual], MIXED)))


def ranging(value):
    return f"{value} mW" if value > 10 else f"{value * 1000}uW"


def with_cells(header, cell):
    lines = (
        ",".join([*map(str, volts), *map(cell, powers)])
        for volts, powers in zip(VOLTS.tolist(), POWERS.tolist(), strict=True)
    )
    return "\n".join([header, *lines])


STATED = {
    "row below": f"{HEADER}\nV,V,V,V,mW,uW,mW,mW\n{rows(MIXED)}",
    "row above": f"Unit,V,V,V,V,dBm,dBm,dBm,dBm\nGain{',1' * 8}\nt,{HEADER}\n"
    + rows(DBM, lead="{},"),
    "merged cell above": f"Voltage (V),,,,Power (dBm),,,\n{HEADER}\n{rows(DBM)}",
    "merged cell below": f"{HEADER}\n,,,,dBm\n{rows(DBM)}",
    "preamble": f"Wavelength,1550 nm\nUnit,dBm\n{HEADER}\n{rows(DBM)}",
    "comment": f"# Laser 10 mW; powers in dBm\n{HEADER}\n{rows(DBM)}",
    "footer": f"{HEADER}\n{rows(DBM)}All powers in dBm\n",
    "beside the header": f"{HEADER},,units: dBm\n{rows(DBM)}",
    "of one column": f"# P2 in uW; the others in mW\n{HEADER}\n{rows(MIXED)}",
    "table of channels": f"P1,mW\nP2,uW\nP3,mW\nP4,mW\n{HEADER}\n{rows(MIXED)}",
    "one column of units": f"{HEADER},Unit\n{rows(DBM, tail=',dBm')}",
    "columns of units": with_cells(
        f"{DRIVES},P1,Unit,P2,Unit,P3,Unit,P4,Unit",
        lambda value: ranging(value).replace(" ", ",").replace("uW", ",uW"),
    ),
    "cells": with_cells(HEADER, ranging),
    "cells in dBm": with_cells(HEADER, lambda value: f"{10 * np.log10(value)} dBm"),
    "dBm beside mW": headed(
        "P{} ({})", ["mW", "dBm", "mW", "mW"], np.where([0, 1, 0, 0], DBM, POWERS)
    ),
    "split by a tool": headed("p{}_{}", ["m_w", "u_w", "m_w", "m_w"], MIXED),
    "split dBm": headed("P{} {}", ["D Bm"] * 4, DBM),
    "dashes for none": f"{HEADER}\n-,-,-,-,mW,uW,mW,mW\n{rows(MIXED)}",
    "dBmW": headed("P{}_{}", ["dBmW"] * 4, DBM),
    "dB(mW)": headed("P{} [{}]", ["dB(mW)"] * 4, DBM),
    "with a wavelength": headed("P{} ({} @ 1550 nm)", ["dBm"] * 4, DBM),
    "dBV": headed("PD{} ({})", ["dBV"] * 4, 2 * DBM),
    "loss": headed("Loss {} ({})", ["dB"] * 4, -DBM),
    "volts": "V1 (mV),V2 (mV),V3 (mV),V4 (V),P1,P2,P3,P4\n"
    + rows(volts=VOLTS * [1e3, 1e3, 1e3, 1]),
    "of nothing": f"Operator: DB\nWritten by W. Smith\n{HEADER}\n{rows()}",
    "of the laser": f"Laser: 10 dBm\nAttenuation (dB),3\n{HEADER}\n{rows()}",
}


@pytest.mark.parametrize("where", STATED)
def test_a_unit_elsewhere(tmp_path, where):
    assert_same(read(tmp_path, STATED[where]))


def test_one_unit_is_kept_as_it_is(tmp_path):
    data = read(tmp_path, headed("P{} ({})", ["uW"] * 4, POWERS))
    assert (data.powers.tolist(), data.power_unit) == (POWERS.tolist(), "uW")


DOUBTFUL = {
    "mixes the units V .*and mW": headed("P{} ({})", ["mW", "V", "mW", "mW"], POWERS),
    "mixes the units dBm .*and none": f"{DRIVES},P1,P2 (dBm),P3,P4\n{rows()}",
    "mixes the units dB .*and mW": headed("P{} ({})", ["mW", "dB", "mW", "mW"], POWERS),
    "mixes the units 10 mW": headed("P{} ({})", ["mW", "10 mW", "mW", "mW"], POWERS),
    "seems to mix units: P2_uW": f"{DRIVES},P1,P2_uW,P3,P4\n{rows(MIXED)}",
    "seems to mix units: P2 ": headed("P{} ({})", ["mW", "?W", "mW", "mW"], MIXED),
    "seems to mix units: P2 is": f"Some in mW; some in uW\n{HEADER}\n{rows(MIXED)}",
    "P1 .dBFS. is in decibels": headed("P{} ({})", ["dBFS"] * 4, DBM),
    "P1 dB +.mW. is in decibels": headed("P{} dB ({})", ["mW"] * 4, DBM).replace(" (", "  ("),
    "says '# log scale'": f"# log scale\n{HEADER}\n{rows(DBM)}",
    "another logarithm": headed("log P{}", [""] * 4, DBM / 10),
    "may mean that its powers are in decibels": f"Laser: 10 dBm\n{HEADER}\n{rows(DBM)}",
    "says 'Chip 7 .dB.'": f"Chip 7 (dB)\n{HEADER}\n{rows(DBM)}",
    "--readout power if they are not": f"Unit: dBm\n{HEADER}\n{rows()}",
    "line 3: column P1 has no unit": f"{HEADER}\n1,2,3,4,5 mW,6,7,8\n{rows()}",
}


@pytest.mark.parametrize("message", DOUBTFUL)
def test_what_cannot_be_converted_is_refused(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, DOUBTFUL[message])


def test_the_readout_settles_a_doubt_and_never_converts_twice(tmp_path):
    assert_same(read(tmp_path, f"{HEADER}\n{rows(DBM)}", readout="dB"))
    assert_same(read(tmp_path, STATED["preamble"], readout="dB"))
    assert_same(read(tmp_path, STATED["row above"], readout="dB"))
    assert_same(read(tmp_path, f"Unit: dBm\n{HEADER}\n{rows()}", readout="power"))
    with pytest.raises(InputError, match="leave out --readout dB"):
        read(tmp_path, STATED["row below"], readout="dB")


@pytest.mark.parametrize(("powers", "warning"), [(DBM, "like decibels"), (MIXED, "times as large")])
def test_what_the_file_does_not_state_is_suspected(tmp_path, powers, warning):
    assert warning in read(tmp_path, f"{HEADER}\n{rows(powers)}").warnings[0]
    assert read(tmp_path, f"{HEADER}\n{rows()}").warnings == []
