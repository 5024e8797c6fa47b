"""One real queue, shared by these tests. Each finds it idle and empty."""

import os
import re
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import redis
from bluesky_queueserver_api import BPlan
from bluesky_queueserver_api.zmq import REManagerAPI

from gm_bluesky import plans
from gm_bluesky.app.queue import service
from gm_bluesky.app.queue.adding import submit
from gm_bluesky.app.queue.checks import prepare
from gm_bluesky.app.queue.client import Client
from gm_bluesky.app.queue.files import read_queue_file
from gm_bluesky.app.queue.items import Item, expand
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.search.methods import METHODS
from tests.app.cli.command import REPO, call, record, simulated_bench, spawn, wait_for
from tests.system.queue.harness import LONG_COUNT, Queue
from tests.system.queue.test_tuning import EVERY_PLAN as FOR_A_CIRCUIT

# The laser is off for the first readings, and again in the middle of the first calibration.
DROPOUTS = "dropouts = [[1, 15], [28, 15]]"
EVERY_PLAN = {
    "learn_codebook": 'seed = 1, limits = [0, 75], actuator = "piezo", approach = "full"',
    "apply_codeword": 'codebook = "latest", port = 2',
    "check_codebook": "codebook = 1, threshold = 0.9, verify = 2",
    "hold_codeword": 'codebook = "latest", port = 1, num = 10',
    "maintain_codebook": 'interval = 0, checks = 1, seed = 1, readout = "power", verify = 3, '
    "wiring = { inputs = [1, 2, 3, 4], outputs = [1, 2, 3, 4] }",
    "phase_sweep": 'mirrors = "mirrors.m1", start = 0, stop = 30.5, num = 12',
    "error_space_map": 'mirrors = ["mirrors.m1", "mirrors.m2"], start = 0, stop = 9, num = 2',
    "dark_levels": 'detectors = ["detectors.pd1", "detectors.pd2"], num = 2',
    "pair_visibility": "num = 8",
    "receive_symbols": 'codebook = "latest", symbols = [1, 3, 2, 4]',
    "gbnm_search": "port = 1, starts = 3, seed = 1",
    # Last, as five random points light no port: its result is not ok.
    "optimize_port": 'port = 1, generator = "tests.system.queue.generators:RandomPoints", num = 5',
}
SLEEP = '[[item]]\nplan = "sleep"\nargs = [0]\n'
OWN_PLAN = """
from bluesky import plan_stubs as bps, plans as bp

def count_at(session, laser, wavelength: float):
    yield from bps.mv(laser, wavelength)
    yield from bp.count([session.detectors])
"""
FAILING = '[[item]]\nplan = "mv"\nargs = ["mirrors.m1", 500]\n'


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Queue(tmp_path_factory.mktemp("queue")) as queue, pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(REPO))
        bench = simulated_bench(
            queue.home, f'{DROPOUTS}\n[devices.laser]\nmetadata = "wavelength_nm"'
        )
        bench.write_text(f'plans = "mine.py"\n{bench.read_text()}')
        (queue.home / "mine.py").write_text(OWN_PLAN)
        queue.start("--bench", bench)
        yield queue


@pytest.fixture
def queue(server):
    yield server
    server.do("clear")
    server.do("skip")
    server.do("resume")
    wait_for(lambda: server.status()["state"] == "idle")
    server.do("clear", "--history")


def test_every_public_plan_runs_and_waits_through_the_dark(queue):
    assert {*EVERY_PLAN, *FOR_A_CIRCUIT} == set(plans.__all__)
    items = (f'[[item]]\nplan = "{name}"\nkwargs = {{ {a} }}\n' for name, a in EVERY_PLAN.items())
    result = queue.run("".join(items), "--json", "--md", "sample=chip7")
    *others, unlit = result.json
    assert [item["status"] for item in others] == ["completed"] * len(others), result.err
    assert (result.status, unlit["status"]) == (1, "failed") and "not ok" in unlit["message"]
    assert record(queue.catalog, unlit["uids"][0]).stop["exit_status"] == "success"
    learned = record(queue.catalog, others[0]["uids"][0])
    assert learned.start["plan_args"]["approach"] == "full"
    assert record(queue.catalog, others[2]["uids"][0]).start["plan_args"]["verify"] == 2
    assert learned.codebook.ok and learned.start["sample"] == "chip7"
    assert (learned.streams["primary"]["gm_powers"].sum(axis=1) < 1).sum() == 30
    assert learned.readings["gm_powers"].sum(axis=1).min() > 3


def test_a_plan_for_a_circuit_is_refused_on_another_bench(queue):
    result = queue("add", "tune_circuit")
    assert result.status == 1 and "needs a bench whose file has [circuit]" in result.err


def test_the_note_of_a_good_result_is_shown(queue):
    result = queue.run(
        '[[item]]\nplan = "learn_codebook"\nkwargs = { wiring = { inputs = [1] } }\n'
    )
    assert result.status == 0 and "The port mapping did not fit" in result.out
    [item] = queue.items()
    assert item["note"] == record(queue.catalog, item["uids"][0]).codebook.note


def test_a_hold_has_the_command_s_period(queue):
    hold = '[[item]]\nplan = "hold_codeword"\nkwargs = {{ codebook = "latest", port = 1, {} }}\n'
    given = ("duration = 0.2", "num = 3", "duration = 0.1, period = 0")
    result = queue.run(
        '[[item]]\nplan = "learn_codebook"\n' + "".join(map(hold.format, given)), "--json"
    )
    starts = [record(queue.catalog, item["uids"][0]).start for item in result.json[1:]]
    assert [start["plan_args"]["period"] for start in starts] == [0.1, 0, 0]


def test_a_long_batch_goes_in_whole_or_not_at_all_beside_the_running_plan(queue):
    queue.do("add", *LONG_COUNT)
    journal, client = queue.wait_for_readings(), service.connect(queue.folder)
    item = ("add", "check_codebook", "codebook=latest", "--queue", queue.folder.path, "--repeat")
    for ending in (signal.SIGINT, signal.SIGKILL):
        with spawn("queue", *item, 10_000) as command:
            try:
                wait_for(lambda: client("status")["items_in_queue"] > 60)
                assert queue.statuses() == ["running"]
            finally:
                command.send_signal(ending)
        wait_for(lambda: not queue.folder.adding.exists())
        assert client("status")["items_in_queue"] == 0
    assert "Added 100 of 160 items" in queue.do(*item, 160).err
    running, *waiting = queue.items()
    assert [item["number"] for item in waiting] == list(range(1, 161))
    assert (running["uids"], queue.status()["crash"]) == ([journal.stem], "")


def test_no_item_of_a_batch_starts_before_the_last_is_in(queue):
    queue.do("add", *LONG_COUNT)
    queue.wait_for_readings()
    client = service.connect(queue.folder)

    def end_the_running_item(done):
        if done == 50:
            queue.do("skip")
            queue.do("resume")
            client("queue_start")  # as another client would
            wait_for(lambda: client("status")["manager_state"] == "idle")
            assert queue.statuses() == ["aborted"]

    items = expand(
        prepare(client, [Item(plan="count", kwargs={"num": 9999, "delay": 1}, repeat=51)])
    )
    assert submit(queue.folder, client, list(items), end_the_running_item)
    queue.wait_for("aborted", "running", *["waiting"] * 50)


def test_parameters_carry_descriptions_and_ranges(queue):
    offered = service.connect(queue.folder)("plans_allowed", user_group="primary")["plans_allowed"]
    for name in plans.__all__:
        for parameter in offered[name]["parameters"]:
            assert parameter["description"], (name, parameter)
            kind = parameter["annotation"]["type"]
            if re.fullmatch(r"(int|float)( \| None)?", kind):
                assert "min" in parameter, (name, parameter)
    learn = {parameter["name"]: parameter for parameter in offered["learn_codebook"]["parameters"]}
    tables = {"method": METHODS, "actuator": ACTUATORS, "readout": READOUTS, "approach": APPROACHES}
    for name, table in tables.items():
        assert list(learn[name]["annotation"]["enums"].values()) == [list(table)]
    hold = {parameter["name"]: parameter for parameter in offered["hold_codeword"]["parameters"]}
    assert (hold["port"]["min"], hold["port"]["max"]) == ("1", "4")
    assert float(hold["wait_for_light"]["default"]) == 8 * 3600


@pytest.mark.parametrize("name", ["demo", "overnight"])
def test_the_shipped_files_pass_the_checks(queue, name):
    items = read_queue_file(str(REPO / "plans" / f"{name}.toml"))
    prepared = prepare(service.connect(queue.folder), items)
    assert all(item.kwargs["detectors"] == ["detectors"] for item in prepared)


def test_all_faults_of_a_file_are_listed_and_nothing_is_queued(queue):
    faults = {
        'plan = "lern_codebook"': "Did you mean 'learn_codebook'",
        'plan = "learn_codebook"\nkwargs = { metod = "fit" }': "Did you mean 'method'",
        'plan = "learn_codebook"\nkwargs = { method = "fot" }': "method cannot be 'fot'",
        'plan = "learn_codebook"\nkwargs = { actuator = "heeter" }': "heater",
        'plan = "learn_codebook"\nkwargs = { actuator = "linear", approach = "full" }': "resets",
        'plan = "gbnm_search"\nkwargs = { port = 5 }': "port = 5 is out of range [1, 4]",
        'plan = "gbnm_search"': "missing a required argument: 'port'",
        'plan = "count"\nargs = [["detectors.pd5"]]': "no device 'detectors.pd5'",
        'plan = "scan"\nargs = [["detectors"], "mirror.m1", 0, 1, 2]': "Did you mean 'mirrors.m1'",
        'plan = "count"\nmd = { uid = "x" }': "'uid'",
        'plan = "error_space_map"\nkwargs = { start = 0, stop = 9, num = 3 }': "exactly two",
        'plan = "check_codebook"\nkwargs = { codebook = "lost.json" }': "lost.json",
    }
    result = queue.run(SLEEP + "".join(f"[[item]]\n{item}\n" for item in faults))
    assert result.status == 1 and queue.items() == []
    lines = result.err.splitlines()
    for number, message in enumerate(faults.values(), start=2):
        assert any(f"item {number}: " in line and message in line for line in lines), message


def test_a_night_calibrates_at_each_wavelength(queue):
    own = '[[item]]\nplan = "count_at"\nargs = ["laser", 1550]\n'
    result = queue.run((REPO / "plans" / "wavelengths.toml").read_text() + own, "--json")
    assert result.status == 0 and "Bench: bench (simulated)" in result.err
    runs = [record(queue.catalog, item["uids"][0]) for item in result.json if item["uids"]]
    assert [run.start["wavelength_nm"] for run in runs] == [1540, 1550, 1560, 1550]
    assert all(run.codebook.ok for run in runs[:3]) and runs[3].start["plan_name"] == "count"


def test_waiting_items_are_moved_and_removed_by_their_numbers(queue, caplog):
    def waiting():
        return [item["args"][0] for item in queue.items() if item["status"] == "waiting"]

    other = call("calibrate", "--seed", 0, "--catalog", queue.catalog, "--json").json["uid"]
    queue.do("add", "sleep", 0)
    queue.wait_for("completed")
    queue.do("pause")
    for seconds in (2, 3, 4):
        queue.do("add", "sleep", seconds)
    queue.do("add", "apply_codeword", f"codebook={other}", "port=1")
    assert "is from the bench 'standard', and this is 'bench'" in caplog.text
    assert queue.do("list").out.splitlines()[4].startswith("5  waiting")
    queue.do("remove", 5)
    queue.do("move", 4, 2)
    assert waiting() == [4, 2, 3]
    queue.do("move", 2, 3)
    assert waiting() == [2, 4, 3]
    assert "Item 1 has started already" in queue("move", 2, 1).err
    refused = queue("remove", 2, 5)
    assert "There is no item 5" in refused.err and f"--queue {queue.folder.path}`" in refused.err
    queue.do("remove", 2, 4)
    assert waiting() == [4]


def test_items_repeat_retry_and_go_on_or_stop(queue):
    going_on = FAILING + 'retries = 1\non_failure = "continue"\n'
    result = queue.run(going_on + SLEEP + "repeat = 2\n" + FAILING + SLEEP, "--json")
    assert [(item["number"], item["attempt"], item["status"]) for item in result.json] == [
        (1, 1, "failed"),
        (1, 2, "failed"),
        (2, 1, "completed"),
        (3, 1, "completed"),
        (4, 1, "failed"),
        (5, 1, "not run"),
    ]
    assert result.status == 1 and "limits are 0 to 75 V" in result.json[0]["message"]
    assert (queue.status()["state"], queue.status()["waiting"]) == ("idle", 0)


def test_after_a_failure_the_rest_waits_until_it_is_resumed(queue):
    assert queue.run(FAILING + SLEEP, "--detach").status == 0
    queue.wait_for("failed", "waiting")
    assert "queue resume" in queue.do("add", "sleep", "--md", "a=1", "0").err
    refused = queue.run(SLEEP)
    assert refused.status == 1 and "2 items from before" in refused.err
    queue.do("resume")
    queue.wait_for("failed", "completed", "completed")


def test_pause_resume_skip_and_clear(queue):
    queue.do("add", *LONG_COUNT)
    queue.do("add", "sleep", "0", "--repeat", "2")
    journal = queue.wait_for_readings()
    queue.do("pause")
    wait_for(lambda: service.connect(queue.folder)("status")["manager_state"] == "paused")
    size = journal.stat().st_size
    assert queue.status()["state"] == "paused"
    queue.do("resume")
    wait_for(lambda: journal.stat().st_size > size)
    queue.do("pause")
    queue.do("skip")
    queue.wait_for("aborted", "waiting", "waiting")
    assert record(queue.catalog, journal.stem).stop["exit_status"] == "abort"
    assert "Removed 2 items" in queue.do("clear").out
    assert queue.statuses() == ["aborted"]


def test_the_stock_clients_work(queue):
    variables = queue.do("env", "--json").json
    script = f'{queue.do("env").out}\n"{Path(sys.executable).with_name("qserver")}" status'
    printed = subprocess.run(["sh", "-c", script], capture_output=True, text=True, check=True)
    assert "'worker_environment_exists': True" in printed.stdout
    api = REManagerAPI(
        zmq_control_addr=variables["QSERVER_ZMQ_CONTROL_ADDRESS"],
        zmq_public_key=variables["QSERVER_ZMQ_PUBLIC_KEY"],
        zmq_info_addr=f"inproc://{os.getpid()}",
        timeout_recv=60,
    )
    try:
        api.item_add(BPlan("phase_sweep", ["detectors"], ["mirrors.m2"], 0, 30, 24))
        api.queue_start()
    finally:
        api.close()
    [item] = queue.wait_for("completed")
    assert record(queue.catalog, item["uids"][0]).start["motors"] == ["mirrors_m2"]


def test_it_listens_on_loopback_and_keeps_its_secrets(queue):
    state = queue.folder.read_state()
    roles = ("supervisor", "watchdog", "manager", "worker", "valkey")
    family = {role: queue.process(role) for role in roles}
    listening = {
        role: connection.laddr
        for role, process in family.items()
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    }
    assert {role: address.ip for role, address in listening.items()} == {
        "manager": "127.0.0.1",
        "valkey": "127.0.0.1",
    }
    with pytest.raises(redis.AuthenticationError):
        redis.Redis("127.0.0.1", listening["valkey"].port, protocol=2, retry=None).ping()
    assert not Client(state.model_copy(update={"public_key": None}), timeout=0.5).status()

    password = family["watchdog"].environ()["GM_BLUESKY_STORE"][1:].partition("@")[0]
    secrets = (password, state.private_key, state.public_key)
    shown = " ".join(word for process in family.values() for word in process.cmdline())
    shown += queue.do("status").out + queue.folder.log.read_text()
    assert len(password) >= 32 and not any(secret in shown for secret in secrets)
    assert stat.S_IMODE(queue.folder.path.stat().st_mode) == 0o700
    for file in queue.folder.path.rglob("*"):
        if file.is_file() and any(secret.encode() in file.read_bytes() for secret in secrets):
            assert stat.S_IMODE(file.stat().st_mode) == 0o600, file


def test_a_second_start_changes_nothing(queue):
    worker = queue.process("worker")
    assert "already running" in queue.start().err
    other = queue("start", "--ports", 8)
    assert other.status == 1 and "another --ports" in other.err
    assert queue.process("worker") == worker


def test_a_busy_port_gets_a_clear_answer(queue, tmp_path):
    port = queue.folder.read_state().control_port
    with Queue(tmp_path) as second:
        result = second("start", "--port", port)
        assert result.status == 1 and f"Port {port} is in use" in result.err
        assert second.processes() == []


def test_the_lock_holds_from_one_item_to_the_next(queue):
    items = [
        'plan = "learn_codebook"\nkwargs = { seed = 1 }',
        'plan = "mv"\nargs = ["lock.port", 2]',
        'plan = "count"\nargs = [["detectors", "lock"]]\nkwargs = { num = 2 }',
        'plan = "mv"\nargs = ["lock.port", 0]',
    ]
    result = queue.run("".join(f"[[item]]\n{item}\n" for item in items), "--json")
    assert [item["status"] for item in result.json] == ["completed"] * 4, result.err
    data = record(queue.catalog, result.json[2]["uids"][0]).readings
    assert data["lock_port"].tolist() == [2, 2] and data["lock_locked"].all()
    assert np.all(data["detectors"].argmax(axis=1) == 1)
