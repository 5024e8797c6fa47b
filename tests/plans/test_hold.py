import numpy as np
import pytest

from gm_bluesky import Codebook
from gm_bluesky.optics.matrices import coupler_matrix
from gm_bluesky.plans import hold_codeword
from gm_bluesky.records import RunRecord
from gm_bluesky.search.rerun import verify_record
from harness.drive import learn
from tests.benches import OtherBench, devices

pytestmark = pytest.mark.slow


def hold(RE, bench, num, disturb=lambda count: None, model=True, **options):
    """The result, and the true score at every reading."""
    codebook = learn(bench, 0)
    if not model:
        codebook = Codebook(codebook.volts, codebook.shares)
    scores, ceiling = [], bench.ceilings()[1]

    def watch(reading):
        scores.append(bench.shares()[1] / ceiling)
        return 0.0 if disturb(len(scores)) == "dark" else 1.0

    bench.laser = watch
    plan = hold_codeword(*devices(bench), codebook, 2, num=num, seed=0, **options)
    return RE(plan).plan_result, np.array(scores[2:])


@pytest.mark.parametrize("ports", [4, 8], ids=["narrow", "wide"])
def test_holds_against_drift_and_can_be_run_again(RE, ports):
    bench = OtherBench(ports, matrix=coupler_matrix(ports), drift=0.01)
    result, scores = hold(RE, bench, 200)
    assert result.ok and result.readings == len(scores) == 200
    assert scores.mean() > 0.99
    assert np.array_equal(bench.volts, result.volts)
    assert verify_record(RunRecord.from_documents(RE.docs)).ok


@pytest.mark.parametrize("model", [True, False])
def test_relocks_after_a_bump(RE, model):
    bench = OtherBench()

    def knock(count):
        if count == 100:
            bench.bump(np.array([0, 2, 4, 1]))

    result, scores = hold(RE, bench, 250, knock, model)
    assert scores[100] < 0.8 and result.relocks == 1
    assert scores[115 if model else 150 :].mean() > 0.985


def test_waits_through_a_dropout_without_wandering(RE):
    result, scores = hold(RE, OtherBench(), 400, lambda n: "dark" if 100 < n <= 250 else None)
    assert result.relocks == 0 and scores[90:].min() > 0.98
    assert result.mean_share > 0.7 and result.readings == 400
    assert [outage.cause for outage in result.outages] == ["no light"]


def test_a_bump_that_sends_the_light_to_unseen_ports_is_no_dropout(RE):
    bench = OtherBench(2, 8, matrix=np.fft.fft(np.eye(8))[:2] / 8**0.5)

    def knock(count):
        if count == 50:
            bench.bump(np.arange(8) % 2 * 2.4)

    result, scores = hold(RE, bench, 250, knock, wait_for_light=30)
    assert scores[50] < 0.2 and result.relocks == 1 and scores[-30:].mean() > 0.97


def test_a_hold_that_ends_in_the_dark_still_ends(RE):
    result, _ = hold(RE, OtherBench(), 60, lambda n: "dark" if n > 20 else None)
    assert result.readings == 60 and not result.ok and "light" in result.reason


def test_duration_ends_it_and_period_paces_it(RE):
    result, _ = hold(RE, OtherBench(), None, duration=0.3, period=0.1)
    assert 1 <= result.readings <= 4
