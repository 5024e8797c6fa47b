"""What each plan does, through a real RunEngine, mostly on devices that are not ours."""

import inspect
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky.simulators import RunEngineSimulator
from gest_api.generator import Generator
from gest_api.vocs import VOCS

from gm_bluesky import Codebook, plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.estimation.runs import fit_record
from gm_bluesky.records import RunRecord
from gm_bluesky.search.rerun import verify_record
from tests.benches import Detectors, Mirrors, OtherBench, Plain, devices

pytestmark = pytest.mark.slow


def run(RE, plan):
    RE.docs.clear()
    return RE(plan).plan_result, RunRecord.from_documents(RE.docs)


def score(bench, port):
    return bench.shares()[port - 1] / bench.ceilings()[port - 1]


@pytest.mark.parametrize("name", plans.__all__)
def test_every_plan_describes_its_arguments(name):
    plan = getattr(plans, name)
    assert inspect.isgeneratorfunction(plan)
    for argument, parameter in inspect.signature(plan).parameters.items():
        assert f"\n{argument} : " in inspect.getdoc(plan)
        assert parameter.annotation is not parameter.empty
        assert not isinstance(parameter.annotation, str)


@pytest.mark.parametrize("method", ["fit", "gbnm", "systematic"])
def test_one_run_holds_every_reading_and_the_codebook(RE, method):
    bench = OtherBench()
    detectors, mirrors = devices(bench)
    plan = plans.learn_codebook(detectors, mirrors, method=method, seed=1, md={"sample": "chip7"})
    codebook, record = run(RE, plan)
    assert codebook.ok, codebook.reason
    assert record.start["sample"] == "chip7" and record.stop["exit_status"] == "success"
    assert codebook.readings == bench.readings == record.stop["num_events"]["primary"]
    assert record.codebook.to_dict() == codebook.to_dict()
    verified = record.readings["gm_shares"][record.readings["gm_stage"] == "verify"][-4:]
    assert codebook.shares == pytest.approx(np.diag(verified))
    assert verify_record(record).ok
    assert fit_record(record).determined
    for port in (3, 1, 4, 2):
        RE(plans.apply_codeword(mirrors, codebook, port))
        assert score(bench, port) > 0.99


def test_replay_notices_a_changed_reading(RE):
    _, record = run(RE, plans.learn_codebook(*devices(OtherBench()), volts_per_turn=15, seed=0))
    record.streams["primary"]["gm_powers"][5] = record.streams["primary"]["gm_powers"][5, ::-1]
    assert not verify_record(RunRecord(record.start, record.stop, record.streams)).ok


def test_scalars_and_arrays_are_joined_in_order(RE):
    bench = OtherBench(5)
    trigger = Detectors(bench)
    first = Plain("first", lambda: trigger.powers[0])
    first.trigger = trigger.trigger
    detectors = [first, Plain("rest", lambda: trigger.powers[1:], 4)]
    mirrors = [Mirrors(bench, slice(0, 3), "bank"), Mirrors(bench, 3, "a"), Mirrors(bench, 4, "b")]
    codebook, _ = run(RE, plans.learn_codebook(detectors, mirrors, limits=(10, 60), seed=0))
    RE(plans.apply_codeword(mirrors, codebook, 1))
    assert score(bench, 1) > 0.99
    assert all(10 <= volts[-1] <= 60 for volts in bench.sent[2:])


def test_async_devices(RE):
    class Slow(Detectors):
        async def describe(self):
            return super().describe()

        async def read(self):
            return super().read()

    bench = OtherBench()
    codebook, _ = run(RE, plans.learn_codebook([Slow(bench)], [Mirrors(bench)], seed=0))
    assert codebook.ok


@pytest.mark.parametrize("hysteresis", ["bouc-wen", "backlash"])
def test_apply_codeword_lands_on_the_same_light_from_anywhere(RE, hysteresis):
    bench = OtherBench(hysteresis=hysteresis)
    codebook, light = Codebook(np.tile([5.0, 20, 40, 70], (4, 1)), np.ones(4)), []
    for _ in range(5):
        for _ in range(3):
            bench.move(bench.rng.uniform(0, 75, 4))
        RE(plans.apply_codeword([Mirrors(bench)], codebook, 2))
        light.append(bench.shares())
    assert np.ptp(light, axis=0).max() < 0.005
    assert not RE.docs


def test_apply_codeword_can_be_previewed():
    plan = plans.apply_codeword([Mirrors(OtherBench())], Codebook(np.eye(4), np.ones(4)), 2)
    moves = [m.args[0][1] for m in RunEngineSimulator().simulate_plan(plan) if m.command == "set"]
    assert moves == [75, 0, 1]


@pytest.mark.parametrize("sphere", [None, 15.0, {"centre": 20, "radius": 12}])
def test_gbnm_ends_on_its_best_codeword(RE, sphere):
    bench = OtherBench()
    result, record = run(RE, plans.gbnm_search(*devices(bench), 3, seed=1, sphere=sphere))
    assert result.ok and np.array_equal(bench.volts, result.volts) and score(bench, 3) > 0.99
    assert result.share == pytest.approx(bench.shares()[2], abs=0.015)
    assert result.readings == bench.readings
    searched = record.readings["gm_stage"] == "search"
    assert 3 <= record.readings["gm_start"][searched].max() <= 12
    assert 10 < record.readings["gm_iteration"].max() <= 100
    if stated := record.start["plan_args"]["sphere"]:
        assert np.linalg.norm(result.volts - stated["centre"]) <= stated["radius"]
    assert verify_record(record).ok


def test_gbnm_meets_a_constraint_that_costs_light(RE):
    bench = OtherBench()
    near = [lambda volts: np.abs(volts - 30).max() - 1.5]
    result, _ = run(
        RE, plans.gbnm_search(*devices(bench), 1, limits=(25, 45), constraints=near, seed=0)
    )
    assert np.abs(result.volts - 30).max() <= 1.5 and score(bench, 1) < 0.99


def test_sweep_map_visibility_and_dark_levels(RE):
    with load_bench() as bench:
        detectors, mirrors, truth = [bench.detectors], bench.mirrors, bench.sim.truth
        fringes, record = run(RE, plans.phase_sweep(detectors, [mirrors.m2], 0, 75, 60, back=True))
        assert len(record.readings["time"]) == 120
        assert fringes.volts_per_turn == pytest.approx(truth.volts_per_turn[1], rel=0.02)
        assert fringes.hysteresis == pytest.approx(0.1, abs=0.01)

        two = [mirrors.m1, mirrors.m2]
        shares, record = run(RE, plans.error_space_map(detectors, two, 0, 20, 5, port=2))
        assert shares.ravel() == pytest.approx(record.readings["gm_shares"][:, 1])
        assert list(record.readings["gm_volts"][1]) == [0, 5]

        table, record = run(RE, plans.pair_visibility(detectors, [mirrors], [bench.shutters]))
        pairs = np.triu_indices(4, 1)
        assert table[pairs] == pytest.approx(truth.visibilities()[pairs], abs=0.03)
        assert list(record.streams["visibility"]["visibility"]) == list(table[pairs])

        truth.dark[:] = [0.01, 0.02, 0.03, 0.04]
        for expected in (truth.dark, 0 * truth.dark):
            levels, _ = run(RE, plans.dark_levels(detectors, [bench.shutters], num=40, store=True))
            assert levels == pytest.approx(expected, abs=0.008)
        assert bench.sim.shutters.all()


def test_a_sweep_has_its_points_and_no_others_in_the_primary_stream(RE):
    bench = OtherBench(2, 3, matrix=np.array([[1, 1, 0], [0.9, 1, 0]]))  # The total has nulls.
    bench.laser = lambda reading: float(reading not in range(20, 30))
    _, record = run(
        RE, plans.phase_sweep([Detectors(bench)], [Mirrors(bench, 0)], 0, 40, 41, wait_for_light=20)
    )
    assert list(record.streams["primary"]["gm_volts"][:, 0]) == list(range(41))


def test_upkeep_recalibrates_only_after_a_fall(RE):
    bench = OtherBench(drift=0)
    detectors, mirrors = devices(bench)
    RE.subscribe(lambda _, doc: doc["scan_id"] == 3 and bench.bump([0, 1, 2, 3]), "start")
    plan = plans.maintain_codebook(detectors, mirrors, interval=0, checks=3, port=2, seed=0)
    codebook = RE(plan).plan_result
    names = [doc["plan_name"][0] for name, doc in RE.docs if name == "start"]
    assert "".join(names) == "lcclc"
    assert codebook.method == "fit, from previous" and score(bench, 2) > 0.99


class Climber(Generator):
    """A (1, 6) evolution strategy that insists on whole batches and on its ids."""

    returns_id = True

    def __init__(self, vocs):
        self.vocs, self.rng, self.closed = vocs, np.random.default_rng(0), False
        self.centre, self.step = np.full(4, 37.5), 4.0
        super().__init__(vocs)

    def _validate_vocs(self, vocs):
        assert len(vocs.variables) == 4

    def suggest(self, num_points):
        if num_points is not None:
            raise ValueError("whole batches only")
        self.points = self.centre + self.step * self.rng.normal(size=(6, 4))
        names = self.vocs.variable_names
        return [dict(zip(names, x, strict=True), _id=i) for i, x in enumerate(self.points)]

    def ingest(self, results):
        [(name, direction)] = self.vocs.objectives.items()
        choose = min if "Min" in type(direction).__name__ else max
        self.centre = self.points[choose(results, key=lambda result: result[name])["_id"]]
        self.step *= 0.92

    def finalize(self):
        self.closed = True


@pytest.mark.parametrize("made", [False, True])
def test_a_gest_api_generator_drives_a_port(RE, made):
    bench = OtherBench(matrix=np.fft.fft(np.eye(4)) / 2)
    own = Climber(VOCS(variables={name: [0, 75] for name in "wxyz"}, objectives={"f": "MINIMIZE"}))
    result, _ = run(RE, plans.optimize_port(*devices(bench), 2, own if made else Climber, num=200))
    assert result.ok and result.readings == 211 and score(bench, 2) > 0.98
    assert own.closed == made


@pytest.mark.parametrize("refusal", [RuntimeError, ValueError, KeyError])
def test_a_generator_that_needs_data_is_given_some(RE, refusal):
    """Xopt's Bayesian, Nelder-Mead and extremum-seeking generators refuse in these ways."""
    known = []

    def suggest(num_points):
        if num_points > 0 and not known:  # with None, a TypeError, as in Xopt
            raise refusal("no data")
        return [max(known, key=lambda result: result["share"])]

    generator = SimpleNamespace(suggest=suggest, ingest=known.extend)
    run(RE, plans.optimize_port(*devices(OtherBench()), 1, generator, num=7, limits=(30, 45)))
    first = np.array([[point[f"m{n}"] for n in (1, 2, 3, 4)] for point in known[:5]])
    assert len(known) == 7
    np.testing.assert_allclose(np.sort(first, axis=0).T, [[31.5, 34.5, 37.5, 40.5, 43.5]] * 4)
