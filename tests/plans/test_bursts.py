"""Plans on a bench that takes its readings in hardware-timed bursts."""

import asyncio
import threading
from contextlib import suppress
from functools import cache
from types import SimpleNamespace

import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky.simulators import summarize_plan
from bluesky.utils import FailedStatus
from event_model import DocumentNames, schema_validators, schemas

from gm_bluesky import GreenMachineError, InputError, NoLightError, plans
from gm_bluesky.channels.burst_table import BurstTable
from gm_bluesky.devices import Burst, Clock, HardwareError, MirrorBank, PhotodiodeBank, Timing
from gm_bluesky.devices.transmitter import Transmitter
from gm_bluesky.model.heat import PowerCap
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._page_schema import shortened
from gm_bluesky.records import RunRecord
from gm_bluesky.search.protocol import Step
from gm_bluesky.search.rerun import verify_record
from gm_bluesky.sim import SimBench, chip, standard, starved, tunable
from gm_bluesky.sim.clock import SimClock
from gm_bluesky.sim.devices import SimMirrors, SimPhotodiodes, SimTransmitter
from harness import tuning
from harness.drive import learn, score
from tests.benches import OtherBench

pytestmark = pytest.mark.slow


class Card(SimClock):
    """Keeps the tables that it was given, and calls `at(n)` once it has taken n readings."""

    def __init__(self, sim):
        super().__init__(sim)
        self.tables, self.at, self.sim = [], lambda count, stopped: None, sim

    def play(self, table, timing, stopped):
        self.tables.append(table)
        for row in range(len(table.read)):
            words = None if table.words is None else table.words[row : row + 1]
            one = BurstTable(table.settings[[row]], table.channels, table.read[[row]], words)
            yield from super().play(one, timing, stopped)
            self.at(self.sim.readings, stopped)
            if stopped.is_set():
                return


def bench_of(settings, rate=10_000, words=True, **bank):
    sim = SimBench(settings)
    mirrors = MirrorBank(SimMirrors(sim), limits=sim.limits, actuator=sim.actuator, **bank)
    detectors = PhotodiodeBank(SimPhotodiodes(sim), readout=sim.readout)
    sender = Transmitter(SimTransmitter(sim), words=sim.ports) if sim.circuit else None
    card = Card(sim)
    if rate:
        Burst(card, mirrors, detectors, Timing(rate), sender if words else None)
    return SimpleNamespace(sim=sim, card=card, d=[detectors], m=[mirrors], t=sender)


@cache
def calibrated(preset, ports):
    return (tuning.tune if preset is tunable else learn)(SimBench(preset(ports, 1)), 1)


def record(RE):
    return RunRecord.from_documents(RE.docs)


def stored(RE):
    """How many readings the run holds, which must all be in event pages."""
    streams = record(RE).streams
    names = {doc["uid"]: doc["name"] for name, doc in RE.docs if name == "descriptor"}
    single = {names[doc["descriptor"]] for name, doc in RE.docs if name == "event"}
    assert not single & {"primary", "light"}
    return sum(len(streams[name]["time"]) for name in streams.keys() & {"primary", "light"})


def calibrate(RE, bench, **options):
    known = {"volts_per_turn": bench.sim.volts_per_turn, "seed": 1} | options
    if bench.t:
        plan = plans.tune_circuit(bench.d, bench.m, bench.t, bench.sim.circuit, **known)
    else:
        plan = plans.learn_codebook(bench.d, bench.m, **known)
    return RE(plan).plan_result


@pytest.mark.parametrize(
    ("preset", "words"), [(standard, 0), (chip, 0), (starved, 0), (tunable, 1), (tunable, 0)]
)
def test_without_lag_a_calibration_is_the_same_as_a_stepped_one(RE, preset, words):
    stepped = calibrate(RE, bench_of(preset(4, 2), rate=None))
    before = record(RE).streams["primary"]
    RE.docs.clear()
    bench = bench_of(preset(4, 2, time_constant=0), words=words)
    found = calibrate(RE, bench)
    after = record(RE).streams["primary"]
    assert found.ok and np.allclose(found.volts, stepped.volts)
    assert before.keys() - {"transmitter"} == after.keys()
    for key in after.keys() - {"time", "gm_time"}:
        assert np.array_equal(before[key], after[key]) or np.allclose(before[key], after[key]), key
    assert stored(RE) == bench.sim.readings == found.readings
    assert np.all(np.diff(after["gm_time"]) > 0) and verify_record(record(RE)).ok
    assert record(RE).start["gm"]["burst"] == {"rate": 10_000, "settle_samples": 3, "averages": 1}
    if preset is tunable:
        assert any(t.words is not None and np.ptp(t.words) for t in bench.card.tables) == words


def test_each_batch_is_one_burst(RE):
    bench, messages = bench_of(chip(16, 1)), []
    RE.msg_hook = lambda message: messages.append(message.command)
    found = calibrate(RE, bench, wiring=bench.sim.wiring)
    assert found.ok and score(bench.sim, found) > 0.985
    bursts = len(bench.card.tables)
    assert bursts < 12 and max(len(table.read) for table in bench.card.tables) >= 16
    assert [messages.count(each) for each in ("prepare", "kickoff", "complete", "collect")] == [
        bursts
    ] * 4
    assert "trigger" not in messages and messages.count("set") == 1


def test_too_high_a_rate_is_not_ok_and_is_named(RE):
    bench = bench_of(chip(4, 1), rate=100_000)
    found = calibrate(RE, bench)
    assert not found.ok and "lower the `rate`" in found.reason and not bench.sim.setpoints.any()


def test_a_sweep_of_one_shifter_leaves_the_others_alone(RE):
    bench = bench_of(chip(16, 1))
    (mirrors,), (detectors,) = bench.m, bench.d
    mirrors.put(10)
    fit = RE(plans.phase_sweep([detectors.pd9, detectors.pd2], [mirrors.m12], 0, 75, 300))
    assert fit.plan_result.volts_per_turn == pytest.approx(
        bench.sim.truth.volts_per_turn[11], rel=0.05
    )
    data = record(RE).readings
    assert np.array_equal(data["mirrors_m12"], np.linspace(0, 75, 300))
    assert np.array_equal(data["gm_powers"], data["detectors"][:, [8, 1]])
    assert np.all(np.delete(data["mirrors"], 11, axis=1) == 10)
    assert len(bench.card.tables[-1].read) == 300


def test_a_batch_of_over_half_a_second_is_split(RE):
    bench = bench_of(standard(), rate=40)
    RE(plans.error_space_map(bench.d, bench.m[0].members[:2], 10, 30, 15))
    assert max(len(table.read) for table in bench.card.tables) <= 20
    assert len(record(RE).readings["gm_share"]) == 225


def test_other_devices_are_stepped(RE):
    bench, other = bench_of(standard()), bench_of(standard(), rate=None)
    RE(plans.phase_sweep(other.d, bench.m, 0, 30, 10))
    assert not bench.card.tables and "burst" not in record(RE).start["gm"]
    assert other.sim.readings >= 10


def test_a_listing_shows_single_moves(capsys):
    bench = bench_of(standard())
    summarize_plan(plans.phase_sweep(bench.d, [bench.m[0].m1], 0, 30, 4))
    assert "mirrors_m1 -> 20.0" in capsys.readouterr().out and not bench.sim.readings


def test_bluesky_s_wrappers_work(RE):
    bench = bench_of(standard())
    one = bench.m[0].m1
    sweeps = (plans.phase_sweep(bench.d, [one], -5, 5, 20) for _ in range(2))
    plan = bpp.run_wrapper(bpp.pchain(*map(bpp.stub_wrapper, sweeps)))
    RE(bpp.reset_positions_wrapper(bpp.relative_set_wrapper(plan)))
    assert record(RE).readings["mirrors_m1"][[0, 19, 20, 39]].tolist() == [32.5, 42.5] * 2
    assert one.position == 37.5


@pytest.mark.parametrize("fault", ["limits", "cap"])
def test_a_whole_batch_is_checked_before_its_first_burst(RE, fault):
    bench = bench_of(chip(4, 1), rate=4, power_cap=PowerCap(np.full(4, 1e-3), 10))
    steps = [Step(np.full(4, 5.0), "")] * 9 + [
        Step(np.full(4, 80 if fault == "limits" else 60), "")
    ]

    def plan():
        sensors, movers = yield from plans._channels.interferometer(bench.d, bench.m)
        described, _ = plans._bench.for_search(sensors, movers, None, None, None, "auto")
        loop = Loop(sensors, movers, described)
        yield from loop.run(loop.take(steps), "test", {}, None)

    with pytest.raises(GreenMachineError, match=fault):
        RE(plan())
    assert not bench.card.tables and not bench.sim.travel


def test_the_power_cap_and_the_largest_step_hold_within_bursts(RE):
    cap = PowerCap(np.full(4, 1e-3), 7.0)
    bench = bench_of(chip(4, 1), power_cap=cap, max_step=20, step_time=2e-4)
    assert calibrate(RE, bench).ok and bench.sim.peak_power <= 7.0 * 1.0001
    for table in bench.card.tables:
        before, after = table.settings[:-1], table.settings[1:]
        assert np.abs(after - before).max(initial=0) <= 20 + 1e-9
        assert cap.allows(np.maximum(before, after))
    assert sum(len(table.read) for table in bench.card.tables) > 2 * bench.sim.readings


def held(bench, num, **options):
    result = calibrated(tunable if bench.t else chip, bench.sim.ports)
    if bench.t:
        return plans.hold_tuning(bench.d, bench.m, bench.t, result, num=num, seed=1, **options)
    return plans.hold_codeword(bench.d, bench.m, result, 2, num=num, seed=1, **options)


@pytest.mark.parametrize(("preset", "ports"), [(chip, 4), (chip, 16), (tunable, 4)])
def test_a_lock_follows_drift_relocks_and_can_be_run_again(RE, preset, ports):
    bench = bench_of(preset(ports, 1, drift=0, drift_per_second=0.25))
    bump = np.random.default_rng(3).uniform(0, 6, bench.sim.mirrors)
    bench.card.at = lambda count, _: count == 1000 and bench.sim.truth.bump(bump)
    result = RE(held(bench, 2500)).plan_result
    data = record(RE).readings
    assert result.ok and result.relocks == 1 and result.readings == len(data["time"]) == 2500
    assert data["gm_share"][1000:1010].mean() < 0.8
    due = calibrated(preset, ports).shares
    for part in (slice(300, 990), slice(1600, None)):
        assert data["gm_share"][part].mean() > (due.mean() if bench.t else due[1]) - 0.015
    assert len(bench.card.tables) < 120 and verify_record(record(RE)).ok
    assert np.allclose(bench.sim.setpoints, result.volts)


class OtherCard(Clock):
    """The least that a driver must do, on other physics."""

    def __init__(self, bench):
        self.bench, self.sources = bench, ["other"]

    def play(self, table, timing, stopped):
        for volts, read in zip(table.settings, table.read, strict=True):
            self.bench.move(volts)
            if read:
                yield np.array([[self.bench.read() for _ in range(timing.averages)]])


class OtherOutputs(SimMirrors):
    def __init__(self, bench):
        self.bench, self.sources, self.blocking = bench, list("abcdefgh"), False

    def write(self, channels, values, stopped):
        self.bench.move(values)

    def read(self, channels):
        return self.bench.volts[channels]

    setpoints = read


@pytest.mark.parametrize("hysteresis", ["bouc-wen", "backlash"])
def test_a_lock_in_bursts_holds_on_other_physics(RE, hysteresis):
    other = OtherBench(8, seed=4, hysteresis=hysteresis, coupling=0.03)
    codebook, scores = learn(other, 0), []
    mirrors = MirrorBank(OtherOutputs(other), limits=other.limits)
    detectors = PhotodiodeBank(SimPhotodiodes(SimBench(standard(8))))
    Burst(OtherCard(other), mirrors, detectors, Timing(10_000))
    other.drift, ceiling = 0.005, other.ceilings()[1]
    other.laser = lambda _: scores.append(other.shares()[1] / ceiling) or 1.0
    assert RE(
        plans.hold_codeword([detectors], [mirrors], codebook, 2, num=4000, seed=0)
    ).plan_result.ok
    assert np.mean(scores[2000:]) > 0.98


def test_a_period_takes_the_readings_one_by_one(RE):
    bench = bench_of(chip(4, 1))
    RE(held(bench, 12, period=0.01))
    assert np.all(np.diff(record(RE).readings["gm_time"]) > 0.005)
    assert {len(table.read) for table in bench.card.tables} == {1}


@pytest.mark.parametrize("rate", [10_000, None], ids=["bursts", "stepped"])
@pytest.mark.parametrize("preset", [chip, tunable])
def test_a_lock_can_store_means(RE, rate, preset):
    settings = preset(4, 1, dropouts=[(120, 20)])
    RE(held(bench_of(settings, rate), 250))
    every = record(RE).streams["primary"]
    RE.docs.clear()
    result = RE(held(bench_of(settings, rate), 250, store_every=100)).plan_result
    run = record(RE)
    means, counts = run.streams["primary"], run.streams["primary"]["gm_count"]
    assert run.start["plan_args"]["store_every"] == 100 and len(counts) < 25
    assert result.readings == counts.sum() == means["gm_reading"][-1] == 250
    assert counts @ means["gm_used"] == every["gm_used"].sum() < 231
    first = means["gm_reading"] <= 100
    for key in ("gm_volts", "gm_powers", "gm_share"):
        assert np.allclose(counts[first] @ means[key][first], every[key][:100].sum(axis=0))
    with pytest.raises(InputError, match="stored only means of 100 readings"):
        verify_record(run)


@pytest.mark.parametrize("plan", ["sweep", "calibration"])
def test_readings_in_the_dark_are_stored_and_taken_again(RE, plan):
    bench = bench_of(standard(4, 2, dropouts=[(8, 40)]))
    if plan == "sweep":
        RE(plans.phase_sweep(bench.d, [bench.m[0].m1], 0, 40, 30))
        assert np.array_equal(record(RE).streams["primary"]["mirrors_m1"], np.linspace(0, 40, 30))
    else:
        assert score(bench.sim, calibrate(RE, bench)) > 0.985 and verify_record(record(RE)).ok
    assert record(RE).readings["gm_powers"].sum(axis=1).min() > 3
    assert stored(RE) == bench.sim.readings


def test_lost_light_is_noticed_within_a_second_of_the_card_s_time(RE):
    bench = bench_of(chip(4, 1, dropouts=[(150, 10**6)]), rate=200)
    with pytest.raises(NoLightError):
        RE(plans.phase_sweep(bench.d, bench.m, 0, 70, 2000, wait_for_light=0))
    assert bench.sim.time < 150 / 200 + 1 and not bench.sim.setpoints.any()
    assert stored(RE) == bench.sim.readings


def interrupt_at(RE, bench, number):
    """Ask for a pause in mid-burst, and hold the card until that has stopped it."""
    reached = threading.Event()

    def at(count, stopped):
        if count == number and not reached.is_set():
            reached.set()
            asyncio.run_coroutine_threadsafe(RE._request_pause_coro(defer=False), RE.loop)
            assert stopped.wait(30)

    bench.card.at = at


PLANS = {
    "sweep": lambda b: plans.phase_sweep(b.d, b.m, 5, 70, 200),
    "calibration": lambda b: plans.learn_codebook(b.d, b.m, volts_per_turn=59, seed=1),
    "hold": lambda b: held(b, 700),
    "hold of means": lambda b: held(b, 700, store_every=500),
}


@pytest.mark.parametrize("ending", ["abort", "stop", "halt", "card's error", "NaN"])
@pytest.mark.parametrize("name", PLANS)
def test_an_ending_in_mid_burst_loses_no_reading(RE, name, ending, caplog):
    bench = bench_of(chip(4, 1))

    def fail(count, stopped):
        if count == 10 and ending == "NaN":
            bench.sim.truth.gains[2] = np.nan
        elif count == 10:
            raise HardwareError("the card's buffer ran over")

    if ending in ("card's error", "NaN"):
        bench.card.at = fail
        with pytest.raises((FailedStatus, GreenMachineError), match=r"ran over|Detector 3 .* nan"):
            RE(PLANS[name](bench))
    else:
        interrupt_at(RE, bench, 10)
        with pytest.raises(RunEngineInterrupted):
            RE(PLANS[name](bench))
        with suppress(RunEngineInterrupted):
            getattr(RE, ending)()
    assert "Failed to collect" not in caplog.text
    if ending == "halt":  # which cleans nothing up. The next plan must not get its readings.
        RE.docs.clear()
        RE(plans.phase_sweep(bench.d, bench.m, 1, 2, 5))
        assert record(RE).readings["mirrors_m1"].tolist() == [1, 1.25, 1.5, 1.75, 2]
        return
    primary = record(RE).streams["primary"]
    hidden = (primary["gm_count"] - 1).sum() if "gm_count" in primary else 0
    assert stored(RE) + hidden == bench.sim.readings
    assert bench.sim.readings == 10 or ending == "NaN"
    if name.startswith("hold") and ending in ("abort", "stop"):
        assert bench.sim.truth.shares()[1] > 0.95
    else:
        assert not bench.sim.setpoints.any()


@pytest.mark.parametrize("preset", [standard, tunable])
def test_after_a_pause_the_rest_of_the_batch_is_taken(RE, preset):
    bench = bench_of(preset(4, 1))
    interrupt_at(RE, bench, 9)
    with pytest.raises(RunEngineInterrupted):
        calibrate(RE, bench)
    bench.m[0].put(3)
    assert bench.sim.readings == 9
    if bench.t:
        bench.t.put(3)
    found = RE.resume().plan_result
    assert found.ok and stored(RE) == bench.sim.readings and verify_record(record(RE)).ok
    assert found.shares.min() > 0.95
    pages = [doc for name, doc in RE.docs if name == "event_page"]
    assert np.concatenate([page["seq_num"] for page in pages]).tolist() == list(
        range(1, found.readings + 1)
    )


@pytest.mark.parametrize("then", ["resume", "abort"])
def test_a_pause_at_any_message_loses_no_reading(RE, then):
    for due in range(4, 45):
        bench, count = bench_of(chip(4, 1)), iter(range(10**6))
        RE.docs.clear()
        RE.msg_hook = lambda _, due=due, count=count: (
            next(count) == due
            and asyncio.get_running_loop().create_task(RE._request_pause_coro(defer=False))
        )
        with suppress(RunEngineInterrupted):
            RE(plans.phase_sweep(bench.d, bench.m, 1, 6, 6))
        if RE.state == "paused" and then == "abort":
            RE.abort()
            assert stored(RE) == bench.sim.readings, due
            continue
        if RE.state == "paused":
            RE.resume()
        assert record(RE).readings["mirrors_m1"].tolist() == [1, 2, 3, 4, 5, 6], due
        assert stored(RE) == bench.sim.readings and record(RE).stop["exit_status"] == "success"


PAGE = {"descriptor": "d", "uid": ["u"], "seq_num": [1], "time": [1.0], "filled": {"a": [True]}}
PAGE |= {"data": {"a": np.ones((1, 3))}, "timestamps": {"a": [1.0]}}
FAULTS = [{"data": {"a": 1}}, {"timestamps": []}, {"time": ["t"]}, {"seq_num": [1.5]}, {"x": 1}]
FAULTS += [{"filled": {"a": [1]}}, {"uid": "u"}]


def test_the_shorter_schema_judges_pages_as_the_published_one_does():
    published = schemas[DocumentNames.event_page]
    assert "allOf" not in shortened(published)
    pages = [PAGE, *(PAGE | fault for fault in FAULTS)]
    pages += [{key: PAGE[key] for key in PAGE if key != lacking} for lacking in PAGE]
    verdicts = [
        [schema_validators[DocumentNames.event_page].evolve(schema=s).is_valid(p) for p in pages]
        for s in (published, shortened(published))
    ]
    assert verdicts[0] == verdicts[1] and sum(verdicts[0]) == 2
    assert shortened(other := published | {"allOf": []}) is other
