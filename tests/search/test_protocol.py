"""Batches: asked whole, told whole or in part."""

import numpy as np

from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Answer, Search
from gm_bluesky.search.rig import Rig

LIMITS = np.outer([0.0, 10], np.ones(2))


def answer(steps, times):
    return Answer(np.array([step.volts for step in steps]), np.array(times), np.array(times))


def test_the_rest_of_a_batch_is_asked_again_by_a_route_that_restores_the_hysteresis():
    rig = Rig(BenchDescription(LIMITS, 2))
    volts = np.array([[1.0, 2], [5, 3], [2, 8], [4, 4]])
    search = Search(rig.measure([rig.step(v, "probe", approach=Approach.TRACED) for v in volts]))
    first = search.ask()
    search.tell(answer([first[0], first[3]], [1, 2]), np.array([True, False, False, True]))
    rest = search.ask()
    assert [step.volts.tolist() for step in rest] == volts[1:3].tolist()
    assert np.array_equal(rest[0].via, [*LIMITS[::-1], volts[0]]) and not len(rest[1].via)
    search.tell(answer(rest, [3, 4]))
    assert search.ask() is None and np.array_equal(search.result, volts)
    assert rig.times == [1, 3, 4, 2]


def test_photon_repeats_are_further_batches_that_at_most_double():
    rig = Rig(BenchDescription(LIMITS, 2, readout=READOUTS["counts"]))
    search, sizes = Search(rig.read(np.ones(2), "probe", photons=25)), []
    while batch := search.ask():
        sizes.append(len(batch))
        search.tell(Answer(np.full((len(batch), 2), 2.0), *np.zeros((2, len(batch)))))
    assert sizes == [1, 1, 2, 4, 5] and rig.repeats == [13] and search.result.tolist() == [2, 2]
