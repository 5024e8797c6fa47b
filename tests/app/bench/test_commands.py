"""`init`, `check` and the options of `ioc`."""

import json

import pytest

from gm_bluesky.app.cli import main


@pytest.fixture
def simulated(tmp_path):
    def write(text):
        (tmp_path / "bench.toml").write_text(f"version = 1\n[simulator]\n{text}")
        return str(tmp_path / "bench.toml")

    return write


def test_init_writes_files_that_work_and_keeps_edited_ones(tmp_path, capsys):
    folder = tmp_path / "my lab"
    assert main(["init", str(folder)]) == 0
    assert {path.name for path in folder.iterdir()} == {"devices", "plans", "profile"}
    for name in ("paper", "slow-piezos", "heater-chip", "photon-counters", "tunable-chip"):
        assert main(["check", "--bench", str(folder / "devices" / f"{name}.toml")]) == 0
        assert "Note:" not in capsys.readouterr().out.partition("Bench")[2]
    (folder / "devices" / "paper.toml").write_text("mine")
    assert main(["init", str(folder)]) == 0
    assert (folder / "devices" / "paper.toml").read_text() == "mine"
    assert main(["init", str(folder / "devices" / "paper.toml")]) == 1
    assert "is a file" in capsys.readouterr().err


def test_check_reports_light_and_noise_without_moving(monkeypatch, capsys):
    monkeypatch.delattr("gm_bluesky.sim.physics.SimBench.move")
    assert main(["check", "--json", "--ports", "16"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["ok"] and report["mirrors"][0]["limits"] == [0, 75]
    assert report["light"] == pytest.approx(16, rel=0.02)
    assert report["noise"] == pytest.approx(0.01 / 16, rel=0.2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("dropouts = [[1, 1000]]", "No light"),
        ("saturation = 2", "SIM:PD4 is saturated"),
        ("[detectors]\ngain = -1", "is negative"),
        ("limits = [0, 10]", "needs 15 V for 2π"),
        ('preset = "starved"\ndropouts = [[1, 1000]]\ndark_counts = 0', "not one photon"),
        ('[detectors]\nreadout = "counts"', "not whole numbers"),
        ('readout = "dB"\npower = 1e-3\n[detectors]\nreadout = "power"', 'readout = "dB"'),
        ('readout = "dB"\n[detectors]\nsaturation = 0', "is saturated"),
        ('preset = "chip"\nheater_turns = 0.9', "for 2π"),
        ("prots = 4", "Did you mean 'ports'?"),
    ],
)
def test_check_fails_and_moves_nothing_on_a_bad_bench(simulated, monkeypatch, capsys, text, words):
    monkeypatch.delattr("gm_bluesky.sim.physics.SimBench.move")
    assert main(["check", "--move", "--json", "--bench", simulated(text)]) == 1
    captured = capsys.readouterr()
    assert words in captured.err and words in json.loads(captured.out)["problems"][0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("saturation = 3", "will saturate when it gets all the light"),
        ('readout = "dB"\npower = 1e-3\n[detectors]\nsaturation = -25', "will saturate"),
        ('preset = "starved"\n[detectors]\nreadout = "power"', "look like photon counts"),
        ('preset = "starved"\n[detectors]\ngain = 10', "Are they a rate?"),
        ('preset = "chip"\n[mirrors]\nmax_power = 5', "A codeword takes about 6.8 W"),
    ],
)
def test_check_warns_of_trouble_to_come(simulated, capsys, text, words):
    assert main(["check", "--bench", simulated(text)]) == 0
    assert words in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--interface", "my computer"], "not an IPv4 address"),
        (["--prefix", "a b"], "cannot start a PV name"),
        (["--ports", "3"], "not 3"),
    ],
)
def test_the_ioc_refuses_bad_options(capsys, arguments, words):
    assert main(["ioc", *arguments]) == 1
    assert words in capsys.readouterr().err
