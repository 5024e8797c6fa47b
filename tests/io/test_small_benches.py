"""One phase shifter or one detector, a logger's inputs and an oscilloscope's channels."""

import numpy as np
import pytest

from gm_bluesky import InputError
from gm_bluesky.catalog import read_measurements
from tests.io.labs import POWERS, VOLTS, assert_same, read, rows
from tests.io.test_columns import names
from tests.io.test_formats import save_h5, save_mat, save_mat_73, save_npz

RAMP = np.linspace(0, 4, 41).round(1)[:, None]
FRINGES = (np.c_[np.sin(2 * RAMP) ** 2, np.cos(2 * RAMP) ** 2] - 0.2).round(4)


def assert_sweep(data, ports):
    assert (data.volts.tolist(), data.powers.tolist()) == (
        RAMP.tolist(),
        FRINGES[:, :ports].tolist(),
    )


@pytest.mark.parametrize(
    "header",
    [
        "V,P",
        "V1,P1",
        "Voltage (V),Power (mW)",
        "heater,photodiode",
        "Bias (V),PD voltage (V)",
        "Spannung (V),Leistung (mW)",
        "Vin,Vout",
        "V1,CH1",
        "V1,P1,P2",
        "Voltage,PD1,PD2",
        "V,P_bar,P_cross",
        "Heater (V),Through,Drop",
        "Heater (V),Top (uW),Bottom (uW)",
        "Heater,Input 1,Input 2",
        "Output,PD1,PD2",
        "AO0,AI0,AI1",
    ],
)
@pytest.mark.parametrize("lead", ["", "Time (s),", "Step,"])
def test_one_phase_shifter(tmp_path, header, lead):
    ports = header.count(",")
    body = rows(FRINGES[:, :ports], RAMP, "{}," * bool(lead))
    assert_sweep(read(tmp_path, f"Voltage sweep,Power meter\n{lead}{header}\n{body}"), ports)


def test_a_heaters_current_is_no_port(tmp_path):
    body = rows(np.c_[RAMP / 2, FRINGES[:, 0]], RAMP)
    assert_sweep(read(tmp_path, f"V (V),I (mA),P (uW)\n{body}"), 1)
    for header in ("V,I,P", "X,CH1,CH2", "X_Value,CH1,CH2", "Time,P1,P2"):
        with pytest.raises(InputError, match=r"Cannot tell|has no voltages"):
            read(tmp_path, f"{header}\n{body}")


@pytest.mark.parametrize("save", [save_npz, save_mat, save_h5, save_mat_73])
@pytest.mark.parametrize("light", [FRINGES[:, 0], FRINGES[:, :1], FRINGES, FRINGES.T])
def test_vectors(tmp_path, save, light):
    save(tmp_path / "a", {"volts": RAMP[:, 0], "powers": light, "time": RAMP[:, 0] + 9})
    assert_sweep(read_measurements(tmp_path / "a"), light.size // len(RAMP))


def test_one_detector_of_four_phase_shifters(tmp_path):
    data = read(tmp_path, f"V1,V2,V3,V4,Power (mW)\n{rows(POWERS[:, :1])}")
    assert (data.powers.tolist(), data.warnings) == (POWERS[:, :1].tolist(), [])


@pytest.mark.parametrize(
    "header",
    [
        names("Output {}", "Input {}"),
        names("Analog Out {} (V)", "Analog In {} (V)"),
        names("Output {} (V)", "Input {} (mW)"),
        names("Input {}", "Output {}"),
        names("Heater {}", "Input {}"),
        names("Output {}", "PD {}"),
        names("Output {}", "AI{}"),
    ],
)
def test_inputs_and_outputs(tmp_path, header):
    data = read(tmp_path, f"{header}\n{rows()}")
    assert_same(data)
    assert data.volt_columns == header.split(",")[:4]
    assert bool(data.warnings) != header.startswith("Input")


def test_a_loggers_sweep_is_told_from_its_fringe(tmp_path):
    assert_sweep(read(tmp_path, f"Output (V),Input (V)\n{rows(FRINGES[:, :1], RAMP)}"), 1)


def test_inputs_that_nothing_tells_from_outputs(tmp_path):
    body = rows(POWERS[:, :1], VOLTS[:, :1])
    assert "logger's inputs" in read(tmp_path, f"Vin,Vout\n{body}").warnings[-1]
    for header in ("Output (V),Input (mW)", "Analog output,Analog input"):
        with pytest.raises(InputError, match="may be the voltages, or a logger's inputs"):
            read(tmp_path, f"{header}\n{body}")


@pytest.mark.parametrize(
    ("header", "volts", "powers"),
    [
        ("x-axis,1,2,3\nsecond,Volt,Volt,Volt", "1", "2,3"),
        ("x-axis,1,3,4\nsecond,Volt,Volt,Volt", "1", "3-4"),
        ("x-axis,2,3,4", "ch2", "ch3-4"),
        ("x-axis,2,3,4", "2", "3,4"),
        ("x-axis,1,2,3", "col2", "col3,col4"),
        ("Time,1 (V),2 (V),3 (V)", "1", "2,3"),
        ("Index,1,2,3", "1", "2,3"),
        ("Time,101,102,103", "101", "102-103"),
        ("X,CH1,CH2,CH3,Start\nSequence,Volt,Volt,Volt,-1e-3", "1", "2,3"),
        ("TIME,CH1,CH2,CH3", "1", "2,3"),
        ("TIME,CH1,CH2,CH3", "2", "3,4"),
    ],
)
def test_an_oscilloscopes_channels(tmp_path, header, volts, powers):
    body = rows(FRINGES, RAMP, "{}.5,")
    assert_sweep(read(tmp_path, f"{header}\n{body}", volts=volts, powers=powers), 2)


@pytest.mark.parametrize(
    ("header", "volts", "powers", "message"),
    [
        ("x-axis,1,2,3", "2", "3", "2 is ambiguous. Write ch2 for a name or col2"),
        ("Time (s),a,b,c", "1", "2,3", r"position 1 is Time \(s\), a time"),
        ("x-axis,1,2,3", "1", "3,4", "position 1 is x-axis, a time"),
    ],
)
def test_numbers_that_are_in_doubt(tmp_path, header, volts, powers, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"{header}\n{rows(FRINGES, RAMP, '{}.5,')}", volts=volts, powers=powers)


@pytest.mark.parametrize("row", ["NaN,0.3", ",0.3", "0.0,#DIV/0!"])
def test_a_damaged_first_reading_of_two_cells_is_refused(tmp_path, row):
    with pytest.raises(InputError, match="line 2: column"):
        read(tmp_path, f"Voltage (V),Power (mW)\n{row}\n{rows(FRINGES[:, :1], RAMP)}")


def test_a_coarse_detector_is_no_sweep(tmp_path):
    codes = (8 * np.sin(VOLTS[:, :1]) ** 2).round()
    assert read(tmp_path, f"Vin,Vout\n{rows(codes, VOLTS[:, :1])}").volt_columns == ["Vin"]


def test_a_transmission_is_no_time(tmp_path):
    assert_sweep(read(tmp_path, f"U,T\n{rows(FRINGES[:, :1], RAMP)}", volts="1", powers="2"), 1)


def test_numbered_channels_before_the_time_are_no_reading(tmp_path):
    text = f"1,2,3,Time\n{rows(FRINGES, RAMP, tail=',{}.5')}"
    assert_sweep(read(tmp_path, text, volts="1", powers="2,3"), 2)
