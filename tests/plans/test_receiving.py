import tomllib
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from gm_bluesky import Codebook, InputError, NoLightError
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.plans import receive_symbols
from gm_bluesky.records import RunRecord
from gm_bluesky.sim import SimBench, standard, starved
from harness.drive import learn
from harness.tuning import tune
from tests.app.cli.command import simulated_bench
from tests.benches import OtherBench, devices

COUNTERS = 'readout = "counts"\nphotons = 1000\ndark_counts = 2e-5\ndrift = 0\n'
BURST = "[burst]\nrate = 1000\n"


@pytest.fixture
def opened(tmp_path):
    with ExitStack() as stack:
        yield lambda text: stack.enter_context(load_bench(simulated_bench(tmp_path, text)))


@cache
def other(hysteresis, approach):
    """A bench with other physics, to be copied, and its codebook."""
    bench = OtherBench(matrix=np.fft.fft(np.eye(4)) / 2, hysteresis=hysteresis)
    return bench, learn(bench, 1, approach=approach)


@cache
def counters_book():
    """The codebook of every standard bench with `COUNTERS`, which do not drift."""
    return learn(SimBench(standard(**tomllib.loads(COUNTERS))), 1)


def receive(RE, bench, result, *args, **options):
    plan = receive_symbols([bench.detectors], [bench.mirrors], result, *args, seed=1, **options)
    return RE(plan).plan_result


@pytest.mark.parametrize("preset", ["standard", "tunable"])
def test_a_dimmed_bench_carries_the_bits_that_are_predicted(RE, opened, preset):
    bench = opened(f'preset = "{preset}"\n{COUNTERS}{BURST}')
    result = tune(bench.sim, 1) if bench.circuit else counters_book()
    RE(bps.mv(bench.attenuator, 37))
    got = receive(RE, bench, result, transmitter=bench.transmitter)
    record, light = RunRecord.from_documents(RE.docs), got.efficiency
    assert got.ok and not got.note and len(record.readings["gm_port"]) == len(got.sent) == 2000
    photons, background = 4000 * 10**-3.7, 0.08
    assert light.photons == pytest.approx(photons, rel=0.12)
    assert light.background == pytest.approx(background, abs=0.04)
    assert got.erasure_rate == pytest.approx(np.exp(-photons - background), abs=0.04)
    assert abs(light.measured - light.predicted) < 3 * light.measured_error < 0.15
    assert light.measured < light.dolinar < light.holevo
    assert repr(record.reception) == repr(got) and record.reception.to_dict() == got.to_dict()
    assert np.array_equal(record.reception.confusion, got.confusion)
    assert (record.previous or record.previous_tuning).to_dict() == result.to_dict()


@pytest.mark.parametrize(("hysteresis", "approach"), [("bouc-wen", "window"), ("preisach", "full")])
def test_other_piezos_make_one_trip_to_their_limits(RE, hysteresis, approach):
    (bench, book), message = deepcopy(other(hysteresis, approach)), [1, 3, 3, 2, 4, 1, 4, 2] * 2
    bench.sent.clear()
    got = RE(receive_symbols(*devices(bench), book, symbols=message)).plan_result
    assert got.sent.tolist() == got.decided.tolist() == message and got.bits_per_photon is None
    assert np.flatnonzero(np.isin(bench.sent, bench.limits).any(axis=1)).tolist() == [0, 1]
    assert ("no span of volts" in got.note) == (approach == "full")


@pytest.mark.parametrize("dark", [range(0, 40), range(15, 30), range(27, 50)])
def test_symbols_in_an_outage_are_sent_again(RE, dark):
    bench, book = deepcopy(other("preisach", "full"))
    first = bench.readings + 1
    bench.laser = lambda reading: reading - first not in dark
    got = RE(receive_symbols(*devices(bench), book, 20, seed=1, wait_for_light=60)).plan_result
    assert len(got.sent) == 20 and np.array_equal(got.sent, got.decided)
    assert got.outages == got.repeated == bool(dark.start)
    streams = RunRecord.from_documents(RE.docs).streams
    assert np.array_equal(
        streams["primary"]["gm_port"][streams["symbols"]["reading"] - 1], got.sent
    )


@pytest.mark.parametrize("start", [300, 1000])
def test_an_outage_in_faint_light_adds_no_erasures(RE, opened, start):
    """The later one begins among the last symbols."""
    bench = opened(f"{COUNTERS}dropouts = [[{start}, 400]]\n{BURST}")
    bench.attenuator.put(36)
    got = receive(RE, bench, counters_book(), 1000)
    assert (got.outages, len(got.sent)) == (1, 1000) and "light was lost 1 time" in got.note
    assert got.erasure_rate == pytest.approx(np.exp(-4000 * 10**-3.6 - 0.08), abs=0.05)


def test_dark_counts_alone_are_no_light(RE, opened):
    bench = opened(f'preset = "starved"\n{BURST}')
    book = counters_book()
    bench.attenuator.put(200)
    with pytest.raises(NoLightError, match="attenuate it less"):
        receive(RE, bench, book, 100)
    assert not bench.sim.setpoints.any()


def test_a_dead_counter_s_symbols_count_against_the_receiver(RE, opened):
    book = counters_book()
    got = receive(RE, opened(f"{COUNTERS}dead_detectors = [2]\n{BURST}"), book, 100)
    assert len(got.sent) == 100 and np.array_equal(got.decided != got.sent, got.sent == 2)


@pytest.mark.parametrize("ending", ["resume", "stop"])
def test_a_pause_loses_no_symbol(RE, opened, ending):
    bench, triggers = opened(COUNTERS), []
    book = counters_book()

    def pause(message):
        triggers.extend([message] * (message.command == "trigger"))
        return None, bps.pause() if message.command == "trigger" and len(triggers) == 14 else None

    plan = receive_symbols([bench.detectors], [bench.mirrors], book, 12, seed=1)
    with pytest.raises(RunEngineInterrupted):
        RE(bpp.plan_mutator(plan, pause))
    bench.mirrors.put(70)
    getattr(RE, ending)()
    got = RunRecord.from_documents(RE.docs).reception
    assert len(got.sent) == (12 if ending == "resume" else 5)
    assert np.array_equal(got.sent, got.decided)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"symbols": [1, 5]}, "no port 5"),
        ({"symbols": [0]}, "count from 1"),
        ({"symbols": []}, "has 0 symbols"),
        ({"symbols": range(10**9)}, "1 to 1,000,000"),
        ({"symbols": "12"}, "a list of ports"),
        ({"symbols": [[1, 2]]}, "no port"),
        ({"symbols": [1], "num": 3}, "Leave num out"),
        ({"num": 0}, "num is 0"),
        ({"codebook": Codebook(np.ones((8, 8)), np.ones(8))}, "is for 8 ports"),
        ({"transmitter": object()}, "Leave out transmitter"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(RE, given, cause):
    bench, book = OtherBench(), Codebook(np.ones((4, 4)), np.ones(4))
    with pytest.raises(InputError, match=cause):
        RE(receive_symbols(*devices(bench), **{"codebook": book} | given))
    assert not bench.sent and not RE.docs


def test_a_tuning_sends_the_word_of_each_port_that_is_listed(RE, opened):
    bench = opened('preset = "tunable"')
    tuning = tune(bench.sim, 1)
    with pytest.raises(InputError, match="Give transmitter="):
        receive(RE, bench, tuning)
    cut = {name: getattr(tuning, name)[:3] for name in ("ports", "shares", "code", "measured")}
    short = replace(tuning, **cut, crosstalk=None, before=None, model=None)
    with pytest.raises(InputError, match=f"No word of the tuning reaches port {tuning.ports[3]}"):
        receive(RE, bench, short, symbols=[1, 2, 3, 4], transmitter=bench.transmitter)
    got = receive(RE, bench, short, symbols=short.ports[::-1], transmitter=bench.transmitter)
    assert got.decided.tolist() == short.ports[::-1].tolist()
    assert RunRecord.from_documents(RE.docs).readings["gm_word"].tolist() == [3, 2, 1]


def test_the_attenuator_dims_the_laser_and_not_the_dark_counts(opened):
    sim = SimBench(starved(photons=1e6, dark_counts=0.01, attenuation_db=20, laser_noise=0))
    assert sim.read().sum() == pytest.approx(4e4 + 4e4, rel=0.02)
    attenuator = opened("attenuation_db = 3").attenuator
    assert attenuator.read()["attenuator"]["value"] == 3
    for value in (-1, np.nan, 201, "dim"):
        with pytest.raises(InputError, match="The attenuator takes"):
            attenuator.set(value)
