import threading
import weakref

import numpy as np
import pytest

from gm_bluesky._util.background import in_background
from tests.app.cli.command import wait_for


def test_one_thread_serves_call_after_call_also_those_that_fail(RE):
    threads = set()

    def work():
        threads.add(threading.current_thread())
        return 1 / (number % 2)

    for number in range(1, 20):
        if number % 2:
            assert RE(in_background(work)).plan_result == 1
        else:
            with pytest.raises(ZeroDivisionError):
                RE(in_background(work))
    assert len(threads) == 1 and threading.current_thread() not in threads


def test_an_abandoned_call_does_not_hold_up_the_next(RE):
    release = threading.Event()
    abandoned = in_background(release.wait)
    assert next(abandoned).command == "checkpoint"
    abandoned.close()
    assert RE(in_background(release.is_set)).plan_result is False
    release.set()


def test_an_idle_thread_keeps_nothing_of_its_last_call():
    def plan():
        return weakref.ref((yield from in_background(lambda: np.zeros(3))))

    with pytest.raises(StopIteration) as stop:
        messages = plan()
        while True:
            next(messages)
    assert wait_for(lambda: stop.value.value() is None)
