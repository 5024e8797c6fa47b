"""A real queue on a bench with a circuit."""

import json

import pytest

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.queue.parking import Parking
from gm_bluesky.app.starter import simulated_chip
from tests.app.cli.command import record
from tests.system.queue.harness import Queue

EVERY_PLAN = {
    "tune_circuit": "seed = 1",
    "apply_tuning": 'tuning = "latest"',
    "hold_tuning": 'tuning = "latest", duration = 0.3',
}


def items(plans):
    return "".join(f'[[item]]\nplan = "{name}"\nkwargs = {{ {given} }}\n' for name, given in plans)


@pytest.fixture(scope="module")
def queue(tmp_path_factory):
    with Queue(tmp_path_factory.mktemp("queue")) as queue:
        queue.start("--bench", simulated_chip(), "--ports", 2)
        yield queue


def test_a_chip_is_tuned_held_and_tuned_to_another_code(queue):
    own = (
        'shifters = ["shifters.m1"], transmitter = "transmitter", '
        "code = { real = [[1, 0], [1, 0]], imag = [[0, 1], [0, -1]] }, "
        "circuit = { waveguides = 2, elements = [{ shifter = 1 }, { coupler = [1, 2] }] }"
    )
    more = [("tune_circuit", 'previous = "latest", seed = 1'), ("tune_circuit", f"seed = 1, {own}")]
    result = queue.run(items([*EVERY_PLAN.items(), *more]), "--json")
    assert [item["status"] for item in result.json] == ["completed"] * 5, result.err
    tuned, held, again, other = (
        record(queue.catalog, uid) for item in result.json for uid in item["uids"]
    )
    assert tuned.tuning.ok and tuned.tuning.shares.min() > 0.98
    assert held.start["plan_args"]["period"] == 0.1
    uid = tuned.start["uid"]
    assert held.start["plan_args"]["tuning"] == again.start["plan_args"]["previous"] == uid
    assert other.tuning.code.tolist() == [[1, 1j], [1, -1j]]


def test_a_queue_dims_the_chip_and_receives_its_words(queue):
    dim = '[[item]]\nplan = "mv"\nargs = ["attenuator", {}]\n'
    receive = items([("receive_symbols", 'codebook = "latest", num = 6')])
    text = items([("tune_circuit", "seed = 1")]) + dim.format(3) + receive + dim.format(0)
    result = queue.run(text, "--json")
    assert [item["status"] for item in result.json] == ["completed"] * 4, result.err
    bright, run = (record(queue.catalog, result.json[k]["uids"][0]) for k in (0, 2))
    assert run.reception.symbol_error_rate == 0 and "gm_word" in run.readings
    levels = [each.readings["gm_powers"].mean() for each in (bright, run)]
    assert levels[1] / levels[0] == pytest.approx(0.5, abs=0.05)


def test_every_faulty_item_is_refused_at_submission(queue):
    faults = [
        ("learn_codebook", "", "Use `gm-bluesky tune --catalog "),
        ("tune_circuit", "code = [[1, 1, 1]]", "a row of 2 finite numbers"),
        ("tune_circuit", 'transmitter = "transmiter"', "Did you mean 'transmitter'"),
        ("apply_tuning", 'tuning = "absent.json"', "Cannot read absent.json"),
        ("hold_tuning", 'tuning = "latest", detectors = "detectors.pd1"', "but 1 detector"),
    ]
    result = queue.run(items(fault[:2] for fault in faults))
    assert result.status == 1 and "Nothing was queued" in result.err
    for number, (line, fault) in enumerate(zip(result.err.splitlines(), faults, strict=False), 1):
        assert f"item {number}: " in line and fault[2] in line


def test_a_tuning_is_parked_by_the_next_worker_only_if_it_never_ended(queue):
    queue.do("clear", "--history")
    queue.do("add", "tune_circuit", "limits=[1, 10]", "seed=1")
    [item] = queue.wait_for("completed")
    assert not queue.folder.parking.exists()
    bench, file = load_bench(simulated_chip(), ports=2), queue.home / "parking.json"
    Parking(file, bench)("start", record(queue.catalog, item["uids"][0]).start)
    assert json.loads(file.read_text())["channels"] == [0]
    bench.mirrors.put(7)
    Parking(file, bench).make_up()
    assert bench.mirrors.get().tolist() == [0]  # Heaters go cold, also below the plan's limits.
