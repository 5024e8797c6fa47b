"""From each starter file to a held codeword, through PyVISA."""

import json
import re
import signal

import pytest

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.source import load_simulator
from gm_bluesky.app.session.plans import bind_plans
from gm_bluesky.app.starter import starter_folder
from gm_bluesky.sim.instrument_ports import SerialPort, SocketPort
from gm_bluesky.sim.instruments import Meter, PiezoController, Rack, Source
from tests.app.cli.command import call, spawn

DEVICES = starter_folder() / "devices"


def starter(name, resources, folder):
    """The starter file, with these in place of the default ports of `gm-bluesky instrument`."""
    text = (DEVICES / name).read_text()
    text = text.replace('"TCPIP::127.0.0.1::{5028..5031}::SOCKET"', json.dumps(resources[3:]))
    text = re.sub(
        r"TCPIP::127.0.0.1::(502[567])::SOCKET", lambda m: resources[int(m[1]) - 5025], text
    )
    (folder / name).write_text(re.sub(r"(?m)^settle_time = .*", "settle_time = 0", text))
    return folder / name


@pytest.mark.parametrize(
    ("name", "physics", "kind"),
    [
        ("mdt693b-pm100.toml", None, SocketPort),
        ("mdt693b-pm100.toml", None, SerialPort),
        ("scpi-heaters.toml", DEVICES / "heater-chip.toml", SocketPort),
    ],
)
def test_a_starter_file_calibrates_and_holds(RE, serve, tmp_path, name, physics, kind):
    rack = Rack(sim := load_simulator(physics))
    ports = [serve(Source(rack)), *(serve(PiezoController(rack, n), kind) for n in (0, 3))]
    ports += [serve(Meter(rack, n)) for n in range(4)]
    with load_bench(starter(name, [port.resource for port in ports], tmp_path)) as bench:
        plans, devices = bind_plans(bench, None), ([bench.detectors], [bench.mirrors])
        codebook = RE(plans["learn_codebook"](*devices, seed=0)).plan_result
        assert codebook.ok
        for port in (1, 2, 3, 4):
            RE(plans["apply_codeword"]([bench.mirrors], codebook, port))
            assert sim.truth.shares()[port - 1] > 0.995 * sim.truth.ceilings()[port - 1]
        assert RE(plans["hold_codeword"](*devices, codebook, 2, num=20)).plan_result.ok
    assert sim.truth.shares()[1] > 0.98 * sim.truth.ceilings()[1]
    assert sim.peak_power <= 0.3 and bool(sim.peak_power) == bool(physics)


def test_the_command_serves_what_the_starter_file_names(tmp_path):
    with spawn(
        "instrument", "--tcp-port", 0, "--serial", "--mishap", "readback_offset=1"
    ) as server:
        try:
            resources = [server.stdout.readline().split()[0] for _ in range(7)]
            result = call(
                "check", "--json", "--bench", starter("mdt693b-pm100.toml", resources, tmp_path)
            )
        finally:
            server.send_signal(signal.SIGTERM)
        assert server.wait(60) == 0
    assert result.json["ok"] and result.json["light"] == pytest.approx(4, rel=0.05)
    assert [row["source"][:9] for row in result.json["mirrors"]] == ["VISA:ASRL"] * 4
    assert [row["volts"] for row in result.json["mirrors"]] == [38.5] * 4


def test_a_circuit_is_tuned_through_its_transmitter_s_command(RE, serve, tmp_path):
    rack = Rack(sim := load_simulator(DEVICES / "tunable-chip.toml"))
    resources = [serve(Source(rack)).resource] * 3
    resources += [serve(Meter(rack, n)).resource for n in range(4)]
    with load_bench(starter("scpi-tunable.toml", resources, tmp_path)) as bench:
        devices = [bench.detectors], [bench.mirrors], bench.transmitter
        tuning = RE(bind_plans(bench, None)["tune_circuit"](*devices, seed=0)).plan_result
    assert tuning.ok and sim.truth.word_shares()[range(4), tuning.ports - 1].min() > 0.98
    assert sim.peak_power <= 0.3
