"""The flyer by itself, and the simulated card behind it."""

import threading

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky.protocols import EventPageCollectable, Flyable, Preparable

from gm_bluesky import InputError
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.devices import HardwareError
from gm_bluesky.devices.photodiodes import SaturationWarning
from gm_bluesky.sim import SimBench


@pytest.fixture
def bench_of(tmp_path):
    def load(simulator="", burst="rate = 10000", more=""):
        file = tmp_path / "bench.toml"
        file.write_text(f"version = 1\n[simulator]\n{simulator}\n[burst]\n{burst}\n{more}")
        return load_bench(file)

    return load


def played(bench, rows):
    flyer = bench.burst
    flyer.prepare(rows).wait()
    flyer.kickoff().wait()
    flyer.complete().wait(60)
    (page,) = flyer.collect_pages()
    return page["data"]


ROWS = np.random.default_rng(0).uniform(0, 60, (20, 4))
IDEAL = 'preset = "ideal"\n'


def test_it_is_a_stock_flyer(RE, bench_of):
    bench = bench_of(IDEAL, more="[detectors]\ngain = 2\ndark = 0.5")
    assert all(
        isinstance(bench.burst, kind) for kind in (Flyable, Preparable, EventPageCollectable)
    )

    def plan():
        yield from bps.declare_stream(bench.burst, name="primary", collect=True)
        yield from bps.prepare(bench.burst, ROWS.tolist(), wait=True)
        yield from bps.kickoff(bench.burst, wait=True)
        yield from bps.complete(bench.burst, wait=True)
        yield from bps.collect(bench.burst)

    RE(bpp.run_wrapper(plan()))
    documents, twin = dict(RE.docs), SimBench(bench.sim.settings)
    light = np.array([twin.move(row) or twin.read() for row in ROWS])
    assert np.allclose(documents["event_page"]["data"]["detectors"], 2 * light - 0.5)
    assert documents["event_page"]["data"]["mirrors_m2"] == ROWS[:, 1].tolist()
    assert documents["descriptor"]["configuration"]["burst"]["data"]["burst_rate"] == 10_000
    assert np.array_equal(bench.mirrors.get(), ROWS[-1]) and bench.sim.time == pytest.approx(2e-3)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[1, 2, 3, 4], [1, 2, 99, 4]], "mirrors_m3 cannot go to 99.0 V"),
        ([[1, 2, 3, 4], [np.nan, 2, 3, 4]], "mirrors_m1 cannot go to nan"),
        ([[1, 2, 3, 4], [60, 60, 60, 60]], "its cap is 5 W"),
        ([1, 2, 3, 4], "takes rows of 4 numbers"),
        ([[1, 2], [3]], "takes rows of 4 numbers"),
        ("ramp", "takes rows of 4 numbers"),
    ],
)
def test_a_bad_table_is_refused_whole_and_replaces_the_last(bench_of, rows, words):
    bench = bench_of('preset = "chip"', more="[mirrors]\nmax_power = 5")
    bench.burst.prepare(ROWS / 10)
    with pytest.raises(InputError, match=words):
        bench.burst.prepare(rows)
    with pytest.raises(InputError, match="has no table"):
        bench.burst.kickoff()
    assert not bench.sim.travel


@pytest.mark.parametrize(
    ("burst", "more", "words"),
    [
        ("", "", "burst.rate"),
        ("rate = 0", "", "burst.rate"),
        ("rate = true", "", "burst.rate"),
        ("rate = 100\nsettle_samples = 0", "", "burst.settle_samples"),
        ("rate = 100\nsettle = 2", "", "settle_samples"),
        (
            "rate = 100",
            "[detectors]\nsimulated_camera = {}\nregions = [[0, 0, 9, 9]]",
            "one clock",
        ),
    ],
)
def test_a_bad_burst_table_names_its_key(bench_of, burst, more, words):
    with pytest.raises(InputError, match=words):
        bench_of(burst=burst, more=more)


@pytest.mark.parametrize("actuator", ["linear", "heater"])
def test_a_shifter_lags_by_its_time_constant(bench_of, actuator):
    settings = f'{IDEAL}actuator = "{actuator}"\ntime_constant = 1e-5'
    bench = bench_of(settings, "rate = 50000\nsettle_samples = 1")  # read 10 µs after the edge
    bench.mirrors.put(0)
    twin, reached = SimBench(bench.sim.settings), 1 - np.exp(-1)
    twin.move(ROWS[0] * (reached**0.5 if actuator == "heater" else reached))
    assert np.allclose(played(bench, ROWS[:1])["detectors"], twin.read())
    assert np.array_equal(bench.mirrors.get(), ROWS[0])


def test_drift_by_the_second_goes_by_the_card_s_time(bench_of):
    moved = []
    for rate in (100, 10_000):
        bench = bench_of(f"{IDEAL}drift_per_second = 0.1", f"rate = {rate}")
        before = bench.sim.truth.matrix()
        played(bench, ROWS)
        moved.append(np.angle(bench.sim.truth.matrix() / before))
    assert np.abs(moved[1]).max() > 1e-3 and np.allclose(moved[0], 10 * moved[1])


@pytest.mark.parametrize(
    ("simulator", "scale"), [("laser_noise = 0", 1), ('preset = "starved"\nphotons = 1000', 16_000)]
)
def test_samples_are_averaged_and_counts_added(bench_of, simulator, scale):
    spreads = []
    for averages in (1, 16):
        bench = bench_of(f"{simulator}\ndrift = 0", f"rate = 1000\naverages = {averages}")
        totals = played(bench, np.tile(ROWS[0], (60, 1)))["detectors"].mean(axis=1)
        spreads.append(totals.std() / totals.mean())
    assert totals.mean() == pytest.approx(scale, rel=0.05) and 2.5 < spreads[0] / spreads[1] < 6


def test_saturation_is_counted_in_every_row(bench_of):
    with pytest.warns(SaturationWarning):
        data = played(bench_of(f"{IDEAL}saturation = 2"), ROWS)
    assert data["detectors_saturated"] == (data["detectors"] >= 2).sum(axis=1).tolist()
    assert 0 < sum(data["detectors_saturated"]) < data["detectors"].size


def test_a_move_ends_a_burst_in_real_time_and_its_readings_are_kept(bench_of):
    bench, began = bench_of("real_time = true", "rate = 20"), threading.Event()
    play = bench.sim.play
    bench.sim.play = lambda *row: began.set() or play(*row)
    bench.burst.prepare(np.tile(ROWS, (500, 1)))
    bench.burst.kickoff()
    assert began.wait(30)
    bench.mirrors.put(7)
    (page,) = bench.burst.collect_pages()
    assert 0 < len(page["time"]) == bench.sim.readings < 10_000
    assert np.all(bench.sim.setpoints == 7)


@pytest.mark.parametrize(
    ("blocks", "words"), [([np.ones((20, 4))], "samples x detectors"), ([], "left out 20 readings")]
)
def test_a_driver_s_mistake_is_named(bench_of, blocks, words):
    bench = bench_of()
    bench.burst.clock.play = lambda *_: iter(blocks)
    with pytest.raises(HardwareError, match=words):
        played(bench, ROWS)
