"""Pauses, aborts, faults, darkness and bad input."""

import asyncio
import threading
from itertools import chain, repeat

import numpy as np
import pytest
from bluesky import Msg, RunEngineInterrupted
from bluesky import plan_stubs as bps
from bluesky.plans import count

from gm_bluesky import Codebook, GreenMachineError, InputError, NoLightError, plans
from gm_bluesky._util.background import in_background
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.records.run import NOT_PARKED, RunRecord
from gm_bluesky.search.rerun import verify_record
from harness.drive import learn
from tests.benches import Mirrors, OtherBench, Plain, devices

pytestmark = pytest.mark.slow

BOOK = Codebook(np.full((4, 4), 30.0), np.ones(4))


def pausing(RE, when):
    """Pause as Ctrl-C does: in the middle of each message for which `when(number, msg)` holds."""
    numbers = iter(range(10**9))

    def hook(msg):
        if when(next(numbers), msg):
            asyncio.get_running_loop().create_task(RE._request_pause_coro(defer=False))

    RE.msg_hook = hook


def through_pauses(RE, plan, meanwhile=lambda: None):
    pauses, go = 0, lambda: RE(plan)
    while True:
        try:
            return go().plan_result, pauses
        except RunEngineInterrupted:
            if RE.state != "paused":  # The pause came as the plan ended.
                return None, pauses
            meanwhile()
            pauses, go = pauses + 1, RE.resume


def assert_whole(RE):
    """Every stream counts 1, 2, 3, ... and the run is closed."""
    numbers = {}
    for name, doc in RE.docs:
        if name == "event":
            numbers.setdefault(doc["descriptor"], []).append(doc["seq_num"])
    assert all(seen == list(range(1, len(seen) + 1)) for seen in numbers.values())
    record = RunRecord.from_documents(RE.docs)
    assert sum(record.stop["num_events"].values()) == sum(map(len, numbers.values()))
    return record


def small_plans(bench):
    detectors, mirrors, shutters = [bench.detectors], bench.mirrors, [bench.shutters]
    book = learn(bench.sim, 0)
    return {
        "sweep": lambda: plans.phase_sweep(detectors, [mirrors.m1], 0, 9, 2),
        "dark": lambda: plans.dark_levels(detectors, shutters, num=2),
        "hold": lambda: plans.hold_codeword(detectors, [mirrors], book, 1, num=2),
        "check": lambda: plans.check_codebook(detectors, [mirrors], book),
    }


@pytest.mark.parametrize("name", ["sweep", "dark", "hold", "check"])
def test_a_pause_at_every_single_message(RE, name):
    with load_bench(ports=2) as bench:
        make, messages = small_plans(bench)[name], []
        RE.msg_hook = messages.append
        RE(make())
        expected = assert_whole(RE).stop["num_events"]
        for index in range(len(messages) - 1):
            RE.docs.clear()
            pausing(RE, lambda number, _, index=index: number == index)
            assert through_pauses(RE, make())[1] == 1
            stop = assert_whole(RE).stop
            assert (stop["exit_status"], stop["num_events"]) == ("success", expected), index
            assert bench.sim.shutters.all()


@pytest.mark.parametrize("name", ["fit", "systematic", "gbnm"])
def test_pauses_all_through_a_search_while_somebody_moves_the_mirrors(RE, name):
    bench, rng = OtherBench(), np.random.default_rng(0)
    pausing(RE, lambda *_: rng.random() < 0.03)
    plan = plans.learn_codebook(*devices(bench), method=name, seed=0)
    if name == "gbnm":
        plan = plans.gbnm_search(*devices(bench), 1, starts=2, seed=0)
    result, pauses = through_pauses(RE, plan, lambda: bench.move(rng.uniform(0, 75, 4)))
    assert pauses > 10 and result.ok
    record = assert_whole(RE)
    assert verify_record(record).ok
    assert np.array_equal(record.readings["mirrors"], record.readings["gm_volts"])
    assert np.array_equal(record.readings["detectors"], record.readings["gm_powers"])


def test_a_stock_plan_afterwards_still_rewinds(RE):
    detectors, mirrors = devices(OtherBench())
    marks = []

    def plan():
        yield from plans.phase_sweep(detectors, mirrors, 0, 9, 2)
        yield from bps.checkpoint()
        yield Msg("null", None, "mark")
        yield from bps.pause()
        yield from count(detectors)

    RE.msg_hook = lambda msg: marks.extend(msg.args if msg.command == "null" else ())
    through_pauses(RE, plan())
    assert marks == ["mark", "mark"]


@pytest.mark.parametrize("command", ["set", "trigger", "read", "save"])
@pytest.mark.parametrize(("ending", "status"), [("abort", "abort"), ("stop", "success")])
def test_an_abort_parks_the_mirrors_and_keeps_the_data(RE, ending, status, command):
    bench = OtherBench()
    pausing(
        RE, lambda _, msg: bench.readings == 9 and msg.command == command and not RE._interrupted
    )
    with pytest.raises(RunEngineInterrupted):
        RE(plans.learn_codebook(*devices(bench), limits=(10, 60)))
    RE.msg_hook = None
    getattr(RE, ending)()
    record = assert_whole(RE)
    assert record.stop["exit_status"] == status and record.stop["num_events"]["primary"] >= 8
    assert list(bench.volts) == [10] * 4
    assert verify_record(record).ok


def test_a_stopped_hold_stays_locked(RE):
    bench = OtherBench()
    codebook = learn(bench, 0)
    pausing(RE, lambda number, _: number == 500)
    with pytest.raises(RunEngineInterrupted):
        RE(plans.hold_codeword(*devices(bench), codebook, 3))
    RE.stop()
    assert assert_whole(RE).streams["result"]["ok"] == [1]
    assert bench.shares()[2] > 0.99 * bench.ceilings()[2]


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_broken_detector_fails_the_run_by_name(RE, fault):
    bench = OtherBench()
    bench.laser = lambda reading: fault if reading > 6 else 1.0
    with pytest.raises(GreenMachineError, match=r"Detector 1 \(detectors\)"):
        RE(plans.learn_codebook(*devices(bench)))
    stop = assert_whole(RE).stop
    assert stop["exit_status"] == "fail" and stop["num_events"]["primary"] == 6
    assert not bench.volts.any()


def test_the_first_error_is_the_one_reported(RE):
    bench = OtherBench()
    detectors, [mirrors] = devices(bench)
    errors, working = chain(["first"], repeat("second")), mirrors.set

    def failing(value):
        if bench.readings > 4:
            raise OSError(next(errors))
        return working(value)

    mirrors.set = failing
    with pytest.raises(OSError, match=r"first\n.*not be parked.*second"):
        RE(plans.learn_codebook(detectors, [mirrors]))
    assert assert_whole(RE).stop["reason"] == f"first\n{NOT_PARKED}: second"


def test_a_long_computation_can_be_paused(RE):
    release = threading.Event()
    pausing(RE, lambda number, _: number == 1)
    plan = in_background(lambda: release.wait(60))
    assert through_pauses(RE, plan, release.set) == (True, 1)


@pytest.mark.parametrize("method", ["fit", "gbnm"])
@pytest.mark.parametrize("shape", [(4, 4), (2, 5)])
def test_readings_in_the_dark_never_enter_a_search(RE, method, shape):
    bench, dark = OtherBench(*shape), {3, 9, 10, 11, 13, *range(20, 45)}
    bench.laser = lambda reading: float(reading not in dark)
    plan = plans.learn_codebook(*devices(bench), method=method, starts=2, seed=0)
    codebook = RE(plan).plan_result
    assert codebook.ok, codebook.reason
    record = assert_whole(RE)
    assert not record.streams["primary"]["gm_used"][np.array(sorted(dark)) - 1].any()
    assert verify_record(record).ok


def test_a_dropout_is_seen_through_a_dark_offset(RE):
    bench = OtherBench()
    [detector], mirrors = devices(bench)
    detector.get, bench.laser = lambda: detector.powers + 0.2, lambda n: float(not 6 < n < 130)
    assert RE(plans.learn_codebook([detector], mirrors, seed=0)).plan_result.ok
    assert not assert_whole(RE).streams["primary"]["gm_used"][6:129].any()


def test_light_that_never_comes_back(RE):
    bench = OtherBench()
    bench.laser = lambda reading: float(reading < 8)
    with pytest.raises(NoLightError, match=r"for 0\.2 s"):
        RE(plans.learn_codebook(*devices(bench), wait_for_light=0.2))
    assert not bench.volts.any()


def test_waiting_for_light_at_the_start(RE):
    bench = OtherBench()
    bench.laser = lambda reading: float(reading > 30)
    assert RE(plans.learn_codebook(*devices(bench), wait_for_light=60)).plan_result.ok


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("seed", range(10))
def test_no_light_is_an_error_before_anything_moves(RE, seed, noise):
    bench = OtherBench(seed=seed, noise=noise)
    bench.laser = lambda _: 0.0
    with pytest.raises(NoLightError, match="laser"):
        RE(plans.gbnm_search(*devices(bench), 1))
    assert not bench.sent and assert_whole(RE).stop["exit_status"] == "fail"


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("turn", [None, 15])
def test_a_dark_offset_is_not_light(RE, turn, noise):
    bench = OtherBench()
    offset = Plain("offset", lambda: 0.2 + noise * bench.rng.normal(size=4), 4)
    with pytest.raises(NoLightError, match="laser"):
        RE(plans.learn_codebook([offset], [Mirrors(bench)], volts_per_turn=turn))


def unlimited(mirrors):
    mirrors[0].limits = (0, 0)
    return mirrors


BAD = {
    "no port 0": lambda d, m: plans.gbnm_search(d, m, 0),
    "no port 5.*1 to 4": lambda d, m: plans.hold_codeword(d, m, BOOK, 5),
    "no port 1.5": lambda d, m: plans.apply_codeword(m, BOOK, 1.5),
    "no port '1'": lambda d, m: plans.apply_codeword(m, BOOK, "1"),
    "two phase shifters": lambda d, m: plans.learn_codebook(d, [Mirrors(m[0].bench, 0)]),
    "two detectors": lambda d, m: plans.learn_codebook(
        [Plain("one", lambda: 1.0)], m, method="gbnm"
    ),
    "No detectors": lambda d, m: plans.learn_codebook([], m),
    "given twice": lambda d, m: plans.learn_codebook(d, m + m),
    "detectors come before": lambda d, m: plans.learn_codebook(m, d),
    "'pd' is not one": lambda d, m: plans.learn_codebook(["pd"], m),
    "are empty": lambda d, m: plans.learn_codebook(d, m, limits=(30, 30)),
    "finite": lambda d, m: plans.learn_codebook(d, m, limits=(0, np.nan)),
    r"give \(low, high\)": lambda d, m: plans.learn_codebook(d, m, limits=75),
    "limits would take phase shifter 1": lambda d, m: plans.learn_codebook(d, m, limits=(0, 80)),
    "no limits of its own": lambda d, m: plans.learn_codebook(d, unlimited(m)),
    "choose one of": lambda d, m: plans.learn_codebook(d, m, method="magic"),
    "volts_per_turn": lambda d, m: plans.learn_codebook(d, m, volts_per_turn=0),
    "seed": lambda d, m: plans.learn_codebook(d, m, seed=-1),
    "md must": lambda d, m: plans.learn_codebook(d, m, md={"gm": 1}),
    "wiring": lambda d, m: plans.learn_codebook(d, m, method="systematic", wiring={"inputs": []}),
    "give a Codebook": lambda d, m: plans.learn_codebook(d, m, previous="yesterday"),
    "for 2 ports": lambda d, m: plans.check_codebook(d, m, Codebook(np.eye(2), [1, 1])),
    "to 99 V": lambda d, m: plans.apply_codeword(m, Codebook(99 * np.eye(4), np.ones(4)), 1),
    "starts": lambda d, m: plans.gbnm_search(d, m, 1, starts=0),
    "sphere": lambda d, m: plans.gbnm_search(d, m, 1, sphere={"centre": 200, "radius": 5}),
    "to 76 V": lambda d, m: plans.phase_sweep(d, m, 0, 76, 10),
    "both 5 V": lambda d, m: plans.phase_sweep(d, m, 5, 5, 10),
    "100,000": lambda d, m: plans.phase_sweep(d, m, 0, 5, 10**12),
    "exactly two": lambda d, m: plans.error_space_map(d, m, 0, 5, 10),
    "duration": lambda d, m: plans.hold_codeword(d, m, BOOK, 1, duration=-1),
    "threshold": lambda d, m: plans.maintain_codebook(d, m, threshold=95),
    "suggest": lambda d, m: plans.optimize_port(d, m, 1, "best", num=5),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_before_anything_happens(RE, message):
    bench = OtherBench()
    with pytest.raises(InputError, match=message):
        RE(BAD[message](*devices(bench)))
    assert not bench.sent and not RE.docs


def test_a_mirror_moved_by_hand_during_a_pause_in_the_dark_is_set_again(RE):
    bench = OtherBench()
    mirrors = [Mirrors(bench, index, f"m{index + 1}") for index in range(4)]
    bench.laser = lambda reading: float(not 6 <= reading < 12)
    seen = []

    def once_in_the_dark(_, msg):
        if msg.command == "trigger":
            seen.append((bench.readings, bench.volts[0]))
        return msg.command == "sleep" and bench.readings == 8 and not moved

    moved = []
    pausing(RE, once_in_the_dark)
    plan = plans.phase_sweep(devices(bench)[0], mirrors[:1], 10, 20, 11)
    through_pauses(RE, plan, lambda: moved.append(mirrors[0].set(70)))
    assert moved and all(10 <= volts <= 20 for reading, volts in seen if reading > 2)
