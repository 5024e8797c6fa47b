"""Every plan under every one of Bluesky's wrappers and simulators."""

import contextlib
import inspect
import itertools
import json
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from bluesky import RunEngineInterrupted, simulators
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.suspenders import SuspendBoolHigh
from ophyd import Component, PseudoPositioner, PseudoSingle, Signal, SoftPositioner
from ophyd.pseudopos import pseudo_position_argument, real_position_argument
from ophyd.sim import TrivialFlyer

from gm_bluesky import GreenMachineError, InputError, plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.session.metadata import check_metadata, validate_start
from gm_bluesky.records import RunRecord
from harness.drive import learn
from harness.tuning import tune
from tests.benches import Mirrors, OtherBench, devices


class Guesses:
    def suggest(self, count):
        return [{"m1": 30.0, "m2": 35.0}]

    def ingest(self, results):
        pass


# The smallest call of each plan, beside its devices and its codebook. A new plan needs a line.
CALLS = {
    "apply_codeword": {"port": 2},
    "apply_tuning": {},
    "check_codebook": {"threshold": 0.5},
    "dark_levels": {"num": 2},
    "error_space_map": {"start": 10.0, "stop": 20.0, "num": 2, "port": 2},
    "gbnm_search": {"port": 1, "starts": 1, "iterations": 1, "sphere": 20.0, "seed": 1},
    "hold_codeword": {"port": 1, "num": 3, "duration": 600.0, "period": 0.0, "seed": 1},
    "hold_tuning": {"num": 3, "duration": 600.0, "period": 0.0, "seed": 1},
    "learn_codebook": {"volts_per_turn": 15.0, "seed": 1, "wait_for_light": 1.0},
    "maintain_codebook": {"checks": 1, "interval": 0.0, "threshold": 0.5, "port": 1},
    "optimize_port": {"port": 1, "generator": Guesses(), "num": 2},
    "pair_visibility": {"volts_per_turn": 15.0, "num": 8},
    "phase_sweep": {"start": 10.0, "stop": 20.0, "num": 3},
    "receive_symbols": {"num": 3, "seed": 1},
    "tune_circuit": {"volts_per_turn": 58.0, "seed": 1, "verify": 2},
}
STUBS = {"apply_codeword", "apply_tuning"}
FIXED = STUBS | {"dark_levels", "error_space_map", "pair_visibility", "phase_sweep"}
FIXED |= {"receive_symbols"}
WITH_RUN = [name for name in plans.__all__ if name not in STUBS]
every_plan = pytest.mark.parametrize("name", plans.__all__)


def in_own_run(plan):
    return bpp.run_wrapper(bpp.stub_wrapper(plan))


WRAPPERS = {
    "baseline": lambda plan, b: bpp.baseline_wrapper(plan, [b.mirrors, b.detectors]),
    "configure_count_time": lambda plan, b: bpp.configure_count_time_wrapper(plan, 0.1),
    "contingency": lambda plan, b: bpp.contingency_wrapper(plan, final_plan=bps.null),
    "finalize": lambda plan, b: bpp.finalize_wrapper(plan, bps.null),
    "fly_during": lambda plan, b: bpp.fly_during_wrapper(plan, [TrivialFlyer()]),
    "inject_md": lambda plan, b: bpp.inject_md_wrapper(plan, {"sample": "chip"}),
    "lazily_stage": lambda plan, b: bpp.lazily_stage_wrapper(in_own_run(plan)),
    "monitor_during": lambda plan, b: bpp.monitor_during_wrapper(plan, [Signal(name="room")]),
    "print_summary": lambda plan, b: bpp.print_summary_wrapper(plan),
    "relative_set": lambda plan, b: bpp.relative_set_wrapper(plan),
    "reset_positions": lambda plan, b: bpp.reset_positions_wrapper(plan),
    "rewindable": lambda plan, b: bpp.rewindable_wrapper(plan, False),
    "set_run_key": lambda plan, b: bpp.set_run_key_wrapper(plan, "inner"),
    "subs": lambda plan, b: bpp.subs_wrapper(plan, lambda *_: None),
    "suspend": lambda plan, b: bpp.suspend_wrapper(
        plan, [SuspendBoolHigh(Signal(name="off", value=0))]
    ),
}
# These only add messages around a plan's own, so one run tries them all.
AROUND = (
    "configure_count_time contingency finalize fly_during inject_md monitor_during print_summary "
    "rewindable subs suspend baseline"
)
STACKS = [AROUND, "relative_set reset_positions set_run_key", "lazily_stage"]


CHIP = """version = 1
[simulator]
preset = "mesh"
ports = 2
limits = [0, 75]
"""


@pytest.fixture(scope="module")
def benches(tmp_path_factory):
    (path := tmp_path_factory.mktemp("bench") / "chip.toml").write_text(CHIP)
    with load_bench(ports=2) as plain, load_bench(path) as chip:
        tuned = chip.devices | {"circuit": chip.circuit, "tuning": tune(chip.sim, 0)}
        yield (
            SimpleNamespace(**plain.devices, book=learn(plain.sim, 0)),
            SimpleNamespace(**tuned, shifters=[chip.mirrors], shutters=plain.shutters, book=None),
        )


@pytest.fixture
def bench(benches, request):
    """Either has two ports and two phase shifters."""
    name = getattr(request.node, "callspec", SimpleNamespace(params={})).params.get("name", "")
    return benches["tun" in name]


def call(name, bench, **changes):
    plan = getattr(plans, name)
    known = vars(bench) | {"detectors": [bench.detectors], "mirrors": [bench.mirrors]}
    known |= {"shutters": [bench.shutters], "codebook": bench.book}
    wanted = inspect.signature(plan).parameters
    return plan(**{k: v for k, v in (known | CALLS[name] | changes).items() if k in wanted})


def pause_after(plan, number):
    count = itertools.count(1)

    def insert(msg):
        return None, bps.pause() if msg.command != "pause" and next(count) == number else None

    return bpp.plan_mutator(plan, insert)


def test_no_plan_and_no_wrapper_is_left_out():
    assert set(CALLS) == set(plans.__all__)
    tried = {*" ".join(STACKS).split(), "run", "stage", "stub"}  # the last three: twice in one run
    assert {f"{name}_wrapper" for name in tried} == {n for n in dir(bpp) if n.endswith("_wrapper")}


@every_plan
@pytest.mark.parametrize("stack", STACKS, ids=lambda stack: stack.split()[-1])
def test_under_the_wrappers(RE, bench, name, stack):
    bench.mirrors.put([30, 35])
    plan = call(name, bench)
    for wrapper in stack.split():
        plan = WRAPPERS[wrapper](plan, bench)
    RE(plan)
    assert bench.shutters.get().all()
    if "reset_positions" in stack:
        assert bench.mirrors.get() == pytest.approx([30, 35], abs=0.1)
    if name in WITH_RUN:
        record = RunRecord.from_documents(RE.docs)
        assert record.stop["exit_status"] == "success"
        primary = record.streams["primary"]
        assert primary["gm_powers"].shape[1] == 2
        if name != "dark_levels":
            assert primary["gm_volts"] == pytest.approx(primary["mirrors"], abs=0.1)


@pytest.mark.parametrize("name", WITH_RUN)
def test_twice_in_one_run_with_a_pause_between(RE, bench, name):
    counts = []

    def events():
        rows = (np.size(doc["seq_num"]) for kind, doc in RE.docs if kind.startswith("event"))
        return sum(rows)

    def twice():
        for _ in range(2):
            yield from bpp.stub_wrapper(call(name, bench))
            counts.append(events())
            if len(counts) == 1:
                yield from bps.pause()
                counts.append(events())

    with pytest.raises(RunEngineInterrupted):
        RE(bpp.stage_wrapper(bpp.run_wrapper(twice()), [bench.detectors]))
    RE.resume()
    assert 0 < counts[0] == counts[1] < counts[2]
    assert sum(RE.docs[-1][1]["num_events"].values()) == counts[2]


@every_plan
@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("simulator", ["summarize_plan", "check_limits", "RunEngineSimulator"])
def test_under_the_simulators(RE, bench, name, simulator, relative):
    simulate = getattr(simulators, simulator)
    simulate = simulate().simulate_plan if isinstance(simulate, type) else simulate
    before, sets = bench.mirrors.get(), []
    plan = bpp.relative_set_wrapper(call(name, bench)) if relative else call(name, bench)
    plan = bpp.msg_mutator(plan, lambda msg: sets.append(msg.command == "set") or msg)
    if name in FIXED:
        simulate(plan)
        assert sum(sets) >= (1 if name == "apply_tuning" else 2)  # Heaters go straight there.
    else:
        with pytest.raises(GreenMachineError, match="depend on what the detectors read"):
            simulate(plan)
    assert bench.mirrors.get() == pytest.approx(before, abs=0.1)


def test_a_device_that_describes_itself_asynchronously_can_be_simulated():
    [detectors], mirrors = devices(OtherBench())
    described = detectors.describe()

    async def describe():
        return described

    detectors.describe = describe
    messages = list(plans.phase_sweep([detectors], mirrors, 10, 20, 3))
    assert [msg.args[0][0] for msg in messages if msg.command == "set"] == [10, 15, 20]


@every_plan
@pytest.mark.parametrize("axes", [False, True])
def test_numpy_numbers_as_arguments(RE, bench, name, axes):
    kinds = {int: np.int32, float: np.float32}
    given = {k: kinds[type(v)](v) for k, v in CALLS[name].items() if type(v) in kinds}
    given = {key: np.array(value) if axes else value for key, value in given.items()}
    plan = call(name, bench, **given, limits=np.array([0, 75]), method=np.str_("fit"))
    opened = next(msg for msg in plan if msg.command in ("open_run", "set"))
    assert opened.command == ("open_run" if name in WITH_RUN else "set")
    assert json.loads(json.dumps(opened.kwargs)) == opened.kwargs


@pytest.mark.parametrize("name", WITH_RUN)
@pytest.mark.parametrize("key", [17, "pd.gain", "a/b", ""])
def test_a_bad_key_within_metadata_is_named(bench, name, key):
    md = {"optics": {"arm": {key: 0.5}}}
    for check in (lambda md: list(call(name, bench, md=md)), check_metadata, validate_start):
        with pytest.raises(InputError, match=rf"{key!r} in optics\['arm'\]"):
            check(md)


@pytest.mark.parametrize("name", WITH_RUN)
def test_best_effort_shows_the_light_and_no_bookkeeping(RE, bench, name, monkeypatch):
    shown = []
    monkeypatch.setattr("bluesky.callbacks.best_effort.LivePlotPlusPeaks", spy(shown))
    monkeypatch.setattr("bluesky.callbacks.best_effort.LiveScatter", spy(shown))
    RE(call(name, bench))
    callback = BestEffortCallback(table_enabled=False)
    for kind, doc in RE.docs:
        if kind in ("start", "descriptor"):
            callback(kind, doc)
    figures = len(plt.get_fignums())
    plt.close("all")
    assert figures == 1
    assert set(shown) - {"gm_share"} == {"detectors_pd1", "detectors_pd2"}


def spy(shown):
    def plot(*keys, y=None, **_):
        shown.append(y or keys[2])
        return lambda *_: None

    return plot


def test_a_relative_sweep_counts_from_each_mirror(RE, bench):
    bench.mirrors.put([30, 40])
    sweep = call("phase_sweep", bench, mirrors=bench.mirrors.members, start=-5, stop=5)
    RE(bpp.relative_set_wrapper(sweep))
    volts = RunRecord.from_documents(RE.docs).readings["gm_volts"]
    assert volts.tolist() == [[25, 35], [30, 40], [35, 45]]


def test_only_the_mirrors_named_move_relatively(RE, bench):
    bench.mirrors.put([30, 40])
    sweep = call("phase_sweep", bench, mirrors=bench.mirrors.members)
    RE(bpp.relative_set_wrapper(sweep, [bench.mirrors.m2]))
    assert bench.mirrors.get() == pytest.approx([20, 60], abs=0.1)


@pytest.mark.parametrize(("start", "stop", "volts"), [(0, 20, 80), (-61, 0, -1)])
def test_limits_bind_a_relative_sweep_before_it_moves(RE, start, stop, volts):
    bench = OtherBench()
    mirror = Mirrors(bench, 0)
    mirror.set(60)
    sweep = plans.phase_sweep(devices(bench)[0], [mirror], start, stop, 3)
    with pytest.raises(InputError, match=f"to {volts} V"):
        RE(bpp.relative_set_wrapper(sweep))
    assert len(bench.sent) == 1 and not RE.docs


def test_relative_limits_give_absolute_codewords(RE):
    bench = OtherBench(2)
    bench.move([40, 45])
    detectors, mirrors = devices(bench)
    plan = plans.maintain_codebook(detectors, mirrors, checks=1, port=2, limits=(-15, 15), seed=0)
    book = RE(bpp.relative_set_wrapper(plan)).plan_result
    assert book.ok and book.limits.tolist() == [[25, 30], [55, 60]]
    assert np.array_equal(bench.volts, book.volts[1])
    assert bench.shares()[1] > 0.99 * bench.ceilings()[1]


def test_dark_levels_are_stored_as_they_are_under_relative_moves(RE):
    with load_bench(ports=2) as bench:
        bench.detectors.dark.put(0.5)
        plan = plans.dark_levels([bench.detectors], [bench.shutters], store=True)
        levels = RE(bpp.relative_set_wrapper(plan)).plan_result
        assert bench.detectors.dark.get() == pytest.approx(0.5 + levels)


class Amplifier(SoftPositioner):
    """Arrives a moment later, so that a second `set` on its parent would fail the first."""

    def _setup_move(self, position, status):
        def arrive():
            self._set_position(position)
            self._done_moving()

        arrive() if self.position is None else self.parent.loop.call_soon_threadsafe(arrive)


class Mount(PseudoPositioner):
    a, b, c = (Component(PseudoSingle, limits=(0, 75)) for _ in range(3))
    total, tilt, focus = (Component(Amplifier, init_pos=0.0) for _ in range(3))

    @pseudo_position_argument
    def forward(self, p):
        return self.RealPosition(p.a + p.b, p.a - p.b, p.c)

    @real_position_argument
    def inverse(self, r):
        return self.PseudoPosition((r.total + r.tilt) / 2, (r.total - r.tilt) / 2, r.focus)


@pytest.mark.parametrize(
    ("axes", "relative", "end"),
    [
        ("ab", "", (20, 20, 3)),
        ("b", "", (1, 20, 3)),
        ("", "", (20, 20, 20)),
        ("ab", "named", (21, 22, 3)),
        ("ab", "all", (21, 22, 3)),
        ("", "all", (21, 22, 23)),
    ],
)
def test_axes_of_one_pseudo_positioner(RE, bench, axes, relative, end):
    mount = Mount("", name="mount")
    mount.loop = RE.loop
    RE(bps.mv(mount, (1, 2, 3)))
    mirrors = [getattr(mount, axis) for axis in axes] or [mount]
    plan = call("phase_sweep", bench, mirrors=mirrors)
    if relative:
        plan = bpp.relative_set_wrapper(plan, mirrors if relative == "named" else None)
    RE(plan)
    assert mount.position == end


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["stop", "abort"])
def test_a_hold_keeps_its_result_wherever_it_is_ended(RE, bench, ending):
    messages = []
    RE.msg_hook = lambda msg: messages.append(msg.command)
    RE(call("hold_codeword", bench, num=1))
    RE.msg_hook = None
    for number in range(messages.index("open_run") + 2, messages.index("close_run") + 1):
        RE.docs.clear()
        with contextlib.suppress(RunEngineInterrupted):
            RE(pause_after(call("hold_codeword", bench, num=1), number))
        getattr(RE, ending)()
        record = RunRecord.from_documents(RE.docs)
        assert record.stop["exit_status"] == {"stop": "success", "abort": "abort"}[ending]
        result, taken = record.streams["result"], record.stop["num_events"].get("primary", 0)
        assert result["readings"].tolist() == [taken], number
        assert "laser" not in result["reason"][0]
        assert record.previous.volts.shape == (2, 2)


def test_a_codebook_is_recorded_whole_if_the_run_is_stopped_meanwhile(RE, bench):
    def insert(msg):
        first = msg.kwargs.get("name") == "codebook" and not RE._interrupted
        return None, bps.pause() if first else None

    with pytest.raises(RunEngineInterrupted):
        RE(bpp.plan_mutator(call("check_codebook", bench), insert))
    RE.stop()
    assert RunRecord.from_documents(RE.docs).codebook.volts.shape == (2, 2)
