"""Each of a queue's processes is killed in the middle of an item."""

import pytest

from gm_bluesky.app.queue.processes import end, is_alive
from gm_bluesky.catalog.journal.file import INTERRUPTED
from gm_bluesky.records.run import NOT_PARKED
from harness.lab import write_bench
from tests.app.cli.command import journals, record, wait_for
from tests.system.queue.harness import LONG_SWEEP, Queue


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Queue(tmp_path_factory.mktemp("faults")) as queue:
        write_bench(queue.home, settle_time=0.05)
        yield queue


@pytest.fixture
def queue(server):
    server.start("--bench", server.home / "lab.toml")
    server.do("clear", "--history")
    return server


def busy(queue, *options):
    """Queue a long item and a short one, and return the long one's uid once it has readings."""
    queue.do("add", *LONG_SWEEP, *options)
    queue.do("add", "sleep", "0")
    uid = queue.wait_for_readings().stem
    assert queue.volts()[0] > 0
    return uid


def test_a_killed_worker_s_successor_parks_the_mirrors_once_the_bench_is_back(queue):
    uid, runs = busy(queue), journals(queue.catalog)
    away = (queue.home / "lab.toml").rename(queue.home / "away")
    queue.process("worker").kill()
    wait_for(lambda: "lab.toml" in queue.folder.read_state().outage)
    assert queue.status()["state"] == "recovering"
    away.rename(queue.home / "lab.toml")
    wait_for(lambda: queue.status()["state"] == "waiting")
    assert queue.wait_for("interrupted", "waiting")[0]["uids"] == [uid]
    assert queue.volts()[0] == 0 and record(queue.catalog, uid).stop["reason"] == INTERRUPTED
    queue.do("resume")
    queue.wait_for("interrupted", "completed")
    assert journals(queue.catalog) == runs


def test_after_a_power_cut_the_items_are_listed_and_the_store_is_repaired(queue):
    uid = busy(queue)
    queue.kill_all()
    [log] = queue.folder.store.glob("*/*.incr.aof")
    whole = log.read_bytes()
    log.write_bytes(damaged := whole[: whole.rindex(b'"sleep"')] + bytes(4096))
    with queue.folder.runs.open("ab") as runs:
        runs.write(bytes(100))
    listed = queue.do("list", "--json")
    assert [item["status"] for item in listed.json] == ["interrupted", "waiting"]
    assert listed.json[0]["uids"] == [uid] and "last known state" in listed.err
    assert (queue.status()["state"], queue.status()["waiting"]) == ("stopped", 1)

    told = queue.do("start").err  # with no options: it must remember the bench and the catalog
    [copy] = queue.folder.path.glob("valkey.damaged-*/*/*.incr.aof")
    assert copy.read_bytes() == damaged and str(copy.parents[1]) in told
    assert "1 item waiting" in told and queue.status()["bench"] == "lab"
    assert queue.statuses() == ["interrupted", "waiting"]
    queue.do("resume")
    queue.wait_for("interrupted", "completed")


@pytest.mark.parametrize("victim", ["manager", "valkey"])
def test_the_plan_outlives(queue, victim):
    uid, process = busy(queue), queue.process(victim)
    process.kill()
    wait_for(lambda: not is_alive(process))
    queue.do("start")
    assert queue.wait_for("running", "waiting")[0]["uids"] == [uid]
    queue.do("skip")
    queue.wait_for("aborted", "completed")


def test_a_plan_that_has_lost_its_watchdog_is_parked_and_the_queue_goes_on(queue):
    uid = busy(queue, "--on-failure", "continue")
    before = [queue.process(role) for role in ("manager", "worker")]
    queue.process("watchdog").kill()
    queue.wait_for("interrupted", "completed")
    assert "the manager died" in queue.status()["crash"] and not any(map(is_alive, before))
    assert queue.volts()[0] == 0 and record(queue.catalog, uid).stop["reason"] != INTERRUPTED


def test_an_outage_of_the_bench_costs_one_item_whose_mirrors_are_parked_after_it(queue):
    uid = busy(queue, "--on-failure", "continue")
    (plug := queue.home / "unplugged").touch()
    failed, _ = queue.wait_for("failed", "running")
    assert "no answer" in failed["message"] and NOT_PARKED in failed["message"]
    assert NOT_PARKED in record(queue.catalog, uid).stop["reason"] and queue.volts()[0] > 0
    assert "no answer" in wait_for(lambda: queue.status()["error"])
    plug.unlink()
    queue.wait_for("failed", "completed")
    assert queue.volts()[0] == 0 and not queue.status()["error"]


def test_the_night_goes_on_when_the_worker_and_the_supervisor_die_together(queue):
    busy(queue, "--on-failure", "continue")
    both = [queue.process(role) for role in ("worker", "supervisor")]
    for process in both:
        process.suspend()
    end(both)

    def statuses():  # a command would replace the supervisor itself
        return [item["result"]["exit_status"] for item in queue.folder.read_contents().history]

    wait_for(lambda: statuses() == ["unknown", "completed"])
    assert queue.volts()[0] == 0


def test_a_killed_supervisor_is_replaced_and_the_plan_goes_on(queue):
    uid, first = busy(queue), queue.process("supervisor")
    first.kill()
    wait_for(lambda: first.pid not in queue.folder.read_state().processes)  # with no command
    worker = queue.process("worker")

    def kill_it_again():
        wait_for(lambda: queue.folder.read_state().phase == "ready")
        (supervisor := queue.process("supervisor")).kill()
        wait_for(lambda: not is_alive(supervisor))

    kill_it_again()
    status = queue.status()
    assert status["state"] == "running" and "the supervisor died" in status["crash"]
    kill_it_again()
    assert "Removed 1 item" in queue.do("clear").out
    assert queue.wait_for("running")[0]["uids"] == [uid] and queue.process("worker") == worker

    queue.do("add", "sleep", "0")
    family = queue.processes()
    kill_it_again()
    assert "1 item kept" in queue.do("stop").out
    assert queue.volts()[0] == 0 and record(queue.catalog, uid).stop["exit_status"] == "abort"
    assert len(family) >= 5 and not any(map(is_alive, family)) and queue.processes() == []

    # Items that are cleared while it is down do not come back.
    assert "Removed 1 item" in queue.do("clear").out
    assert queue.statuses() == ["aborted"]
    queue.start("--ports", 2)
    assert queue.statuses() == ["aborted"] and queue.status()["state"] == "idle"
