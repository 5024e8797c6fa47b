import os
import subprocess
import sys
import threading
import time

import psutil
import pytest

from gm_bluesky.app.queue import processes, pulse, service
from gm_bluesky.app.queue.folder import QueueError, QueueFolder, State
from gm_bluesky.app.queue.valkey import Valkey
from tests.app.cli.command import call, wait_for


@pytest.mark.parametrize(("named", "ended"), [("queue", True), ("another", False), (None, False)])
def test_only_a_process_that_names_the_folder_is_ended(tmp_path, named, ended):
    folder = QueueFolder(tmp_path / "queue")
    folder.create()
    words = [f"--startup-script={tmp_path / named / 'startup.py'}"] if named else []
    command = [sys.executable, "-S", "-c", "print(flush=True); input()", *words]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        process = psutil.Process(child.pid)
        folder.write_state(State(processes=processes.start_times([process])))
        assert call("queue", "stop", "--queue", folder.path).status == 0
        assert processes.is_alive(process) != ended
        child.kill()


def test_a_supervisor_is_ended_when_its_pulse_stops_and_not_before(tmp_path, monkeypatch):
    folder = QueueFolder(tmp_path / "queue")
    folder.create()
    asked, ended = [], threading.Event()
    monkeypatch.setattr(service, "BEAT", 0.01)
    monkeypatch.setattr(service, "SILENCE_TIMEOUT", 0.1)
    monkeypatch.setattr(threading, "excepthook", lambda _: ended.set())

    def has_supervisor(_):
        asked.append(processes.is_alive(process))
        if not asked[-1]:
            sys.exit()  # ends the guard's thread
        if len(asked) < 30:
            os.utime(folder.supervisor_pulse, (len(asked), len(asked)))

    monkeypatch.setattr(service, "has_supervisor", has_supervisor)
    command = [sys.executable, "-S", "-c", "print(flush=True); input()"]
    command += [processes.SUPERVISOR, folder.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        process = psutil.Process(child.pid)
        folder.write_state(State(processes=processes.start_times([process])))
        folder.supervisor_pulse.touch()
        service.guard_supervisor(folder)
        wait_for(ended.is_set)
    assert asked.index(False) >= 30


def test_a_pulse_that_cannot_be_written_is_no_sign_of_a_hang(tmp_path):
    watched = pulse.Pulse(tmp_path / "gone" / "pulse")
    watched.still_for()
    time.sleep(0.01)
    assert watched.still_for() == 0


def test_a_full_disk_is_named_though_no_file_can_say_so(tmp_path, monkeypatch):
    folder = QueueFolder(tmp_path / "queue")
    folder.create()
    monkeypatch.setattr("gm_bluesky.app.queue.folder.is_full", lambda _: True)
    monkeypatch.setattr(service, "has_supervisor", lambda _: True)
    folder.write_state(State(phase="ready", processes=processes.start_times([psutil.Process()])))
    assert service.outage(folder) == ""
    folder.write_state(State(phase="ready", processes={os.getpid(): -5.0}))  # one has ended
    with pytest.raises(service.OutageError, match="is full"):
        service.connect(folder, patience=0)
    with pytest.raises(QueueError, match="is full"):
        Valkey(folder, "prefix", print).revive()
    assert not folder.store.exists()


def test_a_stall_of_the_whole_computer_is_no_trouble_of_one_process(monkeypatch):
    clock = iter([0, 1, 3, 3600, 3601, 3602])
    monkeypatch.setattr(processes, "monotonic", lambda: next(clock))
    timer = processes.Timer()
    assert [timer.lasted(trouble) for trouble in (1, 1, 1, 0, 1)] == [0, 2, 12, 0, 1]
