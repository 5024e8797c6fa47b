"""Which columns and rows are readings: the right ones, or a refusal, and never others."""

import itertools

import numpy as np
import pytest

from gm_bluesky import InputError
from tests.io.labs import DRIVES, HEADER, POWERS, VOLTS, assert_same, read, rows

TIMED = rows(lead="{}.5,")


def names(volts, powers, indices="1234"):
    return ",".join(form.format(index) for form in (volts, powers) for index in indices)


@pytest.mark.parametrize(
    "header",
    [
        names("Vin{}", "Vout{}"),
        names("heater{}", "PD{}", "0123"),
        names("Heater {} power (mW)", "Detector {} (V)"),
        names("phi_{} (rad)", "I_{}"),
        names("V{}", "P{}", "ABCD"),
        names("Mirror {}", "Port {} power (mW)", "ABCD"),
        names("pzt_{}", "PD_{}", "abcd"),
        names("V{}", "{}", "ABCD"),
        names("V{}", "CH{}"),
        names("V[{}]", "P({})"),
        names("Voltage (ch {})", "Power (port {})"),
        names("Dev1/ao{}", "Dev1/ai{}", "0123"),
        names("PZT{}", "PD{}_1550nm"),
        names("10{0} <Piezo {0}> (VDC)", "20{0} <PD {0}> (VDC)"),
        names("CH{0} (Piezo {0})", "CH1{0} (PD {0})"),
        names("Spannung {} [V]", "Leistung {} [mW]"),
        names("DACVoltage{}", "opticalPower{}"),
        "V,V.1,V.2,V.3,P,P.1,P.2,P.3",
        "V,V,V,V,P,P,P,P",
        "V,V,V,V,P,P,P,P\n1,2,3,4,1,2,3,4",
        "Voltage (V),,,,Power (mW),,,\n1,2,3,4,1,2,3,4",
        "Mirrors,,,,Detectors,,,\nch1,ch2,ch3,ch4,ch1,ch2,ch3,ch4",
        "CH1,CH2,CH3,CH4,CH5,CH6,CH7,CH8\nV,V,V,V,mW,mW,mW,mW",
    ],
)
def test_names_that_labs_use(tmp_path, header):
    assert_same(read(tmp_path, f"{header}\n{rows()}"))


@pytest.mark.parametrize(
    "name", ["P5_ref", "Pref", "PD5 (monitor)", "P_total", "T1", "P4 std", "P"]
)
def test_a_column_that_is_no_port_is_left_out_and_named(tmp_path, name):
    data = read(tmp_path, f"{HEADER},{name}\n{rows(tail=',44.{}')}")
    assert_same(data)
    assert data.left_out == [name]


@pytest.mark.parametrize("form", ["phase{}", "Heater {} power (mW)", "x{}", "signal{}"])
def test_a_vaguer_name_gives_way(tmp_path, form):
    others = [form.format(number) for number in "1234"]
    data = read(tmp_path, f"{','.join(others)},{HEADER}\n{rows(lead='1,2,3,{},')}")
    assert_same(data)
    assert (data.left_out, "could also be" in data.warnings[0]) == (others, True)


@pytest.mark.slow
def test_no_typo_in_a_heading_changes_the_result(tmp_path):
    refused = 0
    for header in (HEADER, names("Piezo {}", "PD{} (mW)")):
        for at, typed in itertools.product(range(len(header)), ["", "O", "7", "t"]):
            for skip in (0, 1) if header[at] != "," else ():
                try:
                    data = read(tmp_path, f"t,{header[:at]}{typed}{header[at + skip :]}\n{TIMED}")
                except InputError:
                    refused += 1
                else:
                    assert np.array_equal(data.volts, VOLTS), data.describe()
                    assert np.array_equal(data.powers, POWERS), data.describe()
    assert refused > 50


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        (f"{DRIVES},P1,P2,O3,P4", {}, "O3 looks like one more of the powers.* gap"),
        (f"{DRIVES},P1,P2,O3,P4", {"powers": "P*"}, "O3 looks like"),
        (f"{DRIVES},P1,P2,P3,", {}, "column 8 looks like"),
        (f"{DRIVES},P1,P22,P3,P4", {}, "gap, and one is out of order"),
        ("V1,V2,V3,V4_ref,P1,P2,P3,P4", {}, "V4_ref looks like"),
        (f"{DRIVES},P1,P2,P3,Last one", {}, "Last one looks like"),
        ("V1,P1,V2,P2,V3,P3,V4,O4", {}, "O4 looks like"),
        (names("I{} (mA)", "P{} (mW)"), {}, "Cannot tell"),
        ("V1,V2,V3,B4,P1,P2,P3,O4", {}, "B4 looks like"),
        ("Voltage,Voltage_0,Voltage_1,Voltage_2,P1,P2,P3,P4", {}, "Voltage looks like"),
        (names("T{}", "PD{}"), {}, "has no voltages, and a fit needs them"),
        (names("V{}", "Temp{}"), {}, "has no powers"),
        (HEADER, {"volts": "V1,V9"}, "no column 'V9' for --volts"),
    ],
)
def test_a_doubtful_header_is_refused(tmp_path, header, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"{header}\n{rows()}", **options)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (f"{DRIVES},P1,P2,P5,P6\n{rows()}", "have a gap"),
        (f"{DRIVES},CH1,CH2,CH3,CH4\n{rows()}", "their names do not say so"),
        (f"{DRIVES},P1,P2,P3\n{rows(POWERS[:, :3])}", "4 phase shifters but 3 ports"),
        (f"{HEADER},P5\n{rows(tail=',44.{}')}", "P5: nearly constant"),
        (f"{names('V{}', 'PD{}')},I1,I2,I3,I4\n{rows(tail=',1,2,3,{}')}", "could also be"),
    ],
    ids=range(5),
)
def test_a_guess_is_owned_up_to(tmp_path, content, warning):
    assert warning in " ".join(read(tmp_path, content).warnings)


SEGMENT = "".join(
    f"{label}{f',{value}' * 8}\n"
    for label, value in [("Samples", 20), ("Date", "2026/03/02"), ("Y_Unit_Label", "Volts")]
) + ("X0" + ",0.0E+0" * 8 + "\n***End_of_Header***\nX_Value" + ",Untitled" * 8 + ",Comment\n")
HALVES = ["".join(TIMED.splitlines(True)[part]) for part in (slice(20), slice(20, None))]
LABVIEW = "LabVIEW Measurement,\nWriter_Version,2\n***End_of_Header***\n,\n"
CHANNELS = ",".join(f"CH{n}" for n in range(1, 9))
BY_NUMBER = {"volts": "2-5", "powers": "6-9"}
SPACED = names("Voltage {} (V)", "Power {} (mW)")
LAYOUTS = {
    "tabs and spaces": (f"Chip 7\nTime (s),{SPACED}\n{TIMED}".replace(",", "\t"), {}),
    "spaces alone": (f"{SPACED}\n{rows()}".replace(",", "  "), {}),
    "savetxt": (f"# Chip 7\n# {HEADER}\n{rows()}".replace(",", " "), {}),
    "hash in a cell": (f"#,{HEADER}\n{rows()}".replace(",", "\t"), {}),
    "R": (f"{HEADER}\n{rows(lead='{},')}".replace(",", "\t"), {}),
    "dates": (f"When,{HEADER}\n{rows(lead='2 Mar 2026 14:05:{:02},')}".replace(",", "\t"), {}),
    "labels": (f"Probe,{HEADER}\n{rows(lead='probe {},')}", {}),
    "LabVIEW": ((LABVIEW + SEGMENT + TIMED).replace(",", "\t"), BY_NUMBER),
    "LabVIEW in German": (
        (LABVIEW + SEGMENT + TIMED).replace(",", "\t").replace(".", ","),
        BY_NUMBER,
    ),
    "LabVIEW segments": (LABVIEW + SEGMENT + HALVES[0] + SEGMENT + HALVES[1], BY_NUMBER),
    "LabVIEW without time": (LABVIEW + SEGMENT + rows(lead=","), BY_NUMBER),
    "logger": (
        "Name:,Scan 7\nChannel,Name,Range,Gain,Offset\n"
        + "".join(f"{100 + n},PD {n},100,1,0\n" for n in range(120))
        + f"Scan,{HEADER}\n{TIMED}Rows:,40\n",
        {},
    ),
    "scope with labels": (
        f"Model,MSO\nRecord Length,40\nGain{',1' * 8}\nLabel,{HEADER}\nTIME,{CHANNELS}\n{TIMED}",
        {},
    ),
    "scope with units": (
        f"X,{CHANNELS},Start,Increment\nSequence{',Volt' * 8},-6e-3,1e-5\n{TIMED}",
        {"volts": "CH1,CH2,CH3,CH4", "powers": "CH[5-8]"},
    ),
    "scope with a margin": (
        rows(lead=",,{}.5,").replace(",,", "Record Length,40,", 1).replace(",,", "Source,CH1,", 1),
        {"volts": "4-7", "powers": "8-11"},
    ),
    "scope with numbers": (f"x-axis,1,2,3,4,5,6,7,8\nsecond{',Volt' * 8}\n{TIMED}", BY_NUMBER),
    "pandas without names": (f",0,1,2,3,4,5,6,7\n{rows(lead='{},')}", BY_NUMBER),
    "numbers for names": (f"0,1,2,3,4,5,6,7\n{rows()}", {"volts": "1-4", "powers": "5-8"}),
    "settings below the header": (f"t,{HEADER}\nOffset{',0' * 8}\n{TIMED}Peak{',9' * 8}\n", {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    content, options = LAYOUTS[layout]
    assert_same(read(tmp_path, content, **options))


def test_dropped_rows_are_counted(tmp_path):
    content = f"Title\nt,{HEADER}\n{HALVES[0]}# again\nt,{HEADER}\n{HALVES[1]}Mean{',1' * 8}\n"
    data = read(tmp_path, content)
    assert data.describe() == [
        "Volts: V1, V2, V3, V4 (no unit stated)",
        "Powers: P1, P2, P3, P4 (no unit stated)",
        "Left out: t",
        "Rows: 40 used, 3 dropped (1 comment, 1 heading or text, 1 total or mean)",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"t,{HEADER}\n{HALVES[0]}t,{DRIVES},P4,P3,P2,P1\n{HALVES[1]}", "line 22: column V1"),
        (f"t,{HEADER}\n{TIMED}41,1,2,3,4,5,6,9.9E37,8\n", "reading 41 of P3 .* overload"),
        (
            f"t,{HEADER},T\n{rows(lead='{},', tail=',20')}1,2,3,4,5,6,7,8,9".replace(",", " "),
            "9 cells",
        ),
        ("1," * 1_100_000, "a line of over 2 MB"),
        ("1," * 20_000, "over 16,384 columns"),
    ],
    ids=range(5),
)
def test_a_table_that_changes_midway_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_too_many_values_are_refused_before_they_are_read(tmp_path):
    content = f"{HEADER}\n{rows() * 100}1,2,bad\n"
    for limit in (1000, 31_999):
        with pytest.raises(InputError, match=f"over {limit:,} values"):
            read(tmp_path, content, max_values=limit)
    assert len(read(tmp_path, f"{HEADER}\n{rows() * 100}", max_values=32_000).volts) == 4000
