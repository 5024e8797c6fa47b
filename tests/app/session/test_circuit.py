"""A session on a bench with a circuit: its names, and what its plans know."""

import numpy as np
import pytest

from gm_bluesky import plans, start_session
from gm_bluesky._util.files import write_json
from gm_bluesky.errors import InputError
from gm_bluesky.model.circuit import Circuit
from tests.app.cli.command import simulated_bench

CHIP = 'preset = "tunable"\nports = 2\n[transmitter]\ncode = [[1, "1j"], [1, "-1j"]]'


@pytest.fixture
def session(tmp_path):
    session = start_session(simulated_bench(tmp_path, CHIP), tmp_path / "catalog")
    yield session
    session.close(wait=None)


def test_the_namespace_has_the_circuit_and_its_devices(session):
    names = session.namespace()
    assert names["shifters"] is names["mirrors"] and names["circuit"] is session.bench.circuit
    assert names["transmitter"].name == "transmitter" and "shutters" not in names


@pytest.mark.slow
def test_the_plans_know_the_bench_and_find_a_tuning_by_name(session, tmp_path):
    RE, own, sim, starts = session.RE, session.plans, session.bench.sim, []
    RE.subscribe(lambda _, start: starts.append(start), "start")
    devices = [session.detectors], [session.shifters], session.transmitter
    tuning = RE(own.tune_circuit(*devices, seed=0)).plan_result
    assert tuning.ok and np.allclose(tuning.code, [[1, 1j], [1, -1j]])
    assert starts[0]["plan_args"]["volts_per_turn"] == [sim.volts_per_turn]
    write_json(tmp_path / "tuning.json", tuning.to_dict())
    for name in ("latest", 1, tuning.uid[:8], tmp_path / "tuning.json"):
        session.shifters.put(0)
        RE(own.apply_tuning([session.shifters], name))
        assert sim.truth.word_shares()[[0, 1], tuning.ports - 1].min() > 0.98
    assert RE(own.hold_tuning(*devices, "latest", num=12, seed=0)).plan_result.ok
    RE(own.tune_circuit(*devices, previous="latest", seed=0))
    assert starts[-1]["plan_args"]["previous"] == tuning.uid


def test_what_is_given_takes_the_place_of_the_bench_s(session):
    devices = [session.detectors], [session.shifters], session.transmitter
    with pytest.raises(InputError, match="has 4 ports and 4 shifters, but 2 detectors"):
        next(session.plans.tune_circuit(*devices, Circuit.butterfly(4), code="hadamard"))
    with pytest.raises(InputError, match="a row of 2 finite numbers"):
        next(session.plans.tune_circuit(*devices, code=[[1, 1, 1]]))


def test_detectors_in_another_order_do_not_get_the_bench_s_circuit(session):
    devices = session.detectors.members[::-1], [session.shifters], session.transmitter
    with pytest.raises(InputError, match="tune_circuit needs a circuit"):
        next(session.plans.tune_circuit(*devices))


def test_every_plan_for_a_codebook_is_refused_before_it_moves(session):
    both = [session.detectors], [session.mirrors]
    calls = {
        "learn_codebook": both,
        "maintain_codebook": both,
        "apply_codeword": (both[1], "latest", 1),
        "check_codebook": (*both, "latest"),
        "hold_codeword": (*both, "latest", 1),
        "gbnm_search": (*both, 1),
        "optimize_port": (*both, 1, "a:Generator"),
    }
    assert {name for name in plans.__all__ if "code" in name} <= calls.keys()
    for name, arguments in calls.items():
        options = {"num": 5} if name == "optimize_port" else {}
        with pytest.raises(InputError, match=f"no codebook for {name}. Use `gm-bluesky tune`"):
            next(getattr(session.plans, name)(*arguments, **options))
